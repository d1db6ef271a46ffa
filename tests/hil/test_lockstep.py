from dataclasses import replace

import numpy as np
import pytest

import affineswarm
from groundstation.planning.plan import make_plan
from hil import campaign, monte_carlo
from hil.parallel import fly_all
from hil.simulation.flight import Options
from hil.simulation.lockstep import Simulation, simulate
from hil.world.conditions import IDEAL, LAB, Conditions
from hil.world.faults import parse_fault
from swarmbus.errors import InputError
from swarmbus.layouts import Phase
from tests.hil.flights import assert_unharmed, fly
from tests.support import codes, example_plan, hop_plan, mission


@pytest.mark.parametrize("name", ["lab6", "pyramid7", "hall49", "door9", "gap49", "mirror6"])
@pytest.mark.slow
def test_the_examples_fly_within_five_centimetres_in_the_lab_and_five_millimetres_in_an_ideal_world(name):
    for seed in range(3):
        result = affineswarm.simulate(example_plan(name), seed=seed)
        assert (result.outcome, result.collisions, result.events) == ("completed", 0, [])
        assert 0.005 < result.mean_deviation <= 0.02 and result.max_deviation <= 0.05
    ideal = fly(example_plan(name), conditions=IDEAL, trace_rate=50).tracks().sampled(50)
    assert (
        np.linalg.norm(ideal.positions - ideal.references, axis=2)[ideal.rows["phase"] == Phase.TRANSIT].max() < 0.005
    )


def test_a_seed_gives_the_same_flight_and_another_seed_another():
    first, again, other = (fly(hop_plan(), seed=seed, trace_rate=50).recording for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("output", ["rates", "wrench", "full_state"])
@pytest.mark.parametrize("lag", [0.7, 1.5])
@pytest.mark.slow
def test_every_output_is_stable_over_the_range_of_motor_lags(output, lag):
    plan = replace(example_plan("lab6"), mission=example_plan("lab6").mission.with_control(output=output))
    for radios in (False, True):
        result = fly(plan, conditions=Conditions(lag_range=(lag, lag)), radios=radios).result
        assert result.outcome == "completed" and result.max_deviation < 0.07


@pytest.mark.parametrize(
    "changes",
    [
        {"control": {"rate": 500}},
        {"control": {"heading_deg": 170}},
        {"airframe": "cf21bl"},
        {"control": {"output": "full_state", "heading_deg": -100}},
    ],
)
def test_other_rates_headings_and_airframes_fly(changes):
    assert_unharmed(flight := fly(make_plan(mission(**changes))))
    assert flight.result.outcome == "completed"


def test_position_only_mode_flies_with_useless_quaternions():
    plan = hop_plan(output="full_state", send_orientation=False)
    noisy = [
        v.model_copy(update={"airframe": v.airframe.model_copy(update={"attitude_noise_deg": 40})})
        for v in plan.mission.vehicles
    ]
    assert fly(plan, world=plan.mission.changed(vehicles=noisy)).result.outcome == "completed"


@pytest.mark.parametrize(
    ("fault", "noted"),
    [
        ("occlude:cf3@8+0.01", "pose_gap"),
        ("occlude:cf3@8+0.05", "pose_gap"),
        ("occlude:cf1@8+0.1", "pose_gap"),
        ("mocap-loss@8+0.2", "pose_gap"),
        ("swap:cf1,cf2@8+0.01", "pose_rejected"),
        ("jump:cf3@8+0.1", "pose_rejected"),
        ("flip:cf3@8+0.1", "pose_rejected"),
        ("freeze:cf3@8+0.1", "pose_rejected"),
        ("hold@8+3", "operator_resume"),
        ("battery:cf3@8+0.2", None),
        ("ground-loss@8+0.5", None),
        ("link-loss:cf3@8+0.08", None),
    ],
)
@pytest.mark.slow
def test_what_passes_quickly_aborts_nothing(fault, noted):
    flight = fly(example_plan("lab6"), fault)
    assert flight.result.outcome == "completed"
    assert noted is None or noted in {event.code for event in flight.result.events}
    assert_unharmed(flight)


def test_frames_that_come_in_bursts_abort_nothing():
    simulation, held = Simulation(example_plan("lab6"), Options()), []
    observe = simulation.core.observe

    def in_bursts(*frame):
        held.append(frame)
        while len(held) == 6 and [observe(*late) for late in held]:
            held.clear()

    simulation.core.observe = in_bursts
    assert simulation.run().result.outcome == "completed"


@pytest.mark.parametrize(
    ("fault", "event", "within", "struck"),
    [
        ("abort@8", (None, "operator_land"), 0.01, ()),
        ("ground-loss@8", (None, "reference_stale"), 1.0, ()),
        ("battery:cf3@8+3.1", ("cf3", "battery_low"), 3.1, ()),
        ("occlude:cf3@8+2", ("cf3", "pose_lost"), 0.65, (2,)),
        ("occlude:cf1@8", ("cf1", "pose_lost"), 0.65, (0,)),
        ("freeze:cf3@8", ("cf3", "pose_lost"), 0.65, (2,)),
        ("flip:cf3@8", ("cf3", "pose_lost"), 0.65, (2,)),
        ("swap:cf2,cf3@8", ("cf2", "pose_lost"), 0.65, (1, 2)),
        ("motor:cf1@8", ("cf1", "tumble"), 0.4, (0,)),
        ("link-loss:cf3@8", ("cf3", "link_lost"), 0.65, (2,)),
    ],
)
@pytest.mark.slow
def test_each_lasting_fault_has_its_reaction_and_the_healthy_land_unharmed(fault, event, within, struck):
    flight = fly(example_plan("lab6"), fault)
    (raised,) = [e for e in flight.result.events if (e.vehicle, e.code) == event]
    assert (flight.result.outcome, 8 <= raised.t <= 8 + within) == ("aborted", True)
    assert_unharmed(flight, struck)


@pytest.mark.parametrize("output", ["rates", "wrench", "full_state"])
def test_an_untracked_leader_comes_down_gently_by_its_deadline_and_is_not_chased(output):
    plan = replace(example_plan("pyramid7"), mission=example_plan("pyramid7").mission.with_control(output=output))
    flight = fly(plan, "occlude:cf5@5", trace_rate=50)
    samples = flight.tracks().sampled(50)
    deadline = 5 + 0.65 + 1.2 + samples.positions[280, 4, 2] / 0.65 + 1.7
    assert not samples.rows["thrust"][samples.t > deadline + 0.3, 4].any()
    assert flight.verdict.touchdown_speeds[4] < 1.2
    assert_unharmed(flight, [4])


def test_a_push_slows_the_swarm_before_delta_is_near_and_a_harder_one_lands_it_before_delta_is_crossed():
    for push, outcome in ((1.25, "completed"), (3.5, "aborted")):
        simulation = Simulation(example_plan("lab6"), Options())
        while simulation.t < 8:
            simulation.tick()
        simulation.world.vehicle_states["fault_gust"][2, 1] = push
        while not simulation.core.vehicles[2]["watchdog"]["flags"] >> (8 if outcome == "aborted" else 3) & 1:
            simulation.tick()
            assert simulation.t < 9
        assert simulation.scores["worst"][2] < 0.1
        flight = simulation.run()
        assert flight.result.outcome == outcome
        assert_unharmed(flight, [2])


def test_a_stop_cuts_every_motor_within_the_firmwares_own_delay():
    flight = fly(example_plan("lab6"), "stop@8")
    assert (flight.result.outcome, codes(flight.result)) == ("stopped", {(None, "operator_stop")})
    assert max(flight.verdict.powered_until) - 6.92 < 8.06


def test_total_mocap_loss_brings_everyone_down():
    flight = fly(example_plan("lab6"), "mocap-loss@8")
    assert len(codes(flight.result)) == 6 and max(flight.verdict.touchdown_speeds) < 1.2 and not flight.verdict.aloft


@pytest.mark.slow
def test_an_abort_at_any_moment_in_the_door_lands_all_nine_untouched():
    for t in np.arange(5, 10.5, 0.25):
        flight = fly(example_plan("door9"), f"abort@{t}", seed=int(4 * t))
        assert flight.result.outcome == "aborted"
        assert_unharmed(flight)


def test_above_a_table_the_swarm_moves_on_before_it_descends():
    flight = fly(example_plan("pyramid7"), "abort@6.8", trace_rate=50)
    samples = flight.tracks().sampled(50)
    assert_unharmed(flight)
    assert (samples.rows["phase"] == Phase.BRAKE).any()
    assert (np.abs(samples.positions[-1, :, 0] - 3) > 0.6).all()


@pytest.mark.processes
def test_a_small_campaign():
    jobs = campaign.draw_jobs([example_plan(name) for name in ("lab6", "pyramid7", "hall49")], 45, 3, seed=1)
    flights = fly_all(jobs, None, lambda: None)
    assert campaign.failures(jobs, flights) == []
    tallies = campaign.tally(jobs, flights)
    assert (sum(tally.runs for tally in tallies.values()), tallies["none"].completed) == (48, 3)
    assert sum(tally.contacts for tally in tallies.values()) == sum(flight.result.collisions for flight in flights)


def test_a_campaign_draws_every_kind_once_or_twice_from_first_thrust_to_touchdown():
    plan = example_plan("lab6")
    runs = [options.faults for _, options in campaign.draw_jobs([plan], 1500, 0, seed=0)]
    assert {faults[0].kind for faults in runs} == {faults[1].kind for faults in runs if faults[1:]}
    assert len({faults[0].kind for faults in runs}) == 15
    assert np.mean([len(faults) for faults in runs]) == pytest.approx(4 / 3, abs=0.05)
    starts = [fault.start for faults in runs for fault in faults]
    assert (min(starts), max(starts)) == pytest.approx((-5.8, plan.duration), abs=0.1)


def test_a_campaign_fails_each_broken_promise():
    plan = hop_plan()
    sound = fly(plan)

    def fails(*faults, outcome="completed", above=0.0, **verdict):
        scores = sound.scores.copy()
        scores["above"][0] = above
        result = replace(sound.result, outcome=outcome)
        flight = replace(sound, result=result, verdict=replace(sound.verdict, **verdict), scores=scores)
        options = Options(faults=tuple(parse_fault(text, plan.mission.names) for text in faults))
        return bool(campaign.failures([(plan, options)], [flight]))

    assert not fails() and fails(outcome="aborted")
    assert fails("freeze:cf1@1", above=0.6) and not fails("freeze:cf1@1", above=0.4)
    assert fails("occlude:cf1@1", contacts=[(0, 1)], driven=[(0, 1), (1, 0)])
    assert not fails("motor:cf1@1", contacts=[(0, 1)], driven=[(1, 0)])
    assert fails("mocap-loss@1+0.5", outcome="aborted") and not fails("mocap-loss@1+0.6", outcome="aborted")
    assert fails("mocap-loss@1+1", contacts=[(0, 0)]) and not fails("mocap-loss@1+1.1", contacts=[(0, 0)])


@pytest.mark.parametrize(
    ("unseen", "above", "aside", "expected"),
    [([], 0, 1.9, (0, 0)), ([], 0, 2.1, (1, 0)), ([0], 0, 2.1, (0, 1)), ([0], 0, 4.1, (1, 0)), ([0], 0.6, 0, (1, 0))],
)
def test_a_vehicle_that_comes_down_unseen_may_drift_but_never_climb(unseen, above, aside, expected):
    flight, tally = fly(hop_plan(), "occlude:cf1@2"), campaign.Tally()
    assert flight.unseen == [0]
    flight.scores["above"][0], flight.scores["aside"][0] = above, aside
    tally.add(replace(flight, unseen=unseen), ())
    assert (tally.fly_aways, tally.adrift) == expected


def test_an_order_given_while_the_ground_is_lost_is_obeyed_when_it_is_back():
    result = fly(hop_plan(), "hold@2+0.7", "ground-loss@2.4+0.5").result
    assert [(event.code, event.t) for event in result.events] == [("operator_hold", 2), ("operator_resume", 2.9)]


@pytest.mark.processes
@pytest.mark.parametrize("dask", [None, "local"])
def test_a_rehearsal_gives_the_same_flights_on_all_cores_and_on_dask(dask):
    if dask:
        pytest.importorskip("distributed")
    jobs, done = [(hop_plan(), Options(seed, LAB if seed else IDEAL)) for seed in range(5)], []
    flights = fly_all(jobs, dask, lambda: done.append(1))
    worst = [simulate(*job).result.max_deviation for job in jobs]
    assert ([flight.result.max_deviation for flight in flights], len(done)) == (worst, 5)
    summary = monte_carlo.summarise(flights, list(range(5)), 0.1)
    assert (summary["worst_seed"], summary["worst_deviation"]["min"]) == (np.argmax(worst), worst[0])
    assert summary["over_delta"] == {"runs": 0, "chance": 0, "interval": [0, pytest.approx(1 - 0.025**0.2)]}
    assert monte_carlo.summarise(flights, list(range(5)), 0.01)["over_delta"]["runs"] == 4
    assert (
        fly(make_plan(mission(safety={"delta": summary["least_delta"]})), seed=summary["worst_seed"]).result.outcome
        == "completed"
    )


@pytest.mark.slow
def test_our_controller_flies_rotorpys_crazyflie():
    pytest.importorskip("rotorpy")
    from hil.benchmarks.outside_check import fly_on_rotorpy

    result = fly_on_rotorpy().result
    assert result.outcome == "completed" and 0.001 < result.max_deviation <= 0.1


@pytest.mark.parametrize(
    "text", ["occlude", "melt:cf1@1", "gust:cf9@1", "swap:cf1@1", "stop:cf1@1", "crossed:cf1@0", "abort@1e999"]
)
def test_a_bad_fault_is_refused(text):
    with pytest.raises(InputError, match="--fault"):
        parse_fault(text, ["cf1", "cf2"])
