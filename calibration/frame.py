"""Calibrate the mocap frame from vehicles that stand level on the floor.

The vehicles' mean positions give the mocap system's units, its up axis and the slope of the floor. Each vehicle's mean
pose then gives the height and the tilt of its markers.
"""

import math
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.results import Calibration, Estimate
from calibration.tables import LENGTH, PLAIN, read_table
from firmware_params.user_files.file_warnings import add_warning
from groundstation.mocap.frames import from_y_up, validated
from groundstation.report.page import Figure, chart, line
from swarmbus.arrays import Array
from swarmbus.errors import InputError

MIN_FRAMES = 10  # With fewer poses of a vehicle, its scatter cannot be judged.
MAX_SCATTER = 0.005  # m, one standard deviation. This is far above mocap noise, so the vehicle must have moved.
CENTRE_HEIGHT = 0.015  # m. The centre of mass of a standing Crazyflie is this far above the floor.
MAX_MARKER_HEIGHT = 0.15  # m above the floor. It leaves room for a marker on a stalk, and still tells y from z.
# Coordinates above this are in millimetres. No vehicle stands this many metres from a room's origin, and in
# millimetres even the height of its markers is more.
MILLIMETRE_THRESHOLD = 25.0
MAX_SLOPE = 2.0  # degrees. A steeper floor means that the mocap system's ground plane was set wrongly.
MAX_TILT = 10.0  # degrees. A larger tilt means that the rigid body was not defined while the vehicle stood level.
MIN_VEHICLES_FOR_SLOPE = 4  # Three vehicles define a plane, and it takes a fourth to estimate its error.
# The vehicles must spread this far from the line that fits them best, as the root of their summed squared distances.
# Otherwise small differences in marker height would look like a steep slope across that line.
MIN_SPREAD_FOR_SLOPE = 0.3  # m
SLOPE_SIGNIFICANCE = 3  # standard deviations. A smaller slope is put down to differences in marker height.


def read_rest_csv(path: Path) -> tuple[dict[str, Array], str | None]:
    """Return each vehicle's poses from a CSV file, and their unit, which is None if the header gives none.

    Positions in millimetres stay in millimetres. Positions in any other unit are converted to metres.
    """
    table = read_table(path, "qw")
    names = np.array(table.texts(table.column("vehicle", "name", "body")))
    axes = [table.column(axis, f"p{axis}") for axis in "xyz"]
    stated = {table.headings[column][1] for column in axes} - {""}
    # If only one unit is stated, it also applies to the headings that have none.
    scales = LENGTH | ({"": LENGTH.get(min(stated), 1.0)} if len(stated) == 1 else {})
    positions = np.column_stack([table.numbers(column, scales) for column in axes])
    units = "mm" if stated == {"mm"} else "m" if stated else None
    attitudes = [table.numbers(table.column(f"q{axis}"), PLAIN) for axis in "xyzw"]
    poses = np.column_stack([positions * (1000 if units == "mm" else 1), *attitudes])
    return {name: poses[names == name] for name in dict.fromkeys(names.tolist())}, units


def _up_axis(positions: Array, source: str, expected: str | None) -> str:
    """Return "y" or "z", whichever is near zero for every vehicle. If both are, `expected` decides."""
    fitting = [axis for axis in "zy" if np.abs(positions[:, "xyz".index(axis)]).max() <= MAX_MARKER_HEIGHT]
    if len(fitting) == 2 and expected:
        add_warning(
            f"every vehicle stands on the x axis, so up could be y or z. It is taken as {expected}, as {source} says"
        )
        return expected
    if len(fitting) == 2:
        raise InputError(
            f"{source}: every vehicle is within {MAX_MARKER_HEIGHT} m of the x axis, so up could be y or z. Move "
            "one 0.5 m aside."
        )
    if not fitting:
        raise InputError(
            f"{source}: neither y nor z is within {MAX_MARKER_HEIGHT} m of zero for every vehicle (they reach "
            f"{np.abs(positions[:, 1]).max():.2f} and {np.abs(positions[:, 2]).max():.2f} m). Stand them on the "
            "floor, and set the mocap's ground plane; or give the unit in a CSV's header, as x[cm]."
        )
    return fitting[0]


def _floor_slopes(positions: Array) -> tuple[Array, Array]:
    """Return the slopes of the floor along x and y, and their standard deviations.

    If the vehicles are too few or too nearly in a line, the slopes are zero and their deviations are infinite.
    """
    centred = positions - positions.mean(axis=0)
    if (
        len(positions) < MIN_VEHICLES_FOR_SLOPE
        or np.linalg.svd(centred[:, :2], compute_uv=False)[-1] < MIN_SPREAD_FOR_SLOPE
    ):
        return np.zeros(2), np.full(2, math.inf)
    slopes = np.linalg.lstsq(centred[:, :2], centred[:, 2])[0]
    variance = np.sum((centred[:, 2] - centred[:, :2] @ slopes) ** 2) / (len(positions) - 3)
    return slopes, np.sqrt(variance * np.diag(np.linalg.inv(centred[:, :2].T @ centred[:, :2])))


def _attitude(name: str, poses: Array, source: str) -> tuple[float, list[Estimate]]:
    """Return a vehicle's heading in degrees, and the estimates of its markers' roll and pitch."""
    attitudes = Rotation.from_quat(poses[:, 3:])
    heading, pitch, roll = attitudes.mean().as_euler("ZYX", degrees=True).tolist()
    if math.hypot(roll, pitch) > MAX_TILT:
        raise InputError(
            f"{source}: {name} is tilted by {math.hypot(roll, pitch):.0f}°, past the limit of {MAX_TILT:g}°. "
            "Define its rigid body again while it stands level."
        )
    errors = attitudes.as_euler("xyz", degrees=True).std(axis=0) / math.sqrt(len(poses))
    return heading, [
        Estimate(name, "marker roll", roll, errors[0], "°"),
        Estimate(name, "marker pitch", pitch, errors[1], "°"),
    ]


def _valid_poses(recorded: dict[str, Array], source: str) -> tuple[dict[str, Array], set[str]]:
    """Return each vehicle's valid poses, and the names of the vehicles whose poses have no attitude."""
    recorded = {name: validated(poses) for name, poses in recorded.items()}
    without_attitude = {name for name, poses in recorded.items() if np.isnan(poses[:, 3:]).all()}
    recorded = {
        name: poses[np.isfinite(poses[:, : 3 if name in without_attitude else 7]).all(axis=1)]
        for name, poses in recorded.items()
    }
    if not recorded or (unseen := [name for name, poses in recorded.items() if len(poses) < MIN_FRAMES]):
        who = ", ".join(unseen) if recorded else "any vehicle"
        raise InputError(
            f"{source}: has fewer than {MIN_FRAMES} valid poses of {who}. Check the names, and record for longer."
        )
    return recorded, without_attitude


def calibrate_frame(
    recorded: dict[str, Array], source: str, units: str | None = None, expected_up: str | None = None
) -> Calibration:
    """Estimate the mocap frame and each vehicle's marker offset and tilt.

    `recorded` holds each vehicle's poses as the mocap system gave them. The poses of a single marker have no attitude.
    """
    recorded, without_attitude = _valid_poses(recorded, source)
    furthest = max(np.abs(np.median(poses[:, :3], axis=0)).max() for poses in recorded.values())
    units = units or ("mm" if furthest > MILLIMETRE_THRESHOLD else "m")
    recorded = {name: poses * ([0.001 if units == "mm" else 1] * 3 + [1] * 4) for name, poses in recorded.items()}
    for name, poses in recorded.items():
        if (scatter := poses[:, :3].std(axis=0).max()) > MAX_SCATTER:
            raise InputError(
                f"{source}: {name} scatters by {scatter:.3f} m, past the limit of {MAX_SCATTER} m. Leave it at rest."
            )
    up = _up_axis(np.array([poses[:, :3].mean(axis=0) for poses in recorded.values()]), source, expected_up)
    recorded = {name: from_y_up(poses) if up == "y" else poses for name, poses in recorded.items()}
    positions = np.array([poses[:, :3].mean(axis=0) for poses in recorded.values()])
    slopes, slope_errors = _floor_slopes(positions)
    significant_slopes = np.where(np.abs(slopes) > SLOPE_SIGNIFICANCE * slope_errors, slopes, 0.0)
    if (steepest := math.degrees(np.linalg.norm(significant_slopes))) > MAX_SLOPE:
        raise InputError(
            f"{source}: the floor slopes by {steepest:.1f}°, past the limit of {MAX_SLOPE:g}°. Set the mocap's "
            "ground plane again."
        )

    estimates = [
        Estimate("floor", f"slope along {axis}", math.degrees(slope), math.degrees(error), "°", bool(used))
        for axis, slope, error, used in zip("xy", slopes, slope_errors, significant_slopes, strict=True)
    ]
    by_vehicle, vehicles = {}, {}
    for (name, poses), position in zip(recorded.items(), positions, strict=True):
        height, sqrt_count = position[2] - position[:2] @ significant_slopes, math.sqrt(len(poses))
        estimates.append(Estimate(name, "marker height", height, poses[:, 2].std() / sqrt_count, "m above the floor"))
        by_vehicle[name] = {"marker_offset": [0.0, 0.0, round(float(max(0.0, height - CENTRE_HEIGHT)), 4)]}
        placed = {"position": [*position[:2].round(3).tolist(), 0.0], "marker_height": round(float(height), 4)}
        if name not in without_attitude:
            heading, tilts = _attitude(name, poses, source)
            estimates += tilts
            by_vehicle[name]["marker_tilt_deg"] = [round(float(tilt.value), 2) for tilt in tilts]
            placed["heading_deg"] = round(heading, 1)
        vehicles[name] = by_vehicle[name] | placed
    summary = {"up": up, "units": units, "floor_slope_deg": np.degrees(slopes).tolist(), "vehicles": vehicles}
    notes = [f"Put `up: {up}` and `units: {units}` under `mocap` in the mission."]
    charts = _charts(list(recorded), positions, slopes)
    return Calibration("Frame calibration", estimates, charts, summary, {}, by_vehicle, notes)


def _charts(names: list[str], positions: Array, slopes: Array) -> dict[str, Figure]:
    """Draw the vehicles as seen from above, and their heights against the fitted floor."""
    dots = {"mode": "markers", "marker": {"size": 10}}
    along_slope = positions[:, :2] @ (slopes / np.linalg.norm(slopes) if slopes.any() else [1.0, 0.0])
    plane = positions[:, 2].mean() + (positions[:, :2] - positions[:, :2].mean(axis=0)) @ slopes
    from_above = [line(at[:1], at[1:2], name, **dots) for name, at in zip(names, positions, strict=True)]
    heights = [line(along_slope, positions[:, 2], "markers", **dots), line(along_slope, plane, "fit")]
    return {
        "Where they stand": chart(from_above, "x (m)", "y (m)"),
        "The floor": chart(heights, "up the slope (m)", "z (m)"),
    }
