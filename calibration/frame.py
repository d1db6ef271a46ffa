"""The mocap's units, up axis and floor, and each vehicle's markers, from vehicles standing level on the floor."""

import math
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.results import Calibration, Estimate
from calibration.tables import LENGTH, PLAIN, read_table
from firmware_params.user_files.notes import note
from groundstation.mocap.frames import from_y_up, validated
from groundstation.report.page import chart, line
from swarmbus.arrays import Array
from swarmbus.errors import InputError

LEAST_FRAMES = 10
STILLNESS = 0.005  # m of scatter
CENTRE_HEIGHT = 0.015  # m: a standing Crazyflie's centre of mass
HIGHEST_MARKERS = 0.15  # m above the floor
MILLIMETRES = 25.0  # no room has vehicles this many metres from its origin, and no markers stand this low in mm
MAX_SLOPE, MAX_TILT = 2.0, 10.0  # degrees


def read_rest_csv(path: Path) -> tuple[dict[str, Array], str | None]:
    """Also their units, if the header gives any: then millimetres stay so, and all else becomes metres."""
    table = read_table(path, "qw")
    names = np.array(table.texts(table.column("vehicle", "name", "body")))
    axes = [table.column(axis, f"p{axis}") for axis in "xyz"]
    stated = {table.headings[column][1] for column in axes} - {""}
    scales = LENGTH | ({"": LENGTH.get(min(stated), 1.0)} if len(stated) == 1 else {})  # one heading may speak for all
    positions = np.column_stack([table.numbers(column, scales) for column in axes])
    units = "mm" if stated == {"mm"} else "m" if stated else None
    attitudes = [table.numbers(table.column(f"q{axis}"), PLAIN) for axis in "xyzw"]
    poses = np.column_stack([positions * (1000 if units == "mm" else 1), *attitudes])
    return {name: poses[names == name] for name in dict.fromkeys(names.tolist())}, units


def _up_axis(takeoff_positions: Array, source: str, expected: str | None) -> str:
    fitting = [axis for axis in "zy" if np.abs(takeoff_positions[:, "xyz".index(axis)]).max() <= HIGHEST_MARKERS]
    if len(fitting) == 2 and expected:
        note(f"every vehicle stands on the x axis, so up could be y or z. It is taken as {expected}, as {source} says")
        return expected
    if len(fitting) == 2:
        raise InputError(
            f"{source}: every vehicle is within {HIGHEST_MARKERS} m of the x axis, so up could be y or z. Move "
            "one 0.5 m aside."
        )
    if not fitting:
        raise InputError(
            f"{source}: neither y nor z is within {HIGHEST_MARKERS} m of zero for every vehicle (they reach "
            f"{np.abs(takeoff_positions[:, 1]).max():.2f} and {np.abs(takeoff_positions[:, 2]).max():.2f} m). "
            "Stand them on the floor, "
            "and set the mocap's ground plane; or give the unit in a CSV's header, as x[cm]."
        )
    return fitting[0]


def _floor(takeoff_positions: Array) -> tuple[Array, Array]:
    """Slopes along x and y with their errors; zero where the vehicles are too few, or too nearly in line, to tell."""
    centred = takeoff_positions - takeoff_positions.mean(axis=0)
    if len(takeoff_positions) < 4 or np.linalg.svd(centred[:, :2], compute_uv=False)[-1] < 0.3:
        return np.zeros(2), np.full(2, math.inf)
    slopes = np.linalg.lstsq(centred[:, :2], centred[:, 2])[0]
    variance = np.sum((centred[:, 2] - centred[:, :2] @ slopes) ** 2) / (len(takeoff_positions) - 3)
    return slopes, np.sqrt(variance * np.diag(np.linalg.inv(centred[:, :2].T @ centred[:, :2])))


def _attitude(name: str, poses: Array, source: str) -> tuple[float, list[Estimate]]:
    """Its heading in degrees, and its markers' roll and pitch."""
    turns = Rotation.from_quat(poses[:, 3:])
    heading, pitch, roll = turns.mean().as_euler("ZYX", degrees=True).tolist()
    if math.hypot(roll, pitch) > MAX_TILT:
        raise InputError(
            f"{source}: {name} is tilted by {math.hypot(roll, pitch):.0f}°, past the limit of {MAX_TILT:g}°. "
            "Define its body while level."
        )
    errors = turns.as_euler("xyz", degrees=True).std(axis=0) / math.sqrt(len(poses))
    return heading, [
        Estimate(name, "marker roll", roll, errors[0], "°"),
        Estimate(name, "marker pitch", pitch, errors[1], "°"),
    ]


def calibrate_frame(
    recorded: dict[str, Array], source: str, units: str | None = None, expected_up: str | None = None
) -> Calibration:
    """`recorded` holds each vehicle's poses as the mocap gave them. A single marker's have no attitude."""
    recorded = {name: validated(poses) for name, poses in recorded.items()}
    unturned = {name for name, poses in recorded.items() if np.isnan(poses[:, 3:]).all()}
    recorded = {name: p[np.isfinite(p[:, : 3 if name in unturned else 7]).all(axis=1)] for name, p in recorded.items()}
    if not recorded or (unseen := [name for name, poses in recorded.items() if len(poses) < LEAST_FRAMES]):
        who = ", ".join(unseen) if recorded else "any vehicle"
        raise InputError(
            f"{source}: has fewer than {LEAST_FRAMES} valid poses of {who}. Check the names, and record for longer."
        )
    furthest = max(np.abs(np.median(poses[:, :3], axis=0)).max() for poses in recorded.values())
    units = units or ("mm" if furthest > MILLIMETRES else "m")
    recorded = {name: poses * ([0.001 if units == "mm" else 1] * 3 + [1] * 4) for name, poses in recorded.items()}
    for name, poses in recorded.items():
        if (scatter := poses[:, :3].std(axis=0).max()) > STILLNESS:
            raise InputError(
                f"{source}: {name} scatters by {scatter:.3f} m, past the limit of {STILLNESS} m. Leave it at rest."
            )
    up = _up_axis(np.array([poses[:, :3].mean(axis=0) for poses in recorded.values()]), source, expected_up)
    recorded = {name: from_y_up(poses) if up == "y" else poses for name, poses in recorded.items()}
    takeoff_positions = np.array([poses[:, :3].mean(axis=0) for poses in recorded.values()])
    slopes, slope_errors = _floor(takeoff_positions)
    trusted = np.where(np.abs(slopes) > 3 * slope_errors, slopes, 0.0)  # else it is the markers' heights that differ
    if (steepest := math.degrees(np.linalg.norm(trusted))) > MAX_SLOPE:
        raise InputError(
            f"{source}: the floor slopes by {steepest:.1f}°, past the limit of {MAX_SLOPE:g}°. Set the mocap's "
            "ground plane again."
        )

    estimates = [
        Estimate("floor", f"slope along {axis}", math.degrees(slope), math.degrees(error), "°", bool(used))
        for axis, slope, error, used in zip("xy", slopes, slope_errors, trusted, strict=True)
    ]
    by_vehicle, vehicles = {}, {}
    for (name, poses), stand in zip(recorded.items(), takeoff_positions, strict=True):
        height, root = stand[2] - stand[:2] @ trusted, math.sqrt(len(poses))
        estimates.append(Estimate(name, "marker height", height, poses[:, 2].std() / root, "m above the floor"))
        by_vehicle[name] = {"marker_offset": [0.0, 0.0, round(float(max(0.0, height - CENTRE_HEIGHT)), 4)]}
        placed = {"position": [*stand[:2].round(3).tolist(), 0.0], "marker_height": round(float(height), 4)}
        if name not in unturned:
            heading, tilts = _attitude(name, poses, source)
            estimates += tilts
            by_vehicle[name]["marker_tilt_deg"] = [round(float(tilt.value), 2) for tilt in tilts]
            placed["heading_deg"] = round(heading, 1)
        vehicles[name] = by_vehicle[name] | placed
    summary = {"up": up, "units": units, "floor_slope_deg": np.degrees(slopes).tolist(), "vehicles": vehicles}
    dots = {"mode": "markers", "marker": {"size": 10}}
    across = takeoff_positions[:, :2] @ (slopes / np.linalg.norm(slopes) if slopes.any() else [1.0, 0.0])
    plane = takeoff_positions[:, 2].mean() + (takeoff_positions[:, :2] - takeoff_positions[:, :2].mean(axis=0)) @ slopes
    charts = {
        "Where they stand": chart(
            [
                line(stand[:1], stand[1:2], name, **dots)
                for name, stand in zip(recorded, takeoff_positions, strict=True)
            ],
            "x (m)",
            "y (m)",
        ),
        "The floor": chart(
            [line(across, takeoff_positions[:, 2], "markers", **dots), line(across, plane, "fit")],
            "up the slope (m)",
            "z (m)",
        ),
    }
    notes = [f"Put `up: {up}` and `units: {units}` under `mocap` in the mission."]
    return Calibration("Frame calibration", estimates, charts, summary, {}, by_vehicle, notes)
