"""Helpers for tests that fly in lockstep."""

import functools
from dataclasses import replace

import numpy as np

from groundstation.planning.plan import make_plan
from hil.simulation.flight import Options
from hil.simulation.lockstep import simulate, start_simulation
from hil.world.faults import parse_faults
from tests.support import example_plan, mission

OUTPUTS = ["rates", "full_state"]


def options_for(plan, *faults, **options):
    """Each fault is written as on the command line."""
    return Options(faults=parse_faults(faults, plan.mission), **options)


def start(plan, *faults, **options):
    """A simulation at the start of its countdown. Raises Refused."""
    return start_simulation(plan, options_for(plan, *faults, **options))


def fly(plan, *faults, **options):
    return simulate(plan, options_for(plan, *faults, **options))


def run_until(simulation, t):
    simulation.run_until(t)
    return simulation


def steps_until(simulation, t, period=0.02):
    """Run up to this t, or to the end of the flight, and yield the flight's time once in every period."""
    while simulation.t < t - 1e-9 and not simulation.flight.is_over:
        simulation.run_until(simulation.t + period)
        yield simulation.t


def vehicle_records(simulation):
    """A copy of every node's records of its vehicles, in the order of the mission."""
    records = np.concatenate([controller.vehicles for controller in simulation.controllers])
    return records[np.argsort(records["index"])]


def example(name, **control):
    return replace(example_plan(name), mission=example_plan(name).mission.with_control(**control))


@functools.cache
def far_plan():
    """Four vehicles on two nodes, with a goal so far away that any fault finds them on their way."""
    return make_plan(mission(goals=[{"center": [9, 0.4, 0.5]}], control={"radios": 2}))


def world_of(plan, **values):
    """The mission as it is when every vehicle has these values."""
    vehicles = [v.model_copy(update={"airframe": v.airframe.model_copy(update=values)}) for v in plan.mission.vehicles]
    return plan.mission.changed(vehicles=vehicles)


def highest(flight):
    return flight.tracks().sampled(50, -10).positions[..., 2].max(axis=0)


def assert_unharmed(flight, faulty=()):
    healthy = [k for k in range(len(flight.worst_deviations)) if k not in faulty]
    assert not [pair for pair in flight.verdict.contacts if not set(pair) & set(faulty)]
    assert max(flight.worst_deviations[k] for k in healthy) < 0.06
    assert max(flight.verdict.touchdown_speeds[k] for k in healthy) < 0.5
    assert not flight.verdict.aloft


def assert_landed(report, vehicles=range(4)):
    """`report` is the collision checker's. These vehicles may have come down without poses, and so less gently."""
    assert not [pair for pair in report.contacts if set(pair) <= set(vehicles)]
    assert not report.aloft
    assert max(report.touchdown_speeds[k] for k in vehicles) < 1.2
