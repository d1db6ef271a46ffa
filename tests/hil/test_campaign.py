"""The faults that a campaign draws, and the runs that it counts as failed."""

from dataclasses import replace

import numpy as np
import pytest

from hil import campaign
from hil.simulation.flight import Options
from hil.simulation.lockstep import simulate
from hil.world.faults import parse_fault
from onboard.core import NodeController
from tests.hil.flights import (
    assert_unharmed,
    fly,
    options_for,
    run_until,
    start,
)
from tests.support import example_plan, hop_plan


@pytest.mark.slow
def test_a_small_campaign():
    jobs = campaign.draw_jobs([example_plan(name) for name in ("lab6", "pyramid7", "hall49")], 45, 3, seed=1)
    flights = [simulate(*job) for job in jobs]
    assert campaign.failures(jobs, flights) == []
    assert {flight.result.details["nodes"] for flight in flights} == {1, 3}
    tallies = campaign.tally(jobs, flights)
    assert (sum(tally.runs for tally in tallies.values()), tallies["none"].completed) == (48, 3)
    assert sum(tally.contacts for tally in tallies.values()) == sum(flight.result.collisions for flight in flights)


def test_a_campaign_draws_every_kind_once_or_twice_from_first_thrust_to_touchdown():
    plan = example_plan("lab6")
    runs = [options.faults for _, options in campaign.draw_jobs([plan], 1500, 0, seed=0)]
    assert {faults[0].kind for faults in runs} == {faults[1].kind for faults in runs if faults[1:]}
    assert len({faults[0].kind for faults in runs}) == 15
    assert np.mean([len(faults) for faults in runs]) == pytest.approx(4 / 3, abs=0.05)
    losses = [fault.vehicles for faults in runs for fault in faults if fault.kind == "ground-loss"]
    assert set(losses) == {(), *((index,) for index in range(6))}
    assert losses.count(()) / len(losses) == pytest.approx(0.5, abs=0.15)
    starts = [fault.start for faults in runs for fault in faults]
    assert (min(starts), max(starts)) == pytest.approx((-5.8, plan.duration), abs=0.1)


def test_a_campaign_fails_each_broken_promise():
    plan = hop_plan()
    sound = fly(plan)

    def fails(*faults, outcome="completed", above=0.0, **verdict):
        scores = sound.scores.copy()
        scores["max_above"][0] = above
        result = replace(sound.result, outcome=outcome)
        flight = replace(sound, result=result, verdict=replace(sound.verdict, **verdict), scores=scores)
        options = Options(faults=tuple(parse_fault(text, plan.mission.names) for text in faults))
        return bool(campaign.failures([(plan, options)], [flight]))

    assert not fails() and fails(outcome="aborted")
    assert fails("freeze:cf1@1", above=0.6) and not fails("freeze:cf1@1", above=0.4)
    assert fails("occlude:cf1@1", contacts=[(0, 1)], driven=[(0, 1), (1, 0)])
    assert not fails("motor:cf1@1", contacts=[(0, 1)], driven=[(1, 0)])
    assert fails("mocap-loss@1+0.5", outcome="aborted") and not fails("mocap-loss@1+0.6", outcome="aborted")
    assert fails("gust:cf1@1", outcome="refused")
    assert fails("mocap-loss@1+1", contacts=[(0, 0)]) and not fails("mocap-loss@1+1.1", contacts=[(0, 0)])


@pytest.fixture(scope="module")
def unseen_flight():
    return fly(hop_plan(), "occlude:cf1@2")


@pytest.mark.parametrize(
    ("unseen", "above", "aside", "expected"),
    [([], 0, 1.9, (0, 0)), ([], 0, 2.1, (1, 0)), ([0], 0, 2.1, (0, 1)), ([0], 0, 4.1, (1, 0)), ([0], 0.6, 0, (1, 0))],
)
def test_a_vehicle_that_comes_down_unseen_may_drift_but_never_climb(unseen_flight, unseen, above, aside, expected):
    flight, tally = replace(unseen_flight, scores=unseen_flight.scores.copy()), campaign.Tally()
    assert flight.unseen == [0]
    flight.scores["max_above"][0], flight.scores["max_sideways"][0] = above, aside
    tally.add(replace(flight, unseen=unseen), ())
    assert (tally.fly_aways, tally.adrift) == expected


@pytest.mark.internal_error
def test_an_exception_fails_a_run_even_if_all_land_unharmed(monkeypatch):
    job = hop_plan(), options_for(hop_plan(), "abort@3")
    simulation = run_until(start(hop_plan(), "abort@3"), 2)
    with monkeypatch.context() as patch:
        patch.setattr(NodeController, "receive_telemetry", lambda *_: 1 / 0)
        run_until(simulation, 2.1)
    flight = simulation.run()
    assert_unharmed(flight)
    assert campaign.tally([job], [flight])["abort"].internal_errors == 1
    assert campaign.failures([job], [flight]) == ["simulate test.yaml --seed 0 --fault abort@3 --output rates"]
