"""One Crazyflie over cflib, on a thread of its own: connect, configure, send, and leave it ready to fly again."""

import contextlib
import functools
import logging
import math
import queue
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cflib.crtp
from cflib.crazyflie import Crazyflie
from cflib.crazyflie.log import LogConfig
from cflib.utils.power_switch import PowerSwitch
from msgspec.structs import replace

from onboard.host.folders import state_folder
from onboard.links import Reading
from onboard.links.delay import link_delay
from onboard.links.echo import round_trips
from onboard.links.packets import OLDEST_PROTOCOL, CflibWire
from onboard.links.sender import Sender
from swarmbus.clock import Clock
from swarmbus.messages import Control, LinkReport, VehicleSetup

SILENCE = 3.0  # s without any reply while connecting
CONNECT_TIME = 120.0  # s in all; a first connection reads over a thousand table entries through a shared radio
BOOT_TIME = 3.0
TELEMETRY_MS = 50
ESTIMATOR_TIME = 6.0  # s for the Kalman filter to agree with the mocap
ESTIMATOR_TOLERANCE = 0.03  # m
_CAN_FLY, _FLYING, _LOCKED, _CRASHED = 1 << 3, 1 << 4, 1 << 6, 1 << 7  # bits of supervisor.info
# A block holds 26 bytes. Half precision is good to 0.13 degrees and 0.1 % of a g, but too coarse for positions.
_LOGGED = (
    {"supervisor.info": "uint16_t"}
    | dict.fromkeys(("pm.vbat", "stateEstimate.x", "stateEstimate.y", "stateEstimate.z"), "float")
    | dict.fromkeys(("stateEstimate.roll", "stateEstimate.pitch", "acc.z"), "FP16")
)
_SELF_CLEARING = "kalman.resetEstimation"


class _Logged(NamedTuple):
    stamp: float
    values: dict[str, float]


class LinkFailure(Exception):
    pass


@functools.cache
def prepare_cflib() -> None:
    """Once only: each call of init_drivers adds the drivers again."""
    cflib.crtp.init_drivers()
    logging.getLogger("cflib").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", message=".*(CRTP|firmware).*")  # old firmware is supported on purpose


def _tilt(roll_deg: float, pitch_deg: float) -> float:
    if not math.isfinite(roll_deg + pitch_deg):
        return math.nan
    return math.acos(math.cos(math.radians(roll_deg)) * math.cos(math.radians(pitch_deg)))


class CrazyflieLink:
    def __init__(self, uri: str, setup: VehicleSetup, control: Control, clock: Clock, reset: bool) -> None:
        self._uri, self._setup, self._control, self._clock, self._reset = uri, setup, control, clock, reset
        self._report = LinkReport()
        self._logged = _Logged(-math.inf, {})
        self._heard = 0.0
        self._leaving = threading.Event()
        self._cf: Any = None
        self.sender: Sender | None = None
        self.settled = False
        self.stopping = False
        self.thread = threading.Thread(target=self._run, name=f"link-{setup.name}", daemon=True)

    @property
    def _info(self) -> int:
        return int(self._logged.values.get("supervisor.info", 0))

    @property
    def can_fly(self) -> bool:
        return bool(self._info & _CAN_FLY)

    @property
    def stop_confirmed(self) -> bool:
        stamp, locked = self._logged.stamp, self.reading().locked
        idle = self.stopping and self._clock.now() - stamp < 0.3 and not self._info & _FLYING
        return locked or idle

    def reading(self) -> Reading:
        stamp, values = self._logged
        battery, lift, roll, pitch = (
            values.get(name, math.nan) for name in ("pm.vbat", "acc.z", "stateEstimate.roll", "stateEstimate.pitch")
        )
        return Reading(stamp, battery, bool(self._info & (_LOCKED | _CRASHED)), lift, _tilt(roll, pitch))

    def report(self) -> LinkReport:
        reading, sender = self.reading(), self.sender
        return replace(
            self._report,
            battery=reading.battery,
            locked=reading.locked,
            can_fly=self.can_fly,
            tilt=0.0 if math.isnan(reading.tilt) else reading.tilt,
            setpoint_age=sender.oldest_sent if sender else 0.0,
            setpoints_dropped=sender.dropped if sender else 0,
        )

    def arm(self) -> None:
        if self.sender:
            # Only a radio can power-cycle a vehicle, which every use of the stop watchdog makes necessary.
            self.sender.keeping_alive = self._control.stop_watchdog and not self._uri.startswith("usb")
            self.sender.wants_arming = True

    def stop(self) -> None:
        self.stopping = True
        if self.sender:
            self.sender.stop()

    def close(self) -> None:
        self._leaving.set()

    def _run(self) -> None:
        try:
            self._connect()
            if self._reset and self.reading().locked:
                self._disconnect()
                self._power_cycle()
                self._pause(BOOT_TIME)
                self._connect()
            self._configure()
        except Exception as error:  # cflib raises bare Exceptions, and a dead thread would tell nobody
            self._report = replace(self._report, connected=False, error=str(error).split("\n")[0] or repr(error))
        self.settled = True
        while self.sender and not self._leaving.is_set():
            self._send()
        needs_cycle = self.sender is not None and self.sender.keeping_alive and not self.sender.stopped
        was_locked = self.reading().locked
        self._disconnect()
        if needs_cycle and not was_locked:  # a stopped vehicle stays locked until someone resets it on purpose
            with contextlib.suppress(Exception):
                self._power_cycle()

    def _send(self) -> None:
        assert self.sender
        self.sender.wake.wait(0.01 if self.sender.stopped else 0.05)
        self.sender.wake.clear()
        if self.can_fly:
            self.sender.wants_arming = False
        if self.stopping:  # the stop may have come before there was a sender
            self.sender.stopped = True
        if not (self.sender.stopped and self._info & _LOCKED):
            try:
                self.sender.step()
            except Exception as error:  # the thread must live on to send a stop
                self._report = replace(self._report, error=f"cannot send: {error!r}")

    def _pause(self, seconds: float) -> None:
        self._leaving.wait(seconds / self._clock.scale)

    def _wait(self, done: Callable[[], bool], what: str, patience: float = CONNECT_TIME) -> None:
        started = self._clock.local()
        while not done():
            now = self._clock.local()
            if self._report.error:
                raise LinkFailure(self._report.error)
            if now - max(self._heard, started) > SILENCE or now - started > patience or self._leaving.is_set():
                raise LinkFailure(f"no answer from {self._uri} while {what}")
            time.sleep(0.005)

    def _connect(self) -> None:
        cf = self._cf = Crazyflie(rw_cache=str(state_folder("tables")))  # private: cflib passes these files to eval
        connected = threading.Event()
        # cflib's ping thread costs radio time, and can deadlock with a send that fails. This stops it as it starts.
        cf.connected.add_callback(lambda _: cf.link_statistics.stop())
        cf.fully_connected.add_callback(lambda _: connected.set())
        cf.connection_failed.add_callback(lambda _, text: setattr(self, "_report", replace(self._report, error=text)))
        cf.packet_received.add_callback(lambda _: setattr(self, "_heard", self._clock.local()))
        self._logged = _Logged(-math.inf, {})
        cf.open_link(self._uri)
        self._wait(connected.is_set, "connecting")
        self._report = LinkReport(connected=True, protocol=max(0, cf.platform.get_protocol_version()))
        if self._report.protocol < OLDEST_PROTOCOL:
            return
        block = LogConfig("affineswarm", TELEMETRY_MS)
        for name, fetch_as in _LOGGED.items():
            block.add_variable(name, fetch_as)
        block.data_received_cb.add_callback(
            lambda _, values, __: setattr(self, "_logged", _Logged(self._clock.now(), values))
        )
        cf.log.add_config(block)
        block.start()
        self._wait(lambda: bool(self._logged.values), "starting its telemetry", SILENCE)

    def _configure(self) -> None:
        if self._report.protocol < OLDEST_PROTOCOL:
            return
        errors, absent = self._write_parameters()
        self._measure_delay()
        wire = CflibWire(self._cf, self._setup.model.max_thrust, self._control.send_orientation)
        self.sender = Sender(wire, self._clock.now)
        if self._control.output == "full_state" and not errors:
            errors = self._settle_estimator(wire)
        self._report = replace(self._report, parameter_errors=errors, parameters_absent=absent)

    def _measure_delay(self) -> None:
        turn = self._setup.model.pose_lead
        trips = round_trips(self._cf, self._clock, turn, give_up=lambda: self.stopping or self._leaving.is_set())
        self._report = replace(self._report, delay=link_delay(trips, turn))

    def _write_parameters(self) -> tuple[list[str], list[str]]:
        """Write each, then ask for it afresh: the answer to a write only echoes it, and get_value only a cache."""
        param, errors, absent = self._cf.param, [], []
        answers: queue.SimpleQueue[tuple[str, str]] = queue.SimpleQueue()
        param.add_update_callback(cb=lambda name, value: answers.put((name, value)) if not self.settled else None)
        for name, value in (self._setup.optional_parameters | self._setup.parameters).items():
            if param.toc.get_element_by_complete_name(name) is None:
                if name in self._setup.parameters:
                    errors.append(f"the firmware has no {name}")
                else:
                    absent.append(name)
                continue
            try:
                param.set_value(name, value)
            except Exception as error:
                errors.append(f"{name} cannot be set to {value:g} ({error})")
                continue
            param.request_param_update(name)
            replies: list[str] = []
            while len(replies) < 2:
                self._wait(lambda: not answers.empty(), f"writing {name}", SILENCE)
                replies += [text for answered, text in [answers.get()] if answered == name]
            if name != _SELF_CLEARING and not math.isclose(float(replies[1]), value, rel_tol=1e-3, abs_tol=1e-9):
                errors.append(f"{name} reads back as {replies[1]}, not {value:g}")
        return errors, absent

    def _settle_estimator(self, wire: CflibWire) -> list[str]:
        """Reset the Kalman filter once poses flow to it, and wait until it agrees with them."""
        deadline, reset_at, miss = self._clock.local() + ESTIMATOR_TIME, math.inf, math.inf
        while self._clock.local() < deadline and not self._leaving.is_set():
            self._send()
            if wire.last_position is None:
                continue
            if math.isinf(reset_at):
                self._cf.param.set_value("kalman.initialYaw", self._setup.heading)
                self._cf.param.set_value(_SELF_CLEARING, 1)
                reset_at = self._clock.now()
            stamp, values = self._logged
            miss = math.dist(wire.last_position, [values[f"stateEstimate.{axis}"] for axis in "xyz"])
            if stamp > reset_at + 1.0 and miss < ESTIMATOR_TOLERANCE:
                return []
        if wire.last_position is None:
            return ["its estimator has had no pose"]
        return [f"its estimator is {miss:.3f} m from the mocap, past the limit of {ESTIMATOR_TOLERANCE} m"]

    def _disconnect(self) -> None:
        with contextlib.suppress(Exception):
            self._cf.close_link()

    def _power_cycle(self) -> None:
        """Each half is tried again by itself, lest one lost reply leave the vehicle switched off."""
        switch = PowerSwitch(self._uri.partition("?")[0])
        for half, rest in ((switch.stm_power_down, 1.0), (switch.stm_power_up, 0.0)):
            for _ in range(10):
                with contextlib.suppress(Exception):
                    half()
                    break
            time.sleep(rest)
        threading.Thread(target=switch.close, daemon=True).start()  # closing takes a second, and nothing waits on it
