"""Commands and stops get out although the scheduler keeps failing."""

import pytest

from hil.world.vehicle_state import Packet, State
from onboard.links.radio.scheduler import RadioScheduler
from onboard.records import Drive
from tests.onboard.links.helpers import HALF_THRUST, IDLE, command
from tests.onboard.links.virtual_lab import VirtualLab

pytestmark = pytest.mark.slow


def bug(*_, **__):
    raise KeyError("planted")


@pytest.mark.parametrize("broken", [["next_slot"], ["done"], ["offer", "stop_all"], ["next_slot", "offer", "stop_all"]])
def test_commands_keep_alives_telemetry_and_a_stop_go_on(monkeypatch, broken):
    lab = VirtualLab(count=2, physics=True)
    with lab.connected() as links, monkeypatch.context() as patches:
        lab.command = IDLE
        links.arm()
        lab.until(lambda: links.armed)
        for name in broken:
            patches.setattr(RadioScheduler, name, bug)
        assert "KeyError: 'planted'" in lab.until(links.take_errors)[0]
        assert lab.arrival_of(HALF_THRUST, 1) == (Packet.RATE, pytest.approx((32767, 0.1, 0.2, 0.3, False)))
        lab.command = IDLE
        lab.wait(1.3)  # The stop watchdog would have run out by now.
        assert [(report.error, report.locked) for report in links.reports()] == [("", False)] * 2
        assert min(reading.stamp for reading in links.readings()) > lab.clock.time - 0.3
        links.stop()
        lab.until(lambda: all(links.confirmed_stops()), 1)
        patches.undo()
        lab.wait(0.1)
        links.take_errors()


def test_a_cut_is_sent_and_a_hung_control_loop_is_not_kept_alive(monkeypatch):
    lab = VirtualLab(physics=True)
    with lab.connected() as links, monkeypatch.context() as patches:
        lab.command = IDLE
        links.arm()
        lab.until(lambda: links.armed)
        for name in ("next_slot", "offer"):
            patches.setattr(RadioScheduler, name, bug)
        lab.wait(0.2)
        lab.command = None
        lab.until(lambda: lab.world.vehicle_states["state"][0] == State.LOCKED, 1.3)
        assert not lab.receivers_of(Packet.EMERGENCY)
        lab.command = command(Drive.STOP)
        lab.until(lambda: lab.receivers_of(Packet.EMERGENCY), 0.2)
        patches.undo()
        lab.wait(0.1)
        links.take_errors()


def test_a_stop_reaches_vehicles_that_are_still_connecting(monkeypatch):
    lab = VirtualLab(count=2)
    with lab.connecting() as links, monkeypatch.context() as patches:
        lab.until(lambda: all(report.connected for report in links.reports()))  # Safelink is on.
        patches.setattr(RadioScheduler, "next_slot", bug)
        lab.wait(0.1)
        links.stop()
        lab.until(lambda: lab.receivers_of(Packet.EMERGENCY) == {0, 1}, 0.2)
        patches.undo()
        lab.wait(0.1)
        links.take_errors()
