"""Helpers for testing the flight code against the simulated world."""

import math

import numpy as np
from msgspec.structs import replace

from groundstation.planning.topology import build_topology
from groundstation.settings import control_settings, vehicle_setups
from hil.simulation import wiring
from hil.simulation.flight import Options
from hil.simulation.lockstep import Simulation
from hil.world import link
from hil.world.faults import parse_fault
from hil.world.vehicle_state import STEP
from hil.world.world import World
from onboard.core import NodeController
from swarmbus.arrays import read_reference
from swarmbus.layouts import CHANNELS, KNOT, READING, Mode
from swarmbus.messages import HeadingTurn, Reference, TakeoffPositions
from tests.support import mission, vehicles

CLIMB_TIME = 3.0  # s for the half metre, which is about as gentle as a planned take-off
HOVER_TIME = 5.0
NOTICE = 0.7  # s from the first reference to the first thrust
TICKS_PER_READING = 5


def in_flight(plan, t=3.5, **options):
    """A simulation that has been stepped to flight time `t`."""
    simulation = Simulation(plan, Options(**options))
    while simulation.t < t:
        simulation.tick()
    return simulation


def up_and_down(origin, turn_to):
    """A reference that climbs half a metre from the take-off position, hovers, and comes down again."""
    end = 2 * CLIMB_TIME + HOVER_TIME
    rise, pieces = 0.5 * np.array([0, 0, 0, 10, -15, 6]) / CLIMB_TIME ** np.arange(6), np.zeros((3, 6, CHANNELS))
    pieces[0, :, 2], pieces[2, :, 2] = rise, -rise
    pieces[1:, 0, 2], pieces[:, 0, -1] = 0.5, 1.0
    path_time = -10 + KNOT * (np.arange(round((10 + end) / KNOT) + 5) - 2)
    message = Reference(
        revision=1,
        origin=origin,
        breaks=np.array([0.0, CLIMB_TIME, CLIMB_TIME + HOVER_TIME, end]).tobytes(),
        pieces=pieces.tobytes(),
        start=-10.0,
        timing=np.column_stack([path_time, np.zeros_like(path_time)]).tobytes(),
        authority=math.inf,
        abort=math.inf,
        transit=(CLIMB_TIME, CLIMB_TIME + HOVER_TIME),
        turns=[] if turn_to is None else [HeadingTurn(CLIMB_TIME, CLIMB_TIME + 4, turn_to)],
    )
    return read_reference(message)


class RepeatedFlights:
    """One simulated vehicle that flies several times, each time with a fresh controller and no ground station."""

    def __init__(self, output, faults=()):
        """`output` may also be "single", for `full_state` on a single marker."""
        one = {"vehicles": vehicles((0, 0)), "goals": [{"center": [0, 0, 0.5]}]}
        bodies = mission(**one, control={"output": "full_state" if output == "single" else output})
        flown = mission(**one, mocap={"tracking": "single"}) if output == "single" else bodies
        self.control = control_settings(flown)
        [self.setup] = vehicle_setups(flown, build_topology(flown), self.control)
        self.world = World(bodies, 0, faults=tuple(parse_fault(text, bodies.names) for text in faults))
        self.world.set_parameters(0, self.setup.optional_parameters | self.setup.parameters)
        self.core = NodeController("node", self.control, [self.setup])
        self._readings, self._random, self._ticks = np.zeros(1, READING), np.random.default_rng(0), 0

    @property
    def position(self):
        return self.world.vehicle_states["position"][0].copy()

    def tick(self):
        world, core, chances = self.world, self.core, self._random.random((1, 3))
        self._ticks += 1
        world.advance(round(self._ticks / self.control.rate / STEP) - world.steps)
        if (poses := world.capture()) is not None:
            core.observe(world.now, poses)
        radio = world.vehicle_states, world.addressed, world.links, world.now, chances
        if self._ticks % TICKS_PER_READING == 0:
            link.report(*radio, self._readings)
            core.receive_telemetry(self._readings)
        wiring.deliver(core.tick(world.now), core.vehicles, *radio, self.control.send_orientation, True)

    def wait(self, seconds):
        for _ in range(round(seconds * self.control.rate)):
            self.tick()

    def renew(self):
        """Replace the controller, as a node does after a flight."""
        self.setup = replace(self.setup, heading=float(self.core.vehicles[0].heading))
        self.core = NodeController("node", self.control, [self.setup], self.core.carry_over())

    def fly(self, turn_to=None, identity_known=False):
        """Returns the seconds from the first thrust to a height of 1 cm, the largest deviation, and the event codes."""
        core, world, start = self.core, self.world, self.position
        world.vehicle_states["arm_requested"] = 1
        core.arm(TakeoffPositions({0: (*start.tolist(), float(start[2]))}), identity_known=identity_known)
        first_thrust = world.now + NOTICE
        assert core.accept(up_and_down(first_thrust + core.spool_time, turn_to), world.now)
        vehicle, lifted_at, deviation, codes = core.vehicles[0], math.inf, 0.0, set()
        while not core.finished:
            self.wait(0.02)
            codes |= {event.code for event in core.status(world.now).events}
            if vehicle.state.mode == Mode.FLYING:
                deviation = max(deviation, np.linalg.norm(self.position - vehicle.sensed.pose_reference))
                lifted_at = min(lifted_at, world.now if self.position[2] > start[2] + 0.01 else math.inf)
        return lifted_at - first_thrust, deviation, codes
