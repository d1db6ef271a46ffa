"""Memory and files grow with what a mission does, and not with how long it waits or cruises."""

import functools
import math
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
from numpy.polynomial import polynomial

import affineswarm
from groundstation.flight.result import EventHistory
from groundstation.log import tracks
from groundstation.log.tracks import Voltages
from groundstation.mission.mission import LogTopic
from groundstation.mission.schema import MAX_GOALS
from groundstation.planning import plan as plans
from groundstation.planning import transit
from groundstation.planning.geometry import curve as curves
from groundstation.planning.geometry.goals import mission_poses
from groundstation.planning.plan import Plan, make_plan
from groundstation.planning.proof.certificate import certify
from groundstation.planning.storage import plan_document, plan_from_document
from groundstation.planning.timing import pace
from groundstation.planning.timing.schedule import MAX_REFERENCE_BYTES, Scheduler
from groundstation.report import crazyswarm, figures, reports, tables
from hil import lockstep
from hil.simulation import recorder
from hil.simulation.flight import Options
from swarmbus.bus import MAX_MESSAGE_BYTES
from swarmbus.errors import InputError, NoSafePlan
from swarmbus.messages import Truth
from tests.groundstation.rig import Rig
from tests.support import box, example_plan, hop_plan, mission

TABLE = box([4, -1, 0], [5, 2, 0.2])


def goal(x, hold=0.0):
    return {"center": [x, 0.4375, 0.5], "hold": hold}


@functools.cache
def holding(count=MAX_GOALS):
    return make_plan(mission(goals=[goal(1.625 - number % 2, 600) for number in range(count)]))


def over_a_table():
    """It cruises for five minutes, and holds once where it cannot land."""
    return mission(goals=[goal(4.5, 30), goal(8, 30)], obstacles=[TABLE], limits={"speed": 0.025})


@functools.cache
def crawling():
    return make_plan(over_a_table())


def saved_and_read(plan):
    affineswarm.save_plan(plan, "plan.json")
    return affineswarm.plan("plan.json")


def test_a_long_hold_is_one_piece_and_the_saved_plan_is_small_and_opens():
    plan = holding()
    assert np.isclose(np.diff(plan.transit.breaks), 600).sum() == MAX_GOALS
    assert len(plan.transit.pieces) < 40 * MAX_GOALS and len(plan._timing[1]) < 7000
    assert saved_and_read(plan).duration == plan.duration > 600 * MAX_GOALS
    assert Path("plan.json").stat().st_size < 3e6
    assert plan.travel_distance == pytest.approx(MAX_GOALS, rel=1e-3)


def test_joined_pieces_give_the_same_flight_certificate_and_landing_sites(monkeypatch):
    joined = crawling()
    monkeypatch.setattr(pace, "LONG_HOLD", math.inf)
    monkeypatch.setattr(transit, "timed_curve", functools.partial(pace.timed_curve, long_cruise=math.inf))
    fine = make_plan(over_a_table())
    assert len(joined.transit.pieces) < 100 and len(fine.transit.pieces) > 3000
    times = np.linspace(0, fine.duration, 2000)
    np.testing.assert_allclose(joined.positions(times), fine.positions(times), atol=1e-9)
    for plan in joined, saved_and_read(joined):
        assert len(plan.nominal_path[0].gaps)
        np.testing.assert_allclose(plan.nominal_path[0].sites, fine.nominal_path[0].sites)
    for name, finding in fine.transit_certificate.findings.items():
        assert joined.transit_certificate.findings[name].value == pytest.approx(finding.value, abs=2e-4)


def test_the_certificate_finds_and_times_an_obstacle_in_the_middle_of_a_long_cruise():
    plan = crawling()
    point = plan.positions([plan.nominal_path[0].transit_start + 20])[0, 1] + [0, -0.2, 0]
    grazed = mission(obstacles=[{"sphere": {"center": point.tolist(), "radius": 0.0301}}])
    certificate = certify(grazed, plan.transit, np.pad(grazed.coefficients, ((0, 0), (0, 3))))
    assert certificate.failures["clearance"].t == pytest.approx(20, abs=0.5)


def test_keeping_only_the_end_of_the_timing_changes_no_position(monkeypatch):
    short = holding(3)
    times = np.linspace(-1, short.duration + 1, 20_000)
    positions = short.positions(times)
    monkeypatch.setattr(plans, "_SCHEDULED", 1e9)
    whole = replace(short)
    assert len(whole._timing[1]) > 2 * len(short._timing[1]) and whole.duration == pytest.approx(short.duration)
    np.testing.assert_allclose(positions, whole.positions(times), atol=1e-9)


@pytest.mark.parametrize("number", [0, 57])
def test_a_long_saved_plan_that_misses_a_goal_by_centimetres_is_refused(number):
    document = plan_document(holding())
    document["mission"]["goals"][number]["center"][1] += 0.05
    with pytest.raises(NoSafePlan, match=rf"does not pass goals\[{number}\]"):
        plan_from_document(document, "plan.json")


def test_goals_within_one_long_cruise_are_found_and_only_in_their_order():
    plan = make_plan(mission(goals=[goal(8)], limits={"speed": 0.025}))
    assert np.diff(plan.transit.breaks).max() > 280
    document = plan_document(plan)
    document["mission"]["goals"][:0] = [goal(3), goal(5)]
    plan_from_document(document, "plan.json")
    document["mission"]["goals"][:2] = document["mission"]["goals"][1::-1]
    with pytest.raises(NoSafePlan, match=r"does not pass goals\[1\]"):
        plan_from_document(document, "plan.json")


def test_a_saved_plan_of_a_whole_day_opens():
    goals = [goal(10 - 9 * (number % 2), 600) for number in range(60)]
    plan = make_plan(mission(goals=goals, limits={"speed": 0.01}))
    assert saved_and_read(plan).duration > 24 * 3600 and len(plan.transit.pieces) < 3000


def test_batches_change_no_finding(monkeypatch):
    plan = example_plan("door9")
    monkeypatch.setattr(curves, "BATCH", 100)
    found = certify(plan.mission, plan.transit, np.pad(plan.mission.coefficients, ((0, 0), (0, 3))))
    assert np.array_equal(found.landable, plan.transit_certificate.landable)
    for name, finding in plan.transit_certificate.findings.items():
        assert found.findings[name].value == pytest.approx(finding.value, abs=1e-4)


def test_a_path_of_too_many_pieces_is_refused(monkeypatch):
    monkeypatch.setattr(pace, "MAX_PIECES", 50)
    with pytest.raises(InputError, match=r"test.yaml: by its stop at \[0.6.* past the limit of 50. Raise `limits`"):
        make_plan(mission(goals=[goal(1.625, 1), goal(0.625, 1), goal(1.625)]))


def test_a_leg_that_is_far_too_long_is_refused_before_it_is_traced(monkeypatch):
    monkeypatch.delattr(pace, "_trace")
    corners = [pace.Corner(curves.channels(mission_poses(mission())[0]) + shift * np.eye(13)[0]) for shift in (0, 100)]
    with pytest.raises(NoSafePlan, match="10000 s or more"):
        pace.timed_curve(corners, mission().coefficients, pace.Pace(0.01, 1, 1), "test.yaml")


def test_references_stay_small_and_are_as_large_as_foreseen():
    rig = Rig(crawling()).run(200)
    times = np.array([t for t, _ in rig.history[100::50]])
    sizes = np.array([len(msgspec.msgpack.encode(message)) for _, message in rig.history[100::50]])
    assert sizes.max() < 60_000 and (sizes < 1.25 * Scheduler(rig.path).reference_bytes(times)).all()
    assert 1.25 * MAX_REFERENCE_BYTES < MAX_MESSAGE_BYTES


def test_a_way_down_that_no_node_could_be_told_is_refused():
    goals = [goal(4.5 + number % 2 / 10, 600) for number in range(80)]
    with pytest.raises(InputError, match=r"at t = 24\d\d\d s the way down .* limit of 3 MB. Add a goal above free"):
        make_plan(mission(goals=[*goals, goal(8)], obstacles=[TABLE]))


def test_the_export_follows_every_move_between_long_holds():
    plan = holding(10)
    export = crazyswarm.export_trajectories(plan, Path("out"))
    rows = np.loadtxt("out/cf1.csv", delimiter=",", skiprows=1)
    assert np.isclose(rows[:, 0], 600).sum() == 10 and len(rows) <= 40
    for start, row in zip(np.cumsum(rows[:, 0]) - rows[:, 0], rows, strict=True):
        elapsed = np.linspace(0, row[0], 200)
        planned = plan.positions(plan.nominal_path[0].transit_start + start + elapsed)[:, 0]
        flown = polynomial.polyval(elapsed, row[1:25].reshape(3, 8).T).T
        assert np.linalg.norm(flown - planned, axis=1).max() <= export.error


def test_drawings_show_the_moves_between_long_holds(monkeypatch):
    monkeypatch.setattr(reports, "top_view", lambda _mission, _times, positions, _caption: positions)
    assert np.abs(np.diff(reports.plan_picture(holding(10)), axis=0)).max() < 0.25


def test_many_obstacles_are_drawn_coarsely():
    spheres = [{"sphere": {"center": [8, 2, 1 + number / 1000], "radius": 0.1}} for number in range(1000)]
    crowded = mission(obstacles=spheres)
    meshes = figures.scene(crowded, [], crowded.starts[None])["data"][2:]
    assert len(meshes) == 1000 and sum(len(mesh["x"]) for mesh in meshes) < 50_000


def test_a_plans_csv_is_made_in_batches(monkeypatch):
    tables.write_plan_csv(Path("whole.csv"), hop_plan(), 50)
    asked, positions = [], Plan.positions
    monkeypatch.setattr(tracks, "BATCH", 100)
    monkeypatch.setattr(Plan, "positions", lambda plan, times: asked.append(len(times)) or positions(plan, times))
    tables.write_plan_csv(Path("batched.csv"), hop_plan(), 50)
    assert max(asked) == 25 and Path("batched.csv").read_bytes() == Path("whole.csv").read_bytes()


@pytest.mark.parametrize("truth", [True, False])
def test_a_flights_csv_and_verdict_are_made_in_batches(monkeypatch, truth):
    flight, loaded = lockstep.simulate(hop_plan(), Options(trace_rate=50)), hop_plan().mission
    kept = [each for each in flight.recording if truth or not isinstance(each, Truth)]
    flown = replace(flight, recording=kept).tracks()
    tables.write_flight_csv(Path("whole.csv"), loaded.names, flown, 70)
    verdict, asked, at = flown.judge(loaded, EventHistory()), [], flown._at
    monkeypatch.setattr(tracks, "BATCH", 100)
    monkeypatch.setattr(flown, "_at", lambda times: asked.append(len(times)) or at(times))
    tables.write_flight_csv(Path("batched.csv"), loaded.names, flown, 70)
    assert flown.judge(loaded, EventHistory()) == verdict and max(asked) == 26
    assert Path("batched.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_a_csv_that_is_too_large_is_refused_before_any_work():
    with pytest.raises(InputError, match=r"big.csv: 4 vehicles .* limit of 100,000,000. Lower --csv-rate to 390 or"):
        tables.write_plan_csv(Path("big.csv"), holding(), 1000)
    assert not Path("big.csv").exists()
    with pytest.raises(InputError, match=r"limit of 5,000,000. Lower --csv-rate to 19.8 or"):
        lockstep.Simulation(holding(), Options(trace_rate=50))
    lockstep.Simulation(holding(), Options(trace_rate=19.8))


def test_firmware_logging_that_is_too_large_to_keep_is_refused():
    plan, topic = holding(), LogTopic(name="power", frequency=100, variables=["pm.vbat"])
    logging = [vehicle.model_copy(update={"logging": [topic]}) for vehicle in plan.mission.vehicles]
    with pytest.raises(InputError, match=r"`firmware_logging` asks for .* limit of 2,000,000"):
        lockstep.Simulation(replace(plan, mission=plan.mission.changed(vehicles=logging)), Options(trace_rate=0))


def test_a_long_simulation_keeps_no_more_than_its_share(monkeypatch):
    monkeypatch.setattr(recorder, "TRACED_TOTAL", 20)
    monkeypatch.setattr(recorder, "TELEMETRY_TOTAL", 20)
    monkeypatch.setattr(recorder, "JOURNALLED_REFERENCES", 100_000)
    flight = lockstep.simulate(hop_plan(), Options(trace_rate=0))
    kinds = [type(each) for each in flight.recording]
    assert flight.result.outcome == "completed" and recorder.Page not in kinds
    counts = len(flight.tracks().times[0]), kinds.count(Voltages), kinds.count(recorder.Logged)
    assert all(0 < count <= 10 for count in counts), counts
