"""Checks on how each vehicle stands, as the mocap sees it."""

import math

import numpy as np

from groundstation.flight.session.preflight import markers
from groundstation.flight.session.preflight.evidence import OK, SKIPPED, STEADY_ATTITUDE, CheckResult, VehicleEvidence
from groundstation.mission.mission import listed

# Metres from its nominal position. A vehicle is easily put down that exactly, and it is under half the usual spacing.
POSITION_TOLERANCE = 0.15
MAX_SCATTER = 0.01  # m of standard deviation at rest. That is ten times the noise of the worst cameras that we support
LEVEL_TOLERANCE = 6.0  # degrees. A body that is defined this far off pushes the vehicle sideways at 1 m/s²
HEADING_TOLERANCE = 20.0  # degrees. A vehicle is easily put down that exactly, and a wrong axis gives 90 or more
MIN_SEEN_SHARE = 0.9  # of the frames. A vehicle that is often hidden on the floor is likely to be lost in the air


def tracked(own: VehicleEvidence) -> CheckResult:
    """Check that the mocap sees the vehicle steadily. If it does not, say why."""
    mission, vehicle, evidence = own.mission, own.vehicle, own.fleet.evidence
    if not len(evidence.stamps):
        return CheckResult("fail", "never", "no mocap frame arrived")
    share, body = len(own.poses) / len(evidence.stamps), mission.mocap.bodies.get(vehicle.name, vehicle.name)
    if body in evidence.mocap.twice:
        return CheckResult("fail", "twice", f"the mocap sends two bodies as '{body}'. Delete or rename one of them")
    if share >= MIN_SEEN_SHARE:
        unsteady = _unsteadiness(own)
        return CheckResult("fail", f"{share:.0%}", unsteady) if unsteady else CheckResult("ok", f"{share:.0%}")
    if share > 0:
        return CheckResult(
            "fail", f"{share:.0%}", f"seen in {share:.0%} of frames, under {MIN_SEEN_SHARE:.0%}. Check its markers"
        )
    if body in evidence.bodies:
        advice = f"'{body}' has no valid pose. Without orientation, use `full_state` and `send_orientation: false`"
    elif vehicle.markers:
        advice = markers.why_unseen(own)
    elif body in evidence.mocap.defined:
        advice = (
            f"the mocap knows '{body}', but it is not seen. Uncover its markers, and move it into the cameras' view"
        )
    else:
        others = listed([name or "(added too late to have a name)" for name in evidence.bodies]) or "none"
        remedy = "Name it so" if evidence.mocap.defined else "It is not seen, or not defined. Uncover it, or name it so"
        advice = (
            f"the mocap has no body '{body}' (it has {others}). {remedy}, or map it "
            "in `mocap.bodies`; for unnamed markers set `mocap.tracking`"
        )
    return CheckResult("fail", "never", advice)


def _unsteadiness(own: VehicleEvidence) -> str:
    if (scatter := float(own.poses[:, :3].std(axis=0).max())) > MAX_SCATTER:
        return (
            f"its position scatters by {scatter:.3f} m, past the limit of {MAX_SCATTER} m. Check for look-alike markers"
        )
    if not own.fleet.needs_attitude[own.index]:
        return ""
    if (jump := own.fleet.largest_turn(own.index)) > STEADY_ATTITUDE:
        return (
            f"its attitude jumps by {jump:.0f}° between frames while it stands, so its markers fit in more than one "
            "way. Move one to make them less symmetric, or use `full_state` and `send_orientation: false`"
        )
    return ""


def nominal_position(own: VehicleEvidence) -> CheckResult:
    """Check that the vehicle stands where the mission says."""
    if not len(own.poses):
        return SKIPPED
    vehicle, position = own.vehicle, own.position
    distance = math.dist(position, vehicle.nominal_position)
    if distance <= POSITION_TOLERANCE:
        return CheckResult("ok", f"{100 * distance:.0f} cm")
    advice = (
        f"it is at {position.round(2).tolist()}, {distance:.2f} m from its nominal position at "
        f"{np.round(vehicle.nominal_position, 3).tolist()}, past the limit of {POSITION_TOLERANCE} m. "
        "Move it, or record where all vehicles stand with `affineswarm calibrate frame`"
    )
    return CheckResult("fail", f"{distance:.2f} m", advice)


def names(own: VehicleEvidence) -> CheckResult:
    """Check that the vehicle does not stand at another vehicle's nominal position."""
    if not len(own.poses):
        return SKIPPED
    mission, index, position = own.mission, own.index, own.position
    distances = np.linalg.norm(mission.nominal_positions - position, axis=1)
    if (nearest := int(distances.argmin())) == index or distances[nearest] > POSITION_TOLERANCE:
        return OK
    return CheckResult(
        "fail", "swapped", f"it stands where {mission.names[nearest]} should. Swap the vehicles or their bodies' names"
    )


def level(own: VehicleEvidence) -> CheckResult:
    """Check the tilt, both by the mocap and by the vehicle's own IMU."""
    if (matrix := own.fleet.mean_rotation(own.index)) is None and not (len(own.poses) and own.link.connected):
        return SKIPPED
    by_imu = math.degrees(own.link.tilt)
    tilt = max(0.0 if matrix is None else math.degrees(math.acos(min(max(matrix[2, 2], -1.0), 1.0))), by_imu)
    if tilt <= LEVEL_TOLERANCE:
        return CheckResult("ok", f"{tilt:.0f}°")
    remedy = "Stand it level" if by_imu > LEVEL_TOLERANCE else "Define its rigid body while it is level"
    return CheckResult(
        "fail", f"{tilt:.0f}°", f"it is tilted by {tilt:.0f}°, past the limit of {LEVEL_TOLERANCE:g}°. {remedy}"
    )


def heading(own: VehicleEvidence) -> CheckResult:
    """Check that the vehicle faces the way that the mission says."""
    if (measured := own.fleet.heading(own.index)) is None:
        return SKIPPED
    vehicle = own.vehicle
    off = math.degrees(math.remainder(measured - vehicle.heading, math.tau))
    if abs(off) <= HEADING_TOLERANCE:
        return CheckResult("ok", f"{off:+.0f}°")
    advice = (
        f"it faces {off:+.0f}° from its heading of {vehicle.heading_deg:g}°, past the limit of {HEADING_TOLERANCE:g}°. "
        "Turn it; if it does face that way, define its rigid body again while it faces +x"
    )
    return CheckResult("fail", f"{off:+.0f}°", advice)
