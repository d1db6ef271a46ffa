"""A node's links, through cflib and a virtual Crazyradio or UDP."""

import errno
import math
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import usb.core
from scipy.spatial.transform import Rotation

from hil.bench import crazyflie as virtual
from hil.bench.crazyradio import CRAZYRADIO_2, CRAZYRADIO_PA
from hil.bench.tables import VariableTable
from hil.world.vehicle_state import Packet, State
from onboard.links import Reading, crazyflie, transport
from onboard.links.fleet import combine_readings, combine_reports
from onboard.links.wrench import WrenchLinks
from onboard.records import Drive
from swarmbus.clock import Clock
from swarmbus.messages import LinkReport, LogBlock, Telemetry
from tests.onboard.desk import Desk, command
from tests.support import SLOW, until

pytestmark = pytest.mark.slow  # they wait on a slowed clock

RADIO = "radio://0/80/2M/E7E7E7E701"
FLYING = command(Drive.RATES, thrust=0.24, rates=(0.1, 0.2, 0.3))


@pytest.fixture(autouse=True)
def short_tables(monkeypatch):
    """Without their padding. The bench's own tests read the whole."""
    for name in ("PARAMETERS", "LOGGED"):
        types = {key: kind for key, kind in getattr(virtual, name).types.items() if not key.startswith("unused")}
        monkeypatch.setattr(virtual, name, VariableTable(types, len(types), 0))


@pytest.fixture
def quick_boot(monkeypatch):
    monkeypatch.setattr(virtual, "BOOT_TIME", 0.6)
    monkeypatch.setattr(crazyflie, "POWER_OFF_TIME", 0.1)


@pytest.mark.parametrize(
    ("uri", "version", "protocol", "inline"),
    [
        (RADIO, CRAZYRADIO_2, 12, [True]),
        ("radio://E7E7E7E7AB/80/2M/E7E7E7E701", 0x0501, 10, [True]),
        (RADIO, 0x0500, 9, [False]),
        ("radio://1/80/1M/E7E7E7E701", CRAZYRADIO_2, 12, [False]),
        ("radio://0/120/250K/E7E7E7E701", CRAZYRADIO_PA, 7, [False]),
        (RADIO, 0x9955, 12, [False]),
        ("udp", CRAZYRADIO_2, 9, []),
    ],
)
def test_setpoints_and_a_stop_arrive_over_every_kind_of_link(uri, version, protocol, inline):
    desk = Desk([uri], version=version, protocol=protocol)
    with desk.linked() as links:
        assert [radio.inline for radio in links.radios()] == inline and links.reports()[0].protocol == protocol
        desk.arrives(command(Drive.OFF))
        until(lambda: desk.arrives(FLYING) == (Packet.RATE, pytest.approx((32767, 0.1, 0.2, 0.3, protocol < 10))))
        level = (Packet.ANGLE, pytest.approx((32767, 0.1, -0.2, 0, protocol < 10), rel=1e-4))
        until(lambda: desk.arrives(command(Drive.LEVEL, thrust=0.24, angles=(0.1, -0.2))) == level)
        links.stop()
        until(lambda: (0, Packet.EMERGENCY, ()) in desk.decoded)


@pytest.mark.parametrize("uri", [RADIO, "udp"])
def test_parameters_are_written_read_back_and_left_as_they_were_found(uri):
    desk, optional = Desk([uri]), {"kalman.pNAcc_xy": 1.5, "ring.effect": 7, "kalman.resetEstimation": 1}
    values = desk.firmwares[0].parameters
    values["kalman.pNAcc_xy"] = 0.625  # as another tool left it
    found = dict(values)
    with desk.linked(optional_parameters=optional) as links:
        (report,) = links.reports()
        assert (report.connected, report.parameter_errors, report.parameters_absent) == (True, [], ["ring.effect"])
        assert (values["kalman.pNAcc_xy"], values["flightmode.stabModeRoll"]) == (1.5, 0)
    assert (values, links.reports()[0].left_changed) == (found, "")


def test_a_parameter_that_does_not_take_and_a_failed_self_test_are_reported():
    desk = Desk()
    desk.firmwares[0].passes_self_test = False
    with desk.linked(parameters={"stabilizer.controller": 2.5, "firmware.modified": 1, "no.such": 1}) as links:
        (report,) = links.reports()
    assert report.self_test_failed and [error.split(" (")[0] for error in report.parameter_errors] == [
        "stabilizer.controller reads back as 2, not 2.5",
        "firmware.modified cannot be set to 1",
        "the firmware has no no.such",
    ]


def test_tables_are_read_once_for_all_and_then_only_what_is_needed(monkeypatch):
    monkeypatch.setenv("AFFINESWARM_STATE", str(Path("fresh").resolve()))
    desk, requests = Desk(count=3, loss=0.1), []
    for firmware in desk.firmwares:
        firmware.receive = lambda packet, now, own=firmware.receive: requests.append(packet[0] >> 4) or own(packet, now)
    for entries in (len(virtual.PARAMETERS.names) + len(virtual.LOGGED.names), 0):
        requests.clear()
        with desk.linked() as links:
            assert [report.connected for report in links.reports()] == [True] * 3
            assert entries < sum(port in (2, 5) for port in requests) <= entries + 3 * 30
    assert len(os.listdir("fresh/tables")) == 2


@pytest.mark.parametrize(("version", "capacity"), [(CRAZYRADIO_2, 250), (CRAZYRADIO_PA, 100)])
def test_the_dongles_rate_and_each_links_delay_and_loss_are_measured(version, capacity):
    desk = Desk(count=2, version=version, capacity=capacity)
    desk.world.vehicle_states["lossy"][1] = 1
    desk.world._note_links()
    with desk.linked() as links:
        (radio,), (sound, lossy) = links.radios(), links.reports()
    assert 0.4 * capacity < radio.capacity < 1.1 * capacity  # a busy computer does lower it
    assert sound.loss == 0 and lossy.loss > 0.3 and sound.delay < 0.03 < lossy.delay  # its retries add what they will


def test_a_lost_reply_ends_in_a_report_and_not_a_hang(monkeypatch):
    monkeypatch.setattr(crazyflie, "SILENCE_TIMEOUT", 1.0)
    desk = Desk(["udp"])
    desk.swallow = lambda datagram: datagram[0] >> 4 == 2
    with desk.linked() as links:
        assert links.reports()[0].error.startswith(f"no answer from {desk.uris[0]} while reading its tables")


@pytest.mark.parametrize(("uri", "reset"), [(RADIO, False), (RADIO, True), ("udp", True)])
def test_a_locked_vehicle_stays_locked_until_it_is_reset_on_purpose(quick_boot, uri, reset):
    desk = Desk([uri])
    desk.world.vehicle_states["state"][0] = State.LOCKED
    with desk.linked(reset) as links:
        assert (links.reports()[0].connected, links.reports()[0].locked) == (True, not reset)
    assert desk.firmwares[0].power_cycles == reset


@pytest.mark.parametrize(("state", "reset"), [("booting", False), ("off", False), ("off", True)])
def test_an_answering_radio_chip_is_not_taken_for_a_vehicle(quick_boot, monkeypatch, state, reset):
    monkeypatch.setattr(crazyflie, "BOOT_TIMEOUT", 1.5 if state == "off" else 8)
    desk = Desk()
    desk.firmwares[0].switch(False, 0.0)
    if state == "booting":
        desk.firmwares[0].switch(True, 0.5)
    with desk.linked(reset) as links:
        (report,) = links.reports()
    assert report.connected == (state == "booting" or reset)
    assert report.connected or ("only the radio chip" in report.error and "--reset" in report.error)


def test_a_vehicle_that_restarts_after_it_was_set_up_is_not_ready(quick_boot):
    desk = Desk()
    with desk.linked() as links:
        for on in (False, True):
            desk.radios.vehicles[0].queues.switch(on, desk.world.now)
        assert "or restarted" in until(lambda: links.reports()[0].error) and not links.reports()[0].connected


def test_a_stop_is_confirmed_only_by_newer_telemetry_that_shows_it_locked():
    desk = Desk(count=2)
    desk.world.vehicle_states["state"][:2] = State.READY, State.CRASHED
    with desk.linked() as links:
        links.stop()
        time.sleep(0.3 / SLOW)
        assert links.confirmed_stops() == [False, False]
        desk.world.vehicle_states["state"][0] = State.LOCKED
        assert until(lambda: any(links.confirmed_stops()) and links.confirmed_stops()) == [True, False]


@pytest.mark.parametrize("version", [CRAZYRADIO_2, 0x0501, CRAZYRADIO_PA])
def test_after_usb_errors_and_a_late_reply_each_vehicle_still_has_its_own_telemetry(version):
    desk = Desk(count=3, version=version)
    with desk.linked() as links:
        read, late = desk.backend.bulk_read, [True]

        def read_late(*arguments):
            if late and late.pop():
                raise usb.core.USBTimeoutError("late", None, errno.ETIMEDOUT)
            return read(*arguments)

        desk.backend.bulk_read = read_late
        until(lambda: links.radios()[0].errors)
        desk.radios.sockets[0].failures = 1
        until(lambda: not desk.radios.sockets[0].failures)
        desk.world.vehicle_states["volts"][:3] = 3.0, 3.25, 3.5
        until(lambda: [reading.battery for reading in links.readings()] == [3.0, 3.25, 3.5], 30)


def test_a_dongle_that_is_opened_again_after_two_errors_in_a_row_was_not_unplugged():
    desk = Desk()
    with desk.linked() as links:
        write, failures = desk.backend.bulk_write, [errno.EIO] * 2
        desk.backend.bulk_write = lambda *given: refusing(failures.pop())() if failures else write(*given)
        until(lambda: not failures)
        desk.arrives(command(Drive.OFF))
        assert (links.radios()[0].lost, links.radios()[0].unpluggings) == (False, 0)


def test_a_stop_gets_through_and_is_confirmed_once_a_dongle_is_plugged_in_again():
    desk = Desk([RADIO, "radio://1/90/2M/E7E7E7E702"])
    with desk.linked() as links:
        desk.radios.plug(desk.radios.sockets[0], False)  # the other is now the first on USB
        until(lambda: [radio.lost for radio in links.radios()] == [True, False])
        links.stop()
        time.sleep(1.2 / SLOW)  # by when the firmware has dropped its log blocks
        assert {index for index, kind, _ in list(desk.decoded) if kind == Packet.EMERGENCY} == {1}
        desk.radios.plug(desk.radios.sockets[0], True)
        until(lambda: (0, Packet.EMERGENCY, ()) in desk.decoded)
        desk.world.vehicle_states["state"] = State.LOCKED
        until(lambda: all(links.confirmed_stops()), 30)
        assert [(radio.lost, radio.unpluggings) for radio in links.radios()] == [(False, 1), (False, 0)]


def refusing(number):
    def refuse(*_):
        raise usb.core.USBError("refused", None, number)

    return refuse


@pytest.mark.parametrize(
    ("uri", "spoil", "words"),
    [
        (RADIO, {"enumerate_devices": list}, "there is no Crazyradio 0: none found on USB. Plug it in"),
        (RADIO, {"open_device": refusing(errno.EACCES)}, "udev rule"),
        (RADIO, {"set_configuration": refusing(errno.EBUSY)}, "another program has it"),
        ("radio://0/110/2M/E7E7E7E701", {}, "cannot use channel 110 (the limit is 100). Change that on the vehicle"),
        ("radio://0/80/250K/E7E7E7E701", {}, "cannot use 250K"),
    ],
)
def test_a_dongle_that_cannot_serve_gives_the_cause_and_the_remedy(uri, spoil, words):
    desk = Desk([uri])
    vars(desk.backend).update(spoil)
    with desk.linked() as links:
        assert words in links.reports()[0].error


def test_reset_over_usb_says_what_to_do_instead(monkeypatch):
    desk = Desk(["udp"])
    address, connect = desk.uris[0], transport.UdpDriver.connect

    class OverUdp(transport.UdpDriver):
        def connect(self, uri, *callbacks):
            connect(self, address, *callbacks)

    monkeypatch.setattr(transport, "UsbDriver", OverUdp)
    desk.world.vehicle_states["state"][0] = State.LOCKED
    with desk.linked(reset=True, uri="usb://0") as links:
        assert links.reports()[0].error.endswith("over usb://0. Switch it off and on by hand")


def test_telemetry_has_the_lift_the_tilt_the_attitude_and_what_the_fleet_asks_for():
    desk = Desk()
    desk.world.vehicle_states["gyro"][0] = 0.5
    with desk.linked(logging=[LogBlock("firmware/imu", 0.05, ["gyro.x", "no.such"])]) as links:
        for angles in [(0, 120, 0), (175, 0, 45), (0, 180, 0), (20, 0, 0), (30, -40, 100)]:
            turn = Rotation.from_euler("xyz", angles, degrees=True)
            desk.world.vehicle_states["believed_angles"][0] = turn.as_euler("xyz")
            tilt = math.acos(np.clip(turn.as_matrix()[2, 2], -1, 1))
            until(lambda tilt=tilt: abs(links.readings()[0].tilt - tilt) < 0.003, 20)
        assert links.readings()[0][1:4] == pytest.approx((4.15, False, 1), abs=0.003)
        newest = {sample.topic: sample.values for sample in links.samples()}
        assert links.reports()[0].logs_absent == ["no.such"]
    assert newest["firmware/imu"] == {"gyro.x": pytest.approx(math.degrees(0.5))}
    assert list(newest["attitude"].values()) == pytest.approx(np.radians([30, -40, 100]), abs=0.002)


def test_with_a_twin_the_delay_and_the_motion_are_the_twins():
    assert combine_readings(Reading(1, 3.7, True), Reading(2, 4.0, False, 0.5, 3)) == Reading(1, 3.7, True, 0.5, 3)
    report = combine_reports(LinkReport(True, protocol=9, delay=0.1), LinkReport(True, delay=0.2))
    assert (report.protocol, report.delay) == (9, 0.2)


def test_a_motor_driver_may_tell_its_lift_and_tilt():
    links = WrenchLinks(SimpleNamespace(vehicles=[SimpleNamespace(name=name) for name in "ab"]), Clock(), None)
    links.on_telemetry(Telemetry("a", 4.0, lift=0.9, tilt=0.1))
    links.on_telemetry(Telemetry("b", 4.0))
    np.testing.assert_equal([reading[3:] for reading in links.readings()], [(0.9, 0.1), (math.nan, math.nan)])
