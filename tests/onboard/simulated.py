"""Helpers for testing the flight code against the simulated world."""

from tests.hil.flights import run_until, start


def in_flight(plan, t=3.5, **options):
    """A simulation that has been run to flight time `t`."""
    return run_until(start(plan, **options), t)


def controller_of(simulation):
    """The controller of a simulation that has only one node."""
    [controller] = simulation.controllers
    return controller
