"""From first thrust to lift-off: weigh the vehicle, prove that its address drives its body, and lift it.

Weighing: thrust creeps up until the body is seen to rise, and drops again. The roll call: each vehicle hops a few
millimetres in the slots of its own code, and checks that its body hopped then and at no other time. Wherever
addresses are mixed up, some vehicle has a slot that the one driving its body has not. Slots go by the clock and come
round again, for those who could not see theirs. No thrust that could lift is sent without a live pose.
"""

import functools
import itertools
import math

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY, Vector, add_scaled, scale, shorten, store, sub, vector
from onboard.watchdog import bit, is_seen
from swarmbus.events import Code

LEAST_HOP, SURELY = 0.0018, 6.0  # m, and times the mocap's noise: a body this far up has left the floor

# Weighing. Thrust is over mass, as the vehicle is believed to be.
WEIGHING_TIME = 2.7  # s
LIGHTEST, HEAVIEST = 0.55 * GRAVITY, 1.5 * GRAVITY
CREEP = 0.42  # of itself, each second
CREEP_EXCESS = 1.07  # times the weight that the motors give when the body is seen to rise
STRAY_EXCESS = 1.15  # the same, when a body that nobody holds back is seen at STRAY
STRAY, TOO_HIGH = 0.04, 0.2  # m
FELT_READINGS = 2  # in a row, in which its own accelerometer says that it is in the air

# The roll call. Thrust is in shares of the weight.
SLOT = 0.3  # s
QUICKEST = 0.03  # s before which no body can have answered
APART = 3  # slots from one hop to the same vehicle's next
MOST_SLOTS = 12  # unless the fleet is so large that three hops each are too few
FALL, SETTLING = 0.1, 0.4  # s from a rise: until the thrust comes back, and until it may hop again
READY, PULSE, FALLING = 0.88, 1.18, 0.35
HOMING, FASTEST_LEAN = 16.0, 0.3  # rad/s for each metre from its stand, and at most
MISSES, HARDER = 2, 0.06  # one may be down to lost packets or a wrong weight, so the second pulse is harder
PROVEN_BY = -1.0  # t: in time for the ground to hold the swarm back
LONGEST_WAIT = 12.0  # t

# Lift-off goes by the path's own time, so that it waits when the swarm does.
LIFT_AT, LIFT_CREEP = 0.0, 0.3  # s at which thrust reaches the weight, and shares of the weight each second
LIFT_EXCESS = 0.35  # m/s²
LIFTED_BY, BLIND_LIFT = 0.7, 0.2  # s
MOST_UNLIFTED = 1.2


@functools.cache
def codes(fleet_size: int) -> tuple[int, ...]:
    """A set of slots for each vehicle, as bits. Every hop lets it wander, so hops are fewer rather than slots."""
    if fleet_size < 2:  # being weighed is proof enough
        return (0,) * fleet_size
    for most_hops, longest in ((1, MOST_SLOTS // 2), (2, MOST_SLOTS), (3, 62)):
        for count in range(longest + 1):
            found = tuple(
                sum(1 << slot + k * (APART - 1) for k, slot in enumerate(chosen))
                for hops in range(1, most_hops + 1)
                for chosen in itertools.combinations(range(count - (hops - 1) * (APART - 1)), hops)
            )
            if len(found) >= fleet_size:
                return found[:fleet_size]
    raise ValueError(f"a roll call cannot tell {fleet_size} vehicles apart")


def slots(fleet_size: int) -> int:
    """With one at the end in which the last hops land."""
    return max(codes(fleet_size), default=0).bit_length() + 1


def spool_time(fleet_size: int) -> float:
    """Seconds from the first thrust to take-off."""
    return WEIGHING_TIME + slots(fleet_size) * SLOT - PROVEN_BY


@kernel
def is_up(vehicle: Record, node: Record) -> bool:
    return vehicle.sight.pose[2] - vehicle.stand > node.lifted


@kernel
def _weigh(vehicle: Record, node: Record, now: float, dt: float) -> tuple[float, int]:
    own = vehicle.spooling
    creep = max(own.creep, LIGHTEST)
    if not is_seen(vehicle, node, now) or (own.was_up and is_up(vehicle, node)):
        # It may have lifted just before the gap, which would tell nothing of its weight. Go back, and try again.
        own.creep, own.was_up = creep if own.was_up else creep / STRAY_EXCESS, 1
        return READY * own.creep, 0
    own.was_up = 0
    # A body that rises unchecked may be the one that this thrust drives; the roll call will tell.
    stray = now - node.mocap.stray_stamp < node.mocap.fresh and creep > LIGHTEST * STRAY_EXCESS
    if is_up(vehicle, node) or stray:
        weight = max(vehicle.estimate.thrust, LIGHTEST) / (CREEP_EXCESS if is_up(vehicle, node) else STRAY_EXCESS)
        own.weighed, own.rose_at, own.was_up = weight / GRAVITY, now, 1
        return FALLING * weight, 0
    own.creep = creep * (1.0 + CREEP * dt)
    failed = creep > 1.05 * HEAVIEST or vehicle.watch.lift_readings >= FELT_READINGS
    return min(creep, HEAVIEST), bit(Code.NO_LIFT) * failed


@kernel
def _slot_at(node: Record, stamp: float) -> int:
    return math.floor((stamp - node.origin - PROVEN_BY) / SLOT + 1e-6) + node.slots


@kernel
def _listen(vehicle: Record, node: Record, now: float) -> None:
    """Hold what the body does against what its address was told."""
    own = vehicle.spooling
    up, slot = is_up(vehicle, node), _slot_at(node, vehicle.sight.pose_stamp - vehicle.link_latency - QUICKEST)
    if not is_seen(vehicle, node, now):
        own.calling, own.was_up = 0, 1  # a hop that it may have missed is no answer either way
        return
    if up and not own.was_up and now - own.rose_at > SETTLING:
        own.rose_at = now
        if slot == own.called_slot and own.calling:
            own.answered, own.calling = own.answered | 1 << slot % node.slots, 0
        elif not 0 <= slot - own.called_slot <= 1:
            own.misses = MISSES
    if vehicle.sight.pose[2] - vehicle.stand > STRAY:  # nobody holds it back
        own.misses = max(own.misses, 1)
    if own.calling and slot > own.called_slot:
        own.misses, own.calling = own.misses + 1, 0
    own.was_up = up or (own.was_up and vehicle.sight.pose[2] - vehicle.stand > node.lifted / 2)


@kernel
def _call(vehicle: Record, node: Record, now: float) -> float:
    """Thrust in the roll call, as a share of the weight."""
    own = vehicle.spooling
    slot, seen = _slot_at(node, now), is_seen(vehicle, node, now)
    if (seen and is_up(vehicle, node)) or now - own.rose_at < FALL:
        return FALLING
    if slot > own.newest_slot:
        own.newest_slot, unanswered = slot, (vehicle.code & ~own.answered) * (own.misses < MISSES)
        if slot >= 0 and unanswered >> slot % node.slots & 1 and seen and now - own.rose_at > SETTLING:
            own.called_slot, own.calling = slot, 1
    return PULSE + HARDER * min(own.misses, 1) if own.calling and slot == own.called_slot else READY


@kernel
def lean_home(vehicle: Record, dt: float) -> Vector:
    """Each hop leans towards the stand, or gusts would carry it ever further. Returns how fast `hop_lean` moves."""
    own = vehicle.spooling
    lean, home = vector(own.hop_lean), sub(vector(vehicle.sight.pose_reference), vector(vehicle.sight.pose))
    if own.calling and own.newest_slot == own.called_slot and not own.misses:
        rate = shorten((HOMING * home[0], HOMING * home[1], 0.0), FASTEST_LEAN)
    else:
        rate = shorten(scale(lean, -1.0 / max(dt, 0.05)), FASTEST_LEAN)
    store(own.hop_lean, add_scaled(lean, rate, dt))
    return rate


@kernel
def is_proven(vehicle: Record) -> bool:
    own = vehicle.spooling
    return own.weighed > 0 and own.answered == vehicle.code and own.misses < MISSES


@kernel
def spool(vehicle: Record, node: Record, now: float, dt: float, progress: float, climbed: float) -> tuple[float, int]:
    """Thrust over mass, and the flags raised. `climbed` is the reference's height above the stand."""
    own = vehicle.spooling
    t, flags = now - node.origin, 0
    its_time = t >= PROVEN_BY and progress > LIFT_AT - (1 - READY) / LIFT_CREEP
    own.lifting |= is_proven(vehicle) and its_time and now - own.rose_at > SETTLING
    if own.weighed == 0:
        thrust, flags = _weigh(vehicle, node, now, dt)
        own.newest_slot = _slot_at(node, now)
    elif not own.lifting:
        _listen(vehicle, node, now)
        thrust = GRAVITY * _call(vehicle, node, now)
    else:
        share = 1.0 + LIFT_CREEP * (progress - LIFT_AT)
        thrust = GRAVITY * min(share, MOST_UNLIFTED if is_seen(vehicle, node, now) else 1.0)
        flags |= bit(Code.NO_LIFT) * (progress > LIFTED_BY or vehicle.watch.lift_readings >= 2 * FELT_READINGS)
    if not is_proven(vehicle) and t >= PROVEN_BY:  # not before, so that every vehicle of a mix-up is named
        called_off = t + SLOT >= node.abort
        flags |= bit(Code.IDENTITY) * (own.misses >= (1 if called_off else MISSES))
        flags |= bit(Code.TAKE_OFF_WAITS) | bit(Code.NO_LIFT) * (climbed > node.delta / 2 or t > LONGEST_WAIT)
    return thrust, flags | bit(Code.IDENTITY) * (vehicle.sight.pose[2] - vehicle.stand > TOO_HIGH)


@kernel
def has_lifted(vehicle: Record, node: Record, now: float, progress: float) -> bool:
    """Unseen, it goes with the swarm all the same: its weight is known by now, and whose it is."""
    return vehicle.spooling.lifting != 0 and (
        is_up(vehicle, node) if is_seen(vehicle, node, now) else progress > BLIND_LIFT
    )
