"""Arm one Crazyflie for a flight, so that it is still armed when the thrust starts.

The firmware's supervisor disarms a vehicle that stands idle: 3 s after it has noticed a landing, or 30 s after arming.
A vehicle that arms itself then ignores its commands for about 0.15 s, and any other stays disarmed. Telemetry does not
say how much of that time is left. So for every flight but the first we disarm the vehicle and arm it again, which
restarts the supervisor's timers and leaves at least 3 s.

This module has no thread or clock. It sets `wants_disarming` and `wants_arming` in the vehicle's queue, and the radio's
scheduler repeats those requests for as long as they are set.
"""

import math
import threading
from enum import Enum, auto

from onboard.links.radio.vehicle_queue import VehicleQueue

# s from a confirmed disarming until we ask to arm. The supervisor needs up to three steps of 40 ms before it accepts
# the request, and until its first step the telemetry still shows the vehicle as armed.
DISARMED_TIME = 0.15


class ArmingState(Enum):
    IDLE = auto()  # before a flight, or between two
    DISARMING = auto()
    DISARMED = auto()  # waiting for DISARMED_TIME to pass
    ARMING = auto()
    ARMED = auto()  # for the rest of the flight. A vehicle that disarms in flight must never be armed again.


class ArmingSequence:
    """The control loop calls `start` and `end_flight`, and cflib's thread calls the rest."""

    def __init__(self, queue: VehicleQueue) -> None:
        self.state = ArmingState.IDLE
        self._queue = queue
        self._lock = threading.Lock()
        self._was_armed_before = False
        self._disarmed_at = -math.inf

    def start(self) -> None:
        """Begin to arm, unless that has been done for this flight."""
        with self._lock:
            if self.state is ArmingState.IDLE:
                self._enter(ArmingState.DISARMING if self._was_armed_before else ArmingState.ARMING)
                self._was_armed_before = True

    def end_flight(self) -> None:
        """Send no more requests, and let `start` begin again."""
        with self._lock:
            self._enter(ArmingState.IDLE)

    def on_disarmed(self, now: float) -> None:
        """Note that the firmware has replied to a request to disarm, or that its telemetry shows it disarmed."""
        with self._lock:
            if self.state is ArmingState.DISARMING:
                self._disarmed_at = now
                self._enter(ArmingState.DISARMED)

    def on_telemetry(self, now: float, *, is_armed: bool, can_fly: bool) -> None:
        """Take the supervisor's flags. Firmware 2024.10 can fly although it is disarmed, until its landing time-out."""
        if not is_armed:
            self.on_disarmed(now)
        with self._lock:
            if self.state is ArmingState.DISARMED and now - self._disarmed_at >= DISARMED_TIME:
                self._enter(ArmingState.ARMING)
            if self.state is ArmingState.ARMING and is_armed and can_fly:
                self._enter(ArmingState.ARMED)

    def _enter(self, state: ArmingState) -> None:
        self.state = state
        self._queue.wants_disarming = state is ArmingState.DISARMING
        self._queue.wants_arming = state is ArmingState.ARMING
        self._queue.arming_sent = -math.inf  # The new request need not wait for the period of the last one.
