"""A conductor with stand-in nodes, on a stepped clock."""

import numpy as np

from groundstation.flight.conductor.core import Conductor
from onboard.maths import reference
from swarmbus.arrays import read_reference
from swarmbus.layouts import HEALTH, KNOT
from swarmbus.messages import Status

STEP = 0.02  # s between the samples of a flight


class Rig:
    """Two nodes that fly exactly what they hold. `told` overrides what the supervisor concludes."""

    def __init__(self, plan, takeoff_positions=None):
        self.plan, self.path = (
            plan,
            plan.nominal_path[0] if takeoff_positions is None else plan.launch(takeoff_positions)[0],
        )
        count = len(plan.mission.vehicles)
        self.nodes = {"a": list(range(count // 2)), "b": list(range(count // 2, count))}
        self.conductor, self.held, self.now = Conductor(plan, self.path, self.nodes, 0.0), {}, 0.0
        self.formation_weights = np.hstack([plan.topology.alpha, self.path.formation_weights[:, 4:]])
        self.health = np.zeros(count, HEALTH)
        self.health["index"], self.health["pose_age"] = range(count), np.inf
        self.told, self.history = {}, []
        supervisor, check = self.conductor.supervisor, self.conductor.supervisor.check

        def check_and_overrule(now, t):
            check(now, t)
            for name, value in self.told.items():
                setattr(supervisor.dropouts if hasattr(supervisor.dropouts, name) else supervisor, name, value)

        supervisor.check = check_and_overrule

    @property
    def t(self):
        return self.now - self.conductor.origin

    @property
    def state(self):
        state = self.conductor.state(self.now - KNOT)
        return state.action, state.rate, state.held_by_operator

    def run(self, until, deaf=(), mute=()):
        while self.t < until:
            for name in self.held.keys() - set(mute):
                status = Status(
                    name, self.now, "armed", self.held[name].revision, self.health[self.nodes[name]].tobytes()
                )
                self.conductor.hear(status, self.now)
            message = self.conductor.step(self.now)
            self.held |= dict.fromkeys(self.nodes.keys() - set(deaf), message)
            self.history.append((self.t, self.held["a"]))
            self.now += KNOT
        return self

    def go(self, seconds, **told):
        self.told |= told
        return self.run(self.t + seconds - 1e-6)

    def order(self, kind):
        self.conductor.order(kind, self.now)
        return self

    def rest_of_flight(self, node="a", step=STEP):
        end = max(read_reference(self.held[node]).end, self.t)
        return self.sample(self.held[node], np.arange(self.t, end + step, step))[0]

    def sample(self, message, times):
        """Positions, and the share of the descent."""
        held, frame = read_reference(message), reference.new_sample()
        formation_weights = np.column_stack([self.formation_weights[:, :7], np.frombuffer(message.landing_z)])
        positions, shares = np.empty((len(times), len(formation_weights), 3)), np.empty(len(times))
        for k, t in enumerate(times):
            reference.evaluate(held.breaks, held.pieces, held.timing, t - message.start, frame)
            reference.positions(frame, formation_weights, positions[k])
            shares[k] = frame[0, reference.DESCENT]
        return positions, shares

    def whole_flight(self):
        """All that node a has flown and still holds, having checked that it is smooth and within the limits."""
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
