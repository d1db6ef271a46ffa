"""A scripted flight in simulation, and a record of every reference that its node held."""

import contextlib

import numpy as np

import affineswarm
from hil.benchmarks import sampling
from onboard.maths import reference
from swarmbus.arrays import read_reference
from swarmbus.layouts import TAKEOFF_COLUMNS
from tests.support import box, mission

STEP = 0.01  # s
CENTRE = np.array([0.625, 0.4375, 0.5])  # of the formation of `room`, after take-off
TABLE = box([4, -1, 0], [7, 2, 0.4])


def room(**changes):
    return mission(goals=[], **changes)


def centre(swarm):
    return swarm.positions().mean(axis=0)


def true_positions(swarm):
    return swarm._backend.simulation.world.vehicle_states["position"].copy()


class Tape:
    """Records each reference that the first node accepts in the flight that has just begun its countdown."""

    def __init__(self, swarm):
        self.simulation = simulation = swarm._backend.simulation
        self.flight, self.controller = simulation.flight, simulation.controllers[0]
        plan, controller, accept = self.flight.plan, self.controller, self.controller.accept
        self.mission = plan.mission
        self.held = [(self.flight.t, controller.held.message)] if controller.held else []
        path = plan.launch(self.flight.prepared.preflight.takeoff_positions)[0]
        self._weights = np.hstack([plan.topology.alpha, path.formation_weights[:, TAKEOFF_COLUMNS]])

        def accept_and_record(offered, now):
            is_taken = accept(offered, now)
            if is_taken and (not self.held or self.held[-1][1] is not controller.held.message):
                self.held.append((self.flight.t, controller.held.message))
            return is_taken

        controller.accept = accept_and_record

    def sample(self, message, times):
        held, frame = read_reference(message), reference.new_sample()
        formation_weights = np.column_stack([self._weights[:, :7], np.frombuffer(message.landing_z)])
        positions = np.empty((len(times), len(formation_weights), 3))
        for t, out in zip(times.tolist(), positions, strict=True):
            reference.evaluate(held.breaks, held.pieces, held.timing, t - message.start, frame)
            reference.positions(frame, formation_weights, out)
        return positions

    def flown(self):
        """The times since the start of take-off, and the references at those times as [time, vehicle, 3]."""
        times = np.arange(0, self.flight.t, STEP)
        which = np.searchsorted([t for t, _ in self.held], times, "right") - 1
        return times, np.vstack([self.sample(self.held[k][1], times[which == k]) for k in np.unique(which)])

    def speeds(self, since, until):
        """The speed of the fastest vehicle's reference, at each step."""
        times, positions = self.flown()
        speeds = np.linalg.norm(np.diff(positions, axis=0), axis=2).max(axis=1) / STEP
        return speeds[(since <= times[1:]) & (times[1:] <= until)]

    def check(self):
        """All that was flown is safe and smooth, and all that was held would have ended on the ground."""
        positions, limits = self.flown()[1], self.mission.limits
        speed, acceleration, jerk, snap = (
            np.linalg.norm(np.diff(positions, order, axis=0), axis=2).max() / STEP**order for order in (1, 2, 3, 4)
        )
        assert speed <= limits.speed + 1e-6 and acceleration <= limits.acceleration + 1.5
        assert jerk < 15 and snap < 150  # a step of a micrometre would give a snap of 300
        self._check_safe(positions)
        for t, message in self.held[:: max(1, len(self.held) // 25)]:
            landing = self.sample(message, np.arange(max(t, 0), max(t, read_reference(message).end, 0) + 0.1, 0.05))
            self._check_safe(landing)
            assert np.abs(landing[-1, :, 2] - np.frombuffer(message.landing_z)).max() < 1e-6

    def _check_safe(self, positions):
        # A top that it lands on is no obstacle. Its landing_z includes the mocap's noise at take-off, well under 1 mm.
        below = positions[-1, :, 2] * (positions[-1, :, 2] > 0.1)
        assert sampling.is_safe(self.mission, positions, floor=False, surfaces=below + 1e-3)


@contextlib.contextmanager
def connected(mission, *, cut_short=False, **options):
    """`connect` leaves its block quietly when the flight ends, which would skip a test's assertions unnoticed."""
    with affineswarm.connect(mission, **options) as swarm:
        try:
            yield swarm
        except affineswarm.FlightEnded as ended:
            assert cut_short, ended
            raise
        assert not cut_short, "The script ran to its end."


@contextlib.contextmanager
def taped(mission, **options):
    """Yields a swarm that has taken off, and its tape. Afterwards it checks the references and the collisions."""
    with connected(mission, **options) as swarm:
        swarm.take_off(wait=False)
        tape = Tape(swarm)
        swarm.wait()
        yield swarm, tape
    tape.check()
    assert swarm.result.collisions == 0
