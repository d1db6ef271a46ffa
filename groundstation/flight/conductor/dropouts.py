"""The vehicles that have left the formation or are about to: whether to wait for them, and where they lie."""

import math

import numpy as np

from groundstation.flight.conductor.emergency_descent import drift
from groundstation.mission.schema import Safety
from groundstation.planning.timing.landing_site import BlockedArea
from swarmbus.arrays import Array
from swarmbus.layouts import ALONE, DROPPED_OUT, Mode, among

AT_RISK = 0.4  # s without a pose, after which a vehicle is told where to go should none come
FALL_TIME = 1.0  # s from a cut until it lies still
LONGEST_WAIT = 12.0  # s


class Dropouts:
    def __init__(self, count: int, safety: Safety) -> None:
        self._safety = safety
        self._cut_at, self._spread = np.full(count, math.inf), np.zeros(count)
        self._first_left = math.inf
        self.at_risk: list[int] = []
        self.waiting = False
        self.blocked_areas: list[BlockedArea] = []

    def update(self, health: Array, unseen: Array, now: float) -> None:
        """`unseen` is the age of each vehicle's pose."""
        modes = health["mode"]
        hidden = (modes == Mode.FLYING) & (unseen > AT_RISK) & (unseen < math.inf)
        if not among(modes, DROPPED_OUT).any():
            self.at_risk, self.waiting = np.flatnonzero(hidden).tolist(), False
            return
        self._first_left, alone, cut = min(self._first_left, now), among(modes, ALONE), modes == Mode.CUT
        self.at_risk = np.flatnonzero(hidden | alone).tolist()
        self._cut_at[cut] = np.minimum(self._cut_at[cut], now)
        self._spread[unseen < AT_RISK] = 0.0
        moving = (unseen >= AT_RISK) & (alone | (now - self._cut_at == 0))
        self._spread[moving] = drift(np.clip(unseen[moving] - FALL_TIME, AT_RISK, 5.0))
        falling = cut & (now - self._cut_at < FALL_TIME)
        self.waiting = bool((alone | falling).any()) and now - self._first_left < LONGEST_WAIT
        radii = 2 * self._safety.radius + np.maximum(2.5 * self._spread, self._safety.delta)
        spots = health["position"]
        self.blocked_areas = [BlockedArea(k, spots[k, 0], spots[k, 1], radii[k]) for k in np.flatnonzero(cut).tolist()]
