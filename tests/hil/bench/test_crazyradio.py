"""The virtual dongle does what its firmware does, including the awkward parts."""

import pytest

from hil.bench.crazyradio import CRAZYRADIO_2, CRAZYRADIO_PA, UsbStall, VirtualCrazyradio

PIPE = bytes.fromhex("E7E7E7E701")


def dongle(version=CRAZYRADIO_2, ack=b"\xf3"):
    frames = []
    return VirtualCrazyradio(version, None, lambda frame, now: frames.append(frame) or ack), frames


def inline(rate=2, channel=80):
    return bytes([9, rate | 0x10, channel]) + PIPE + b"\xff"


def test_inline_mode_carries_a_thousand_a_second_and_any_other_setting_ends_it():
    radio, frames = dongle()
    start = radio.control(0x23, 1, b"", 0.0)
    done = [radio.write(inline(), start) for _ in range(1000)]
    assert done[-1] == (pytest.approx(start + 1.0), b"\x03\x01\xf3") and frames[0] == (80, 2, PIPE, b"\xff")
    radio.control(0x01, 60, b"", 2.0)
    assert radio.write(inline(), 2.0)[1] == b"\x01\xf3" and frames[-1].payload == inline()


@pytest.mark.parametrize(("version", "answer"), [(0x0501, b"\0"), (CRAZYRADIO_2, b"\x02\x04")])
def test_a_second_generation_dongle_sends_nothing_above_channel_100_and_misreads_the_inline_rate(version, answer):
    radio, frames = dongle(version)
    radio.control(0x23, 1, b"", 0.0)
    assert [radio.write(packet, 0.0)[1] for packet in (inline(channel=101), inline(rate=0))] == [answer] * 2
    for rate in (2, 1, 2):
        radio.write(inline(rate), 0.0)
    assert [frame.rate for frame in frames] == [1, 2, 2]


def test_a_pa_has_no_inline_mode_pays_for_each_address_and_says_nothing_of_a_broadcast():
    radio, frames = dongle(CRAZYRADIO_PA)
    with pytest.raises(UsbStall):
        radio.control(0x23, 1, b"", 0.0)
    for _ in range(300):
        radio.control(0x02, 0, PIPE, 0.0)
        done = radio.write(b"\xff", 0.0)[0]
    assert done == pytest.approx(1.0, abs=0.001)
    radio.control(0x10, 0, b"", 2.0)
    assert radio.write(b"a" * 20 + b"b" * 20, 2.0)[1] is None
    assert [frame.payload for frame in frames[-2:]] == [b"a" * 20, b"b" * 20]


def test_a_silent_vehicle_costs_four_tries_unless_told_otherwise():
    radio, frames = dongle(ack=None)
    assert (radio.write(b"\xff", 0.0), len(frames)) == ((pytest.approx(0.0031), b"\0"), 4)
