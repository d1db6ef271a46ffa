"""Tracked people and props, and whether the swarm may go on. Each counts as a column from floor to ceiling."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.timing.flightpath import FlightPath
from groundstation.planning.timing.landing_site import BlockedArea
from swarmbus.arrays import Array
from swarmbus.layouts import KNOT
from swarmbus.messages import PeoplePositions

UNSEEN = 0.5  # s
DOORSTEP = 0.3  # m inside the room's walls, beyond which one that vanishes has left
FORESIGHT = np.array([0.0, 0.5, 1.0])  # s for which each is expected to keep its velocity
FASTEST = 2.0  # m/s that are believed
CLEAR_FOR = 0.5  # s before the swarm goes on
_SMOOTHING = 0.3  # s, of velocities
_NEARER = 0.01  # m


def reach_of(mission: Mission) -> float:
    """The level distance that a reference keeps, so that no part of its vehicle is nearer than `keep_away`."""
    return (mission.safety.keep_away or 0.0) + mission.safety.radius + mission.safety.delta


def too_near_to_take_off(mission: Mission, takeoff_positions: Array, places: Array) -> str | None:
    """`places` are those of `mission.watched`; NaN for one that is not seen."""
    for other, place in zip(mission.watched, places, strict=True):
        distances = np.linalg.norm(takeoff_positions[:, :2] - place[:2], axis=1)
        if mission.safety.keep_away is not None and (distances < reach_of(mission)).any():
            return (
                f"{other.name} is {np.nanmin(distances):.2f} m from {mission.names[int(np.nanargmin(distances))]}, and "
                f"with safety.keep_away must be {reach_of(mission):g} m away. Move it"
            )
    return None


class People:
    def __init__(self, mission: Mission, now: float) -> None:
        others = mission.watched if mission.safety.keep_away is not None else []
        self._names, self._room, self._reach = [other.name for other in others], mission.room, reach_of(mission)
        self._places, self._velocities = np.full((len(others), 2), math.nan), np.zeros((len(others), 2))
        self._seen, self._blocked = np.full(len(others), now), np.full(len(others), -math.inf)

    def __bool__(self) -> bool:
        return bool(self._names)

    def hear(self, others: PeoplePositions) -> None:
        if not self:
            return
        places = np.reshape(others.positions, (len(self._names), 3))[:, :2]
        gaps = (others.stamp - self._seen)[:, None]
        new = np.isfinite(places).all(axis=1) & (gaps[:, 0] > 0)
        surprises = np.nan_to_num(places - self._places - self._velocities * gaps)
        velocities = np.clip(self._velocities + surprises / (np.abs(gaps) + _SMOOTHING), -FASTEST, FASTEST)
        self._velocities[new] = np.where(gaps < UNSEEN, velocities, 0.0)[new]
        self._places[new], self._seen[new] = places[new], others.stamp

    def _have_left(self, now: float) -> Array:
        low, high = np.add(self._room.min[:2], DOORSTEP), np.subtract(self._room.max[:2], DOORSTEP)
        return np.asarray((now - self._seen > UNSEEN) & ((self._places < low) | (self._places > high)).any(axis=1))

    def unseen(self, now: float) -> list[str]:
        """Those who vanished inside the room, and could be anywhere."""
        return [self._names[k] for k in np.flatnonzero((now - self._seen > UNSEEN) & ~self._have_left(now))]

    def _intrusions(self, points: Array, now: float, *, climbing: bool) -> Array:
        """For each of `points` [time, vehicle, 3] and each bystander: a vehicle is too near, and nearer than it was.

        So the swarm may leave one who has come up to it; but not straight up or down.
        """
        expected = self._places + FORESIGHT[:, None, None] * self._velocities
        distances = np.linalg.norm(points[:, :, None, None, :2] - expected, axis=-1)
        nearer = climbing | (distances < distances[0] - _NEARER)
        return np.asarray(((distances < self._reach) & nearer).any(axis=(1, 2)) & ~self._have_left(now))

    def in_the_way(self, path: FlightPath, s: float, ahead: float, now: float, *, climbing: bool) -> list[str]:
        """Of the next so many seconds of path. `climbing` is for a take-off or a landing within them."""
        points = to_vehicles(path.curve.at(s + np.arange(0, ahead + KNOT, KNOT)), path.formation_weights)
        self._blocked[self._intrusions(points, now, climbing=climbing).any(axis=0)] = now
        return [self._names[k] for k in np.flatnonzero(now - self._blocked < CLEAR_FOR)]

    def reachable(self, path: FlightPath, s: float, sites: Array, now: float) -> Array:
        """Those of `sites` to which the way from s passes nobody; or all, if there is none."""
        s, free = min(s, path.curve.duration), []
        ends = np.clip(sites, 0.0, path.curve.duration)
        for end in (min(ends.min(), s), max(ends.max(), s)):
            way = np.linspace(s, end, 60)
            points = to_vehicles(path.curve.at(way), path.formation_weights)
            blocked = self._intrusions(points, now, climbing=False).any(axis=1)
            free.append(way[max(int(blocked.argmax()) - 1, 0)] if blocked.any() else end)
        kept = (free[0] <= ends) & (ends <= free[1])
        return sites[kept] if kept.any() else sites

    def as_wrecks(self, now: float) -> list[BlockedArea]:
        """For choosing where to land."""
        return [BlockedArea(-1, x, y, self._reach) for x, y in self._places[~self._have_left(now)].tolist()]
