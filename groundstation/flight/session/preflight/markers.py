"""Checks on a cloud of markers."""

import numpy as np

from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, FleetEvidence, VehicleEvidence
from groundstation.mission.mission import listed
from swarmbus.arrays import Array

SEARCH_RADIUS = 0.15  # m round a nominal position within which the tracker looks for a vehicle


def _positions(points: Array) -> str:
    return listed([f"({x:z.2f}, {y:z.2f}, {z:z.2f})" for x, y, z in points.tolist()], 6)


def why_unseen(own: VehicleEvidence) -> str:
    """Explain why the tracker has not found a vehicle among the unlabelled markers."""
    mission, vehicle, markers_seen = own.mission, own.vehicle, own.fleet.unassigned_markers
    if not own.fleet.evidence.mocap.has_cloud:
        remedy = "Install the `vicon` extra" if mission.mocap.type == "vicon" else "Use the system's own protocol"
        return f"{mission.mocap.type} gives no cloud of markers here. {remedy}, or define a rigid body of its name"
    if np.isfinite(own.fleet.evidence.poses[:, own.index, 0]).any():
        return (
            f"its single marker gives no attitude, which `{mission.control.output}` needs. Use `full_state`, or give "
            "it a rigid body of its name"
        )
    distances = np.linalg.norm(markers_seen - vehicle.nominal_position, axis=1)
    near = markers_seen[distances <= SEARCH_RADIUS + np.linalg.norm(vehicle.markers, axis=1).max()]
    if not len(near):
        nearest = f" The nearest is at {_positions(markers_seen[[distances.argmin()]])}." if len(markers_seen) else ""
        return (
            f"no marker is within {SEARCH_RADIUS} m of its nominal position at {list(vehicle.nominal_position)}."
            f"{nearest} Move it, or record where all vehicles stand with `affineswarm calibrate frame`"
        )
    if vehicle.tracking == "single":
        return (
            f"the tracker cannot tell which of the markers at {_positions(near)} is its own. Mask reflections, and put "
            "it exactly on its nominal position"
        )
    return (
        f"the {len(near)} markers near it do not fit its set of {len(vehicle.markers)} in just one way, to 5 mm. "
        "Check that set in motion_capture.yaml, and turn it to its heading"
    )


def unassigned_markers(own: VehicleEvidence) -> CheckResult:
    """Warn of markers that belong to no vehicle, such as reflections."""
    return own.fleet.once(_unassigned_markers)


def _unassigned_markers(fleet: FleetEvidence) -> CheckResult:
    if not fleet.evidence.mocap.has_cloud:
        return SKIPPED
    if not len(fleet.unassigned_markers):
        return OK
    advice = f"markers that belong to no vehicle are at {_positions(fleet.unassigned_markers)}. "
    advice += "They are ignored, but mask them if you can"
    return CheckResult("warn", str(len(fleet.unassigned_markers)), advice)
