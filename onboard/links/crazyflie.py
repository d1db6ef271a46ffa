"""One Crazyflie over cflib, on a thread of its own: connect, configure, and leave it as it was found."""

import contextlib
import logging
import math
import threading
from typing import Any

from cflib.crazyflie import Crazyflie
from msgspec.structs import replace

from onboard.links import STEPS, LinkFailure, packets, parameters, telemetry
from onboard.links.radio_thread import QueueDriver, RadioThread
from onboard.links.toc_cache import Excerpt, TocCache
from swarmbus.messages import ControlSettings, LinkReport, VehicleSetup

SILENCE = 3.0  # s without any reply
CONNECT_TIME = 120.0  # s for any one step; a first connection reads a thousand table entries
BOOT_TIME = 8.0  # s for which a vehicle whose radio answers may be starting
KNOCK_PERIOD = 0.4  # s between tries at the first request
OFF_TIME = 1.0
IDLE_TELEMETRY = 0.25  # s, while the others connect
STALE = 1.2  # s without telemetry, by when the firmware has deleted its log blocks
ESTIMATOR_TIME = 6.0  # s for the Kalman filter to agree with the mocap
ESTIMATOR_TOLERANCE = 0.03  # m

logging.getLogger("cflib").setLevel(logging.CRITICAL)


class CrazyflieLink:
    """`configured` is set when its link may be measured; `begin` then lets it go on to `settled`."""

    def __init__(
        self,
        uri: str,
        setup: VehicleSetup,
        control: ControlSettings,
        carrier: RadioThread,
        index: int,
        shelf: TocCache,
        reset: bool,
    ) -> None:
        self.uri, self._setup, self._control, self._shelf, self._reset = uri, setup, control, shelf, reset
        self._carrier, self._index, self._clock = carrier, index, carrier.clock
        self.lane, self.telemetry = (
            carrier.scheduler.lanes[index],
            telemetry.TelemetryReader(setup.index, self._clock.now),
        )
        self._report = LinkReport(step=STEPS[0])
        self._heard, self._stop_time = 0.0, math.inf
        self._cf: Any = None
        self._parameters: parameters.Parameters | None = None
        self._armed = self._tidying = self._restarted = self.settled = self.usable = False
        self.delay = math.nan
        self.configured, self._begun, self._leaving = threading.Event(), threading.Event(), threading.Event()
        self.thread = threading.Thread(target=self._run, name=f"link-{setup.name}", daemon=True)

    def report(self) -> LinkReport:
        reading, report = self.telemetry.reading(), self._report
        if self.settled and self.usable and not self._armed and not self._tidying and self._silence > STALE:
            error = f"{self.uri} fell silent after it was set up, or restarted. Check its pack, and run this again"
            report = replace(report, connected=False, error=error)
        return replace(
            report,
            error=report.error or self._carrier.error,
            battery=reading.battery,
            locked=reading.locked,
            can_fly=self.telemetry.can_fly,
            tilt=0.0 if math.isnan(reading.tilt) else reading.tilt,
            setpoint_age=self.lane.oldest_sent,
            setpoints_dropped=self.lane.dropped,
            delay=self.delay,
            loss=self.lane.loss if self._carrier.over_radio else math.nan,
        )

    @property
    def _silence(self) -> float:
        return self._clock.now() - self.telemetry.stamp

    def begin(self, setup: VehicleSetup) -> None:
        """With the periods of logging that the measured radios allow."""
        self._setup = setup
        self._begun.set()

    def arm(self) -> None:
        # Only a radio can power-cycle a vehicle, which every use of the stop watchdog makes necessary.
        self.lane.keeping_alive = self.usable and self._control.stop_watchdog and not self.uri.startswith("usb")
        self._armed, self.lane.wants_arming = True, self.usable

    def follow_up(self) -> bool:
        """End the requests that telemetry shows were heeded. Returns whether a stop has been."""
        if self.telemetry.can_fly:
            self.lane.wants_arming = False
        if self.lane.stopped:
            self._stop_time = min(self._stop_time, self._clock.now())
            self.lane.stop_heeded |= self.telemetry.locked_since(self._stop_time)
        return self.lane.stop_heeded

    def close(self) -> None:
        self._leaving.set()
        self._begun.set()

    def _run(self) -> None:
        try:
            self._set_up()
        except Exception as error:  # cflib raises bare Exceptions, and a dead thread would tell nobody
            self.usable = False
            self._report = replace(self._report, connected=False, error=str(error).split("\n")[0] or repr(error))
        self._report, self.settled = replace(self._report, step=""), True
        self.configured.set()
        while not self._leaving.wait(STALE / 2 / self._clock.scale):
            # Before arming, silence may be a restart that has undone its parameters, and must not be hidden.
            if self.usable and (self._armed or self.lane.stopped) and self._silence > STALE and not self.lane.misses:
                self._start_telemetry(self._setup.telemetry_period, wait=False)
                self._pause(STALE / 2)
        self._tidy_up()

    def _step(self, number: int) -> None:
        self._report = replace(self._report, step=STEPS[number])

    def _set_up(self) -> None:
        self._connect(may_wake=self._reset)
        if self._reset and self.telemetry.reading().locked:
            if self.uri.startswith("usb"):
                raise LinkFailure(f"--reset cannot restart a vehicle over {self.uri}. Switch it off and on by hand")
            self._power_cycle()
            self._connect(may_wake=False)
        if self._parameters is None:  # its firmware is too old, which preflight will say
            return
        self._step(2)
        errors, absent = self._parameters.configure(self._setup)
        self._step(3)
        self.usable = True
        self.configured.set()
        if not self._begun.wait(2 * CONNECT_TIME / self._clock.scale) or self._leaving.is_set():
            raise LinkFailure("it was still connecting when the flight was given up")
        self._step(4)
        unknown = self._start_telemetry(self._setup.telemetry_period, wait=True)
        self.lane.wants_safelink, self.lane.streaming = False, True
        if self._control.output == "full_state" and not errors:
            errors = self._settle_estimator(self._parameters)
        self._report = replace(self._report, parameter_errors=errors, parameters_absent=absent, logs_absent=unknown)

    def _pause(self, seconds: float) -> None:
        (threading.Event() if self._tidying else self._leaving).wait(seconds / self._clock.scale)

    def _wait(self, done: threading.Event, what: str, patience: float = 4 * SILENCE) -> None:
        started = self._clock.local()
        while not done.wait(0.1):
            now, left = self._clock.local(), self._leaving.is_set() and not self._tidying
            if now - max(self._heard, started) > SILENCE or now - started > patience or left:
                raise LinkFailure(f"no answer from {self.uri} while {what}. {self._remedy}")

    @property
    def _remedy(self) -> str:
        return f"Switch it on and check its uri, or fly --without {self._setup.name}"

    def _connect(self, may_wake: bool) -> None:
        """cflib's own steps, less the memories and the entries that a flight does not need."""
        self._step(0)
        if not (answered := self._knock()) and may_wake and self._radio_answers:
            self._power_cycle()
            answered = self._knock()
        if not answered:
            if self._radio_answers:
                raise LinkFailure(f"only the radio chip of {self.uri} answers. Add --reset, or switch it off and on")
            raise LinkFailure(f"no answer from {self.uri} while connecting. {self._remedy}")
        cf, setpoints = self._cf, self._carrier.setpoints[self._index]
        self.lane.forget_losses()
        setpoints.protocol = cf.platform.get_protocol_version()
        self._report = LinkReport(connected=True, protocol=setpoints.protocol, step=STEPS[1])
        if setpoints.protocol < packets.OLDEST_PROTOCOL:
            return
        self._read_tables()
        self._parameters = parameters.Parameters(cf, self._wait)
        setpoints.takes_angles = self._parameters.takes_angles
        self._report = replace(self._report, self_test_failed=not self._parameters.passed_self_test)
        self.telemetry.start(cf, IDLE_TELEMETRY, [])
        self._wait(self.telemetry.arrived, "starting its telemetry")

    @property
    def _radio_answers(self) -> bool:
        return self._carrier.over_radio and self._clock.now() - self.lane.answered[-1] < 1.0

    def _knock(self) -> bool:
        """Again and again, since a vehicle that is still starting drops the request."""
        self._disconnect()
        self.lane.wants_safelink = self._carrier.over_radio
        cf = self._cf = Crazyflie(link=QueueDriver(self._carrier, self._index))
        cf.packet_received.add_callback(lambda _: setattr(self, "_heard", self._clock.local()))
        cf.connection_requested.call(self.uri)
        answered, started = threading.Event(), self._clock.local()
        while not self._leaving.is_set():
            answered.clear()
            cf.platform.fetch_platform_informations(answered.set)
            if answered.wait(KNOCK_PERIOD / self._clock.scale):
                if cf.platform.get_protocol_version() >= 0:
                    return True
                self._pause(KNOCK_PERIOD)  # that was the answer to an earlier try, or it is no Crazyflie
            starting = self._radio_answers or self._restarted
            if self._clock.local() - started > (BOOT_TIME if starting else SILENCE):
                break
        return False

    def _read_tables(self) -> None:
        wanted = (
            (self._cf.log, telemetry.needed(self._setup)),
            (self._cf.param, parameters.needed(self._setup, self._control.output == "full_state")),
        )
        if not self._shelf.lock.acquire(timeout=CONNECT_TIME / self._clock.scale):
            raise LinkFailure("other vehicles' tables took too long to read. Move the dongle closer")
        try:
            for part, names in wanted:
                done = threading.Event()
                part.refresh_toc(done.set, Excerpt(self._shelf, names))
                self._wait(done, STEPS[1], CONNECT_TIME)
        finally:
            self._shelf.lock.release()

    def _start_telemetry(self, period: float, *, wait: bool) -> list[str]:
        absent = self.telemetry.start(self._cf, period, self._setup.logging)
        if wait:
            self._wait(self.telemetry.arrived, "starting its telemetry")
        return absent

    def _settle_estimator(self, written: parameters.Parameters) -> list[str]:
        """Reset the Kalman filter once poses flow to it, and wait until it agrees with them."""
        deadline, reset_at, miss = self._clock.local() + ESTIMATOR_TIME, math.inf, math.inf
        while self._clock.local() < deadline and not self._leaving.is_set():
            self._pause(0.1)
            command = self._carrier.scheduler.commands[self._index]
            if not command["tracked"] or not self.lane.command:
                continue
            if math.isinf(reset_at):
                written.write(parameters.INITIAL_YAW, self._setup.heading)
                written.write(parameters.RESET_ESTIMATOR, 1)
                reset_at = self._clock.now()
            miss = math.dist(command["external_position"].tolist(), self.telemetry.position)
            if self.telemetry.stamp > reset_at + 1.0 and miss < ESTIMATOR_TOLERANCE:
                return []
        if math.isinf(reset_at):
            return ["its estimator has had no pose"]
        return [f"its estimator is {miss:.3f} m from the mocap, past the limit of {ESTIMATOR_TOLERANCE} m"]

    def _tidy_up(self) -> None:
        """A stopped vehicle stays locked until someone resets it on purpose."""
        self._tidying, self.lane.streaming, self.lane.wants_arming = True, False, False
        try:
            if self.lane.keeping_alive and not self.lane.stopped and not self.telemetry.reading().locked:
                self._power_cycle()
            elif self._parameters:
                if problems := self._parameters.restore():
                    raise LinkFailure("; ".join(problems))
                self._cf.log.reset()
                self._flush()
        except Exception as error:
            self._report = replace(self._report, left_changed=str(error).split(". ")[0])
        self._disconnect()
        self.lane.open = False

    def _flush(self) -> None:
        self._carrier.wake.set()
        deadline = self._clock.local() + SILENCE
        while self.lane.requests:
            if self._clock.local() > deadline:
                raise LinkFailure(f"no answer from {self.uri}. {self._remedy}")
            self._pause(0.01)

    def _disconnect(self) -> None:
        if cf := self._cf:
            self._cf = self._parameters = None
            with contextlib.suppress(Exception):
                cf.incoming.stop()
                cf.link.close()  # first, so that cflib's parting setpoint goes nowhere
                cf.incoming.join(1)
                cf.close_link()

    def _power_cycle(self) -> None:
        self._disconnect()
        self.lane.wants_safelink, self.lane.keeping_alive = False, False
        for packet, rest in ((packets.POWER_OFF, OFF_TIME), (packets.POWER_ON, 0.0)):
            for _ in range(1 if self._carrier.over_radio else 3):  # nothing acknowledges a datagram
                self.lane.request(packet)
                self._flush()
            threading.Event().wait(rest / self._clock.scale)  # whoever is leaving, it must be switched on again
        self._restarted = True
