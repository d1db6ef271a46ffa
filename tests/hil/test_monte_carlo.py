"""The summary of many flights of one mission."""

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from hil import monte_carlo
from hil.world.conditions import IDEAL, LAB
from tests.hil.flights import (
    fly,
)
from tests.support import hop_plan, mission


def test_the_summary_names_the_worst_seed_the_chance_of_crossing_delta_and_a_delta_that_holds():
    flights = [fly(hop_plan(), seed=seed, conditions=LAB if seed else IDEAL) for seed in range(5)]
    worst = [flight.result.max_deviation for flight in flights]
    summary = monte_carlo.summarise(flights, list(range(5)), 0.1)
    assert (summary["worst_seed"], summary["worst_deviation"]["min"]) == (np.argmax(worst), worst[0])
    assert summary["over_delta"] == {"runs": 0, "chance": 0, "interval": [0, pytest.approx(1 - 0.025**0.2)]}
    assert monte_carlo.summarise(flights, list(range(5)), 0.01)["over_delta"]["runs"] == 4
    tight_plan = make_plan(mission(safety={"delta": summary["least_delta"]}))
    assert fly(tight_plan, seed=summary["worst_seed"]).result.outcome == "completed"
