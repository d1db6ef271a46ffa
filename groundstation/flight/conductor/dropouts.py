"""The vehicles that have left the formation or are about to: whether the swarm waits for them, and where they lie."""

import math

import numpy as np

from groundstation.flight.conductor.emergency_descent import expected_drift
from groundstation.mission.schema import Safety
from groundstation.planning.timing.landing_site import DISC_DEVIATIONS, BlockedArea
from swarmbus.arrays import Array
from swarmbus.layouts import ALONE, DROPPED_OUT, Mode, among

# Seconds without a pose after which a vehicle is given a descent route. That leaves two steps to deliver the route
# before the vehicle's node gives up on its poses.
AT_RISK_AGE = 0.4
FALL_TIME = 1.0  # s from a motor cut until the vehicle lies still. A fall from 3 m takes 0.8 s
LONGEST_WAIT = 12.0  # s for which the swarm waits for dropouts. A failsafe descent from 5 m is over by then
_LONGEST_DRIFT = 5.0  # s. A vehicle that is unseen for longer has landed, and drifts no further


class Dropouts:
    def __init__(self, count: int, safety: Safety) -> None:
        self._safety = safety
        self._cut_at = np.full(count, math.inf)
        self._uncertainty = np.zeros(count)  # m: the standard deviation of each vehicle's position
        self._first_dropout = math.inf
        self.at_risk: list[int] = []  # the vehicles that need a descent route
        self.must_wait = False  # a dropout is still in the air
        self.blocked_areas: list[BlockedArea] = []

    def update(self, health: Array, pose_ages: Array, now: float) -> None:
        modes = health["mode"]
        hidden = (modes == Mode.FLYING) & (pose_ages > AT_RISK_AGE) & (pose_ages < math.inf)
        if not among(modes, DROPPED_OUT).any():
            self.at_risk, self.must_wait = np.flatnonzero(hidden).tolist(), False
            return
        self._first_dropout, alone, cut = min(self._first_dropout, now), among(modes, ALONE), modes == Mode.CUT
        self.at_risk = np.flatnonzero(hidden | alone).tolist()
        self._cut_at[cut] = np.minimum(self._cut_at[cut], now)
        self._uncertainty[pose_ages < AT_RISK_AGE] = 0.0
        drifting = (pose_ages >= AT_RISK_AGE) & (alone | (now - self._cut_at == 0))
        self._uncertainty[drifting] = expected_drift(
            np.clip(pose_ages[drifting] - FALL_TIME, AT_RISK_AGE, _LONGEST_DRIFT)
        )
        falling = cut & (now - self._cut_at < FALL_TIME)
        self.must_wait = bool((alone | falling).any()) and now - self._first_dropout < LONGEST_WAIT
        radii = 2 * self._safety.radius + np.maximum(DISC_DEVIATIONS * self._uncertainty, self._safety.delta)
        positions = health["position"]
        self.blocked_areas = [
            BlockedArea(k, positions[k, 0], positions[k, 1], radii[k]) for k in np.flatnonzero(cut).tolist()
        ]
