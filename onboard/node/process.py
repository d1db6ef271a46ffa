"""The process round a node's core. It owns the sockets, the clock and the links."""

import os
import sys
from collections.abc import Callable
from typing import Any

from onboard.core import compile_flight_code
from onboard.host.process import quiet_collector
from onboard.links import Links
from onboard.links.wrench import WrenchLinks
from onboard.maths.compiled import skip_type_checks
from onboard.node.core import NodeCore, SetupWaiter
from onboard.sensing import observe_all
from onboard.vehicle import tick_all
from swarmbus.bus import Bus
from swarmbus.clock import Clock
from swarmbus.messages import Setup

# Seconds for which a link's thread may keep the interpreter from a tick. Python's default of 5 ms is half a period.
_THREAD_SWITCH_INTERVAL = 0.0005
_SETUP_POLL_TIME = 0.2  # wall seconds between checks of `give_up` while there is no setup


def serve_connection(bus: Bus, *, same_host: bool, give_up: Callable[[], bool], usb_backend: Any = None) -> None:
    """Wait for a setup on a bus that is already served, and fly the flights of that connection.

    When `give_up` returns True, the node ends as soon as its vehicles are on the floor.
    """
    waiter = SetupWaiter()
    while waiter.setup is None:
        if give_up():
            return
        for envelope in bus.receive(_SETUP_POLL_TIME):
            waiter.receive(envelope.body)
    setup = waiter.setup
    compile_flight_code(setup.control, setup.vehicles)
    for in_every_tick in (observe_all, tick_all):
        skip_type_checks(in_every_tick)
    clock = Clock(setup.time_scale)
    links = _open_links(setup, clock, bus, usb_backend)
    _run(NodeCore(setup, bus, links, clock.local(), same_host=same_host, stopped=waiter.stopped), bus, clock, give_up)


def _open_links(setup: Setup, clock: Clock, bus: Bus, usb_backend: Any) -> Links:
    if setup.control.output == "wrench":
        return WrenchLinks(setup, clock.now, bus.publish, clock.local)
    from onboard.links.fleet import CrazyflieLinks  # a companion computer with its own motor driver never loads cflib

    return CrazyflieLinks(setup, clock, usb_backend)


def _run(core: NodeCore, bus: Bus, clock: Clock, give_up: Callable[[], bool]) -> None:
    quiet_collector()
    sys.setswitchinterval(_THREAD_SWITCH_INTERVAL)
    while True:
        for envelope in bus.receive((min(core.next_tick, core.next_report) - clock.local()) / clock.scale):
            core.receive(envelope.body, clock.local())
        local = clock.local()
        if local >= core.next_tick:
            core.tick(local)
            duration = (clock.local() - local) / clock.scale
            os.sched_yield()  # the threads that put the commands on the wire may be waiting for this processor
            core.record_tick(duration)
        if local >= core.next_report:
            clock.offset = core.clock_offset  # the links stamp their telemetry with this clock
            if give_up():
                core.quit()
            has_ended = core.has_ended(local)
            core.report(clock.local())  # the last report tells what became of the vehicles' parameters
            if has_ended:
                return
