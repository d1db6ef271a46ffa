"""The process round a node's core: sockets, the clock and the links."""

import contextlib
import math
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from onboard.core import compile_flight_code
from onboard.host.process import quiet_collector
from onboard.journal import JournalledController
from onboard.links import Links
from onboard.links.link_monitor import LinkMonitor
from onboard.links.wrench import WrenchLinks
from swarmbus.arrays import read_poses, read_reference
from swarmbus.bus import Bus
from swarmbus.clock import Clock, Every, OffsetEstimator, Ticker
from swarmbus.layouts import READING, TRACE
from swarmbus.messages import (
    Body,
    Endpoint,
    Order,
    Ping,
    Pong,
    Poses,
    Reference,
    Samples,
    Setup,
    Stage,
    Status,
    TakeoffPositions,
    Telemetry,
    TickStats,
    Trace,
)

STATUS_PERIOD = 0.05  # s
TRACE_PERIOD = 0.2
REMEMBERED = 600  # entries from before arming that a flight begins with: about 3 s
GROUND_TIMEOUT = 30.0  # s without the ground station, before take-off
AFTER_LANDING = 2.3  # s of zero thrust, after which the firmware no longer thinks it is flying
STOP_PATIENCE = 5.0  # s for which an unconfirmed stop is repeated
CLOSE_TIME = 12.0
SAMPLES = 2000  # in one message
_BIN = 1e-5  # s, of the histogram of tick times


class Node:
    def __init__(self, bus: Bus, setup: Setup, same_host: bool, usb_backend: Any = None) -> None:
        self._bus, self._setup, self._clock = bus, setup, Clock(setup.time_scale)
        compile_flight_code(setup.control, setup.vehicles)
        self._names = [vehicle.name for vehicle in setup.vehicles]
        self._offset = None if same_host else OffsetEstimator()
        self._links = _open_links(setup, self._clock, bus, usb_backend)
        self._link_watch, self._begun = LinkMonitor(), False
        self._take(setup)
        bus.flight = setup.flight
        bus.subscribe(setup.conductor.outbox, (Reference, Pong))
        bus.subscribe(setup.mocap, (Poses,))
        self._status_due, self._ping_due, self._stats_due = Every(STATUS_PERIOD), Every(0.1), Every(1.0)
        self._journal_due, self._journalling = Every(TRACE_PERIOD), False
        self._tick_times, self._longest_tick, self._ticks = np.zeros(10_000, np.int64), 0.0, TickStats()
        self._ground_heard, self._pose_stamp = self._clock.local(), math.nan
        self._down_since, self._closing_since = math.inf, math.inf
        self._status_wanted = self._quit = False

    def _take(self, setup: Setup) -> None:
        """All that follows from the loop's rate, which the radios decide."""
        self._setup = setup
        self._core = JournalledController(setup.node, setup.control, setup.vehicles, REMEMBERED)
        self._ticker = Ticker(setup.control.rate, self._clock.local())
        self._trace_t = np.zeros(math.ceil(TRACE_PERIOD * setup.control.rate))
        self._trace_rows = np.zeros((len(self._trace_t), len(self._names)), TRACE)
        self._traced = 0

    def run(self, give_up: Callable[[], bool]) -> None:
        quiet_collector()
        sys.setswitchinterval(0.0005)  # the links' threads must not keep the interpreter from a tick
        while not self._links.closed and self._clock.local() < self._closing_since + CLOSE_TIME:
            wait = (min(self._ticker.due, self._status_due.next) - self._clock.local()) / self._clock.scale
            for envelope in self._bus.receive(wait):
                try:
                    self._hear(envelope.body)
                except (ValueError, KeyError):
                    self._bus.dropped["malformed"] += 1
            local = self._clock.local()
            if local >= self._ticker.due:
                self._ticker.tick(local)
                if self._in_step:
                    self._tick()
            if self._status_due.due(local) or self._status_wanted:
                self._quit |= give_up()
                self._housekeep(local)
        self._housekeep(self._clock.local())

    @property
    def _in_step(self) -> bool:
        return self._offset is None or self._offset.settled

    @property
    def _is_ready(self) -> bool:
        return self._begun and self._links.settled

    def _hear(self, body: Body) -> None:
        now, core = self._clock.now(), self._core
        if isinstance(body, Poses) and self._in_step:
            if body.stamp > now + 0.1:
                raise ValueError("a pose from the future")
            core.observe(body.stamp, read_poses(body, self._setup.control.fleet_size), body.stamp_uncertainty)
            self._pose_stamp = body.stamp
            self._ticker.input_arrived(self._clock.local())
        elif isinstance(body, Reference) and self._in_step and math.isinf(self._closing_since):
            before = core.held and core.held.message.revision
            if core.held is None:
                self._ticker.missed = 0
            self._status_wanted |= core.accept(read_reference(body), now) and body.revision != before
        elif isinstance(body, Order) and body.order == "stop":
            self._links.stop()
            core.stop(now)
        elif isinstance(body, Order) and body.order == "quit":
            self._quit = True
        elif isinstance(body, Setup) and body.final and not self._setup.final and not core.stopped:
            if [vehicle.name for vehicle in body.vehicles] != self._names:
                raise ValueError("a setup for other vehicles")
            self._take(body)
        elif isinstance(body, TakeoffPositions) and self._is_ready and not core.armed:
            if not self._journalling:
                core = self._core = core.afresh(now)
                self._journalling = True
            core.hear_links(self._links.reports())
            core.arm(body)
            self._links.arm()
        elif isinstance(body, Telemetry) and isinstance(self._links, WrenchLinks):
            self._links.hear(body)
        elif isinstance(body, Pong) and body.to == self._bus.sender:
            self._ground_heard = self._clock.local()
            if self._offset:
                self._offset.add(body.sent, body.stamp, self._ground_heard, in_flight=core.armed)
                self._clock.offset = self._offset.offset

    def _tick(self) -> None:
        now, core = self._clock.now(), self._core
        commands = core.tick(now)
        if math.isinf(self._closing_since):
            self._links.send(commands, now, self._pose_stamp)
        took = (self._clock.now() - now) / self._clock.scale
        os.sched_yield()  # the threads that put the commands on the wire may be waiting for this core
        if (
            core.held is None
            or (t := now - core.held.message.origin) < -core.spool_time
            or now > self._down_since + 0.5
        ):
            return
        self._tick_times[min(int(took / _BIN), len(self._tick_times) - 1)] += 1
        self._longest_tick = max(self._longest_tick, took)
        self._trace_t[self._traced] = t
        core.trace(now, self._trace_rows[self._traced])
        self._traced += 1
        if self._traced == len(self._trace_t):
            indices = [vehicle.index for vehicle in self._setup.vehicles]
            self._bus.publish(Trace(indices, self._trace_t.tobytes(), self._trace_rows.tobytes()))
            self._traced = 0

    def _housekeep(self, local: float) -> None:
        now, core, links = self._clock.now(), self._core, self._links
        if not self._begun and self._setup.final and links.surveyed:
            self._begun = True
            links.begin(self._setup)
        core.hear_telemetry(np.array(links.readings(), READING))
        if self._ping_due.due(local):
            self._bus.send(self._setup.conductor.inbox, Ping(local))
        if self._stats_due.due(local):
            self._ticks = self._tick_stats()
        if core.finished:
            self._down_since = min(self._down_since, now)
        if math.isinf(self._closing_since) and self._should_close(now, local):
            self._closing_since = local
            links.close()
        if self._journalling and (self._journal_due.due(local) or math.isfinite(self._closing_since)):
            for page in core.journal.take_pages():
                self._bus.publish(page.packed())
            self._publish_samples()
        self._bus.publish(self._status(now))
        self._status_wanted = False

    def _publish_samples(self) -> None:
        samples, held = self._links.samples(), self._core.held
        if held:
            first = held.message.origin - self._core.spool_time
            flown = [replace(each, time=each.time - held.message.origin) for each in samples if each.time >= first]
            for start in range(0, len(flown), SAMPLES):
                self._bus.publish(Samples(flown[start : start + SAMPLES]))

    def _status(self, now: float) -> Status:
        core, links = self._core, self._links
        status, radios, quality = core.status(now, self._stage()), links.radios(), links.quality()
        notes = []
        if core.held and math.isinf(self._closing_since):
            notes = self._link_watch.look(now, now - core.held.message.origin, radios, quality)
        return replace(
            status,
            events=status.events + notes,
            links=dict(zip(self._names, links.reports(), strict=True)) if core.held is None or core.finished else {},
            stopped=dict(zip(self._names, links.confirmed_stops(), strict=True)) if core.stopped else {},
            ticks=self._ticks,
            dropped=dict(self._bus.dropped),
            awaits_setup=not self._setup.final and links.surveyed,
            radios=radios,
            quality=quality,
        )

    def _should_close(self, now: float, local: float) -> bool:
        core = self._core
        if core.stopped and not all(self._links.confirmed_stops()):
            return now > self._down_since + STOP_PATIENCE
        if core.held is None and not core.stopped:
            return self._quit or local - self._ground_heard > GROUND_TIMEOUT
        return now > self._down_since + AFTER_LANDING

    def _stage(self) -> Stage:
        if math.isfinite(self._closing_since):
            return "finished"
        if self._core.held or (self._core.armed and self._links.armed):
            return "armed"
        return "ready" if self._is_ready and self._in_step else "connecting"

    def _tick_stats(self) -> TickStats:
        running = np.cumsum(self._tick_times)
        median, p99 = (1e3 * _BIN * (np.searchsorted(running, np.array([0.5, 0.99]) * running[-1]) + 1)).tolist()
        return TickStats(int(running[-1]), self._ticker.missed, median, p99, 1e3 * self._longest_tick)


def _open_links(setup: Setup, clock: Clock, bus: Bus, usb_backend: Any) -> Links:
    if setup.control.output == "wrench":
        return WrenchLinks(setup, clock, bus)
    from onboard.links.fleet import CrazyflieLinks  # a companion computer with its own motor driver never loads cflib

    return CrazyflieLinks(setup, clock, usb_backend)


def serve_one_flight(
    endpoint: Endpoint, keys: str, *, same_host: bool, give_up: Callable[[], bool], usb_backend: Any = None
) -> None:
    """Wait to be told a flight, and fly it. `give_up` ends the wait, and the flight too if it has not begun."""
    with Bus("node", keys=keys) as bus:
        bus.serve(endpoint)
        while not give_up():
            for envelope in bus.receive(0.2):
                if isinstance(envelope.body, Setup):
                    node = None
                    with contextlib.suppress(ValueError):  # a setup at odds with itself is no reason to stop waiting
                        node = Node(bus, envelope.body, same_host, usb_backend)
                    if node:
                        return node.run(give_up)
    return None
