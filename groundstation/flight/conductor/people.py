"""Track people and props, and tell whether the swarm may go on. Each counts as a column from floor to ceiling."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.timing.flightpath import FlightPath
from groundstation.planning.timing.landing_site import BlockedArea
from swarmbus.arrays import Array
from swarmbus.layouts import KNOT
from swarmbus.messages import PeoplePositions

UNSEEN_TIME = 0.5  # s without a position after which a person counts as lost. Markers on a person are often hidden
EXIT_ZONE = 0.3  # m from a wall. A person who vanishes there has left the room, since cameras see its edges poorly
PREDICTION_TIMES = np.array([0.0, 0.5, 1.0])  # s. A person is expected to keep their velocity for about two steps
MAX_SPEED = 2.0  # m/s, which is a fast walk. A higher estimate comes from a tracking error
CLEAR_TIME = 0.5  # s for which the path must be clear before the swarm goes on, so that it does not stop and start
_VELOCITY_TIME_CONSTANT = 0.3  # s, of the filter on velocities. It smooths the sway of each step
_MIN_APPROACH = 0.01  # m by which a vehicle must get nearer to count as approaching, so that noise holds nothing
_PATH_SAMPLES = 60  # of the way to a landing site. The longest detour is 6 s, so that is one for each knot


def keep_away_distance(mission: Mission) -> float:
    """The horizontal distance that a reference keeps, so that no part of its vehicle is nearer than `keep_away`."""
    return (mission.safety.keep_away or 0.0) + mission.safety.radius + mission.safety.delta


def too_near_to_take_off(mission: Mission, takeoff_positions: Array, people_positions: Array) -> str | None:
    """Why the swarm may not take off, or None. The people are those of `mission.tracked_others`, with NaN if unseen."""
    limit = keep_away_distance(mission)
    for person, position in zip(mission.tracked_others, people_positions, strict=True):
        distances = np.linalg.norm(takeoff_positions[:, :2] - position[:2], axis=1)
        if mission.safety.keep_away is not None and (distances < limit).any():
            return (
                f"{person.name} is {np.nanmin(distances):.2f} m from {mission.names[int(np.nanargmin(distances))]}, "
                f"and with safety.keep_away must be {limit:g} m away. Move it"
            )
    return None


class People:
    """It is false if the mission asks to keep away from nobody."""

    def __init__(self, mission: Mission, now: float) -> None:
        people = mission.tracked_others if mission.safety.keep_away is not None else []
        self._names, self._room = [person.name for person in people], mission.room
        self._distance = keep_away_distance(mission)
        self._positions, self._velocities = np.full((len(people), 2), math.nan), np.zeros((len(people), 2))
        self._seen_at, self._blocked_at = np.full(len(people), now), np.full(len(people), -math.inf)

    def __bool__(self) -> bool:
        return bool(self._names)

    def receive(self, message: PeoplePositions) -> None:
        if not self:
            return
        positions = np.reshape(message.positions, (len(self._names), 3))[:, :2]
        gaps = (message.stamp - self._seen_at)[:, None]
        new = np.isfinite(positions).all(axis=1) & (gaps[:, 0] > 0)
        innovations = np.nan_to_num(positions - self._positions - self._velocities * gaps)
        velocities = self._velocities + innovations / (np.abs(gaps) + _VELOCITY_TIME_CONSTANT)
        self._velocities[new] = np.where(gaps < UNSEEN_TIME, np.clip(velocities, -MAX_SPEED, MAX_SPEED), 0.0)[new]
        self._positions[new], self._seen_at[new] = positions[new], message.stamp

    def _have_left(self, now: float) -> Array:
        low, high = np.add(self._room.min[:2], EXIT_ZONE), np.subtract(self._room.max[:2], EXIT_ZONE)
        at_a_wall = ((self._positions < low) | (self._positions > high)).any(axis=1)
        return np.asarray((now - self._seen_at > UNSEEN_TIME) & at_a_wall)

    def unseen(self, now: float) -> list[str]:
        """The people who vanished inside the room, and so could be anywhere."""
        return [self._names[k] for k in np.flatnonzero((now - self._seen_at > UNSEEN_TIME) & ~self._have_left(now))]

    def _conflicts(self, points: Array, now: float, *, vertical: bool) -> Array:
        """For each time of `points` [time, vehicle, 3] and each person: is a vehicle too near, and approaching?

        So the swarm may fly away from a person who has walked up to it, but it may not climb or descend beside them.
        """
        expected = self._positions + PREDICTION_TIMES[:, None, None] * self._velocities
        distances = np.linalg.norm(points[:, :, None, None, :2] - expected, axis=-1)
        approaching = vertical | (distances < distances[0] - _MIN_APPROACH)
        return np.asarray(((distances < self._distance) & approaching).any(axis=(1, 2)) & ~self._have_left(now))

    def in_the_way(self, path: FlightPath, s: float, ahead: float, now: float, *, vertical: bool) -> list[str]:
        """The people near the next `ahead` seconds of path. `vertical` says that these hold a take-off or a landing."""
        points = to_vehicles(path.curve.at(s + np.arange(0, ahead + KNOT, KNOT)), path.formation_weights)
        self._blocked_at[self._conflicts(points, now, vertical=vertical).any(axis=0)] = now
        return [self._names[k] for k in np.flatnonzero(now - self._blocked_at < CLEAR_TIME)]

    def reachable(self, path: FlightPath, s: float, sites: Array, now: float) -> Array:
        """The sites that the swarm can reach from s without passing a person. If there is none, all the sites."""
        s, free = min(s, path.curve.duration), []
        ends = np.clip(sites, 0.0, path.curve.duration)
        for end in (min(ends.min(), s), max(ends.max(), s)):
            samples = np.linspace(s, end, _PATH_SAMPLES)
            points = to_vehicles(path.curve.at(samples), path.formation_weights)
            blocked = self._conflicts(points, now, vertical=False).any(axis=1)
            free.append(samples[max(int(blocked.argmax()) - 1, 0)] if blocked.any() else end)
        kept = (free[0] <= ends) & (ends <= free[1])
        return sites[kept] if kept.any() else sites

    def blocked_areas(self, now: float) -> list[BlockedArea]:
        """Where the swarm should not land."""
        return [BlockedArea(-1, x, y, self._distance) for x, y in self._positions[~self._have_left(now)].tolist()]
