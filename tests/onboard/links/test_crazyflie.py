"""A Crazyflie's link from connecting to closing, through cflib and a virtual Crazyradio or UDP."""

import pytest

from hil.bench.crazyradio import CRAZYRADIO_2, CRAZYRADIO_PA
from hil.world.vehicle_state import Packet, State
from onboard.links import transport
from onboard.records import Drive
from tests.onboard.links.helpers import HALF_THRUST, IDLE, command
from tests.onboard.links.virtual_lab import RADIO, VirtualLab

pytestmark = pytest.mark.slow

LEVEL = command(Drive.LEVEL, thrust=0.24, angles=(0.1, -0.2))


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
    lab = VirtualLab([uri], version=version, protocol=protocol)
    with lab.connected() as links:
        assert [radio.inline for radio in links.radios()] == inline and links.reports()[0].protocol == protocol
        lab.arrival_of(IDLE)
        rates = Packet.RATE, pytest.approx((32767, 0.1, 0.2, 0.3, protocol < 10))
        lab.until(lambda: lab.arrival_of(HALF_THRUST) == rates)
        angles = Packet.ANGLE, pytest.approx((32767, 0.1, -0.2, 0, protocol < 10), rel=1e-4)
        lab.until(lambda: lab.arrival_of(LEVEL) == angles)
        links.stop()
        lab.until(lambda: lab.receivers_of(Packet.EMERGENCY))


def test_a_lost_reply_ends_in_a_report_and_not_in_a_hang():
    lab = VirtualLab(["udp"])
    lab.drops_datagram = lambda datagram: datagram[0] >> 4 == 2
    with lab.connected() as links:
        assert links.reports()[0].error.startswith(f"no answer from {lab.uris[0]} while reading its tables")


@pytest.mark.parametrize(("uri", "reset"), [(RADIO, False), (RADIO, True), ("udp", True)])
def test_a_locked_vehicle_stays_locked_until_it_is_reset_on_purpose(uri, reset):
    lab = VirtualLab([uri])
    lab.world.vehicle_states["state"][0] = State.LOCKED
    with lab.connected(reset) as links:
        assert (links.reports()[0].connected, links.reports()[0].locked) == (True, not reset)
    assert lab.firmwares[0].power_cycles == reset


def test_reset_over_usb_says_what_to_do_instead(monkeypatch):
    lab = VirtualLab(["udp"])

    class UsbOverUdp(transport.UdpDriver):
        def connect(self, uri, *callbacks):
            super().connect(lab.uris[0], *callbacks)

    monkeypatch.setattr(transport, "UsbDriver", UsbOverUdp)
    lab.world.vehicle_states["state"][0] = State.LOCKED
    with lab.connected(reset=True, uri="usb://0") as links:
        assert links.reports()[0].error.endswith("over usb://0. Switch it off and on by hand")


@pytest.mark.parametrize(("state", "reset"), [("booting", False), ("off", False), ("off", True)])
def test_a_radio_chip_that_answers_is_not_taken_for_a_vehicle(state, reset):
    lab = VirtualLab()
    lab.firmwares[0].switch(False, 0.0)
    if state == "booting":
        lab.firmwares[0].switch(True, 0.5)
    with lab.connected(reset) as links:
        (report,) = links.reports()
    assert report.connected == (state == "booting" or reset)
    assert report.connected or ("only the radio chip" in report.error and "--reset" in report.error)


def restart(lab):
    for on in (False, True):
        lab.radios.vehicles[0].queues.switch(on, lab.world.now)


@pytest.mark.parametrize("when", ["before the first flight", "between flights", "in the last flight"])
def test_a_vehicle_that_restarted_after_it_was_set_up_is_reported_and_not_armed(when):
    lab = VirtualLab(physics=True)
    with lab.connected() as links:
        lab.command = IDLE
        if when != "before the first flight":
            links.arm()
            lab.until(lambda: links.armed)
        if when == "between flights":
            links.end_flight()
        restart(lab)
        if when == "in the last flight":  # Its telemetry is started again, which must not hide the restart.
            restarted = lab.clock.time
            lab.until(lambda: links.readings()[0].stamp > restarted + 1)
            links.end_flight()
        assert "or restarted" in lab.until(lambda: links.reports()[0].error) and not links.reports()[0].connected
        lab.decoded.clear()
        links.arm()
        lab.wait(1)
        assert not links.armed and not lab.receivers_of(Packet.ARM)


def test_each_flight_has_its_own_figures_and_gets_rates_although_the_last_ended_with_angles():
    lab = VirtualLab(protocol=9, physics=True)
    with lab.connected() as links:
        lab.arrival_of(IDLE)
        links.arm()
        lab.until(lambda: links.armed)
        lab.until(lambda: lab.arrival_of(LEVEL)[0] == Packet.ANGLE)
        lab.command = None
        lab.wait(0.1)
        for age in (1.0, 0.08):  # The first command is too old to be sent.
            links.send(IDLE.reshape(1), lab.clock.time - age, 0.0)
        lab.wait(0.02)
        lab.command = IDLE
        links.end_flight()
        assert links.reports()[0].setpoint_age >= 0.079 and links.reports()[0].setpoints_dropped >= 1
        links.arm()
        assert (links.reports()[0].setpoint_age, links.reports()[0].setpoints_dropped) == (0, 0)
        lab.until(lambda: links.armed)
        assert lab.arrival_of(HALF_THRUST)[0] == Packet.RATE


def test_a_stop_is_confirmed_only_by_newer_telemetry_that_shows_the_vehicle_locked():
    lab = VirtualLab(count=3)
    lab.world.vehicle_states["state"][:3] = State.READY, State.CRASHED, State.LOCKED
    with lab.connected() as links:
        lab.wait(0.1)
        assert links.confirmed_stops() == [False] * 3
        links.stop()
        lab.wait(0.3)
        assert links.confirmed_stops() == [False, False, True]
        lab.world.vehicle_states["state"][0] = State.LOCKED
        lab.until(lambda: links.confirmed_stops()[0])
        assert links.confirmed_stops() == [True, False, True]


@pytest.mark.parametrize("step", [None, "reading its tables", "writing parameters", "measuring its link"])
def test_a_stop_while_connecting_locks_every_vehicle_and_is_not_undone_by_reset(step):
    lab = VirtualLab(count=2, loss=0.1, physics=True)
    with lab.connecting(lab.setup(reset=True)) as links:
        lab.until(lambda: step is None or links.measured or step in [report.step for report in links.reports()])
        links.stop()
        lab.until(lambda: all(links.confirmed_stops()))
    assert lab.world.vehicle_states["state"][:2].tolist() == [State.LOCKED] * 2
    assert [firmware.power_cycles for firmware in lab.firmwares] == [0, 0]


def test_a_stop_in_the_middle_of_a_reset_reaches_the_restarted_firmware():
    lab = VirtualLab(physics=True)
    lab.world.vehicle_states["state"][0] = State.LOCKED
    with lab.connecting(lab.setup(reset=True)) as links:
        lab.until(lambda: not lab.firmwares[0].is_awake(lab.world.now))
        links.stop()
        lab.until(lambda: all(links.confirmed_stops()))
    assert (lab.firmwares[0].power_cycles, lab.world.vehicle_states["state"][0]) == (1, State.LOCKED)


def test_a_stop_goes_out_even_if_the_links_are_closed_before_they_have_opened():
    lab = VirtualLab(count=2)
    with lab.connecting() as links:
        links.stop()
    lab.until(lambda: lab.receivers_of(Packet.EMERGENCY) == {0, 1}, 5)


def test_a_stop_is_repeated_without_a_time_limit_even_to_a_vehicle_that_never_connected():
    lab = VirtualLab()
    lab.firmwares[0].switch(False, 0.0)
    with lab.connecting() as links:
        links.stop()
        lab.until(lambda: links.reports()[0].error)
        assert lab.clock.time > 8 and not lab.decoded
        lab.firmwares[0].switch(True, lab.world.now)
        lab.until(lambda: lab.receivers_of(Packet.EMERGENCY), 4)
