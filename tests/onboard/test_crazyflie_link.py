"""The link, through cflib and UDP, against a virtual Crazyflie whose time stands still."""

import contextlib
import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace
from onboard.links.delay import link_delay
from scipy.spatial.transform import Rotation

from groundstation.settings import control_settings, vehicle_setups
from hil.bench.crazyflie import VirtualCrazyflie
from hil.bench.mocap_servers import udp_socket
from hil.world.craft import Packet, State
from hil.world.world import World
from onboard.links import Reading, echo
from onboard.links.crazyflie import CrazyflieLink, prepare_cflib
from onboard.links.packets import CflibWire
from onboard.links.radio import RadioLinks
from onboard.links.wrench import WrenchLinks
from onboard.records import COMMAND, Drive
from swarmbus.clock import Clock
from swarmbus.messages import LinkReport, Telemetry
from tests.support import SLOW, hop_plan, until


class Device:
    def __init__(self, protocol):
        self.world, self.socket, self.done = World(hop_plan().mission, 0), udp_socket(), False
        self.firmware, self.decoded, self.datagrams = VirtualCrazyflie(self.world, 0, protocol), [], []
        self.world.post = lambda _, __, kind, values: self.decoded.append((kind, values))
        self.uri, self.swallow, self.now = f"udp://127.0.0.1:{self.socket.getsockname()[1]}", lambda _: False, 0.0
        self.socket.settimeout(0.02)

    def serve(self):
        peer = None
        while not self.done:
            self.now += 0.02
            with contextlib.suppress(OSError):
                for packet in self.firmware.telemetry(self.now):
                    self.socket.sendto(packet, peer)
                datagram, peer = self.socket.recvfrom(64)
                self.datagrams.append(datagram)
                if not self.swallow(datagram) and (reply := self.firmware.receive(datagram, self.now)):
                    self.socket.sendto(reply, peer)


@contextlib.contextmanager
def linked(protocol=12, prepare=lambda device: None, reset=False, **setup_changes):
    prepare_cflib()
    device, plan = Device(protocol), hop_plan()
    prepare(device)
    server = threading.Thread(target=device.serve)
    server.start()
    setup = replace(vehicle_setups(plan.mission, plan.topology, control_settings(plan.mission))[0], **setup_changes)
    link = CrazyflieLink(device.uri, setup, control_settings(plan.mission), Clock(SLOW), reset)
    link.thread.start()
    try:
        until(lambda: link.settled)
        yield device, link
    finally:
        link.close()
        link.thread.join(30)
        device.done = True
        server.join()
        device.socket.close()


def command(drive, **values):
    record = np.zeros(1, COMMAND)[0]
    record["drive"] = drive
    for name, value in values.items():
        record[name] = value
    return record


def decoded(device, link, record):
    device.decoded.clear()
    CflibWire(link._cf, 0.48, True).setpoint(record)
    return until(lambda: len(device.decoded) > record["tracked"] and device.decoded)


@pytest.mark.parametrize("protocol", [7, 9, 10, 12])
def test_rates_arrive_with_their_signs_and_scale_on_every_protocol(protocol):
    with linked(protocol) as (device, link):
        decoded(device, link, command(Drive.OFF))
        ((kind, values),) = decoded(device, link, command(Drive.RATES, thrust=0.24, rates=(0.1, 0.2, 0.3)))
        assert kind == Packet.RATE
        assert values == (pytest.approx(32767, abs=2), *map(pytest.approx, (0.1, 0.2, 0.3)), protocol < 10)
        assert device.datagrams[-1][0] >> 4 == (7 if protocol >= 10 else 3)

        level = command(Drive.LEVEL, thrust=0.24, angles=(0.1, -0.2))
        arrived = (Packet.ANGLE, pytest.approx((32767, 0.1, -0.2, 0, protocol < 10), rel=1e-4))
        until(lambda: decoded(device, link, level)[0] == arrived)

        link.stop()
        until(lambda: (Packet.EMERGENCY, ()) in device.decoded)


def test_idling_unlocks_old_firmwares_thrust_however_many_packets_are_lost():
    with linked(7) as (device, link):
        flying = command(Drive.RATES, thrust=0.24)
        assert decoded(device, link, flying)[0][1][0] == 0
        decoded(device, link, command(Drive.OFF))
        assert decoded(device, link, flying)[0][1][0] == 32767


def test_a_full_state_arrives_in_si_units_and_what_cannot_be_sent_is_not():
    state = {
        "position": (1, -2, 0.5),
        "velocity": (0.1, 0.2, -0.3),
        "acceleration": (-1, 2, 3),
        "rates": (0.4, -0.5, 0.6),
    }
    with linked(parameters={"stabilizer.estimator": 2}) as (device, link):
        pose = {"tracked": 1, "external_position": (1, 2, 3), "external_attitude": (0, 0, 0, 1)}
        position, setpoint = decoded(device, link, command(Drive.FULL_STATE, heading=-2.0, **state, **pose))
        assert position == (Packet.POSE, (1, 2, 3, 0, 0, 0, 1))
        assert setpoint == (
            Packet.FULL_STATE,
            pytest.approx((1, -2, 0.5, 0.1, 0.2, -0.3, -1, 2, 3, -2, 0.4, -0.5, 0.6), abs=0.004),
        )

        wire = CflibWire(link._cf, 0.48, True)
        device.decoded.clear()
        wire.setpoint(command(Drive.FULL_STATE, position=(40, 0, 0)))
        wire.setpoint(command(Drive.RATES, thrust=0.24, rates=(math.nan, 0, 0)))
        wire.setpoint(command(Drive.RATES, thrust=0.01))  # as 0 %, this would spin the motors
        assert until(lambda: device.decoded) == [(Packet.ZERO, ())]


def test_parameters_are_written_and_read_back_and_nothing_pings():
    optional = {"kalman.pNAcc_xy": 1.5, "ring.effect": 7, "kalman.resetEstimation": 1}
    with linked(optional_parameters=optional) as (device, link):
        report = link.report()
        assert (report.connected, report.parameter_errors, report.parameters_absent) == (True, [], ["ring.effect"])
        assert (
            device.firmware.parameters["kalman.pNAcc_xy"],
            device.firmware.parameters["flightmode.stabModeRoll"],
        ) == (1.5, 0)
        assert not any(thread.name == "ping_thread" for thread in threading.enumerate())


def test_a_parameter_that_does_not_take_is_reported():
    with linked(parameters={"stabilizer.controller": 1.5, "firmware.modified": 1, "no.such": 1}) as (_, link):
        errors = link.report().parameter_errors
    assert [error.split(" (")[0] for error in errors] == [
        "stabilizer.controller reads back as 1, not 1.5",
        "firmware.modified cannot be set to 1",
        "the firmware has no no.such",
    ]


def test_a_lost_reply_ends_in_a_report_and_not_a_hang():
    with linked(prepare=lambda device: setattr(device, "swallow", lambda datagram: datagram[0] >> 4 == 4)) as (
        device,
        link,
    ):
        assert link.report().error == f"no answer from {device.uri} while connecting"


@pytest.mark.parametrize("reset", [False, True])
def test_a_locked_vehicle_stays_locked_until_it_is_reset_on_purpose(reset):
    def lock(device):
        device.world.crafts["state"][0] = State.LOCKED

    with linked(prepare=lock, reset=reset) as (device, link):
        assert link.report().locked != reset
    assert device.firmware.power_cycles == reset


@pytest.mark.parametrize(("protocol", "most"), [(9, 60000), (10, 65535)])
def test_full_thrust_is_all_that_the_packet_carries(protocol, most):
    with linked(protocol) as (device, link):
        decoded(device, link, command(Drive.OFF))
        for thrust in (0.48, 0.6):
            assert decoded(device, link, command(Drive.RATES, thrust=thrust))[0][1][0] == most
            assert most.to_bytes(2, "little") in device.datagrams[-1][-3:]


def test_a_reading_has_the_lift_and_the_tilt_right_up_to_upside_down():
    with linked() as (device, link):
        for angles in [(20, 0, 0), (30, -40, 100), (0, 120, 0), (175, 0, 45), (0, 180, 0)]:
            turn = Rotation.from_euler("xyz", angles, degrees=True)
            device.world.crafts["believed_angles"][0] = turn.as_euler("xyz")
            tilt = math.acos(np.clip(turn.as_matrix()[2, 2], -1, 1))
            until(lambda tilt=tilt: abs(link.reading().tilt - tilt) < 0.003, 20)
        assert (link.reading().battery, link.report().tilt) == pytest.approx((4.15, math.pi), abs=0.003)
        assert link.reading().lift == 1


@pytest.mark.parametrize(("one_in", "measured"), [(1, True), (2, True), (10, False)])
def test_the_delay_is_measured_unless_nearly_all_echoes_are_lost(one_in, measured):
    echoes = []

    def swallow(datagram):
        if datagram[0] & 0xF3 != 0xF0:
            return False
        echoes.append(datagram)
        return len(echoes) % one_in != 0

    with linked(prepare=lambda device: setattr(device, "swallow", swallow)) as (_, link):
        assert (link.report().connected, link.report().delay >= 0) == (True, measured)
        assert echo.FEWEST_REPLIES <= len(echoes) <= echo.ECHOES + 1  # cflib may get one ping of its own out


@pytest.mark.parametrize("turn", [0.0, 0.002, 0.02, 1 / 30])
@pytest.mark.parametrize("delay", [0.002, 0.02])
def test_echoes_find_the_delay_behind_a_shared_radio_in_about_a_second(monkeypatch, turn, delay):
    clock, coming, listeners = SimpleNamespace(t=0.0, scale=1.0), [], []
    clock.local = lambda: clock.t

    def send(packet):
        on_air = math.ceil(clock.t / turn) * turn if turn else clock.t
        held = 0.025 * (packet.data[-2] == 0x10)
        coming.append((on_air + turn + 2 * delay + held, packet))

    def sleep(seconds):
        end = clock.t + seconds + 1e-9
        while coming and coming[0][0] <= end:
            clock.t, packet = coming.pop(0)
            listeners[0](packet)
        clock.t = end

    monkeypatch.setattr(echo, "time", SimpleNamespace(sleep=sleep))
    radio = SimpleNamespace(send_packet=send, add_header_callback=lambda hear, *_: listeners.append(hear))
    trips = echo.round_trips(radio, clock, turn, lambda: False)
    assert link_delay(trips, turn) == pytest.approx(delay, abs=1e-6 + 0.1 * turn)
    assert (len(trips), clock.t < 1.2) == (20, True)
    assert (echo.round_trips(radio, clock, turn, lambda: True), coming) == ([], [])


def test_a_delay_is_never_negative_and_unknown_without_a_round_trip():
    assert link_delay([0.001], 0.02) == 0
    assert math.isnan(link_delay([], 0.02))


def test_with_a_twin_the_delay_and_the_motion_are_the_twins():
    own = SimpleNamespace(report=lambda: LinkReport(True, protocol=9, delay=0.1), reading=lambda: Reading(1, 3.7, True))
    twin = SimpleNamespace(report=lambda: LinkReport(True, delay=0.2), reading=lambda: Reading(2, 4.0, False, 0.5, 3))
    links = RadioLinks(SimpleNamespace(vehicles=[]), Clock())
    links._by_vehicle = [[own, twin]]
    assert links.readings() == [Reading(1, 3.7, True, 0.5, 3)]
    assert [(report.protocol, report.delay) for report in links.reports()] == [(9, 0.2)]


def test_a_motor_driver_may_tell_its_lift_and_tilt():
    links = WrenchLinks(SimpleNamespace(vehicles=[SimpleNamespace(name=name) for name in "ab"]), Clock(), None)
    links.hear(Telemetry("a", 4.0, lift=0.9, tilt=0.1))
    links.hear(Telemetry("b", 4.0))
    np.testing.assert_equal([reading[3:] for reading in links.readings()], [(0.9, 0.1), (math.nan, math.nan)])
