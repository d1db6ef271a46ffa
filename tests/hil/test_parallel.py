"""Flights in other processes."""

import pytest

from hil.parallel import fly_all
from hil.simulation.flight import Options
from hil.simulation.lockstep import simulate
from hil.world.conditions import IDEAL, LAB
from tests.support import hop_plan


@pytest.mark.processes
@pytest.mark.parametrize("dask", [None, "local"])
def test_all_cores_and_dask_give_the_same_flights_as_one_process(dask):
    if dask:
        pytest.importorskip("distributed")
    jobs, done = [(hop_plan(), Options(seed, LAB if seed else IDEAL)) for seed in range(3)], []
    flights = fly_all(jobs, dask, lambda: done.append(1))
    worst = [simulate(*job).result.max_deviation for job in jobs]
    assert ([flight.result.max_deviation for flight in flights], len(done)) == (worst, 3)
