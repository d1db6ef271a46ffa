"""A dongle that fails, is unplugged, or cannot be used."""

import errno

import pytest

from hil.bench.crazyradio import CRAZYRADIO_2, CRAZYRADIO_PA
from hil.bench.usb import usb_error
from hil.world.vehicle_state import Packet, State
from tests.onboard.links.helpers import IDLE
from tests.onboard.links.virtual_lab import RADIO, VirtualLab


def failing(transfer, numbers):
    """Wrap a method of the backend so that it raises these errnos, as long as the list has any."""

    def wrapped(*arguments):
        if numbers:
            raise usb_error(numbers.pop())
        return transfer(*arguments)

    return wrapped


@pytest.mark.parametrize("version", [CRAZYRADIO_2, 0x0501, CRAZYRADIO_PA])
def test_after_usb_errors_and_a_late_reply_each_vehicle_still_has_its_own_telemetry(version):
    lab = VirtualLab(count=3, version=version)
    with lab.connected() as links:
        lab.backend.bulk_read = failing(lab.backend.bulk_read, [errno.ETIMEDOUT])
        lab.until(lambda: links.radios()[0].errors)
        lab.radios.ports[0].failures = 1
        lab.until(lambda: not lab.radios.ports[0].failures)
        lab.world.vehicle_states["volts"][:3] = 3.0, 3.25, 3.5
        lab.until(lambda: [reading.battery for reading in links.readings()] == [3.0, 3.25, 3.5], 5)


def test_a_dongle_that_is_opened_again_after_two_errors_in_a_row_was_not_unplugged():
    lab, failures = VirtualLab(), [errno.EIO] * 2
    with lab.connected() as links:
        lab.backend.bulk_write = failing(lab.backend.bulk_write, failures)
        lab.until(lambda: not failures)
        lab.arrival_of(IDLE)
        assert (links.radios()[0].lost, links.radios()[0].unpluggings) == (False, 0)


def test_a_stop_gets_through_and_is_confirmed_once_a_dongle_is_plugged_in_again():
    lab = VirtualLab([RADIO, "radio://1/90/2M/E7E7E7E702"])
    with lab.connected() as links:
        lab.radios.ports[0].plug(False)  # The other dongle is now the first on USB.
        lab.until(lambda: [radio.lost for radio in links.radios()] == [True, False])
        links.stop()
        lab.wait(1.2)  # By now the firmware has deleted its log blocks.
        assert lab.receivers_of(Packet.EMERGENCY) == {1}
        lab.radios.ports[0].plug(True)
        lab.until(lambda: 0 in lab.receivers_of(Packet.EMERGENCY))
        lab.world.vehicle_states["state"] = State.LOCKED
        lab.until(lambda: all(links.confirmed_stops()), 30)
        assert [(radio.lost, radio.unpluggings) for radio in links.radios()] == [(False, 1), (False, 0)]


def refusing(number):
    def refuse(*_):
        raise usb_error(number)

    return refuse


@pytest.mark.parametrize(
    ("uri", "backend_changes", "words"),
    [
        (RADIO, {"enumerate_devices": list}, "there is no Crazyradio 0: none found on USB. Plug it in"),
        (RADIO, {"open_device": refusing(errno.EACCES)}, "udev rule"),
        (RADIO, {"set_configuration": refusing(errno.EBUSY)}, "another program has it"),
        ("radio://0/110/2M/E7E7E7E701", {}, "cannot use channel 110 (the limit is 100). Change that on the vehicle"),
        ("radio://0/80/250K/E7E7E7E701", {}, "cannot use 250K"),
    ],
)
def test_a_dongle_that_cannot_be_used_gives_the_cause_and_the_remedy(uri, backend_changes, words):
    lab = VirtualLab([uri])
    vars(lab.backend).update(backend_changes)
    with lab.connected() as links:
        assert words in links.reports()[0].error
