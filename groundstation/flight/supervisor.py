"""The ground's checks on the whole swarm. It only gathers flags; the event table says what follows."""

import math
from collections import deque

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.proximity import crowded, near_solids
from groundstation.planning.solids import keep_out, room_solids
from onboard.watchdog import HOLD_PREDICTED, POSE_TIMEOUT, SLOW_PREDICTED
from swarmbus.arrays import read_health
from swarmbus.compiled import Array
from swarmbus.events import LATCHED, Action, Code, mask, worst_action
from swarmbus.layouts import HEALTH, Mode
from swarmbus.messages import Event, OrderKind, Status

NODE_TIMEOUT = 0.6  # s
SPARE_MARGIN = 0.25  # of the δ that the plan sets aside for each vehicle; with less left, the swarm lands
SLOWEST = 0.3  # of the planned speed
RECOVERY = 0.25  # of the planned speed, regained each second
MARGIN_PATIENCE = 10.0  # s of slowing or holding for deviation

_DOWN = mask(Action.DESCEND) | mask(Action.CUT) | 1 << Code.NODE_SILENT


class Supervisor:
    def __init__(self, mission: Mission, nodes: dict[str, list[int]], now: float) -> None:
        self._mission, self._names, self._nodes = mission, mission.names, nodes
        self._solids, self._keep_out = room_solids(mission)[:-1], keep_out(mission.safety)
        self._health = np.zeros(len(self._names), HEALTH)
        self._stamps = np.full(len(self._names), now)
        self._own_flags = np.zeros(len(self._names), np.uint64)
        self._swarm_flags = 0
        self._last_check, self._short_of_margin = now, 0.0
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

    def hear(self, status: Status, now: float) -> None:
        health = read_health(status, len(self._names))
        if status.node in self.heard and len(health):
            self._health[health["index"]], self._stamps[health["index"]] = health, status.stamp
            self.heard[status.node] = now

    def order(self, kind: OrderKind, t: float) -> None:
        if kind == "resume" and self.held_by_operator:
            self._swarm_flags &= ~(1 << Code.OPERATOR_HOLD)
            self.events.append(Event.of(t, None, Code.OPERATOR_RESUME))
        elif kind in ("hold", "land"):
            self.raise_for_swarm(Code.OPERATOR_HOLD if kind == "hold" else Code.OPERATOR_LAND, t)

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
                in_the_air = (modes[vehicles] < Mode.LANDED) | (modes[vehicles] == Mode.DESCENDING)
                self.silent.add(node)
                self._raise(vehicles[in_the_air], Code.NODE_SILENT, t)
        self._check_room(now, t)

        flags = health["flags"] | self._own_flags
        raised = int(np.bitwise_or.reduce(flags))
        if raised & _DOWN:
            self.down = np.flatnonzero(flags & _DOWN).tolist()
            self.fenced = np.flatnonzero(flags & (1 << Code.FENCE)).tolist()
        tight = bool(raised & (1 << Code.DEVIATION_MARGIN))
        self._short_of_margin = self._short_of_margin + dt if tight else max(0.0, self._short_of_margin - dt)
        if self._short_of_margin > MARGIN_PATIENCE:
            self.raise_for_swarm(Code.MARGIN_LASTING, t)
        self._swarm_flags |= raised & LATCHED
        self.action = worst_action(raised | self._swarm_flags)

        allowed = 1.0
        if self.action >= Action.HOLD:
            allowed = 0.0
        elif tight:
            share = health["predicted"][modes == Mode.FLYING].max(initial=0.0) / self._mission.safety.delta
            allowed = float(np.interp(share, (SLOW_PREDICTED, HOLD_PREDICTED), (1.0, SLOWEST)))
        self.rate = min(allowed, max(self.rate + RECOVERY * dt, SLOWEST))

    def _check_room(self, now: float, t: float) -> None:
        """The real distances, whatever the references say."""
        health, safety = self._health, self._mission.safety
        age = now - self._stamps
        seen = (health["pose_age"] + age < POSE_TIMEOUT) & (health["mode"] >= Mode.FLYING)
        flying = seen & (health["mode"] == Mode.FLYING)
        points = health["position"] + health["velocity"] * age[:, None]
        self._raise(crowded(points, flying, self._keep_out, 2 * SPARE_MARGIN * safety.delta), Code.SEPARATION, t)
        self._raise(
            near_solids(points, flying, self._solids, safety.radius + SPARE_MARGIN * safety.delta), Code.CLEARANCE, t
        )
        powered = flying | (seen & (health["mode"] == Mode.DESCENDING))
        self._raise(near_solids(points, powered, self._solids[-5:], math.ulp(1.0)), Code.FENCE, t)

    def _raise(self, vehicles: Array, code: Code, t: float) -> None:
        for index in vehicles.tolist():
            if not int(self._own_flags[index]) >> code & 1:
                self._own_flags[index] |= np.uint64(1 << code)
                self.events.append(Event.of(t, self._names[index], code))
