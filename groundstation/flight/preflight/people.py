"""Checks on the tracked people and props."""

import math

import numpy as np

from groundstation.flight.bystanders import too_near_to_take_off
from groundstation.flight.preflight.evidence import OK, SKIPPED, Case, Cell, Lab
from groundstation.mission.mission import Mission, listed
from swarmbus.arrays import Array
from swarmbus.messages import Others


def others(case: Case) -> Cell:
    return case.lab.once(_others)


def _others(lab: Lab) -> Cell:
    return others_at_take_off(lab.mission, lab.stands, lab.evidence.others)


def others_at_take_off(mission: Mission, stands: Array, sightings: list[Others]) -> Cell:
    if not (watched := mission.watched):
        return SKIPPED
    places = np.full((len(watched), 3), math.nan)
    for sighting in sightings:
        places = np.where(np.isfinite(sighting.positions), sighting.positions, places)
    if unseen := [other.name for other, place in zip(watched, places, strict=True) if np.isnan(place).any()]:
        advice = (
            f"{listed(unseen)} is not seen. Give it a rigid body of its name, or put its markers at its position; or, "
            "if it is not here today, disable it"
        )
        return Cell("warn" if mission.safety.keep_away is None else "fail", "unseen", advice)
    near = too_near_to_take_off(mission, stands, places)
    return Cell("fail", "near", near) if near else OK
