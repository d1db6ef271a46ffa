"""The take-off sequence, from the first thrust to lift-off. The vehicle is in Mode.SPOOL throughout.

The full take-off has three steps:

1. Hover-thrust estimation. The thrust ramps up until the body is seen to rise, and then drops again.
2. The identity check, which proves that the vehicle's radio address drives the body that the mocap gives its name.
   The vehicle hops a few millimetres in the slots of its own code (see `hop_codes`), and checks that its body hopped
   then and at no other time. The slots follow the clock, and repeat for a vehicle that was not tracked in its own.
3. Lift-off, at the estimated hover thrust.

The short take-off is for a vehicle that has flown before and was tracked ever since. It is a single ramp that starts
below the hover thrust of the last flight and ends in lift-off, where the hover thrust is estimated again.

In both, no thrust that could lift the vehicle is sent without a fresh pose. Thrust is specific thrust, by the thrust
scale that is believed at the time. A "share" is a thrust divided by the weight.
"""

import math

from onboard.hop_codes import slot_count
from onboard.maths.compiled import kernel
from onboard.maths.vectors import GRAVITY, Vector, add_scaled, clip, scale, shorten, store, sub, vector
from onboard.records import NodeRecord, VehicleRecord
from onboard.watchdog import bit, is_tracked
from swarmbus.events import Code

# Values with no other reason beside them were tuned in simulation.
MIN_LIFT_HEIGHT = 0.0018  # m; a body this far up has left the floor. A larger value makes every hop higher
MIN_LIFT_SIGMAS = 6.0  # times the mocap's noise, if that is more, so that noise is never taken for a rise
HIGH_RISE = 0.04  # m; no hop goes this high, so the body is driven by an address that watches another body
MAX_RISE = 0.2  # m at which the motors are cut, while the fall is still short

# Hover-thrust estimation.
ESTIMATION_TIME = 2.7  # s; the ramp needs 2.4 s from its start to its end, and the motors lag behind it
RAMP_START = 0.55 * GRAVITY  # m/s²: the hover thrust of the lightest or strongest vehicle that is allowed for
RAMP_END = 1.5 * GRAVITY  # m/s²: the hover thrust of the heaviest or weakest one
RAMP_OVERRUN = 1.05  # times the end, up to which the ramp counts on, so that the lagging motors reach the end
RAMP_RATE = 0.42  # of the thrust each second; a faster ramp overshoots the hover thrust further
RAMP_OVERSHOOT = 1.07  # times the hover thrust, which the motors give by the time that the body is seen to rise
HIGH_RISE_OVERSHOOT = 1.15  # the same by the time that a body reaches HIGH_RISE
FELT_LIFT_READINGS = 2  # readings in a row in which the accelerometer feels a climb; one alone may be vibration

# The identity check.
SLOT_TIME = 0.3  # s: long enough for the motors to speed up, the body to rise, and its pose to arrive
MIN_RESPONSE_TIME = 0.03  # s after a pulse arrives; no body can rise sooner, so an earlier rise has another cause
FALL_TIME = 0.1  # s after a rise for which the thrust stays low
SETTLING_TIME = 0.4  # s after a rise for which the body may still bounce, and is neither judged nor told to hop
IDLE_SHARE = 0.88  # too little to lift, and enough for a pulse to act quickly
PULSE_SHARE = 1.18  # enough to lift within a slot, even if the estimate of the hover thrust is a little low
FALL_SHARE = 0.35  # it ends a hop quickly, and keeps the motors turning
RETRY_EXTRA_SHARE = 0.06  # on the pulse after a miss, in case the estimate was too low
MAX_MISSES = 2  # one miss may be due to lost packets or to a wrong estimate
HOMING_GAIN = 16.0  # rad/s of tilt rate during a pulse, for each metre from the take-off position
MAX_TILT_RATE = 0.3  # rad/s, which keeps the tilt of a hop to a few degrees
UNTILT_TIME = 0.05  # s: the time constant with which that tilt is taken back
CHECK_DEADLINE = -1.0  # t by which the check should be over; this leaves the ground station time to hold the swarm
MAX_WAIT = 12.0  # t at which a vehicle that is still not ready is given up; the slots have repeated by then

# Lift-off follows path time, so that it waits when the swarm holds. The share reaches 1 at path time 0.
LIFT_RATE = 0.3  # of the weight for each second of path time
MAX_LIFT_SHARE = 1.2  # a vehicle that needs more than this is held down by something
LIFT_ACCELERATION = 0.35  # m/s²: the upward acceleration that a vehicle has when it is seen to lift
LIFT_DEADLINE = 0.7  # s of path time; the thrust has reached its limit, and the reference is leaving
UNTRACKED_LIFT_TIME = 0.2  # s of path time at which an untracked vehicle is taken to have lifted, as others then do

# The short take-off. Its ramp also follows path time, at RAMP_RATE, so RAMP_OVERSHOOT holds for it too.
SHORT_SPOOL_TIME = 0.9  # s: the ramp's 0.7 s before take-off, and 0.2 s more for the motors to speed up
SHORT_START_SHARE = 0.75  # too little to lift, even if the battery has recovered or the ground effect is stronger
SHORT_HOVER_AT = -0.1  # s of path time at which the share is 1; early, to leave time for a battery that has sagged
SHORT_END_SHARE = 1.35  # reached just after LIFT_DEADLINE; it lifts a vehicle that needs about a fifth more thrust


def spool_time(fleet_size: int, *, identity_known: bool = False) -> float:
    """Seconds from the first thrust to take-off, which is t = 0. With `identity_known` it is the short take-off."""
    if identity_known:
        return SHORT_SPOOL_TIME
    return ESTIMATION_TIME + slot_count(fleet_size) * SLOT_TIME - CHECK_DEADLINE


@kernel
def _height(vehicle: VehicleRecord) -> float:
    return vehicle.sensed.pose[2] - vehicle.takeoff_z


@kernel
def _is_up(vehicle: VehicleRecord, node: NodeRecord) -> bool:
    return _height(vehicle) > node.min_lift_height


@kernel
def _estimate_hover_thrust(vehicle: VehicleRecord, node: NodeRecord, now: float, dt: float) -> tuple[float, int]:
    """One tick of the ramp. Returns the thrust and the event flags."""
    own = vehicle.takeoff
    ramp, up = max(own.ramp_thrust, RAMP_START), _is_up(vehicle, node)
    if not is_tracked(vehicle, node, now) or (own.was_up and up):
        # It may have lifted just before the gap, which would say nothing about its hover thrust. So the ramp steps
        # back once, and goes on when the body is seen on the floor.
        own.ramp_thrust, own.was_up = ramp if own.was_up else ramp / HIGH_RISE_OVERSHOOT, True
        return IDLE_SHARE * own.ramp_thrust, 0
    own.was_up = False
    # Another body that rises unchecked may be the one that this thrust drives. The identity check will show that.
    other_is_up = now - node.mocap.high_rise_stamp < node.mocap.max_fresh_age
    if up or (other_is_up and ramp > RAMP_START * HIGH_RISE_OVERSHOOT):
        hover_thrust = max(vehicle.estimate.thrust, RAMP_START) / (RAMP_OVERSHOOT if up else HIGH_RISE_OVERSHOOT)
        own.hover_thrust_ratio, own.rose_at, own.was_up = hover_thrust / GRAVITY, now, True
        return FALL_SHARE * hover_thrust, 0
    own.ramp_thrust = ramp * (1.0 + RAMP_RATE * dt)
    failed = ramp > RAMP_OVERRUN * RAMP_END or vehicle.watchdog.lift_readings >= FELT_LIFT_READINGS
    return min(ramp, RAMP_END), bit(Code.NO_LIFT) * failed


@kernel
def _slot_at(node: NodeRecord, time: float) -> int:
    """Slots count from 0, and the first round ends at CHECK_DEADLINE. The small term absorbs rounding."""
    return math.floor((time - node.origin - CHECK_DEADLINE) / SLOT_TIME + 1e-6) + node.slot_count


@kernel
def _judge_hops(vehicle: VehicleRecord, node: NodeRecord, now: float) -> None:
    """Compare what the body does with what the vehicle's address was commanded."""
    own = vehicle.takeoff
    up = _is_up(vehicle, node)
    slot = _slot_at(node, vehicle.sensed.pose_stamp - vehicle.link_latency - MIN_RESPONSE_TIME)
    if not is_tracked(vehicle, node, now):
        own.awaiting_hop, own.was_up = False, True  # a hop that may have gone unseen counts neither way
        return
    if up and not own.was_up and now - own.rose_at > SETTLING_TIME:
        own.rose_at = now
        if slot == own.commanded_slot and own.awaiting_hop:
            own.confirmed_slots, own.awaiting_hop = own.confirmed_slots | 1 << slot % node.slot_count, False
        elif not 0 <= slot - own.commanded_slot <= 1:
            own.misses = MAX_MISSES
    if _height(vehicle) > HIGH_RISE:  # lowering this vehicle's thrust did not bring the body down
        own.misses = max(own.misses, 1)
    if own.awaiting_hop and slot > own.commanded_slot:
        own.misses, own.awaiting_hop = own.misses + 1, False
    own.was_up = up or (own.was_up and _height(vehicle) > node.min_lift_height / 2)


@kernel
def _hop_share(vehicle: VehicleRecord, node: NodeRecord, now: float) -> float:
    """The thrust during the identity check, as a share of the weight."""
    own = vehicle.takeoff
    slot, tracked = _slot_at(node, now), is_tracked(vehicle, node, now)
    if (tracked and _is_up(vehicle, node)) or now - own.rose_at < FALL_TIME:
        return FALL_SHARE
    if slot > own.newest_slot:
        own.newest_slot = slot
        unconfirmed = (vehicle.hop_code & ~own.confirmed_slots) * (own.misses < MAX_MISSES)
        if slot >= 0 and unconfirmed >> slot % node.slot_count & 1 and tracked and now - own.rose_at > SETTLING_TIME:
            own.commanded_slot, own.awaiting_hop = slot, True
    if own.awaiting_hop and slot == own.commanded_slot:
        return PULSE_SHARE + RETRY_EXTRA_SHARE * min(own.misses, 1)
    return IDLE_SHARE


@kernel
def update_hop_tilt(vehicle: VehicleRecord, dt: float) -> Vector:
    """Tilt each hop towards the take-off position, or gusts would carry the vehicle away. Returns the tilt's rate."""
    own = vehicle.takeoff
    tilt, way_back = vector(own.hop_tilt), sub(vector(vehicle.sensed.pose_reference), vector(vehicle.sensed.pose))
    if own.awaiting_hop and own.newest_slot == own.commanded_slot and not own.misses:
        rate = shorten((HOMING_GAIN * way_back[0], HOMING_GAIN * way_back[1], 0.0), MAX_TILT_RATE)
    else:
        rate = shorten(scale(tilt, -1.0 / max(dt, UNTILT_TIME)), MAX_TILT_RATE)
    store(own.hop_tilt, add_scaled(tilt, rate, dt))
    return rate


@kernel
def has_passed_checks(vehicle: VehicleRecord) -> bool:
    """Whether the full take-off has confirmed both the hover thrust and the identity."""
    own = vehicle.takeoff
    return own.hover_thrust_ratio > 0 and own.confirmed_slots == vehicle.hop_code and own.misses < MAX_MISSES


@kernel
def _full_takeoff(
    vehicle: VehicleRecord, node: NodeRecord, now: float, dt: float, path_time: float, reference_height: float
) -> tuple[float, int]:
    own = vehicle.takeoff
    t, flags = now - node.origin, 0
    lift_is_due = t >= CHECK_DEADLINE and path_time > -(1 - IDLE_SHARE) / LIFT_RATE
    own.lifting |= has_passed_checks(vehicle) and lift_is_due and now - own.rose_at > SETTLING_TIME
    if own.hover_thrust_ratio == 0:
        thrust, flags = _estimate_hover_thrust(vehicle, node, now, dt)
        own.newest_slot = _slot_at(node, now)
    elif not own.lifting:
        _judge_hops(vehicle, node, now)
        thrust = GRAVITY * _hop_share(vehicle, node, now)
    else:
        thrust = GRAVITY * min(1.0 + LIFT_RATE * path_time, MAX_LIFT_SHARE if is_tracked(vehicle, node, now) else 1.0)
        lifted_unseen = vehicle.watchdog.lift_readings >= 2 * FELT_LIFT_READINGS
        flags |= bit(Code.NO_LIFT) * (path_time > LIFT_DEADLINE or lifted_unseen)
    # No vehicle fails before the deadline, so that every vehicle of a mix-up is named and not just the first.
    if not has_passed_checks(vehicle) and t >= CHECK_DEADLINE:
        called_off = t + SLOT_TIME >= node.abort
        flags |= bit(Code.IDENTITY) * (own.misses >= (1 if called_off else MAX_MISSES))
        flags |= bit(Code.TAKE_OFF_WAITS) | bit(Code.NO_LIFT) * (reference_height > node.delta / 2 or t > MAX_WAIT)
    return thrust, flags


@kernel
def _short_takeoff(
    vehicle: VehicleRecord, node: NodeRecord, now: float, dt: float, path_time: float, reference_height: float
) -> tuple[float, int]:
    own = vehicle.takeoff
    ramp = max(own.ramp_thrust, SHORT_START_SHARE * GRAVITY)
    left_behind = path_time > LIFT_DEADLINE and reference_height > node.delta / 2
    failed = left_behind or vehicle.watchdog.lift_readings >= FELT_LIFT_READINGS
    # Only a rise from the floor during the ramp measures the hover thrust. A body that is up at the start, or that
    # rose during a gap, must first be seen on the floor. A rise during the ramp ends the mode before this runs.
    own.lifting = is_tracked(vehicle, node, now) and not _is_up(vehicle, node)
    if not own.lifting:
        failed |= now - node.origin > MAX_WAIT
        return ramp * IDLE_SHARE / RAMP_OVERSHOOT, bit(Code.TAKE_OFF_WAITS) | bit(Code.NO_LIFT) * failed
    scheduled = GRAVITY * (1.0 + RAMP_RATE * (path_time - SHORT_HOVER_AT))
    own.ramp_thrust = clip(scheduled, ramp, ramp + GRAVITY * RAMP_RATE * dt)  # after a gap it must not jump
    failed |= own.ramp_thrust > SHORT_END_SHARE * GRAVITY
    return own.ramp_thrust, bit(Code.NO_LIFT) * failed


@kernel
def step(
    vehicle: VehicleRecord, node: NodeRecord, now: float, dt: float, path_time: float, reference_height: float
) -> tuple[float, int]:
    """One tick of the take-off. Returns the thrust and the event flags.

    `reference_height` is how far the reference has climbed above the take-off position.
    """
    if node.identity_known:
        thrust, flags = _short_takeoff(vehicle, node, now, dt, path_time, reference_height)
    else:
        thrust, flags = _full_takeoff(vehicle, node, now, dt, path_time, reference_height)
    return thrust, flags | bit(Code.IDENTITY) * (_height(vehicle) > MAX_RISE)


@kernel
def has_lifted(vehicle: VehicleRecord, node: NodeRecord, now: float, path_time: float) -> bool:
    """Whether the take-off is over.

    After the full take-off an untracked vehicle leaves with the swarm all the same, since its hover thrust has just
    been measured. In the short take-off that has not happened, so the vehicle must be seen to lift.
    """
    if not vehicle.takeoff.lifting:
        return False
    if is_tracked(vehicle, node, now):
        return _is_up(vehicle, node)
    return path_time > UNTRACKED_LIFT_TIME and not node.identity_known


@kernel
def hover_thrust_ratio_at_lift(vehicle: VehicleRecord) -> float:
    """At the end of the short take-off: the hover thrust, as a multiple of the one from the last flight."""
    return max(vehicle.estimate.thrust / GRAVITY, SHORT_START_SHARE) / RAMP_OVERSHOOT
