"""Checks on the mocap's stream as a whole."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from groundstation.flight.session.preflight.bodies import POSITION_TOLERANCE
from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, FleetEvidence, VehicleEvidence
from groundstation.mocap.frames import from_y_up, to_y_up
from swarmbus.arrays import Array

MIN_MOCAP_RATE = 45.0  # Hz. It lets a 50 Hz system pass that loses a few frames
GOOD_MOCAP_RATE = 80.0  # Hz, below which there is a warning. The gains are tuned for 100 Hz
LONGEST_GAP = 0.25  # s between frames, which is half of what a vehicle can fly through
GOOD_GAP = 0.06  # s, above which there is a warning. A gap of 0.07 s raises `pose_gap` in flight
# Coordinates above this cannot be metres. In millimetres, even the markers of a vehicle at the origin are higher.
LARGEST_COORDINATE = 15.0
_SETTING_WORDS = {"up: y": "Y-up", "up: z": "Z-up", "units: mm": "in millimetres", "units: m": "in metres"}


def axes(own: VehicleEvidence) -> CheckResult:
    """Check the mocap's up axis and its unit."""
    return own.fleet.once(_axes) if len(own.poses) or len(own.fleet.unassigned_markers) else SKIPPED


def _axes(fleet: FleetEvidence) -> CheckResult:
    """Test whether another up axis or another unit would put the vehicles at their nominal positions."""
    mission, takeoff_positions = fleet.mission, fleet.takeoff_positions
    seen = np.isfinite(takeoff_positions).all(axis=1)
    mocap, from_markers = mission.mocap, not seen.any()  # in the wrong axes, the tracker finds no vehicle
    poses = np.pad(fleet.unassigned_markers if from_markers else takeoff_positions[seen], ((0, 0), (0, 4)))

    def fit_nominal_positions(points: Array) -> bool:
        if from_markers:
            return bool((KDTree(points).query(mission.nominal_positions)[0] <= POSITION_TOLERANCE).all())
        return bool((np.linalg.norm(points - mission.nominal_positions[seen], axis=1) <= POSITION_TOLERANCE).all())

    other_up = (from_y_up, "up: y") if mocap.up == "z" else (to_y_up, "up: z")
    other_unit = (0.001, "units: mm") if mocap.units == "m" else (1000.0, "units: m")
    fitting = [
        [name for name in (up, unit) if name]
        for (turn, up), (factor, unit) in itertools.product([(np.copy, ""), other_up], [(1.0, ""), other_unit])
        if fit_nominal_positions(factor * turn(poses)[:, :3])
        and (factor >= 1 or np.abs(poses).max() > LARGEST_COORDINATE)
    ]
    if fitting and fitting[0]:
        kinds = " and ".join(_SETTING_WORDS[setting] for setting in fitting[0])
        return CheckResult("fail", "wrong", f"the data is {kinds}. Set `{', '.join(fitting[0])}` under `mocap`")
    if len(fitting) > 1:
        return CheckResult(
            "warn", "unsure", "the positions cannot show which axis is up. Put a vehicle 0.3 m or more along y"
        )
    return OK if fitting and not from_markers else SKIPPED


def frames(own: VehicleEvidence) -> CheckResult:
    """Check the rate of the frames, and the gaps between them."""
    evidence = own.fleet.evidence
    if len(evidence.stamps) < 3:
        return CheckResult(
            "fail", "silent", evidence.mocap_error or "no frames. Check `mocap`, and that the system is streaming"
        )
    gaps = np.diff(evidence.stamps)
    rate, longest = len(gaps) / max(gaps.sum(), 1e-9), gaps.max()
    value, detail = f"{rate:.0f} Hz", f"frames come at {rate:.0f} Hz with gaps of up to {1e3 * longest:.0f} ms"
    if rate < MIN_MOCAP_RATE or longest > LONGEST_GAP:
        limits = f"{MIN_MOCAP_RATE:g} Hz and {1e3 * LONGEST_GAP:.0f} ms"
        return CheckResult(
            "fail", value, f"{detail}; the limits are {limits}. Raise the camera rate, and use a wired network"
        )
    return (
        CheckResult("ok", value)
        if rate >= GOOD_MOCAP_RATE and longest < GOOD_GAP
        else CheckResult("warn", value, f"{detail}; a steady 100 Hz is best")
    )
