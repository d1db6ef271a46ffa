"""Arming, by itself and against the model of the firmware's supervisor."""

import pytest

from hil.world.vehicle_state import State
from onboard.links.arming import ArmingSequence, ArmingState
from onboard.links.radio.vehicle_queue import VehicleQueue
from onboard.records import Drive
from tests.onboard.links.helpers import IDLE, command
from tests.onboard.links.virtual_lab import TICK, VirtualLab

LOW_THRUST = command(Drive.RATES, thrust=0.15)  # The firmware counts this as flying, but the vehicle stays down.


def first_flight():
    queue = VehicleQueue(over_radio=False)
    arming = ArmingSequence(queue)
    arming.start()
    assert (queue.wants_disarming, queue.wants_arming) == (False, True)
    arming.on_telemetry(0.0, is_armed=True, can_fly=True)
    return arming, queue


def test_a_vehicle_that_disarms_in_flight_is_not_armed_again_and_a_second_start_does_nothing():
    arming, queue = first_flight()
    arming.on_telemetry(1.0, is_armed=False, can_fly=False)
    arming.start()
    assert (arming.state, queue.wants_disarming, queue.wants_arming) == (ArmingState.ARMED, False, False)


def test_a_later_flight_does_not_trust_the_last_flights_arming():
    arming, queue = first_flight()
    arming.end_flight()
    arming.start()
    arming.on_telemetry(10.0, is_armed=True, can_fly=True)
    assert (queue.wants_disarming, queue.wants_arming) == (True, False)
    arming.on_disarmed(10.0)
    arming.on_telemetry(10.03, is_armed=True, can_fly=True)  # The supervisor has not yet taken its next step.
    assert (arming.state, queue.wants_disarming, queue.wants_arming) == (ArmingState.DISARMED, False, False)
    arming.on_telemetry(10.2, is_armed=False, can_fly=True)  # as firmware 2024.10 is until its landing time-out
    assert (arming.state, queue.wants_arming) == (ArmingState.ARMING, True)
    arming.on_telemetry(13.0, is_armed=True, can_fly=True)
    assert (arming.state, queue.wants_arming) == (ArmingState.ARMED, False)


def take_off_and_land(lab):
    """Arm, check that the motors may run from then until the thrust starts, and end the flight."""
    states = lab.world.vehicle_states["state"][: len(lab.uris)]
    lab.links.arm()
    lab.until(lambda: lab.links.armed, 1.5)
    for _ in range(round(1.0 / TICK)):
        lab.wait(TICK)
        assert set(states.tolist()) <= {State.READY, State.FLYING, State.LANDED}
    lab.command = LOW_THRUST
    lab.wait(0.2)
    assert set(states.tolist()) == {State.FLYING}
    lab.command = IDLE
    lab.links.end_flight()
    assert not lab.links.armed


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [9, 12])
def test_a_vehicle_is_armed_when_the_thrust_starts_however_long_ago_it_landed(protocol):
    lab = VirtualLab(count=2, protocol=protocol, physics=True)
    lab.world.vehicle_states["needs_arming"][1] = 1
    with lab.connected() as links:
        lab.command = IDLE
        for pause in (0.0, 0.0, 4.5, 5.5):  # The firmware disarms 5 s after the last thrust.
            lab.wait(pause)
            assert [(report.error, report.locked) for report in links.reports()] == [("", False)] * 2
            take_off_and_land(lab)
    assert [firmware.power_cycles for firmware in lab.firmwares] == [1, 1]  # That ends the stop watchdog.


@pytest.mark.slow
def test_a_stop_between_flights_is_confirmed_and_the_vehicle_is_not_armed_again():
    lab = VirtualLab(physics=True)
    with lab.connected() as links:
        lab.command = IDLE
        take_off_and_land(lab)
        links.stop()
        lab.until(lambda: all(links.confirmed_stops()), 1)
        links.arm()
        lab.wait(1)
        assert not links.armed
    assert (lab.world.vehicle_states["state"][0], lab.firmwares[0].power_cycles) == (State.LOCKED, 0)
