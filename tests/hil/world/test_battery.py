"""The simulated battery, against a recorded flight."""

import pytest

from groundstation.planning.plan import make_plan
from tests.hil.flights import run_until, start
from tests.support import codes, mission


@pytest.mark.slow
def test_a_battery_sags_and_drains_as_the_recorded_flights_did_and_a_long_hover_lands_for_it():
    """The recorded vehicle had 4.13 V at rest, 3.49 to 3.42 V under 1.37 times this load, and 4.04 V after 19 s."""
    plan = make_plan(
        mission(vehicles=[{"name": "a", "position": [0, 0, 0]}], goals=[{"center": [0, 0, 0.5], "hold": 500}])
    )
    simulation = start(plan)
    volts = [run_until(simulation, t).world.vehicle_states["volts"][0] for t in (-5.4, 3, 3 + 19 * 1.37)]
    assert (volts[0], volts[1], volts[1] - volts[2]) == pytest.approx((4.15, 3.63, 0.087), abs=0.025)
    flight = simulation.run()
    assert codes(flight.result) == {("a", "battery_low")} and 300 < flight.result.duration < 400
