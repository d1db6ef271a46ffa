"""Checks on the tracked people and props."""

import math

import numpy as np

from groundstation.flight.conductor.people import too_near_to_take_off
from groundstation.flight.session.preflight.evidence import OK, SKIPPED, CheckResult, FleetEvidence, VehicleEvidence
from groundstation.mission.mission import Mission, listed
from swarmbus.arrays import Array
from swarmbus.messages import PeoplePositions


def others(own: VehicleEvidence) -> CheckResult:
    return own.fleet.once(_others)


def _others(fleet: FleetEvidence) -> CheckResult:
    return others_at_take_off(fleet.mission, fleet.takeoff_positions, fleet.evidence.others)


def others_at_take_off(mission: Mission, takeoff_positions: Array, sightings: list[PeoplePositions]) -> CheckResult:
    """Check that every person and prop is seen, and far enough from the vehicles."""
    if not (watched := mission.tracked_others):
        return SKIPPED
    positions = np.full((len(watched), 3), math.nan)
    for sighting in sightings:
        positions = np.where(np.isfinite(sighting.positions), sighting.positions, positions)
    if unseen := [other.name for other, point in zip(watched, positions, strict=True) if np.isnan(point).any()]:
        advice = (
            f"{listed(unseen)} is not seen. Give it a rigid body of its name, or put its markers at its position; or, "
            "if it is not here today, disable it"
        )
        return CheckResult("warn" if mission.safety.keep_away is None else "fail", "unseen", advice)
    near = too_near_to_take_off(mission, takeoff_positions, positions)
    return CheckResult("fail", "near", near) if near else OK
