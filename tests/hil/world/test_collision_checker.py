"""The kinds of contact that the collision checker reports."""

from tests.hil.flights import example, fly, run_until, start
from tests.support import hop_plan


def test_a_fall_onto_a_table_is_told_from_a_collision_under_power():
    verdict = fly(example("pyramid7"), "stop@7.5").verdict
    assert verdict.contacts and not verdict.driven
    simulation = run_until(start(hop_plan()), 3)
    simulation.world.vehicle_states["position"][0] = simulation.world.vehicle_states["position"][1] + [0.13, 0, 0]
    simulation.world.vehicle_states["unreachable"][1] = 1
    simulation.scorer.collision_checker.check()
    assert (
        simulation.scorer.collision_checker.report().contacts,
        simulation.scorer.collision_checker.report().driven,
    ) == (
        [(0, 1)],
        [(0, 1)],
    )
