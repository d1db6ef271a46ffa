"""Helpers for tests that fly in lockstep."""

from dataclasses import replace

from hil.simulation.flight import Options
from hil.simulation.lockstep import Simulation
from hil.world.faults import parse_fault
from tests.support import example_plan

OUTPUTS = ["rates", "full_state"]


def start(plan, *faults, **options):
    return Simulation(plan, Options(faults=tuple(parse_fault(text, plan.mission.names) for text in faults), **options))


def fly(plan, *faults, **options):
    return start(plan, *faults, **options).run()


def run_until(simulation, t):
    while simulation.t < t:
        simulation.tick()
    return simulation


def example(name, **control):
    return replace(example_plan(name), mission=example_plan(name).mission.with_control(**control))


def world_of(plan, **values):
    """The mission as it is when every vehicle has these values."""
    vehicles = [v.model_copy(update={"airframe": v.airframe.model_copy(update=values)}) for v in plan.mission.vehicles]
    return plan.mission.changed(vehicles=vehicles)


def highest(flight):
    return flight.tracks().sampled(50, -10).positions[..., 2].max(axis=0)


def assert_unharmed(flight, struck=()):
    healthy = [k for k in range(len(flight.worst_deviations)) if k not in struck]
    assert not [pair for pair in flight.verdict.contacts if not set(pair) & set(struck)]
    assert max(flight.worst_deviations[k] for k in healthy) < 0.06
    assert max(flight.verdict.touchdown_speeds[k] for k in healthy) < 0.5
    assert not flight.verdict.aloft
