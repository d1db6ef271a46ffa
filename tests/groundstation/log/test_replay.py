from dataclasses import replace
from pathlib import Path

import pytest

import affineswarm
from groundstation.flight.conductor import supervisor
from groundstation.flight.conductor.flight import FlightConductor
from groundstation.log.reader import read_log
from groundstation.log.replay import replay
from hil.simulation import lockstep, recorder
from hil.simulation.flight import Options, write_log
from hil.world.faults import parse_faults
from onboard.core import NodeController
from onboard.node.flight import RECENT_INPUTS, NodeFlight
from onboard.records import Drive
from onboard.tuning import TUNINGS
from swarmbus.errors import InputError
from swarmbus.messages import Journal, LinkReport, Setup
from swarmbus.timeouts import STOP_REPEAT_TIME
from tests.groundstation.flight.helpers import RecordingPort, endpoint, raise_key_error, tracebacks
from tests.onboard.helpers import TAKEOFF_POSITIONS, new_core
from tests.support import hop_plan

LOG = Path("flight.mcap")


def logged(*faults, **control):
    return affineswarm.simulate(hop_plan(**control), faults=faults, log=LOG)


@pytest.mark.slow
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
    conductor, node = sorted(found.cores, key=lambda core: core.name)
    assert (found.differences, node.whole, conductor.whole) == ([], True, True)
    unconfirmed = STOP_REPEAT_TIME if result.unconfirmed_stops else 0.0
    assert result.duration <= max(node.until, 0) < result.duration + unconfirmed + 0.7
    assert node.ticks > 100 * (node.until + 5) and conductor.ticks > 50


def test_a_change_to_the_flight_code_shows_in_the_vehicle_and_at_the_moment_that_it_first_matters(monkeypatch):
    logged()
    monkeypatch.setitem(TUNINGS, "rates", replace(TUNINGS["rates"], follow_lag=0.5))
    (difference,) = replay(LOG).differences  # the only follower, once it is high enough to follow
    assert (difference.vehicle, 0.9 < difference.t < 1.6, difference.ticks > 100) == ("cf4", True, True)
    assert difference.field in ("thrust", "torque", "rates") and difference.logged != difference.replayed


def test_a_change_to_the_supervisor_shows_in_the_conductors_references(monkeypatch):
    logged("hold@2+1")
    monkeypatch.setattr(supervisor, "RATE_RECOVERY", 0.1)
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
    pages = [each for each in flight.recording if isinstance(each, Journal) and each.source]
    flight.recording.remove(pages[2 * len(pages) // 3])
    write_log(LOG, hop_plan(), options, flight)
    found = replay(LOG)
    (node,) = [core for core in found.cores if core.vehicles]
    assert (found.differences, node.whole, 1 < node.until < 5) == ([], False, True)


def test_a_damaged_journal_is_refused():
    logged()
    data = LOG.read_bytes()
    LOG.write_bytes(data.replace(b"\x28\xb5\x2f\xfd", b"\0\0\0\0", 1))  # with which a zstd stream begins
    with pytest.raises(InputError, match="its journal is damaged"):
        replay(LOG)


def test_a_simulation_too_large_for_a_journal_names_its_seed(monkeypatch):
    monkeypatch.setattr(recorder, "JOURNAL_BYTES", 1000)
    affineswarm.simulate(hop_plan(), seed=5, log=LOG)
    with pytest.raises(InputError, match="simulate --seed 5"):
        replay(LOG)


def test_however_long_a_node_waits_its_journal_is_bounded_and_replays_the_same():
    def ticks_before_the_countdown(wait):
        options = Options(faults=parse_faults(["abort@-4"], hop_plan().mission), trace_rate=0.0)
        simulation = lockstep.Simulation(hop_plan(), options)
        simulation.session.connect()
        simulation.session.idle(wait)
        simulation.start_flight(simulation.session.prepare())
        write_log(LOG, hop_plan(), options, simulation.run())
        found = replay(LOG)
        (node,) = [core for core in found.cores if core.vehicles]
        assert (found.differences, node.whole) == ([], True)
        return node.ticks - 100 * node.until

    assert ticks_before_the_countdown(20) == pytest.approx(ticks_before_the_countdown(5), abs=15)


def test_a_stop_outlasts_the_inputs_that_a_waiting_node_keeps():
    bare = new_core()
    flight = NodeFlight(Setup("", "node", bare.control, bare.setups, "", endpoint("conductor")), 0)
    flight.controller.stop(0.0)
    for k in range(2 * RECENT_INPUTS):
        flight.controller.tick(k / 100)
    flight.arm(TAKEOFF_POSITIONS, [LinkReport(True)] * len(bare.setups), RecordingPort(), 12.0, -1)
    assert (flight.controller.tick(12.0)["drive"] == Drive.STOP).all()


def test_vehicles_whose_node_sent_no_journal_are_named():
    options = Options(trace_rate=0.0)
    flight = lockstep.simulate(hop_plan(), options)
    flight.recording[:] = [each for each in flight.recording if not (isinstance(each, Journal) and each.source)]
    write_log(LOG, hop_plan(), options, flight)
    assert replay(LOG).missing == ["cf1", "cf2", "cf3", "cf4"]


# For each kind of crash: the core that has it, the method that raises, and the t at which that method is called.
CRASHES = {
    "a node's tick": ("radio 0", NodeController, "tick", lambda own, now: own.held and now - own.held.message.origin),
    "the conductor's step": ("conductor", FlightConductor, "step", lambda own, now: now - own.origin),
    "the conductor's handler": ("conductor", FlightConductor, "receive_status", lambda own, _, now: now - own.origin),
}


@pytest.mark.internal_error
@pytest.mark.parametrize("crash", CRASHES)
def test_a_journal_ends_at_a_crash_and_its_replay_says_whether_the_bug_is_still_there(crash, monkeypatch):
    name, owner, method_name, t_of = CRASHES[crash]
    method = getattr(owner, method_name)

    def with_bug(*arguments):
        return raise_key_error() if (t_of(*arguments) or 0) > 2 else method(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(owner, method_name, with_bug)
        assert logged().outcome == "aborted"
        with_the_bug = replay(LOG)
    assert tracebacks(read_log(LOG).events)[0].endswith("KeyError: 'a bug'")
    for found, is_repeated in ((with_the_bug, True), (replay(LOG), False)):
        (crashed,) = found.crashes
        assert (crashed.core, crashed.t, crashed.is_repeated) == (name, pytest.approx(2, abs=0.11), is_repeated)
        assert crashed.traceback.endswith("KeyError: 'a bug'\n") and "with_bug" in crashed.traceback
        assert (found.differences, found.summary()["identical"]) == ([], False)
        assert all(core.until > 2.2 for core in found.cores if core.name != name)
