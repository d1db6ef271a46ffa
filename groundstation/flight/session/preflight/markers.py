"""Checks on a cloud of markers."""

import numpy as np

from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, FleetEvidence, VehicleEvidence
from groundstation.mission.mission import listed
from swarmbus.arrays import Array

NEAR_ITS_MARK = 0.15  # m, as the tracker has it


def _places(points: Array) -> str:
    return listed([f"({x:z.2f}, {y:z.2f}, {z:z.2f})" for x, y, z in points.tolist()], 6)


def why_unseen(case: VehicleEvidence) -> str:
    """Of a vehicle that is looked for in the cloud."""
    mission, vehicle, strays = case.mission, case.vehicle, case.lab.unassigned_markers
    if not case.lab.evidence.mocap.has_cloud:
        remedy = "Install the `vicon` extra" if mission.mocap.type == "vicon" else "Use the system's own protocol"
        return f"{mission.mocap.type} gives no cloud of markers here. {remedy}, or define a rigid body of its name"
    if np.isfinite(case.lab.evidence.poses[:, case.index, 0]).any():
        return (
            f"its single marker gives no attitude, which `{mission.control.output}` needs. Use `full_state`, or give "
            "it a rigid body of its name"
        )
    distances = np.linalg.norm(strays - vehicle.nominal_position, axis=1)
    near = strays[distances <= NEAR_ITS_MARK + np.linalg.norm(vehicle.markers, axis=1).max()]
    if not len(near):
        nearest = f" The nearest is at {_places(strays[[distances.argmin()]])}." if len(strays) else ""
        return (
            f"no marker is within {NEAR_ITS_MARK} m of its mark at {list(vehicle.nominal_position)}.{nearest} "
            "Move it, or record "
            "where all stand with `affineswarm calibrate frame`"
        )
    if vehicle.tracking == "single":
        return (
            f"the markers near its mark, at {_places(near)}, are not plainly its own. Mask reflections, and centre it"
        )
    return (
        f"the {len(near)} markers near its mark do not fit its set of {len(vehicle.markers)} in just one way, to 5 mm. "
        "Check that set in motion_capture.yaml, and turn it to its heading"
    )


def strays(case: VehicleEvidence) -> CheckResult:
    return case.lab.once(_strays)


def _strays(lab: FleetEvidence) -> CheckResult:
    if not lab.evidence.mocap.has_cloud:
        return SKIPPED
    if not len(lab.unassigned_markers):
        return OK
    advice = f"markers that are no vehicle's are at {_places(lab.unassigned_markers)}. Mask them if you can"
    return CheckResult("warn", str(len(lab.unassigned_markers)), advice)
