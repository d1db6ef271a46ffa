"""The link to one Crazyflie: connect to it, configure it, and afterwards leave it as it was found.

Each link has a thread that drives cflib through these steps, since cflib's requests take time. cflib's packets share
the radio with the commands through the vehicle's queue. Commands and stops never pass through this thread or cflib.
"""

import contextlib
import logging
import math
import threading
import time
from typing import Any

from cflib.crazyflie import Crazyflie
from msgspec.structs import replace

from onboard.links import STEPS, TELEMETRY_TIMEOUT, LinkFailure, packets, parameters, telemetry
from onboard.links.arming import ArmingSequence, ArmingState
from onboard.links.cflib_driver import QueueDriver
from onboard.links.radio_thread import RadioThread
from onboard.links.toc_cache import FilteredTocCache, TocCache
from swarmbus.messages import ControlSettings, LinkReport, VehicleSetup

SILENCE_TIMEOUT = 3.0  # s without any packet from a vehicle that we wait for. A reply normally takes milliseconds.
REPLY_TIMEOUT = 12.0  # s for one reply while other packets do arrive, which allows for a busy dongle
CONNECT_TIME = 120.0  # s for any one step of connecting. A first connection reads a thousand table entries.
BOOT_TIMEOUT = 8.0  # s for which a vehicle may still be starting if its radio chip answers. The bench's takes 3 s.
PING_PERIOD = 0.4  # s between tries at the first request. It is long enough for the answer to come back.
RECENT_ACK_AGE = 1.0  # s within which the radio chip counts as answering. It is polled at least ten times in that time.
POWER_OFF_TIME = 1.0  # s for which a power cycle leaves the main processor off, so that it really resets
POWER_DATAGRAMS = 3  # copies of a power command over UDP, where nothing acknowledges it
CONNECTING_TELEMETRY_PERIOD = 0.25  # s. Slow telemetry leaves the dongle to the vehicles that are still connecting.
ESTIMATOR_TIMEOUT = 6.0  # s for the firmware's Kalman filter to agree with the mocap, including the wait for poses
ESTIMATOR_SETTLING_TIME = 1.0  # s after its reset in which the filter's agreement could still be the old estimate's
ESTIMATOR_TOLERANCE = 0.03  # m. It is far above the mocap's noise, and well below the usual δ of 0.1 m.
CHECK_PERIOD = 0.1  # s between checks of a condition that no event announces. It only adds to the time to connect.
FLUSH_CHECK_PERIOD = 0.01  # s between checks that the queue is empty, which takes only a few packets
CFLIB_JOIN_TIME = 1.0  # wall seconds for cflib's receiving thread to end. It wakes at least that often.

_CONNECTING, _READING_TABLES, _WRITING_PARAMETERS, _MEASURING, _STARTING_UP, _FINISHED = STEPS

logging.getLogger("cflib").setLevel(logging.CRITICAL)


class CrazyflieLink:
    """Sets `configured` when the link may be measured. After `begin`, it goes on until it is `settled`."""

    def __init__(
        self,
        uri: str,
        setup: VehicleSetup,
        control: ControlSettings,
        radio: RadioThread,
        index: int,
        toc_cache: TocCache,
        reset: bool,
    ) -> None:
        """`index` is the vehicle's among those of `radio`. With `reset`, a locked vehicle is power-cycled."""
        self.uri, self._setup, self._control = uri, setup, control
        self._radio, self._index = radio, index
        self._clock, self._errors = radio.clock, radio.errors
        self._toc_cache, self._reset = toc_cache, reset
        self.queue = radio.scheduler.queues[index]
        self.telemetry = telemetry.TelemetryReader(setup.index, self._clock.now, self._errors, self._on_telemetry)
        self._arming = ArmingSequence(self.queue)
        self._report = LinkReport(step=_CONNECTING)
        self._cf: Any = None
        self._parameters: parameters.FirmwareParameters | None = None
        self._last_packet_time = 0.0  # on the local clock
        self._was_power_cycled = False
        self._lost_telemetry = False  # It was silent for so long that it may have restarted and lost its parameters.
        self._cleaning_up = False
        self.usable = False  # It is connected, and its parameters have been written.
        self.settled = False
        self.delay = math.nan  # s, as `measurement.measure_delay` found it
        self.configured = threading.Event()
        self._begun, self._closing = threading.Event(), threading.Event()
        self.thread = threading.Thread(target=self._errors.guard(self._run), name=f"link-{setup.name}", daemon=True)

    # The control loop calls the methods from here to `close`.

    def report(self) -> LinkReport:
        """Return the state of the link, as preflight and the flight's result show it."""
        reading, report, queue = self.telemetry.reading, self._report, self.queue
        connected, error = report.connected, report.error or self._radio.problem
        state = self._arming.state
        if state is ArmingState.IDLE and self.settled and self.usable and not self._cleaning_up and self._is_suspect:
            connected = False
            error = f"{self.uri} fell silent after it was set up, or restarted. Check its battery, and run this again"
        return replace(
            report,
            connected=connected,
            error=error,
            battery=reading.battery,
            locked=reading.locked,
            can_fly=self.telemetry.can_fly if state is ArmingState.IDLE else self.armed,
            tilt=0.0 if math.isnan(reading.tilt) else reading.tilt,
            setpoint_age=queue.oldest_setpoint_age,
            setpoints_dropped=queue.setpoints_dropped,
            delay=self.delay,
            loss=queue.loss if self._radio.over_radio else math.nan,
        )

    @property
    def _is_silent(self) -> bool:
        return self._clock.now() - self.telemetry.reading.stamp > TELEMETRY_TIMEOUT

    @property
    def _is_suspect(self) -> bool:
        """Whether the vehicle may have restarted, which undoes the parameters that a flight needs."""
        return self._lost_telemetry or self._is_silent

    def begin(self, setup: VehicleSetup) -> None:
        """Finish connecting. The new setup has the periods of logging that the measured radios allow."""
        self._setup = setup
        self._begun.set()

    def arm(self) -> None:
        """Begin a flight, unless one has begun. A vehicle that is not fit to fly is left unarmed."""
        if self._arming.state is not ArmingState.IDLE or not self.usable or self._closing.is_set() or self._is_suspect:
            return
        # A vehicle whose stop watchdog was started must be power-cycled afterwards, and only a radio can do that.
        self.queue.keeping_alive = self._control.stop_watchdog and not self.uri.startswith("usb")
        self.queue.restart_flight_figures()
        self._arming.start()

    @property
    def armed(self) -> bool:
        """Whether the vehicle has been armed for this flight, and will read the setpoints as they are meant."""
        in_right_mode = (written := self._parameters) is not None and not written.is_leaving_angle_mode
        return self._arming.state is ArmingState.ARMED and self.telemetry.can_fly and in_right_mode

    def end_flight(self) -> None:
        """Get ready for another flight. The stop watchdog cannot be switched off, so it is still fed."""
        self._arming.end_flight()
        if written := self._parameters:
            written.leave_angle_mode()

    def close(self) -> None:
        """Ask the link's thread to clean up and end."""
        self._closing.set()
        self._begun.set()

    # cflib's thread calls these two.

    def _on_packet(self, packet: Any) -> None:
        self._last_packet_time = self._clock.local()
        if self.queue.wants_disarming and packets.confirms_disarming(bytes([packet.header, *packet.data])):
            self._arming.on_disarmed(self._clock.now())

    def _on_telemetry(self) -> None:
        newest = self.telemetry
        if self.queue.stopped and newest.is_stopped:
            self.queue.stop_confirmed = True
        self._arming.on_telemetry(newest.reading.stamp, is_armed=newest.is_armed, can_fly=newest.can_fly)

    # The rest runs on the link's own thread.

    def _run(self) -> None:
        try:
            self._set_up()
        except Exception as error:
            self.usable = False
            self._report = replace(self._report, connected=False, error=self._errors.explain(error))
        self._report, self.settled = replace(self._report, step=_FINISHED), True
        self.configured.set()
        self._watch_telemetry(self._closing, math.inf)
        self._clean_up()

    def _watch_telemetry(self, until: threading.Event, deadline: float) -> None:
        """Wait for an event. Meanwhile restart telemetry that has ended, if a flight or a stop needs it."""
        while not until.wait(TELEMETRY_TIMEOUT / 2 / self._clock.scale) and self._clock.local() < deadline:
            needed = self._arming.state is not ArmingState.IDLE or self.queue.stopped
            if needed and self._parameters and self._is_silent and not self.queue.misses:
                self._lost_telemetry = True
                try:
                    self.telemetry.start(self._cf, self._setup.telemetry_period, self._setup.logging)
                except Exception as error:
                    self._report = replace(self._report, error=self._errors.explain(error))
                self._pause(TELEMETRY_TIMEOUT / 2)

    def _show_step(self, step: str) -> None:
        self._report = replace(self._report, step=step)

    @property
    def _may_reset(self) -> bool:
        """A power cycle would undo a stop, so a stop cancels --reset."""
        return self._reset and not self.queue.stopped

    def _set_up(self) -> None:
        self._connect(may_switch_on=True)
        if self._may_reset and self.telemetry.reading.locked:
            if self.uri.startswith("usb"):
                raise LinkFailure(f"--reset cannot restart a vehicle over {self.uri}. Switch it off and on by hand")
            self._power_cycle()
            self._connect(may_switch_on=False)
        if self._parameters is None:  # Its firmware is too old, which preflight will say.
            return
        self._show_step(_WRITING_PARAMETERS)
        errors, absent = self._parameters.configure(self._setup)
        self._show_step(_MEASURING)
        self.usable = True
        self.configured.set()
        self._watch_telemetry(self._begun, self._clock.local() + 2 * CONNECT_TIME)  # Others may be reading two tables.
        if not self._begun.is_set() or self._closing.is_set():
            raise LinkFailure("it was still connecting when the flight was given up")
        self._show_step(_STARTING_UP)
        logs_absent = self.telemetry.start(self._cf, self._setup.telemetry_period, self._setup.logging)
        self._wait(self.telemetry.arrived, "starting its telemetry")
        self.queue.wants_safelink, self.queue.streaming = False, True
        if self._control.output == "full_state" and not errors:
            errors = self._reset_estimator(self._parameters)
        self._report = replace(self._report, parameter_errors=errors, parameters_absent=absent, logs_absent=logs_absent)

    def _pause(self, seconds: float) -> None:
        """Sleep, but no longer than until the link is closed."""
        self._closing.wait(seconds / self._clock.scale)

    def _wait(self, done: threading.Event, activity: str, timeout: float = REPLY_TIMEOUT) -> None:
        """Wait for cflib to set `done`. Raises LinkFailure, which names the activity."""
        started = self._clock.local()
        while not done.wait(CHECK_PERIOD / self._clock.scale):
            now = self._clock.local()
            silent = now - max(self._last_packet_time, started) > SILENCE_TIMEOUT
            if silent or now - started > timeout or (self._closing.is_set() and not self._cleaning_up):
                raise LinkFailure(f"no answer from {self.uri} while {activity}. {self._remedy}")

    @property
    def _remedy(self) -> str:
        return f"Switch it on and check its uri, or fly --without {self._setup.name}"

    def _connect(self, may_switch_on: bool) -> None:
        """Take cflib's own steps, but leave out the memories and the table entries that a flight does not need."""
        self._show_step(_CONNECTING)
        answered = self._ping()
        if not answered and may_switch_on and self._may_reset and self._radio_chip_answers:
            self._power_cycle()
            answered = self._ping()
        if not answered:
            if self._radio_chip_answers:
                raise LinkFailure(f"only the radio chip of {self.uri} answers. Add --reset, or switch it off and on")
            raise LinkFailure(f"no answer from {self.uri} while connecting. {self._remedy}")
        cf, encoder = self._cf, self._radio.encoders[self._index]
        self.queue.forget_losses()
        encoder.protocol = cf.platform.get_protocol_version()
        self._report = LinkReport(connected=True, protocol=encoder.protocol, step=_READING_TABLES)
        if encoder.protocol < packets.OLDEST_PROTOCOL:
            return
        self._read_tables()
        self._parameters = parameters.FirmwareParameters(cf, self._wait, self._errors)
        encoder.enter_angle_mode = self._parameters.enter_angle_mode
        self._report = replace(self._report, self_test_failed=not self._parameters.passed_self_test)
        self.telemetry.start(cf, CONNECTING_TELEMETRY_PERIOD, [])
        self._wait(self.telemetry.arrived, "starting its telemetry")

    @property
    def _radio_chip_answers(self) -> bool:
        return self._radio.over_radio and self._clock.now() - self.queue.ack_times[-1] < RECENT_ACK_AGE

    def _ping(self) -> bool:
        """Start cflib afresh, and return whether the firmware tells its protocol version.

        The request is repeated, because a vehicle that is still starting drops it.
        """
        self._disconnect()
        self.queue.wants_safelink = self._radio.over_radio
        cf = self._cf = Crazyflie(link=QueueDriver(self._radio, self._index))
        cf.packet_received.add_callback(self._errors.guard(self._on_packet))
        cf.connection_requested.call(self.uri)
        answered, started = threading.Event(), self._clock.local()
        while not self._closing.is_set():
            answered.clear()
            cf.platform.fetch_platform_informations(answered.set)
            if answered.wait(PING_PERIOD / self._clock.scale):
                if cf.platform.get_protocol_version() >= 0:
                    return True
                self._pause(PING_PERIOD)  # That was the answer to an earlier try, or the device is no Crazyflie.
            may_be_starting = self._radio_chip_answers or self._was_power_cycled
            if self._clock.local() - started > (BOOT_TIMEOUT if may_be_starting else SILENCE_TIMEOUT):
                break
        return False

    def _read_tables(self) -> None:
        wanted = (
            (self._cf.log, telemetry.needed_variables(self._setup)),
            (self._cf.param, parameters.needed_parameters(self._setup, self._control.output == "full_state")),
        )
        if not self._toc_cache.lock.acquire(timeout=CONNECT_TIME / self._clock.scale):
            raise LinkFailure(f"reading other vehicles' tables took over {CONNECT_TIME:g} s. Move the dongle closer")
        try:
            for service, names in wanted:
                done = threading.Event()
                service.refresh_toc(done.set, FilteredTocCache(self._toc_cache, names, self._errors))
                self._wait(done, _READING_TABLES, CONNECT_TIME)
        finally:
            self._toc_cache.lock.release()

    def _reset_estimator(self, written: parameters.FirmwareParameters) -> list[str]:
        """Reset the Kalman filter once poses reach it, and wait until it agrees with them. Returns what went wrong."""
        deadline, reset_at, distance = self._clock.local() + ESTIMATOR_TIMEOUT, math.inf, math.inf
        while self._clock.local() < deadline and not self._closing.is_set():
            self._pause(CHECK_PERIOD)
            command = self._radio.scheduler.commands[self._index]
            if not command["tracked"] or not self.queue.last_tick:
                continue
            if math.isinf(reset_at):
                written.write(parameters.INITIAL_YAW, self._setup.heading)
                written.write(parameters.RESET_ESTIMATOR, 1)
                reset_at = self._clock.now()
            distance = math.dist(command["external_position"].tolist(), self.telemetry.position)
            if self.telemetry.reading.stamp > reset_at + ESTIMATOR_SETTLING_TIME and distance < ESTIMATOR_TOLERANCE:
                return []
        if math.isinf(reset_at):
            return ["its estimator has had no pose"]
        return [f"its estimator is {distance:.3f} m from the mocap, past the limit of {ESTIMATOR_TOLERANCE} m"]

    def _clean_up(self) -> None:
        """Leave the vehicle as it was found, except that a stopped one stays locked until it is reset on purpose."""
        self._cleaning_up, self.queue.streaming = True, False
        self._arming.end_flight()
        try:
            if self.queue.keeping_alive and not self.queue.stopped and not self.telemetry.reading.locked:
                self._power_cycle()  # Nothing else ends the stop watchdog. It restores the parameters too.
            elif self._parameters:
                if problems := self._parameters.restore():
                    raise LinkFailure("; ".join(problems))
                self._cf.log.reset()
                self._flush()
        except Exception as error:
            self._report = replace(self._report, left_changed=self._errors.explain(error).split(". ")[0])
        self._disconnect()
        self.queue.open = False

    def _flush(self) -> None:
        """Wait until every request in the queue has been sent. Raises LinkFailure."""
        self._radio.wake()
        deadline = self._clock.local() + SILENCE_TIMEOUT
        while self.queue.requests:
            if self._clock.local() > deadline:
                raise LinkFailure(f"no answer from {self.uri}. {self._remedy}")
            time.sleep(FLUSH_CHECK_PERIOD / self._clock.scale)

    def _disconnect(self) -> None:
        if cf := self._cf:
            self._cf = self._parameters = None
            with contextlib.suppress(Exception):  # Whatever cflib raises here, this connection is being thrown away.
                cf.incoming.stop()
                cf.link.close()  # This comes before `close_link`, so that cflib's last setpoint goes nowhere.
                cf.incoming.join(CFLIB_JOIN_TIME)
                cf.close_link()

    def _power_cycle(self) -> None:
        """Switch the main processor off and on. Closing the link does not interrupt this, or it would stay off."""
        self._disconnect()
        self.queue.wants_safelink = self.queue.keeping_alive = False
        self._send_power_command(packets.POWER_OFF)
        self.queue.stop_confirmed = False  # If a stop came just now, the restarted firmware must get it again.
        time.sleep(POWER_OFF_TIME / self._clock.scale)
        self._send_power_command(packets.POWER_ON)
        self._was_power_cycled = True

    def _send_power_command(self, packet: bytes) -> None:
        for _ in range(1 if self._radio.over_radio else POWER_DATAGRAMS):
            self.queue.add_request(packet)
            self._flush()
