"""The ground's checks on the whole swarm. It only gathers flags; the event table says what follows."""

import math
from collections import deque

import numpy as np

from groundstation.flight.conductor.dropouts import Dropouts
from groundstation.mission.mission import ON_THE_FLOOR, Mission
from groundstation.planning.geometry.goals import mission_poses
from groundstation.planning.geometry.proximity import crowded, near_solids
from groundstation.planning.geometry.solids import ALL_BUT_FLOOR, WALLS_AND_CEILING, higher_than, keep_out, room_solids
from groundstation.planning.proof.surfaces import landing_surfaces
from onboard.watchdog import HOLD_PREDICTED, SLOW_PREDICTED
from swarmbus.arrays import Array, read_health
from swarmbus.events import LATCHED, Action, Code, mask, worst_action
from swarmbus.layouts import ALONE, BEFORE_LIFTOFF, FINISHED, HEALTH, Mode, among
from swarmbus.messages import Event, OrderKind, Status

NODE_TIMEOUT = 0.6  # s
LOCATED = 0.35  # s: an older pose is no ground for saying that a vehicle is too close to something
SPARE_MARGIN = 0.25  # of the δ that the plan sets aside for each vehicle; with less left, the swarm lands
SLOWEST = 0.3  # of the planned speed
RECOVERY = 0.25  # of the planned speed, regained each second
MARGIN_PATIENCE = 10.0  # s of slowing or holding for deviation
WAY_PATIENCE = 60.0  # s of holding for a person or a prop

_ORDERED = {
    "hold": Code.OPERATOR_HOLD,
    "land": Code.OPERATOR_LAND,
    "pause": Code.SCRIPT_HOLD,
    "finish": Code.OPERATOR_LAND,
    "fail": Code.SCRIPT_FAILED,
}
_DOWN = mask(Action.DESCEND) | mask(Action.CUT) | 1 << Code.NODE_SILENT


class Supervisor:
    def __init__(self, mission: Mission, nodes: dict[str, list[int]], now: float) -> None:
        self._mission, self._names, self._nodes = mission, mission.names, nodes
        self._solids, self._keep_out = room_solids(mission)[ALL_BUT_FLOOR], keep_out(mission.safety)
        self._fence = room_solids(mission)[WALLS_AND_CEILING]
        self._health = np.zeros(len(self._names), HEALTH)
        self._stamps = np.full(len(self._names), now)
        self._own_flags = np.zeros(len(self._names), np.uint64)
        self._swarm_flags = 0
        self._last_check, self._short_of_margin = now, 0.0
        self.bound_for(mission_poses(mission)[-1])
        self._in_the_way: set[tuple[str, Code]] = set()
        self._waiting_since = math.inf
        self.dropouts = Dropouts(len(self._names), mission.safety)
        self.heard = dict.fromkeys(nodes, now)
        self.silent: set[str] = set()
        self.events: deque[Event] = deque(maxlen=max(64, 2 * len(self._names)))
        self.action = Action.NOTE
        self.rate = 1.0
        self.down: list[int] = []
        self.fenced: list[int] = []

    @property
    def held_by_operator(self) -> bool:
        return bool(self._swarm_flags >> Code.OPERATOR_HOLD & 1)

    @property
    def held_by_script(self) -> bool:
        return bool(self._swarm_flags >> Code.SCRIPT_HOLD & 1)

    def bound_for(self, pose: Array) -> None:
        """The last goal, below which the vehicles may come near to a top."""
        mission = self._mission
        self._columns = [
            (mission.nominal_positions, mission.surfaces),
            (mission.coefficients @ pose, landing_surfaces(mission, pose)),
        ]

    def wait_for(self, in_the_way: list[str], unseen: list[str], t: float) -> None:
        """The people and props that now hold the swarm up."""
        found = [(name, Code.IN_THE_WAY) for name in in_the_way] + [(name, Code.BYSTANDER_UNSEEN) for name in unseen]
        self.events.extend(Event.of(t, name, code) for name, code in found if (name, code) not in self._in_the_way)
        self._in_the_way, self._waiting_since = set(found), min(self._waiting_since, t) if found else math.inf
        if t - self._waiting_since > WAY_PATIENCE:
            self.raise_for_swarm(Code.WAY_BLOCKED, t)

    def hear(self, status: Status, now: float) -> None:
        health = read_health(status, len(self._names))
        if status.node in self.heard and len(health):
            self._health[health["index"]], self._stamps[health["index"]] = health, status.stamp
            self.heard[status.node] = now

    def order(self, kind: OrderKind, t: float) -> None:
        if kind == "resume" and self.held_by_operator:
            self._swarm_flags &= ~(1 << Code.OPERATOR_HOLD)
            self.events.append(Event.of(t, None, Code.OPERATOR_RESUME))
        elif kind == "proceed":
            self._swarm_flags &= ~(1 << Code.SCRIPT_HOLD)
        elif kind in _ORDERED:
            self.raise_for_swarm(_ORDERED[kind], t)

    def raise_for_swarm(self, code: Code, t: float) -> None:
        if not self._swarm_flags >> code & 1:
            self._swarm_flags |= 1 << code
            self.events.append(Event.of(t, None, code))

    def check(self, now: float, t: float) -> None:
        """Bring `action`, `rate`, `down` and `fenced` up to date."""
        dt, self._last_check = now - self._last_check, now
        health, modes = self._health, self._health["mode"]
        for node, heard in self.heard.items():
            if now - heard > NODE_TIMEOUT and node not in self.silent:
                vehicles = np.array(self._nodes[node])
                self.silent.add(node)
                self._raise(vehicles[~among(modes[vehicles], FINISHED)], Code.NODE_SILENT, t)
        age = now - self._stamps
        self._check_room(age, t)
        self.dropouts.update(health, health["pose_age"] + age, now)

        flags = health["flags"] | self._own_flags
        raised = int(np.bitwise_or.reduce(flags))
        if raised & _DOWN or self.down:
            self.down = np.flatnonzero(flags & _DOWN).tolist()
            self.fenced = np.flatnonzero(flags & (1 << Code.FENCE)).tolist()
        tight = bool(raised & (1 << Code.DEVIATION_MARGIN))
        self._short_of_margin = self._short_of_margin + dt if tight else max(0.0, self._short_of_margin - dt)
        if self._short_of_margin > MARGIN_PATIENCE:
            self.raise_for_swarm(Code.MARGIN_LASTING, t)
        self._swarm_flags |= raised & LATCHED
        self.action = worst_action(raised | self._swarm_flags | bool(self._in_the_way) << Code.IN_THE_WAY)

        allowed = 1.0
        if self.action >= Action.HOLD:
            allowed = 0.0
        elif tight:
            share = health["predicted"][modes == Mode.FLYING].max(initial=0.0) / self._mission.safety.delta
            allowed = float(np.interp(share, (SLOW_PREDICTED, HOLD_PREDICTED), (1.0, SLOWEST)))
        self.rate = min(allowed, max(self.rate + RECOVERY * dt, SLOWEST))

    def _check_room(self, age: Array, t: float) -> None:
        """The real distances, whatever the references say."""
        health, safety = self._health, self._mission.safety
        seen = (health["pose_age"] + age < LOCATED) & ~among(health["mode"], BEFORE_LIFTOFF)
        flying = seen & (health["mode"] == Mode.FLYING)
        points = health["position"] + health["velocity"] * age[:, None]
        self._raise(crowded(points, flying, self._keep_out, 2 * SPARE_MARGIN * safety.delta), Code.SEPARATION, t)
        least = safety.radius + SPARE_MARGIN * safety.delta
        if len(close := near_solids(points, flying, self._solids, least)):
            self._raise(close[[self._is_too_close(k, points[k], least) for k in close]], Code.CLEARANCE, t)
        powered = flying | (seen & among(health["mode"], ALONE)) if self.dropouts.at_risk else flying
        self._raise(near_solids(points, powered, self._fence, math.ulp(1.0)), Code.FENCE, t)

    def _is_too_close(self, index: int, point: Array, least: float) -> bool:
        """What it takes off from or lands on does not count while it is in that column."""
        width = ON_THE_FLOOR + 2 * self._mission.safety.delta
        tops = [tops[index] for spots, tops in self._columns if math.dist(spots[index, :2], point[:2]) < width]
        others = self._solids[higher_than(self._solids, max(tops, default=-math.inf))]
        return bool(len(near_solids(point[None], np.ones(1, bool), others, least)))

    def _raise(self, vehicles: Array, code: Code, t: float) -> None:
        for index in vehicles.tolist():
            if not int(self._own_flags[index]) >> code & 1:
                self._own_flags[index] |= np.uint64(1 << code)
                self.events.append(Event.of(t, self._names[index], code))
