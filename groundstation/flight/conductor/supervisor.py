"""The ground station's checks on the whole swarm. They only raise flags, and the event table gives the reaction."""

import math
from collections import deque

import numpy as np

from groundstation.flight.conductor.dropouts import Dropouts
from groundstation.mission.mission import SURFACE_TOLERANCE, Mission
from groundstation.planning.geometry.goals import mission_transforms
from groundstation.planning.geometry.proximity import near_each_other, near_solids
from groundstation.planning.geometry.solids import ALL_BUT_FLOOR, WALLS_AND_CEILING, higher_than, keep_out, room_solids
from groundstation.planning.proof.surfaces import landing_surfaces
from onboard.watchdog import HOLD_PREDICTED, SLOW_PREDICTED
from swarmbus.arrays import Array, read_health
from swarmbus.events import LATCHED, Action, Code, mask, worst_action
from swarmbus.layouts import ALONE, BEFORE_LIFTOFF, FINISHED, HEALTH, Mode, among
from swarmbus.messages import Event, OrderKind, Status

NODE_TIMEOUT = 0.6  # s without a status. It lets a Wi-Fi stall of half a second pass
# Seconds. An older pose cannot show that a vehicle is too close to something, since the estimate has drifted since.
MAX_POSE_AGE = 0.35
# The share of each vehicle's δ that must be left between it and its neighbours or an obstacle. The onboard watchdog
# lands at 0.9δ of deviation, so this check acts only if the references or the watchdog are wrong, or both err at once.
SPARE_MARGIN = 0.25
SLOWEST_RATE = 0.3  # of the planned speed. That leaves a tenth of the planned acceleration, so slower would not help
RATE_RECOVERY = 0.25  # of the planned speed that is regained each second, which is gentle beside the braking
MARGIN_TIMEOUT = 10.0  # s of slowing or holding for deviation. A gust passes in that time, and a fault does not
BLOCKED_TIMEOUT = 60.0  # s of holding for a person or a prop, which is about a seventh of a battery
REFUSAL_REPEAT = 3.5  # s before a refused hold is reported again. A console repeats one order for 3 s

_ORDERED = {
    "hold": Code.OPERATOR_HOLD,
    "land": Code.OPERATOR_LAND,
    "pause": Code.SCRIPT_HOLD,
    "fail": Code.SCRIPT_FAILED,
}
_DOWN = mask(Action.DESCEND) | mask(Action.CUT) | 1 << Code.NODE_SILENT
_ENDS_THE_FLIGHT = mask(Action.LAND) | mask(Action.DESCEND) | mask(Action.CUT) | mask(Action.STOP)
# After these, every vehicle is still healthy, so the operator may hold the landing.
_MAY_BE_HELD = sum(1 << code for code in (Code.OPERATOR_LAND, Code.SCRIPT_FAILED, Code.STATION_LOST, Code.WAY_BLOCKED))


class Supervisor:
    """After each `check`, `action`, `rate`, `down`, `fenced` and `dropouts` say what the swarm must do."""

    def __init__(self, mission: Mission, nodes: dict[str, list[int]], now: float) -> None:
        self._mission, self._names, self._nodes = mission, mission.names, nodes
        self._solids, self._keep_out = room_solids(mission)[ALL_BUT_FLOOR], keep_out(mission.safety)
        self._fence = room_solids(mission)[WALLS_AND_CEILING]
        self._health = np.zeros(len(self._names), HEALTH)
        self._stamps = np.full(len(self._names), now)
        self._vehicle_flags = np.zeros(len(self._names), np.uint64)
        self.swarm_flags = 0
        self._last_check, self._time_without_margin = now, 0.0
        self.set_last_goal(mission_transforms(mission)[-1])
        self._in_the_way: set[tuple[str, Code]] = set()
        self._waiting_since = math.inf
        self.dropouts = Dropouts(len(self._names), mission.safety)
        self._last_status = dict.fromkeys(nodes, now)
        self.silent: set[str] = set()
        self._hold_refused_at = -math.inf
        self.events: deque[Event] = deque(maxlen=max(64, 2 * len(self._names)))
        self.action = Action.NOTE
        self.rate = 1.0
        self.down: list[int] = []  # the vehicles that no follower may follow
        self.fenced: list[int] = []  # the vehicles that have left the room

    @property
    def held_by_operator(self) -> bool:
        return bool(self.swarm_flags >> Code.OPERATOR_HOLD & 1)

    @property
    def held_by_script(self) -> bool:
        return bool(self.swarm_flags >> Code.SCRIPT_HOLD & 1)

    @property
    def are_all_silent(self) -> bool:
        return len(self.silent) == len(self._nodes)

    def set_last_goal(self, transform: Array) -> None:
        """Below the last goal, as above the take-off positions, a vehicle may be close to the top that it lands on."""
        mission = self._mission
        self._columns = [
            (mission.nominal_positions, mission.surfaces),
            (mission.coefficients @ transform, landing_surfaces(mission, transform)),
        ]

    def wait_for_people(self, in_the_way: list[str], unseen: list[str], t: float) -> None:
        """Hold the swarm for these people and props, until they are no longer named."""
        found = [(name, Code.IN_THE_WAY) for name in in_the_way] + [(name, Code.BYSTANDER_UNSEEN) for name in unseen]
        self.events.extend(Event.of(t, name, code) for name, code in found if (name, code) not in self._in_the_way)
        self._in_the_way, self._waiting_since = set(found), min(self._waiting_since, t) if found else math.inf
        if t - self._waiting_since > BLOCKED_TIMEOUT:
            self.raise_for_swarm(Code.WAY_BLOCKED, t)

    def receive_status(self, status: Status, now: float) -> None:
        health = read_health(status, len(self._names))
        if status.node in self._last_status and len(health):
            self._health[health["index"]], self._stamps[health["index"]] = health, status.stamp
            self._last_status[status.node] = now

    def order(self, kind: OrderKind, t: float) -> None:
        if kind == "resume" and self.held_by_operator:
            self.swarm_flags &= ~(1 << Code.OPERATOR_HOLD)
            self.events.append(Event.of(t, None, Code.OPERATOR_RESUME))
        elif kind == "proceed":
            self.swarm_flags &= ~(1 << Code.SCRIPT_HOLD)
        elif kind == "error":  # the process that had the error reports the event, with its traceback
            self._latch(1 << Code.INTERNAL_ERROR)
        elif kind == "hold" and self.swarm_flags & _ENDS_THE_FLIGHT & ~_MAY_BE_HELD:
            if t >= self._hold_refused_at + REFUSAL_REPEAT:
                self._hold_refused_at = t
                self.events.append(Event.of(t, None, Code.HOLD_REFUSED))
        elif kind in _ORDERED:
            if kind == "land":  # the operator's newest order counts, even if a landing was ordered before the hold
                self.swarm_flags &= ~(1 << Code.OPERATOR_HOLD)
            self.raise_for_swarm(_ORDERED[kind], t)

    def raise_for_swarm(self, code: Code, t: float) -> None:
        if not self.swarm_flags >> code & 1:
            self._latch(1 << code)
            self.events.append(Event.of(t, None, code))

    def _latch(self, flags: int) -> None:
        """A new reason to land ends the operator's hold."""
        if flags & _ENDS_THE_FLIGHT & ~self.swarm_flags:
            self.swarm_flags &= ~(1 << Code.OPERATOR_HOLD)
        self.swarm_flags |= flags

    def check(self, now: float, t: float) -> None:
        dt, self._last_check = now - self._last_check, now
        health, modes = self._health, self._health["mode"]
        for node, arrived in self._last_status.items():
            if now - arrived > NODE_TIMEOUT and node not in self.silent:
                vehicles = np.array(self._nodes[node])
                self.silent.add(node)
                self._raise(vehicles[~among(modes[vehicles], FINISHED)], Code.NODE_SILENT, t)
        age = now - self._stamps
        self._check_room(age, t)
        self.dropouts.update(health, health["pose_age"] + age, now)

        flags = health["flags"] | self._vehicle_flags
        raised = int(np.bitwise_or.reduce(flags))
        if raised & _DOWN or self.down:
            self.down = np.flatnonzero(flags & _DOWN).tolist()
            self.fenced = np.flatnonzero(flags & (1 << Code.FENCE)).tolist()
        short_of_margin = bool(raised & (1 << Code.DEVIATION_MARGIN))
        self._time_without_margin = (
            self._time_without_margin + dt if short_of_margin else max(0.0, self._time_without_margin - dt)
        )
        if self._time_without_margin > MARGIN_TIMEOUT:
            self.raise_for_swarm(Code.MARGIN_LASTING, t)
        self._latch(raised & LATCHED)
        self.action = worst_action(raised | self.swarm_flags | bool(self._in_the_way) << Code.IN_THE_WAY)

        allowed = 1.0
        if self.action >= Action.HOLD:
            allowed = 0.0
        elif short_of_margin:
            share = health["predicted"][modes == Mode.FLYING].max(initial=0.0) / self._mission.safety.delta
            allowed = float(np.interp(share, (SLOW_PREDICTED, HOLD_PREDICTED), (1.0, SLOWEST_RATE)))
        self.rate = min(allowed, max(self.rate + RATE_RECOVERY * dt, SLOWEST_RATE))

    def _check_room(self, age: Array, t: float) -> None:
        """Check the measured distances, whatever the references say."""
        health, safety = self._health, self._mission.safety
        seen = (health["pose_age"] + age < MAX_POSE_AGE) & ~among(health["mode"], BEFORE_LIFTOFF)
        flying = seen & (health["mode"] == Mode.FLYING)
        points = health["position"] + health["velocity"] * age[:, None]
        self._raise(
            near_each_other(points, flying, self._keep_out, 2 * SPARE_MARGIN * safety.delta), Code.SEPARATION, t
        )
        least = safety.radius + SPARE_MARGIN * safety.delta
        if len(close := near_solids(points, flying, self._solids, least)):
            self._raise(close[[self._is_too_close(k, points[k], least) for k in close]], Code.CLEARANCE, t)
        powered = flying | (seen & among(health["mode"], ALONE)) if self.dropouts.at_risk else flying
        self._raise(near_solids(points, powered, self._fence, math.ulp(1.0)), Code.FENCE, t)

    def _is_too_close(self, index: int, point: Array, least: float) -> bool:
        """The top that a vehicle takes off from or lands on is no obstacle while the vehicle is above it."""
        width = SURFACE_TOLERANCE + 2 * self._mission.safety.delta
        tops = [tops[index] for at, tops in self._columns if math.dist(at[index, :2], point[:2]) < width]
        others = self._solids[higher_than(self._solids, max(tops, default=-math.inf))]
        return bool(len(near_solids(point[None], np.ones(1, bool), others, least)))

    def _raise(self, vehicles: Array, code: Code, t: float) -> None:
        for index in vehicles.tolist():
            if not int(self._vehicle_flags[index]) >> code & 1:
                self._vehicle_flags[index] |= np.uint64(1 << code)
                self.events.append(Event.of(t, self._names[index], code))
