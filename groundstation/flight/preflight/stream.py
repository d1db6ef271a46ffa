"""Checks on the mocap's stream as a whole."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from groundstation.flight.preflight.bodies import MARK_TOLERANCE
from groundstation.flight.preflight.evidence import OK, SKIPPED, Case, Cell, Lab
from groundstation.mocap.frames import from_y_up, to_y_up
from swarmbus.arrays import Array

LEAST_MOCAP_RATE = 45.0  # Hz
LARGEST_ROOM = 15.0  # in metres. In millimetres, even the markers of a vehicle at the origin stand higher
LONGEST_GAP = 0.25  # s between frames


def axes(case: Case) -> Cell:
    return case.lab.once(_axes) if len(case.poses) or len(case.lab.strays) else SKIPPED


def _axes(lab: Lab) -> Cell:
    """Would another up axis or unit put the vehicles on their marks?"""
    mission, stands = lab.mission, lab.stands
    seen = np.isfinite(stands).all(axis=1)
    mocap, from_strays = mission.mocap, not seen.any()  # in the wrong axes, the tracker finds nobody
    poses = np.pad(lab.strays if from_strays else stands[seen], ((0, 0), (0, 4)))

    def on_marks(points: Array) -> bool:
        if from_strays:
            return bool((KDTree(points).query(mission.marks)[0] <= MARK_TOLERANCE).all())
        return bool((np.linalg.norm(points - mission.marks[seen], axis=1) <= MARK_TOLERANCE).all())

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
        return Cell("fail", "wrong", f"the data is {kinds}. Set `{', '.join(fitting[0])}` under `mocap`")
    if len(fitting) > 1:
        return Cell("warn", "unsure", "these marks cannot show which axis is up; put a vehicle at least 0.3 m along y")
    return OK if fitting and not from_strays else SKIPPED


def frames(case: Case) -> Cell:
    evidence = case.lab.evidence
    if len(evidence.stamps) < 3:
        return Cell(
            "fail", "silent", evidence.mocap_error or "no frames. Check `mocap`, and that the system is streaming"
        )
    gaps = np.diff(evidence.stamps)
    rate, longest = len(gaps) / max(gaps.sum(), 1e-9), gaps.max()
    value, detail = f"{rate:.0f} Hz", f"frames come at {rate:.0f} Hz with gaps of up to {1e3 * longest:.0f} ms"
    if rate < LEAST_MOCAP_RATE or longest > LONGEST_GAP:
        limits = f"{LEAST_MOCAP_RATE:g} Hz and {1e3 * LONGEST_GAP:.0f} ms"
        return Cell("fail", value, f"{detail}; the limits are {limits}. Raise the camera rate, and use a wired network")
    return (
        Cell("ok", value)
        if rate >= 80 and longest < 0.06
        else Cell("warn", value, f"{detail}; a steady 100 Hz is best")
    )
