"""Checks on how each vehicle stands, as the mocap sees it."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.flight.session.preflight import markers
from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, VehicleEvidence
from groundstation.mission.mission import listed
from swarmbus.arrays import Array

MARK_TOLERANCE = 0.15  # m
STILLNESS = 0.01  # m of scatter
LEVEL_TOLERANCE = 6.0  # degrees
STEADY_ATTITUDE = 12.0
HEADING_TOLERANCE = 20.0
LEAST_SEEN = 0.9  # of the frames


def tracked(case: VehicleEvidence) -> CheckResult:
    mission, vehicle, own, evidence = case.mission, case.vehicle, case.poses, case.lab.evidence
    if not len(evidence.stamps):
        return CheckResult("fail", "never", "no mocap frame arrived")
    share, body = len(own) / len(evidence.stamps), mission.mocap.bodies.get(vehicle.name, vehicle.name)
    if body in evidence.mocap.twice:
        return CheckResult("fail", "twice", f"the mocap sends two bodies as '{body}'. Delete or rename one of them")
    if share >= LEAST_SEEN:
        unsteady = _unsteadiness(case)
        return CheckResult("fail", f"{share:.0%}", unsteady) if unsteady else CheckResult("ok", f"{share:.0%}")
    if share > 0:
        return CheckResult(
            "fail", f"{share:.0%}", f"seen in {share:.0%} of frames, under {LEAST_SEEN:.0%}. Check its markers"
        )
    if body in evidence.bodies:
        advice = f"'{body}' has no valid pose. Without orientation, use `full_state` and `send_orientation: false`"
    elif vehicle.markers:
        advice = markers.why_unseen(case)
    elif body in evidence.mocap.defined:
        advice = (
            f"the mocap knows '{body}', but it is not seen. Uncover its markers, and move it into the cameras' view"
        )
    else:
        others = listed([name or "(added too late to have a name)" for name in evidence.bodies]) or "none"
        hidden = "" if evidence.mocap.defined else "It is not seen, or not defined. Uncover it, or "
        advice = (
            f"the mocap has no body '{body}' (it has {others}). {hidden}{'n' if hidden else 'N'}ame it so, or map it "
            "in `mocap.bodies`; for unnamed markers set `mocap.tracking`"
        )
    return CheckResult("fail", "never", advice)


def _unsteadiness(case: VehicleEvidence) -> str:
    if (scatter := float(case.poses[:, :3].std(axis=0).max())) > STILLNESS:
        return (
            f"its position scatters by {scatter:.3f} m, past the limit of {STILLNESS} m. Check for look-alike markers"
        )
    if not case.lab.needs_attitude[case.index]:
        return ""
    turns = Rotation.from_quat(case.poses[:, 3:])
    if (jump := math.degrees((turns[1:] * turns[:-1].inv()).magnitude().max(initial=0.0))) > STEADY_ATTITUDE:
        return (
            f"its attitude jumps by {jump:.0f}° between frames while it stands, so its markers fit in more than one "
            "way. Move one to make them less symmetric, or use `full_state` and `send_orientation: false`"
        )
    return ""


def mark(case: VehicleEvidence) -> CheckResult:
    if not len(case.poses):
        return SKIPPED
    vehicle, stand = case.vehicle, case.stand
    distance = math.dist(stand, vehicle.nominal_position)
    if distance <= MARK_TOLERANCE:
        return CheckResult("ok", f"{100 * distance:.0f} cm")
    advice = (
        f"it is at {stand.round(2).tolist()}, {distance:.2f} m from its mark at {list(vehicle.nominal_position)}; "
        "the limit is "
        f"{MARK_TOLERANCE} m. Move it, or record where all stand with `affineswarm calibrate frame`"
    )
    return CheckResult("fail", f"{distance:.2f} m", advice)


def names(case: VehicleEvidence) -> CheckResult:
    if not len(case.poses):
        return SKIPPED
    mission, index, stand = case.mission, case.index, case.stand
    distances = np.linalg.norm(mission.nominal_positions - stand, axis=1)
    if (nearest := int(distances.argmin())) == index or distances[nearest] > MARK_TOLERANCE:
        return OK
    return CheckResult(
        "fail", "swapped", f"it stands on {mission.names[nearest]}'s mark. Swap the vehicles, or their bodies' names"
    )


def _mean_attitude(case: VehicleEvidence) -> Array | None:
    return (
        Rotation.from_quat(case.poses[:, 3:]).mean().as_matrix()
        if len(case.poses) and not _unsteadiness(case) and case.lab.needs_attitude[case.index]
        else None
    )


def level(case: VehicleEvidence) -> CheckResult:
    if (matrix := _mean_attitude(case)) is None and not (len(case.poses) and case.link.connected):
        return SKIPPED
    by_imu = math.degrees(case.link.tilt)
    tilt = max(0.0 if matrix is None else math.degrees(math.acos(min(max(matrix[2, 2], -1.0), 1.0))), by_imu)
    if tilt <= LEVEL_TOLERANCE:
        return CheckResult("ok", f"{tilt:.0f}°")
    cure = "Stand it level" if by_imu > LEVEL_TOLERANCE else "Define its rigid body while it is level"
    return CheckResult(
        "fail", f"{tilt:.0f}°", f"it is tilted by {tilt:.0f}°, past the limit of {LEVEL_TOLERANCE:g}°. {cure}"
    )


def heading(case: VehicleEvidence) -> CheckResult:
    if (matrix := _mean_attitude(case)) is None:
        return SKIPPED
    vehicle = case.vehicle
    off = math.degrees(math.remainder(math.atan2(matrix[1, 0], matrix[0, 0]) - vehicle.heading, math.tau))
    if abs(off) <= HEADING_TOLERANCE:
        return CheckResult("ok", f"{off:+.0f}°")
    advice = (
        f"it faces {off:+.0f}° from its heading of {vehicle.heading_deg:g}°, past the limit of {HEADING_TOLERANCE:g}°. "
        "Turn it; if it does face that way, define its rigid body again with its nose along +x"
    )
    return CheckResult("fail", f"{off:+.0f}°", advice)
