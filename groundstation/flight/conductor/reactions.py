"""The conductor's state machine: how the swarm reacts to what the supervisor asks for.

Each state has a function that revises the timing. It returns None if the state cannot be entered, as when the swarm
is too low to hold. Each state also has a list of transitions. The first one wins whose condition is true and whose
target can be entered.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from groundstation.planning.timing.schedule import LEAD, Scheduler, Timing
from swarmbus.arrays import Array

HOVER_HEIGHT = 0.15  # m to which the operator's hold takes a descent back. That is above most of the ground effect
MIN_HOLD_HEIGHT = 0.03  # m. A hold that would brake to below this comes too late, since the legs may already touch
# Metres. If the swarm is lower than this, it lands at once and does not wait for a dropout. On the floor it is safer
# than in a low hover.
MIN_WAITING_HEIGHT = 0.3


class Reaction(Enum):
    FOLLOWING_PATH = auto()  # at the rate that the supervisor allows. On a mission, the path ends in a landing
    HOLDING = auto()
    TOUCHING_DOWN = auto()  # the planned landing is too far on for a hold
    WAITING_FOR_DROPOUT = auto()  # the swarm hovers until a vehicle that has left the formation is down
    LANDING = auto()  # it leaves the schedule, and descends at a certified site
    HOLDING_LANDING = auto()
    LANDING_AT_ONCE = auto()  # it is too low to hold or to wait, and nothing interrupts the landing any more


@dataclass(frozen=True)
class Demand:
    """What the supervisor and the orders ask of the swarm."""

    dropout: bool  # a vehicle is descending alone, or falling
    land: bool
    hold: bool
    operator_hold: bool  # the hold is the operator's
    rate: float  # of the schedule, while the swarm neither holds nor lands
    flying: Array  # for each vehicle, whether it is still in the formation
    choose_landing_site: Callable[[float], float | None]  # from t to the s of a site; None means the nearest site


def _follow_path(demand: Demand, scheduler: Scheduler, timing: Timing, t: float) -> Timing:
    rate = demand.rate or 1.0  # a landing that cannot be held goes on
    if timing.final and (rate == timing.rate or t + LEAD >= timing.end):
        return timing
    return scheduler.revise(timing, t, rate)


def _hold(demand: Demand, scheduler: Scheduler, timing: Timing, t: float) -> Timing | None:
    if t + LEAD >= timing.end:
        return None
    held = scheduler.revise(timing, t, 0.0, hover=HOVER_HEIGHT if demand.operator_hold else 0.0)
    return held if not held.descending(t) or _lowest(demand, scheduler, held, t) >= MIN_HOLD_HEIGHT else None


def _wait(demand: Demand, scheduler: Scheduler, timing: Timing, t: float) -> Timing | None:
    if t + LEAD >= timing.end:
        return None
    held = scheduler.revise(timing, t, 0.0)
    return held if scheduler.path.airborne or _lowest(demand, scheduler, held, t) >= MIN_WAITING_HEIGHT else None


def _land(demand: Demand, scheduler: Scheduler, timing: Timing, t: float) -> Timing:
    site = None if scheduler.path.airborne or timing.descending(t) else demand.choose_landing_site(t)
    if site is not None and not (timing.final and timing.site == site):
        return scheduler.abort(timing, t, site)
    return _land_at_once(demand, scheduler, timing, t)


def _land_at_once(_: Demand, scheduler: Scheduler, timing: Timing, t: float) -> Timing:
    return timing if timing.final or timing.lapsed(t) else scheduler.abort(timing, t)


def _lowest(demand: Demand, scheduler: Scheduler, held: Timing, t: float) -> float:
    return float(scheduler.least_heights(held, t)[demand.flying].min(initial=np.inf))


TIMINGS: dict[Reaction, Callable[[Demand, Scheduler, Timing, float], Timing | None]] = {
    Reaction.FOLLOWING_PATH: _follow_path,
    Reaction.HOLDING: _hold,
    Reaction.TOUCHING_DOWN: _follow_path,
    Reaction.WAITING_FOR_DROPOUT: _wait,
    Reaction.LANDING: _land,
    Reaction.HOLDING_LANDING: _hold,
    Reaction.LANDING_AT_ONCE: _land_at_once,
}

Transition = tuple[Callable[[Demand], bool], Reaction]
_WHILE_LANDING: list[Transition] = [
    (lambda demand: demand.dropout, Reaction.WAITING_FOR_DROPOUT),
    (lambda demand: demand.dropout, Reaction.LANDING_AT_ONCE),
    (lambda demand: demand.hold, Reaction.HOLDING_LANDING),
    (lambda demand: demand.operator_hold, Reaction.LANDING_AT_ONCE),
    (lambda demand: True, Reaction.LANDING),
]
_ON_THE_PATH: list[Transition] = [
    (lambda demand: demand.dropout, Reaction.WAITING_FOR_DROPOUT),
    (lambda demand: demand.dropout, Reaction.LANDING_AT_ONCE),
    (lambda demand: demand.land and demand.hold, Reaction.HOLDING_LANDING),
    (lambda demand: demand.land, Reaction.LANDING),
    (lambda demand: demand.hold, Reaction.HOLDING),
    (lambda demand: demand.operator_hold, Reaction.TOUCHING_DOWN),
    (lambda demand: True, Reaction.FOLLOWING_PATH),
]
TRANSITIONS: dict[Reaction, list[Transition]] = {
    Reaction.FOLLOWING_PATH: _ON_THE_PATH,
    Reaction.HOLDING: _ON_THE_PATH,
    Reaction.TOUCHING_DOWN: [
        (lambda demand: demand.dropout or demand.land, Reaction.LANDING_AT_ONCE),
        (lambda demand: True, Reaction.TOUCHING_DOWN),
    ],
    Reaction.WAITING_FOR_DROPOUT: _WHILE_LANDING,
    Reaction.LANDING: _WHILE_LANDING,
    Reaction.HOLDING_LANDING: _WHILE_LANDING,
    Reaction.LANDING_AT_ONCE: [(lambda demand: True, Reaction.LANDING_AT_ONCE)],
}
CANNOT_HOLD = (Reaction.TOUCHING_DOWN, Reaction.LANDING_AT_ONCE)


def react(state: Reaction, demand: Demand, scheduler: Scheduler, timing: Timing, t: float) -> tuple[Reaction, Timing]:
    """The next state, and its timing. That is the same object as `timing` if nothing has to change."""
    for condition, target in TRANSITIONS[state]:
        if condition(demand) and (revised := TIMINGS[target](demand, scheduler, timing, t)) is not None:
            return target, revised
    raise AssertionError(f"The last transition of {state} must always be possible.")
