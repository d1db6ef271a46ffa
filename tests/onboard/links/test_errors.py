"""A bug in any thread of the links is reported with its traceback, and a failure of the hardware is not."""

import errno

import pytest

from hil.bench.usb import usb_error
from onboard.links import LinkFailure, group, parameters, telemetry, toc_cache
from onboard.links.cflib_driver import QueueDriver
from onboard.links.crazyflie import CrazyflieLink
from onboard.links.errors import MAX_TRACEBACKS, ErrorCollector
from tests.onboard.links.virtual_lab import RADIO, VirtualLab


def bug(*_, **__):
    raise KeyError("planted")


@pytest.mark.parametrize("error", [LinkFailure("no answer\nmore"), Exception("no answer"), usb_error(errno.EIO)])
def test_a_failure_of_the_hardware_is_explained_in_one_line_and_has_no_traceback(error):
    errors = ErrorCollector()
    assert errors.explain(error) in ("no answer", "[Errno 5] EIO") and errors.take() == []


def test_a_bug_that_repeats_is_reported_once_for_each_call_and_the_list_is_bounded():
    errors = ErrorCollector()
    for _ in range(2):
        assert [errors.guard(bug)() for _ in range(100)] == [None] * 100
        (text,) = errors.take()
        assert "Traceback" in text and "in bug" in text and "KeyError: 'planted'" in text
    for number in range(100):
        errors.add(type(f"Bug{number}", (Exception,), {})())
    assert len(errors.take()) == MAX_TRACEBACKS and errors.take() == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "uri", "thread"),
    [
        (group, "measure_capacity", RADIO, "link-group"),
        (parameters.FirmwareParameters, "configure", RADIO, "link-cf1"),
        (parameters.FirmwareParameters, "restore", RADIO, "link-cf1"),
        (parameters.FirmwareParameters, "_on_update", RADIO, "IncomingPacketHandlerThread"),
        (telemetry.TelemetryReader, "_on_own_block", RADIO, "IncomingPacketHandlerThread"),
        (toc_cache.TocCache, "get", RADIO, "IncomingPacketHandlerThread"),
        (CrazyflieLink, "_on_packet", RADIO, "IncomingPacketHandlerThread"),
        (QueueDriver, "_on_packet", RADIO, "radio"),
        (QueueDriver, "_on_packet", "udp", "direct-link"),
    ],
)
def test_a_bug_in_any_thread_or_callback_is_reported_with_its_traceback(monkeypatch, owner, name, uri, thread):
    monkeypatch.setattr(owner, name, bug)
    lab = VirtualLab([uri])
    with lab.connecting() as links:
        if name == "restore":
            lab.until(lambda: links.measured)
            links.close()
        text = lab.until(links.take_errors)[0]
        links.close()
        lab.until(lambda: links.closed)
        links.take_errors()
    assert text.startswith(f"In thread {thread}:\nTraceback") and "KeyError: 'planted'" in text
    if thread.startswith("link"):
        assert "internal error (KeyError)" in links.reports()[0].error + links.reports()[0].left_changed
