"""Real processes, cflib and motioncapture against the virtual bench, on a slowed clock."""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from mcap.reader import make_reader

from groundstation.flight.session.core import Session
from groundstation.flight.subprocesses import Subprocesses
from groundstation.log.replay import replay
from groundstation.log.writer import LogWriter
from groundstation.mission.markers import PATTERN, SINGLE
from groundstation.mission.schema import Network, RemoteNode
from groundstation.planning.plan import make_plan
from hil.bench.launch import BenchFlight, Hardware, RunningBench, open_bench_flight
from hil.world.conditions import Conditions
from hil.world.faults import parse_fault
from onboard.takeoff import spool_time
from swarmbus.bus import free_ports
from swarmbus.keys import create_keys
from swarmbus.messages import Poses, Reference, Trace
from tests.support import SLOW, codes, hop_plan, mission, mission_data

pytestmark = pytest.mark.processes
MID_FLIGHT = 3.5
MIXED = [v | {"markers": m} for v, m in zip(mission_data()["vehicles"], (SINGLE, SINGLE, PATTERN, None), strict=True)]


def fly(plan, *faults, at_mid_flight=None, **hardware):
    parsed = [parse_fault(text, plan.mission.names) for text in faults]
    with open_bench_flight(plan, Hardware(faults=parsed, **hardware), SLOW) as flight:
        pending = [at_mid_flight] if at_mid_flight else []
        result = flight.fly(lambda t: t > MID_FLIGHT and pending and pending.pop()(flight.session))
        flight.session.finish()
        return result, flight.bench.finish()


def far_plan(**control):
    return make_plan(mission(goals=[{"center": [9, 0.4, 0.5]}], control={"radios": 2} | control))


def assert_landed(bench, vehicles=range(4)):
    assert not [pair for pair in bench.verdict.contacts if set(pair) <= set(vehicles)]
    assert not bench.verdict.aloft
    assert max(bench.verdict.touchdown_speeds[k] for k in vehicles) < 1.2


@pytest.mark.parametrize(
    ("changes", "hardware"),
    [
        ({}, {"conditions": Conditions(mocap_rate=300)}),
        (
            {"control": {"output": "full_state"}, "mocap": {"up": "y", "units": "mm"}},
            {"natnet_version": (4, 2), "protocol": 9},
        ),
        ({"control": {"output": "wrench"}}, {"mocap": "vrpn"}),
        (
            {"airframe": "cf21bl", "control": {"stop_watchdog": False, "dongle": "pa"}},
            {"protocol": 7, "natnet_version": (3, 0)},
        ),
        ({"mocap": {"tracking": "pattern", "up": "y"}}, {"conditions": Conditions(mocap_burst=2)}),
        ({"vehicles": MIXED}, {"mocap": "qualisys"}),
    ],
    ids=["rates", "full_state", "wrench", "brushless", "patterns in pairs", "a mix"],
)
def test_each_output_completes_and_leaves_the_vehicles_ready_for_the_next_flight(changes, hardware):
    plan = make_plan(mission(**changes))
    result, bench = fly(plan, **hardware)
    assert (result.outcome, result.max_deviation < 0.1) == ("completed", True), result.events
    assert_landed(bench)
    assert set(bench.states) <= {"ready", "landed", "disarmed"}
    assert (
        bench.power_cycles == [int(plan.mission.control.stop_watchdog and plan.mission.control.output != "wrench")] * 4
    )
    ticks = result.details["tick"]
    assert ticks["count"] + ticks["missed"] == pytest.approx(
        ticks["rate"] * (spool_time(4) + result.duration), rel=0.05
    )  # whatever the mocap's
    assert (bench.queue_overflows, bench.changed_parameters) == (0, {})


@pytest.mark.parametrize(
    ("faults", "expected", "struck"),
    [
        (["gust:cf4@1.5+1", "occlude:cf2@2.5+0.1", "abort@3.5"], (None, "operator_land"), []),
        (["battery:cf2@1"], ("cf2", "battery_low"), []),
        (["ground-loss@3.5"], (None, "reference_stale"), []),
        (["occlude:cf1@3.5"], ("cf1", "pose_lost"), []),
        (["swap:cf2,cf3@3.5"], ("cf3", "pose_lost"), [1, 2]),
        (["mocap-loss@3.5"], ("cf4", "pose_lost"), []),
        (["motor:cf3@3.5"], ("cf3", "tumble"), [2]),
        (["link-loss:cf3@3.5"], ("cf3", "link_lost"), [2]),
    ],
    ids=lambda value: (
        value[-1].split("@")[0] if isinstance(value, list) and value and isinstance(value[0], str) else ""
    ),
)
def test_each_fault_on_the_bench(faults, expected, struck):
    result, bench = fly(far_plan(), *faults)
    assert result.outcome == "aborted" and expected in codes(result)
    assert_landed(bench, [k for k in range(4) if k not in struck])
    assert expected[1] != "link_lost" or bench.powered_until[2] < MID_FLIGHT + 1.1


def test_a_fade_a_usb_error_and_a_replugged_dongle_are_ridden_out_and_named():
    result, _ = fly(far_plan(), "link-loss:cf1@3.5+0.3", "usb-error:cf2@5", "unplug:cf4@6+0.15", "lossy:cf3@8+2")
    told = {(event.vehicle, event.radio, event.code) for event in result.events}
    assert (result.outcome, result.max_deviation < 0.1) == ("completed", True), result.events
    assert told >= {("cf1", "radio 0", "link_weak"), (None, "radio 0", "radio_error"), (None, "radio 1", "radio_lost")}
    assert result.details["links"]["cf3"]["weak"] and result.details["radios"]["radio 1"]["unplugged"]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
@pytest.mark.parametrize("process", ["conductor", "mocap", "radio 1"])
def test_each_process_is_killed_and_frozen_in_mid_flight(process, how):
    result, bench = fly(
        far_plan(), at_mid_flight=lambda session: session.subprocesses.processes[process].send_signal(how)
    )
    expected = {
        "conductor": (None, "reference_stale"),
        "mocap": ("cf1", "pose_lost"),
        "radio 1": ("cf4", "node_silent"),
    }
    assert result.outcome == "aborted" and expected[process] in codes(result)
    assert_landed(bench, [0, 1] if process == "radio 1" else range(4))
    assert max(bench.powered_until[2:]) < MID_FLIGHT + (1.5 if process == "radio 1" else 7)


def test_a_stop_reaches_every_vehicle_with_the_conductor_dead_and_names_one_that_cannot_confirm():
    def kill_and_stop(session):
        session.subprocesses.processes["conductor"].kill()
        session.operator.order("stop")

    result, bench = fly(far_plan(), "link-loss:cf2@3.3", at_mid_flight=kill_and_stop)
    assert (result.outcome, result.details["unconfirmed_stops"], bench.states) == ("stopped", ["cf2"], ["locked"] * 4)
    assert max(bench.powered_until[k] for k in (0, 2, 3)) < MID_FLIGHT + 0.4


def test_a_stall_of_the_bench_itself_is_only_a_gap_in_the_mocap():
    def stall(session):
        session.subprocesses.processes["bench"].send_signal(signal.SIGSTOP)
        time.sleep(0.3 / SLOW)
        session.subprocesses.processes["bench"].send_signal(signal.SIGCONT)

    result, bench = fly(hop_plan(), at_mid_flight=stall)
    assert "pose_gap" in {event.code for event in result.events} and result.max_deviation < 0.1
    assert_landed(bench)


def test_nonsense_on_the_bus_stops_no_loop():
    def pester(session):
        empty = Reference(99, 0.0, b"", b"x", 0.0, b"", 0.0, 0.0, (0.0, 1.0))
        for inbox in (
            session.flight_info.conductor.inbox,
            *(node.endpoint.inbox for node in session.flight_info.nodes),
        ):
            for body in (empty, Poses(0.0, b"short"), Poses(1e11, bytes(4 * 56)), Trace([7], b"", b"")):
                session.operator.bus.send(inbox, body)

    result, _ = fly(hop_plan(), at_mid_flight=pester)
    assert (result.outcome, result.details["messages_dropped"]) == ("completed", {"malformed": 3})


def test_a_fleet_of_single_markers_flies_on_the_bodies_that_the_mocap_streams_by_name():
    plan = make_plan(mission(mocap={"tracking": "single"}))
    with Subprocesses() as subprocesses:
        bodies, conditions = plan.mission.with_bodies(["cf1", "cf2", "cf3"]), Conditions(mocap_burst=2)
        bench = RunningBench(plan.mission, Hardware(conditions=conditions), subprocesses, truly=bodies, time_scale=SLOW)
        with session_on(bench, plan, subprocesses) as flight:
            cells, tracking = flight.session.preflight().results, flight.session.deployment.mission.tracking
    assert list(tracking.values()) == ["bodies"] * 3 + ["single"]
    assert [cells[name]["heading"].verdict for name in ("cf1", "cf4")] == ["ok", "skip"]
    assert int(cells["cf1"]["mocap"].value.split()[0]) > 70  # frames come in pairs, and both count


def test_one_vehicle_of_twenty_switched_off_is_named_and_the_rest_are_checked():
    plan = make_plan(mission(grid={"rows": 4, "columns": 5, "spacing": 0.6}, control={"radios": 2}))
    with open_bench_flight(plan, Hardware(switched_off=[6]), SLOW) as flight:
        (failure,) = flight.session.preflight().advice("fail")
    assert failure.startswith("cf7: link: no answer") and "--without cf7" in failure


def test_a_node_whose_links_all_fail_still_reports_why():
    with open_bench_flight(hop_plan(), Hardware(switched_off=[0, 1, 2, 3]), SLOW) as flight:
        failures = flight.session.preflight().advice("fail")
    assert ["link: no answer" in failure for failure in failures] == [True] * 4


@contextlib.contextmanager
def session_on(bench, plan, subprocesses, deployment=None):
    bench.wait_until_ready()
    with Session(plan, deployment or bench.deployment, subprocesses) as session:
        session.connect()
        yield BenchFlight(session, bench)


def test_a_node_on_another_host_flies_with_keys_and_a_clock_of_its_own(tmp_path):
    create_keys(tmp_path / "keys")
    port = next(port for port in iter(lambda: free_ports(1)[0], 0) if port < 65000)
    network = Network(
        keys=str(tmp_path / "keys"), nodes=[RemoteNode(host="127.0.0.1", port=port, vehicles=["cf2", "cf4"])]
    )
    elsewhere = "import time; real = time.monotonic; time.monotonic = lambda: real() - 777.7\n"
    elsewhere += "from affineswarm.__main__ import main; main()"
    command = [sys.executable, "-c", elsewhere, "onboard", "--port", str(port), "--keys", "keys"]
    with subprocess.Popen(command) as node, Subprocesses() as subprocesses:
        try:
            bench = RunningBench(hop_plan().mission, Hardware(), subprocesses, time_scale=SLOW, network=network)
            with session_on(bench, hop_plan(), subprocesses) as flight:
                result = flight.fly()
            assert (result.outcome, result.max_deviation < 0.1, node.wait(60)) == ("completed", True, 0)
        finally:
            node.kill()


def test_on_a_mixed_bench_a_real_device_gets_the_commands_of_its_virtual_twin():
    """A second bench stands in for the device on the desk."""
    with Subprocesses() as desk_children, Subprocesses() as subprocesses:
        desk = RunningBench(
            mission(vehicles=[{"name": "cf4", "position": [0, 0, 0]}]),
            Hardware(),
            desk_children,
            time_scale=SLOW,
            over_udp=True,
        )
        desk.wait_until_ready()
        device = {"uri": desk.deployment.mission.vehicles[0].uri.partition("?")[0]}
        loaded = hop_plan().mission
        loaded = loaded.changed(vehicles=[*loaded.vehicles[:3], loaded.vehicles[3].model_copy(update=device)])
        bench = RunningBench(loaded, Hardware(), subprocesses, real=["cf4"], time_scale=SLOW)
        with session_on(bench, hop_plan(), subprocesses) as flight:
            assert flight.fly().outcome == "completed"
        assert desk.finish().power_cycles == [1]
        assert_landed(bench.finish())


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


def test_a_bench_flight_on_two_nodes_replays_to_the_commands_that_it_logged():
    plan, faults = far_plan(), [parse_fault(text, ["cf1", "cf2"]) for text in ("occlude:cf2@2+0.8",)]
    with open_bench_flight(plan, Hardware(faults=faults), SLOW) as flight:
        time.sleep(4 / SLOW)  # as at the question, and for longer than a node remembers
        with LogWriter(Path("bench.mcap"), plan, flight.session.deployment.control, "bench", {}) as log:
            result = flight.fly(log=log)
    found = replay(Path("bench.mcap"))
    assert ("cf2", "pose_lost") in codes(result) and not found.differences
    assert {core.name: core.whole for core in found.cores} == {"radio 0": True, "radio 1": True, "conductor": True}
    assert min(core.until for core in found.cores) > result.duration - 0.5
    with Path("bench.mcap").open("rb") as file:
        volts = [json.loads(m.data)["volts"] for _, _, m in make_reader(file).iter_messages(["/cf4/battery"])]
    assert 3.3 < min(volts) < max(volts) - 0.2 < 4.0
