"""Checks on the mocap's stream as a whole."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from groundstation.flight.session.preflight.bodies import MARK_TOLERANCE
from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, FleetEvidence, VehicleEvidence
from groundstation.mocap.frames import from_y_up, to_y_up
from swarmbus.arrays import Array

LEAST_MOCAP_RATE = 45.0  # Hz
LARGEST_ROOM = 15.0  # in metres. In millimetres, even the markers of a vehicle at the origin stand higher
LONGEST_GAP = 0.25  # s between frames


def axes(case: VehicleEvidence) -> CheckResult:
    return case.lab.once(_axes) if len(case.poses) or len(case.lab.unassigned_markers) else SKIPPED


def _axes(lab: FleetEvidence) -> CheckResult:
    """Would another up axis or unit put the vehicles on their marks?"""
    mission, takeoff_positions = lab.mission, lab.takeoff_positions
    seen = np.isfinite(takeoff_positions).all(axis=1)
    mocap, from_strays = mission.mocap, not seen.any()  # in the wrong axes, the tracker finds nobody
    poses = np.pad(lab.unassigned_markers if from_strays else takeoff_positions[seen], ((0, 0), (0, 4)))

    def on_marks(points: Array) -> bool:
        if from_strays:
            return bool((KDTree(points).query(mission.nominal_positions)[0] <= MARK_TOLERANCE).all())
        return bool((np.linalg.norm(points - mission.nominal_positions[seen], axis=1) <= MARK_TOLERANCE).all())

    other_up = (from_y_up, "up: y") if mocap.up == "z" else (to_y_up, "up: z")
    other_unit = (0.001, "units: mm") if mocap.units == "m" else (1000.0, "units: m")
    fitting = [
        [name for name in (up, unit) if name]
        for (turn, up), (factor, unit) in itertools.product([(np.copy, ""), other_up], [(1.0, ""), other_unit])
        if on_marks(factor * turn(poses)[:, :3]) and (factor >= 1 or np.abs(poses).max() > LARGEST_ROOM)
    ]
    if fitting and fitting[0]:
        kinds = " and ".join(
            {"up: y": "Y-up", "up: z": "Z-up", "units: mm": "in millimetres"}.get(k, "in metres") for k in fitting[0]
        )
        return CheckResult("fail", "wrong", f"the data is {kinds}. Set `{', '.join(fitting[0])}` under `mocap`")
    if len(fitting) > 1:
        return CheckResult(
            "warn", "unsure", "these marks cannot show which axis is up; put a vehicle at least 0.3 m along y"
        )
    return OK if fitting and not from_strays else SKIPPED


def frames(case: VehicleEvidence) -> CheckResult:
    evidence = case.lab.evidence
    if len(evidence.stamps) < 3:
        return CheckResult(
            "fail", "silent", evidence.mocap_error or "no frames. Check `mocap`, and that the system is streaming"
        )
    gaps = np.diff(evidence.stamps)
    rate, longest = len(gaps) / max(gaps.sum(), 1e-9), gaps.max()
    value, detail = f"{rate:.0f} Hz", f"frames come at {rate:.0f} Hz with gaps of up to {1e3 * longest:.0f} ms"
    if rate < LEAST_MOCAP_RATE or longest > LONGEST_GAP:
        limits = f"{LEAST_MOCAP_RATE:g} Hz and {1e3 * LONGEST_GAP:.0f} ms"
        return CheckResult(
            "fail", value, f"{detail}; the limits are {limits}. Raise the camera rate, and use a wired network"
        )
    return (
        CheckResult("ok", value)
        if rate >= 80 and longest < 0.06
        else CheckResult("warn", value, f"{detail}; a steady 100 Hz is best")
    )
