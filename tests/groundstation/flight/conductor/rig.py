"""A flight's conductor and the real mocap bridge, with stand-in nodes, on a stepped clock. Messages take no time."""

import copy

import numpy as np

from groundstation.flight.conductor.flight import FlightConductor
from groundstation.flight.conductor.supervisor import Supervisor
from groundstation.mocap.bridge_core import BridgeCore
from groundstation.mocap.frames import PoseCorrection
from groundstation.planning.live.extension import ExtensiblePath
from onboard.maths import reference
from swarmbus.arrays import read_reference
from swarmbus.layouts import HEALTH, KNOT
from swarmbus.messages import Status
from tests.groundstation.flight.helpers import RecordingPort, two_node_flight

STEP = 0.02  # s between the samples of a flight


class Rig:
    """The nodes "a" and "b" report `health`, acknowledge each revision, and fly it exactly once it is committed.

    `held` has the revision that each node flies, and `published` is the conductor's newest message. `overrides`
    replaces what the supervisor concludes.
    """

    def __init__(self, plan, takeoff_positions=None):
        mission, info = plan.mission, two_node_flight(plan.mission)
        path = ExtensiblePath.of(plan, mission.nominal_positions if takeoff_positions is None else takeoff_positions)
        self.plan, self.path, self.now = plan, path.path, 0.0
        self.nodes = {node.name: node.vehicles for node in info.nodes}
        self.conductor = FlightConductor(plan, path, self.nodes, 0.0)
        self._bridge_port = RecordingPort()
        self._bridge = BridgeCore(info, self._bridge_port, PoseCorrection([], []), None)
        self._stored = {name: {} for name in self.nodes}
        self.held, self.published, self.overrides, self.history = {}, None, {}, []
        self.formation_weights = np.hstack([plan.topology.alpha, self.path.formation_weights[:, 4:]])
        self.health = np.zeros(len(mission.vehicles), HEALTH)
        self.health["index"], self.health["pose_age"] = range(len(self.health)), np.inf
        self.conductor.supervisor.check = self._check_and_override

    def _check_and_override(self, now, t):
        supervisor = self.conductor.supervisor
        Supervisor.check(supervisor, now, t)
        for name, value in self.overrides.items():
            owner = supervisor.dropouts if hasattr(supervisor.dropouts, name) else supervisor
            assert hasattr(owner, name)
            setattr(owner, name, value)

    def fork(self):
        """An independent rig at the same moment, which saves flying up to that moment again."""
        path = self.conductor.handshake.committed.path
        unchanging = [self.plan, self.plan.mission, self.path, path, *self.history, *self._stored["a"].values()]
        return copy.deepcopy(self, {id(each): each for each in unchanging})

    @property
    def t(self):
        return self.now - self.conductor.origin

    @property
    def state(self):
        state = self.conductor.state(self.now - KNOT)
        return state.action, state.rate, state.held_by_operator

    def step(self, no_references=(), no_statuses=()):
        """Run one knot. The named nodes receive no reference, or their statuses are lost. Poses always arrive."""
        reporting = [name for name in self.nodes if name not in no_statuses]
        self._send_statuses(reporting)
        self.published = self.conductor.step(self.now)
        for name in self.nodes.keys() - set(no_references):
            self._stored[name].setdefault(self.published.revision, self.published)
        if self.conductor.handshake.proposed:
            self._send_statuses(reporting)
            self._commit()
        if self.held:
            self.history.append((self.t, self.held["a"]))
        self.now += KNOT
        return self

    def run(self, until, **lost):
        while self.t < until:
            self.step(**lost)
        return self

    def _send_statuses(self, names):
        for name in names:
            held, acknowledged = self.held[name].revision if self.held else -1, next(reversed(self._stored[name]), -1)
            health = self.health[self.nodes[name]].tobytes()
            status = Status(name, self.now, "armed", held, health, acknowledged=acknowledged)
            self.conductor.receive_status(status, self.now)

    def _commit(self):
        if request := self.conductor.handshake.commit_request:
            self._bridge.receive(request, self.now)
            self.conductor.receive_commit_reply(self._bridge_port.published.pop())
            self.held = {name: stored[self._bridge.committed] for name, stored in self._stored.items()}

    def go(self, seconds, **overrides):
        self.overrides |= overrides
        return self.run(self.t + seconds - 1e-6)

    def order(self, kind):
        self.conductor.order(kind, self.now)
        return self

    def rest_of_flight(self, node="a", step=STEP):
        """The positions that a node would fly from now on, if no other revision came."""
        end = max(read_reference(self.held[node]).end, self.t)
        return self.sample(self.held[node], np.arange(self.t, end + step, step))[0]

    def sample(self, message, times):
        """The positions at these t, and the share of the descent that is done."""
        held, frame = read_reference(message), reference.new_sample()
        formation_weights = np.column_stack([self.formation_weights[:, :7], np.frombuffer(message.landing_z)])
        positions, shares = np.empty((len(times), len(formation_weights), 3)), np.empty(len(times))
        for k, t in enumerate(times):
            reference.evaluate(held.breaks, held.pieces, held.timing, t - message.start, frame)
            reference.positions(frame, formation_weights, positions[k])
            shares[k] = frame[0, reference.DESCENT]
        return positions, shares

    def whole_flight(self):
        """All that node "a" has flown and would still fly. This checks that it is smooth and within the limits."""
        parts = [self.sample(message, t + np.arange(5) * STEP) for t, message in self.history]
        descending = [
            message.landing_z for (_, message), (_, shares) in zip(self.history, parts, strict=True) if shares.any()
        ]
        assert len(set(descending)) <= 1
        positions, limits = np.vstack([*(part[0] for part in parts), self.rest_of_flight()]), self.plan.mission.limits
        assert np.linalg.norm(np.diff(positions, axis=0), axis=2).max() <= STEP * limits.speed + 1e-9
        most = limits.acceleration + min(limits.acceleration, 1.5)
        assert np.linalg.norm(np.diff(positions, 2, axis=0), axis=2).max() <= STEP**2 * most
        return positions

    def codes(self):
        return {(event.vehicle, event.code) for event in self.conductor.supervisor.events}
