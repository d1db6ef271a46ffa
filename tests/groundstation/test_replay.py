from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import affineswarm
from groundstation.flight.conductor import supervisor
from groundstation.log.replay import replay
from hil.simulation import lockstep, recorder
from hil.simulation.flight import Options, write_log
from onboard.journal import Began, JournalledController, JournalPage, play
from onboard.records import Drive
from onboard.tuning import TUNINGS
from swarmbus.errors import InputError
from tests.onboard.helpers import ORIGIN, TAKEOFF_POSITIONS, hover, new_core, pose
from tests.support import hop_plan

LOG = Path("flight.mcap")


def logged(*faults, **control):
    return affineswarm.simulate(hop_plan(**control), faults=faults, log=LOG)


@pytest.mark.parametrize(
    ("output", "faults"),
    [
        ("rates", ["occlude:cf2@2+1", "hold@1+0.5"]),
        ("full_state", ["swap:cf1,cf3@2.5", "battery:cf2@-1"]),
        ("wrench", ["link-loss:cf1@2", "stop@3"]),
        ("rates", ["ground-loss@1"]),
        ("rates", ["crossed:cf1,cf2@0"]),
    ],
)
def test_a_replayed_flight_gives_the_commands_that_it_logged(output, faults):
    result, found = logged(*faults, output=output), replay(LOG)
    node, conductor = found.cores
    assert (found.differences, node.whole, conductor.whole) == ([], True, True)
    assert max(node.until, 0) == result.duration and node.ticks > 100 * (node.until + 5) and conductor.ticks > 50


def test_a_change_to_the_flight_code_shows_in_the_vehicle_and_at_the_moment_that_it_first_matters(monkeypatch):
    logged()
    monkeypatch.setitem(TUNINGS, "rates", replace(TUNINGS["rates"], follow_lag=0.5))
    (difference,) = replay(LOG).differences  # the only follower, once it is high enough to follow
    assert (difference.vehicle, 0.9 < difference.t < 1.6, difference.ticks > 100) == ("cf4", True, True)
    assert difference.field in ("thrust", "torque", "rates") and difference.logged != difference.replayed


def test_a_change_to_the_supervisor_shows_in_the_conductors_references(monkeypatch):
    logged("hold@2+1")
    monkeypatch.setattr(supervisor, "RECOVERY", 0.1)
    (difference,) = replay(LOG).differences
    assert (difference.vehicle, difference.t) == (None, pytest.approx(3.15, abs=0.16))


def test_a_log_that_was_cut_off_replays_as_far_as_it_goes():
    affineswarm.simulate(hop_plan(), faults=["hold@3+30"], log=LOG)
    LOG.write_bytes(LOG.read_bytes()[: LOG.stat().st_size // 2])
    found = replay(LOG)
    assert not found.differences and 5 < found.cores[0].until < 25


def test_a_journal_that_lost_a_page_replays_up_to_it_and_says_so():
    options = Options(trace_rate=0.0)
    flight = lockstep.simulate(hop_plan(), options)
    flight.recording[:] = [
        each for each in flight.recording if not (isinstance(each, JournalPage) and each.number == 20)
    ]
    write_log(LOG, hop_plan(), options, flight)
    found = replay(LOG)
    assert (found.differences, found.cores[0].whole, 1 < found.cores[0].until < 5) == ([], False, True)


def test_a_damaged_journal_is_refused():
    logged()
    data = LOG.read_bytes()
    LOG.write_bytes(data.replace(b"\x28\xb5\x2f\xfd", b"\0\0\0\0", 1))  # with which a zstd stream begins
    with pytest.raises(InputError, match="its journal is damaged"):
        replay(LOG)


def test_a_simulation_too_large_for_a_journal_names_its_seed(monkeypatch):
    monkeypatch.setattr(recorder, "JOURNALLED", 1000)
    affineswarm.simulate(hop_plan(), seed=5, log=LOG)
    with pytest.raises(InputError, match="simulate --seed 5"):
        replay(LOG)


def waiting_core(ticks):
    bare = new_core()
    core = JournalledController("node", bare.control, bare.setups, limit=50)
    for k in range(ticks):
        core.observe(k / 50, np.tile(pose(y=1e-6 * k, z=0.0), (3, 1)))
        core.tick(k / 50)
    return core


def test_however_long_a_node_waits_its_journal_is_bounded_and_gives_its_state():
    core = waiting_core(1000).afresh(20.0)
    core.arm(TAKEOFF_POSITIONS)
    core.accept(hover(), ORIGIN - 10)
    entries, again = [entry for page in core.journal.take_pages() for entry in page.entries], new_core()
    for entry in entries:
        play(again, entry)
    assert (len(entries), type(entries[0])) == (53, Began)
    assert again.vehicles.tobytes() == core.vehicles.tobytes() and again.held is not None


def test_a_stop_outlasts_what_a_waiting_node_remembers():
    core = waiting_core(1)
    core.stop(0.0)
    for k in range(100):
        core.tick(k / 50)
    assert core.afresh(2.0).tick(2.0)["drive"] == Drive.STOP


def test_vehicles_whose_node_sent_no_journal_are_named():
    options = Options(trace_rate=0.0)
    flight = lockstep.simulate(hop_plan(), options)
    flight.recording[:] = [each for each in flight.recording if not (isinstance(each, JournalPage) and each.source)]
    write_log(LOG, hop_plan(), options, flight)
    assert replay(LOG).missing == ["cf1", "cf2", "cf3", "cf4"]
