"""Real processes and real client libraries against the virtual bench, on a slowed clock.

A flight here costs as much as fifty simulated ones. So each proves several pieces of wiring, and the reactions to
faults are tested in tests/hil/simulation/.
"""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from mcap.reader import make_reader

from groundstation.flight.subprocesses import Subprocesses
from groundstation.log.replay import replay
from groundstation.log.writer import LogWriter
from groundstation.mission.markers import PATTERN, SINGLE
from groundstation.mission.schema import Network, RemoteNode
from groundstation.planning.plan import make_plan
from hil.bench.launch import RunningBench, connect_to_bench, open_bench_session
from hil.bench.server import Hardware
from hil.world.conditions import Conditions
from hil.world.faults import parse_faults
from onboard.takeoff import spool_time
from swarmbus.bus import Bus, free_ports
from swarmbus.keys import create_keys
from swarmbus.messages import CommitReply, CommitRequest
from tests.hil.flights import assert_landed
from tests.support import SLOW, codes, hop_plan, mission, mission_data, until

pytestmark = pytest.mark.processes


def faults_of(plan, *texts):
    return list(parse_faults(texts, plan.mission))


@contextlib.contextmanager
def connected(plan, hardware, **bench_options):
    with Subprocesses() as subprocesses:
        bench = RunningBench(plan.mission, hardware, subprocesses, time_scale=SLOW, **bench_options)
        with connect_to_bench(plan, bench, subprocesses) as lab:
            yield lab


def once_after(t, action):
    """Something for `BenchSession.fly` to call."""
    pending = [action]
    return lambda now: now > t and pending and pending.pop()()


@contextlib.contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def close_and_report(lab):
    lab.session.close()
    return lab.bench.report()


def assert_ready_for_the_next_flight(report, power_cycles):
    assert_landed(report.verdict)
    assert set(report.states) <= {"ready", "landed", "disarmed"}
    assert (report.power_cycles, report.queue_overflows, report.changed_parameters) == ([power_cycles] * 4, 0, {})


def assert_completed(result):
    assert (result.outcome, result.max_deviation < 0.1) == ("completed", True), result.events


def assert_ticks_at_its_own_rate(result):
    ticks = result.details["tick"]
    expected = result.details["nodes"] * ticks["rate"] * (spool_time(4) + result.duration)
    assert ticks["count"] + ticks["missed"] == pytest.approx(expected, rel=0.05)


def assert_bridge_answers_while_the_mocap_is_silent(lab):
    """Its first thread then waits in the mocap's client library, which must not hold Python's global lock."""
    flight_info = lab.bench.deployment.flight_info
    with Bus("test", flight_info.flight, flight_info.keys) as bus, frozen(lab.subprocesses.processes["bench"]):
        time.sleep(0.2)  # so that the bridge has read the last frame
        bus.subscribe(flight_info.mocap.outbox, (CommitReply,))

        def is_answered():
            bus.send(flight_info.mocap.inbox, CommitRequest(0, 0.0))
            return bus.receive(0.05)

        assert until(is_answered, 20)


def test_brushless_vehicles_with_old_firmware_ride_out_the_faults_of_two_old_dongles():
    """The output is `rates`, and the mocap is NatNet 3.0 at 300 Hz."""
    plan = make_plan(mission(airframe="cf21bl", control={"stop_watchdog": False, "dongle": "pa", "radios": 2}))
    faults = faults_of(plan, "link-loss:cf1@2+0.3", "usb-error:cf2@3", "unplug:cf4@3.5+0.15", "lossy:cf3@4.5+2")
    hardware = Hardware(protocol=7, natnet_version=(3, 0), conditions=Conditions(mocap_rate=300), faults=faults)
    with connected(plan, hardware) as lab:
        result = lab.fly()
        assert_completed(result)
        assert_ready_for_the_next_flight(close_and_report(lab), power_cycles=0)
        assert_bridge_answers_while_the_mocap_is_silent(lab)
    assert_ticks_at_its_own_rate(result)
    named = {(event.vehicle, event.radio, event.code) for event in result.events}
    assert named >= {("cf1", "radio 0", "link_weak"), (None, "radio 0", "radio_error"), (None, "radio 1", "radio_lost")}
    assert result.details["links"]["cf3"]["weak"] and result.details["radios"]["radio 1"]["unplugged"]


def test_a_flight_on_markers_survives_a_stall_of_the_bench_lands_when_a_node_is_cut_off_and_replays():
    """The output is `full_state` on older firmware. The mocap is Qualisys, which streams cf4 as a body by its name."""
    layouts = (SINGLE, SINGLE, PATTERN, SINGLE)
    vehicles = [vehicle | {"markers": each} for vehicle, each in zip(mission_data()["vehicles"], layouts, strict=True)]
    control, goals = {"output": "full_state", "radios": 2}, [{"center": [9, 0.4, 0.5]}]
    plan = make_plan(mission(vehicles=vehicles, control=control, goals=goals))
    faults = faults_of(plan, "ground-loss:cf4@3")
    hardware = Hardware(mocap="qualisys", protocol=9, conditions=Conditions(mocap_burst=2), faults=faults)
    with connected(plan, hardware, truly=plan.mission.with_bodies(["cf4"])) as lab:

        def stall():
            with frozen(lab.subprocesses.processes["bench"]):
                time.sleep(0.3 / SLOW)

        lab.session.idle(3.5)  # as at the question before take-off, and for longer than a node keeps its inputs
        cells, deployment = lab.session.prepare().preflight.results, lab.session.core.deployment
        assert list(deployment.mission.tracking.values()) == ["single", "single", "pattern", "bodies"]
        assert [cells[name]["heading"].verdict for name in ("cf4", "cf1")] == ["ok", "skip"]
        assert int(cells["cf4"]["mocap"].value.split()[0]) > 70  # Frames come in pairs, and both count.
        with LogWriter(Path("bench.mcap"), plan, deployment.control, "bench", {}) as log:
            result = lab.fly(once_after(1.8, stall), log)
        assert_ready_for_the_next_flight(close_and_report(lab), power_cycles=1)
        assert_bridge_answers_while_the_mocap_is_silent(lab)
    assert (result.outcome, result.max_deviation < 0.1) == ("aborted", True), result.events
    assert {name for name, code in codes(result) if code == "node_silent"} == {"cf3", "cf4"}
    assert "pose_gap" in {event.code for event in result.events}

    found = replay(Path("bench.mcap"))
    assert not found.differences
    assert {core.name: core.whole for core in found.cores} == {"radio 0": True, "radio 1": True, "conductor": True}
    assert min(core.until for core in found.cores) > result.duration - 0.5
    with Path("bench.mcap").open("rb") as file:
        volts = [json.loads(m.data)["volts"] for _, _, m in make_reader(file).iter_messages(["/cf4/battery"])]
    assert 3.3 < min(volts) < max(volts) - 0.2 < 4.0


def test_a_node_on_another_host_flies_with_keys_and_a_clock_of_its_own(tmp_path):
    """The output is `wrench`, and the mocap is VRPN."""
    create_keys(tmp_path / "keys")
    port = next(port for port in iter(lambda: free_ports(1)[0], 0) if port < 65000)
    remote = RemoteNode(host="127.0.0.1", port=port, vehicles=["cf2", "cf4"])
    network = Network(keys=str(tmp_path / "keys"), nodes=[remote])
    elsewhere = "import time; real = time.monotonic; time.monotonic = lambda: real() - 777.7\n"
    elsewhere += "from affineswarm.__main__ import main; main()"
    with subprocess.Popen([sys.executable, "-c", elsewhere, "onboard", "--port", str(port), "--keys", "keys"]) as node:
        try:
            with connected(hop_plan(output="wrench"), Hardware(mocap="vrpn"), network=network) as lab:
                result = lab.fly()
                assert_completed(result)
                assert_ready_for_the_next_flight(close_and_report(lab), power_cycles=0)
                assert_bridge_answers_while_the_mocap_is_silent(lab)
            assert node.wait(60) == 0
        finally:
            node.kill()
    assert_ticks_at_its_own_rate(result)


def test_on_a_mixed_bench_a_real_device_gets_the_commands_of_its_virtual_twin():
    """A second bench stands in for the device on the desk. The mocap is NatNet 4.2, with y up, in mm, on patterns."""
    with Subprocesses() as subprocesses:
        one_vehicle = mission(vehicles=[{"name": "cf4", "position": [0, 0, 0]}])
        desk = RunningBench(one_vehicle, Hardware(), subprocesses, time_scale=SLOW, over_udp=True)
        desk.wait_until_ready()
        *virtual, twin = mission_data()["vehicles"]
        vehicles = [*virtual, twin | {"uri": desk.deployment.mission.vehicles[0].uri.partition("?")[0]}]
        plan = make_plan(mission(vehicles=vehicles, mocap={"tracking": "pattern", "up": "y", "units": "mm"}))
        faults = faults_of(plan, "hold@2+0.5", "ground-loss@2.3+0.4")
        hardware = Hardware(natnet_version=(4, 2), conditions=Conditions(mocap_burst=2), faults=faults)
        with connected(plan, hardware, real=["cf4"]) as lab:
            assert_completed(result := lab.fly())
            assert_ready_for_the_next_flight(close_and_report(lab), power_cycles=1)
        assert desk.report().power_cycles == [1]
    times = {event.code: event.t for event in result.events}
    assert times["operator_hold"] >= 2 and times["operator_resume"] >= 2.7  # The conductor was frozen until then.


def test_a_stop_reaches_every_vehicle_with_the_conductor_killed():
    """The mocap is Qualisys, read through the `motioncapture` library."""
    plan, pressed_at = hop_plan(), []
    with connected(plan, Hardware(mocap="qualisys")) as lab:

        def kill_and_stop():
            lab.subprocesses.processes["conductor"].kill()
            pressed_at.append(lab.session.core.flight.recorder.t(lab.session.runner.now()))
            lab.session.order("stop")

        result = lab.fly(once_after(1.5, kill_and_stop))
        report = close_and_report(lab)
        assert_bridge_answers_while_the_mocap_is_silent(lab)
    assert (result.outcome, result.details["unconfirmed_stops"], report.states) == ("stopped", [], ["locked"] * 4)
    assert 1.5 < min(report.powered_until) <= max(report.powered_until) < pressed_at[0] + 0.4


def test_vehicles_that_are_switched_off_are_named_even_if_a_node_has_no_other_and_the_rest_are_checked():
    plan = make_plan(mission(grid={"rows": 4, "columns": 5, "spacing": 0.6}, control={"radios": 2}))
    switched_off = [6, *range(10, 20)]  # one vehicle of the first node, and all of the second
    with open_bench_session(plan, Hardware(switched_off=switched_off), SLOW) as lab:
        failures = lab.session.prepare().preflight.advice("fail")
    assert [each.partition(": link: no answer")[0] for each in failures] == [f"cf{k + 1}" for k in switched_off]
    assert "--without cf7" in failures[0]


def test_the_bench_stays_on_loopback_whatever_the_mission_holds():
    far_away = mission(
        vehicles=[{"name": "a", "position": [0, 0, 0], "uri": "udp://192.0.2.1:1"}],
        mocap={"type": "vicon", "hostname": "192.0.2.2", "interface": "192.0.2.3"},
        network={"host": "192.0.2.4", "nodes": [{"host": "192.0.2.5", "vehicles": ["a"]}]},
    )
    with Subprocesses() as subprocesses:
        deployment = RunningBench(far_away, Hardware(), subprocesses).deployment
    assert deployment.node_module == "hil.bench.node"  # which has no way to a real dongle
    told = [deployment.flight_info, deployment.bridge_job(), deployment.setups(make_plan(far_away).topology, False)]
    assert "127.0.0.1" in repr(told) and "192.0.2" not in repr(told)
