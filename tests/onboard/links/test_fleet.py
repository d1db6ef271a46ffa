"""A real vehicle that has a virtual one to fly in its place."""

from hil.world.vehicle_state import Packet, State
from onboard.links import Reading
from onboard.links.fleet import combine_readings, combine_reports
from swarmbus.messages import LinkReport
from tests.onboard.links.helpers import HALF_THRUST
from tests.onboard.links.virtual_lab import VirtualLab


def test_the_delay_and_the_motion_are_the_virtual_vehicles():
    assert combine_readings(Reading(1, 3.7, True), Reading(2, 4.0, False, 0.5, 3)) == Reading(1, 3.7, True, 0.5, 3)
    report = combine_reports(LinkReport(True, protocol=9, delay=0.1), LinkReport(True, delay=0.2))
    assert (report.protocol, report.delay) == (9, 0.2)


def test_both_vehicles_get_the_commands_and_both_must_confirm_a_stop():
    lab = VirtualLab(count=2)
    virtual_uri = lab.uris.pop()
    with lab.connected(twin_uri=virtual_uri) as links:
        assert lab.arrival_of(HALF_THRUST, 0) == lab.arrival_of(HALF_THRUST, 1)
        links.stop()
        lab.world.vehicle_states["state"][0] = State.LOCKED
        lab.wait(0.3)
        assert lab.receivers_of(Packet.EMERGENCY) == {0, 1} and links.confirmed_stops() == [False]
        lab.world.vehicle_states["state"][1] = State.LOCKED
        lab.until(lambda: links.confirmed_stops() == [True], 1)
