"""The mocap's units, up axis and floor, and each vehicle's markers, from vehicles standing level on the floor."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.results import Calibration, Estimate, as_yaml
from calibration.tables import read_table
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


def read_rest_csv(path: Path) -> dict[str, Array]:
    table = read_table(path, "qw")
    names = np.array(table.texts(table.column("vehicle", "name", "body")))
    aliases = (("x", "px"), ("y", "py"), ("z", "pz"), ("qx",), ("qy",), ("qz",), ("qw",))
    poses = np.column_stack([table.numbers(table.column(*either)) for either in aliases])
    return {name: poses[names == name] for name in dict.fromkeys(names.tolist())}


def _up_axis(stands: Array, source: str) -> str:
    fitting = [axis for axis in "zy" if np.abs(stands[:, "xyz".index(axis)]).max() <= HIGHEST_MARKERS]
    if len(fitting) == 2:
        raise InputError(
            f"{source}: every vehicle is within {HIGHEST_MARKERS} m of the x axis, so up could be y or z. Move "
            "one 0.5 m aside."
        )
    if not fitting:
        raise InputError(
            f"{source}: neither y nor z is within {HIGHEST_MARKERS} m of zero for every vehicle (they reach "
            f"{np.abs(stands[:, 1]).max():.2f} and {np.abs(stands[:, 2]).max():.2f} m). Stand them on the floor, "
            "and set the mocap's ground plane."
        )
    return fitting[0]


def _floor(stands: Array) -> tuple[Array, Array]:
    """Slopes along x and y with their errors; zero where the vehicles are too few, or too nearly in line, to tell."""
    centred = stands - stands.mean(axis=0)
    if len(stands) < 4 or np.linalg.svd(centred[:, :2], compute_uv=False)[-1] < 0.3:
        return np.zeros(2), np.full(2, math.inf)
    slopes = np.linalg.lstsq(centred[:, :2], centred[:, 2])[0]
    variance = np.sum((centred[:, 2] - centred[:, :2] @ slopes) ** 2) / (len(stands) - 3)
    return slopes, np.sqrt(variance * np.diag(np.linalg.inv(centred[:, :2].T @ centred[:, :2])))


def calibrate_frame(recorded: dict[str, Array], source: str) -> Calibration:
    """`recorded` holds each vehicle's poses as the mocap gave them."""
    recorded = {
        name: valid[np.isfinite(valid).all(axis=1)] for name, poses in recorded.items() for valid in [validated(poses)]
    }
    if not recorded or (unseen := [name for name, poses in recorded.items() if len(poses) < LEAST_FRAMES]):
        who = ", ".join(unseen) if recorded else "any vehicle"
        raise InputError(
            f"{source}: has fewer than {LEAST_FRAMES} valid poses of {who}. Check the names, and record for longer."
        )
    units = (
        "mm" if max(np.abs(np.median(poses[:, :3], axis=0)).max() for poses in recorded.values()) > MILLIMETRES else "m"
    )
    recorded = {name: poses * ([0.001 if units == "mm" else 1] * 3 + [1] * 4) for name, poses in recorded.items()}
    for name, poses in recorded.items():
        if (scatter := poses[:, :3].std(axis=0).max()) > STILLNESS:
            raise InputError(
                f"{source}: {name} scatters by {scatter:.3f} m, past the limit of {STILLNESS} m. Leave it at rest."
            )
    up = _up_axis(np.array([poses[:, :3].mean(axis=0) for poses in recorded.values()]), source)
    recorded = {name: from_y_up(poses) if up == "y" else poses for name, poses in recorded.items()}
    stands = np.array([poses[:, :3].mean(axis=0) for poses in recorded.values()])
    slopes, slope_errors = _floor(stands)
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
    for (name, poses), stand in zip(recorded.items(), stands, strict=True):
        angles = Rotation.from_quat(poses[:, 3:]).as_euler("xyz", degrees=True)
        heading, pitch, roll = Rotation.from_quat(poses[:, 3:]).mean().as_euler("ZYX", degrees=True)
        if math.hypot(roll, pitch) > MAX_TILT:
            raise InputError(
                f"{source}: {name} is tilted by {math.hypot(roll, pitch):.0f}°, past the limit of {MAX_TILT:g}°. "
                "Define its body while level."
            )
        height, root = stand[2] - stand[:2] @ trusted, math.sqrt(len(poses))
        offset = max(0.0, height - CENTRE_HEIGHT)
        estimates += [
            Estimate(name, "marker height", height, poses[:, 2].std() / root, "m above the floor"),
            Estimate(name, "marker roll", roll, angles[:, 0].std() / root, "°"),
            Estimate(name, "marker pitch", pitch, angles[:, 1].std() / root, "°"),
        ]
        by_vehicle[name] = {
            "marker_offset": [0.0, 0.0, round(float(offset), 4)],
            "marker_tilt_deg": np.round([roll, pitch], 2).tolist(),
        }
        vehicles[name] = by_vehicle[name] | {
            "position": [*stand[:2].round(3).tolist(), 0.0],
            "heading_deg": round(float(heading), 1),
        }
        vehicles[name]["marker_height"] = round(float(height), 4)
    summary = {"up": up, "units": units, "floor_slope_deg": np.degrees(slopes).tolist(), "vehicles": vehicles}
    dots = {"mode": "markers", "marker": {"size": 10}}
    across = stands[:, :2] @ (slopes / np.linalg.norm(slopes) if slopes.any() else [1.0, 0.0])
    plane = stands[:, 2].mean() + (stands[:, :2] - stands[:, :2].mean(axis=0)) @ slopes
    charts = {
        "Where they stand": chart(
            [line(stand[:1], stand[1:2], name, **dots) for name, stand in zip(recorded, stands, strict=True)],
            "x (m)",
            "y (m)",
        ),
        "The floor": chart(
            [line(across, stands[:, 2], "markers", **dots), line(across, plane, "fit")], "up the slope (m)", "z (m)"
        ),
    }
    notes = [f"Put `up: {up}` and `units: {units}` under `mocap` in the mission."]
    return Calibration("Frame calibration", estimates, charts, summary, {}, by_vehicle, notes)


def fleet_file(calibration: Calibration, uris: dict[str, str]) -> str:
    """Where the vehicles stand, as a Crazyswarm2 crazyflies.yaml."""
    robots: dict[str, Any] = {
        name: {"enabled": True, "uri": uris.get(name, ""), "initial_position": vehicle["position"], "type": "cf21"}
        for name, vehicle in calibration.summary["vehicles"].items()
    }
    kinds = {"cf21": {"motion_capture": {"tracking": "vendor"}, "big_quad": False}}
    return as_yaml({"fileversion": 3, "robots": robots, "robot_types": kinds})
