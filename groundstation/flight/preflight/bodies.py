"""Checks on how each vehicle stands, as the mocap sees it."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.flight.preflight.evidence import OK, SKIPPED, Case, Cell
from groundstation.mission.mission import listed
from swarmbus.arrays import Array

MARK_TOLERANCE = 0.15  # m
STILLNESS = 0.01  # m of scatter
LEVEL_TOLERANCE = 6.0  # degrees
HEADING_TOLERANCE = 20.0
LEAST_SEEN = 0.9  # of the frames


def tracked(case: Case) -> Cell:
    mission, vehicle, own, evidence = case.mission, case.vehicle, case.poses, case.lab.evidence
    if not len(evidence.stamps):
        return Cell("fail", "never", "no mocap frame arrived")
    share, body = len(own) / len(evidence.stamps), mission.mocap.bodies.get(vehicle.name, vehicle.name)
    if share >= LEAST_SEEN:
        scatter = float(own[:, :3].std(axis=0).max())
        advice = (
            f"its position scatters by {scatter:.3f} m, past the limit of {STILLNESS} m. Check for look-alike markers"
        )
        return Cell("ok", f"{share:.0%}") if scatter <= STILLNESS else Cell("fail", f"{share:.0%}", advice)
    if share > 0:
        return Cell("fail", f"{share:.0%}", f"seen in {share:.0%} of frames, under {LEAST_SEEN:.0%}. Check its markers")
    if body in evidence.bodies:
        advice = f"'{body}' has no valid pose. Without orientation, use `full_state` and `send_orientation: false`"
    elif vehicle.single_marker:
        advice = (
            f"the mocap has no body '{body}', and the fleet file is set up for single markers. Named rigid bodies are "
            "needed: give each vehicle its own pattern of markers, and define it in the mocap software"
        )
    else:
        others = listed([name or "(added too late to have a name)" for name in evidence.bodies]) or "none"
        advice = f"the mocap has no body '{body}' (it has {others}). Name it so, or map it in `mocap.bodies`"
    return Cell("fail", "never", advice)


def mark(case: Case) -> Cell:
    if not len(case.poses):
        return SKIPPED
    vehicle, stand = case.vehicle, case.stand
    distance = math.dist(stand, vehicle.mark)
    if distance <= MARK_TOLERANCE:
        return Cell("ok", f"{100 * distance:.0f} cm")
    advice = (
        f"it is at {stand.round(2).tolist()}, {distance:.2f} m from its mark at {list(vehicle.mark)}; the limit is "
        f"{MARK_TOLERANCE} m. Move it, or record where all stand with `affineswarm calibrate frame`"
    )
    return Cell("fail", f"{distance:.2f} m", advice)


def names(case: Case) -> Cell:
    if not len(case.poses):
        return SKIPPED
    mission, index, stand = case.mission, case.index, case.stand
    distances = np.linalg.norm(mission.marks - stand, axis=1)
    if (nearest := int(distances.argmin())) == index or distances[nearest] > MARK_TOLERANCE:
        return OK
    return Cell(
        "fail", "swapped", f"it stands on {mission.names[nearest]}'s mark. Swap the vehicles, or their bodies' names"
    )


def _mean_attitude(case: Case) -> Array | None:
    return (
        Rotation.from_quat(case.poses[:, 3:]).mean().as_matrix()
        if len(case.poses) and case.lab.needs_attitude
        else None
    )


def level(case: Case) -> Cell:
    if (matrix := _mean_attitude(case)) is None:
        return SKIPPED
    by_imu = math.degrees(case.link.tilt)
    tilt = max(math.degrees(math.acos(min(max(matrix[2, 2], -1.0), 1.0))), by_imu)
    if tilt <= LEVEL_TOLERANCE:
        return Cell("ok", f"{tilt:.0f}°")
    cure = "Stand it level" if by_imu > LEVEL_TOLERANCE else "Define its rigid body while it is level"
    return Cell("fail", f"{tilt:.0f}°", f"it is tilted by {tilt:.0f}°, past the limit of {LEVEL_TOLERANCE:g}°. {cure}")


def heading(case: Case) -> Cell:
    if (matrix := _mean_attitude(case)) is None:
        return SKIPPED
    vehicle = case.vehicle
    off = math.degrees(math.remainder(math.atan2(matrix[1, 0], matrix[0, 0]) - vehicle.heading, math.tau))
    if abs(off) <= HEADING_TOLERANCE:
        return Cell("ok", f"{off:+.0f}°")
    advice = (
        f"it faces {off:+.0f}° from its heading of {vehicle.heading_deg:g}°, past the limit of {HEADING_TOLERANCE:g}°. "
        "Turn it; if it does face that way, define its rigid body again with its nose along +x"
    )
    return Cell("fail", f"{off:+.0f}°", advice)
