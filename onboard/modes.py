"""One vehicle's state machine. `next_mode` is the whole table, and depends on nothing but its arguments."""

import math

from onboard.failsafe_descent import DESCENT_SPEED
from onboard.maths.compiled import kernel
from onboard.maths.reference import DESCENT, PATH_TIME
from onboard.records import NodeRecord, VehicleRecord
from swarmbus.arrays import Array
from swarmbus.events import Action, Code, mask
from swarmbus.layouts import BEFORE_LIFTOFF, FINISHED, LANDING_Z, Mode

DESCEND_FLAGS = mask(Action.DESCEND)
_STOP_FLAGS = mask(Action.STOP)
_CUT_FLAGS = mask(Action.CUT)
_RETURNED_FLAG = 1 << Code.POSE_RETURNED

TOUCHDOWN_TIME = 0.4  # s over which the thrust fades on the floor, so that a vehicle just above it settles gently
# Seconds after the expected touchdown of a failsafe descent at which the motors are cut, whatever the poses say. It
# leaves time to gather speed, and for the second of reduced thrust on the floor.
DESCENT_MARGIN = 1.7


@kernel
def next_mode(mode: int, flags: int, t: float, node: NodeRecord, done: bool) -> int:
    """The mode that follows from the event flags at flight time `t`.

    `done` ends a passing mode: a spooling vehicle has lifted, a returning one is back, or a landing one is down.
    """
    if flags & _STOP_FLAGS or mode == Mode.STOPPED:
        return Mode.STOPPED.value
    if mode in FINISHED:
        return mode
    if flags & _CUT_FLAGS or (flags & DESCEND_FLAGS and mode in BEFORE_LIFTOFF):
        return Mode.CUT.value
    if mode == Mode.DESCENDING:
        may_return = flags & (DESCEND_FLAGS | _RETURNED_FLAG) == _RETURNED_FLAG
        return Mode.CUT.value if done else Mode.RETURNING.value if may_return else mode
    if mode == Mode.TOUCHDOWN:
        return Mode.LANDED.value if done else mode
    if flags & DESCEND_FLAGS:
        return Mode.DESCENDING.value
    if mode == Mode.RETURNING:
        return Mode.FLYING.value if done else mode
    if mode == Mode.FLYING or (node.airborne and node.end < math.inf):
        return Mode.FLYING.value if t < node.end else Mode.LANDED.value if node.airborne else Mode.TOUCHDOWN.value
    if t >= min(node.abort, node.end):  # the flight was called off before this vehicle left the floor
        return Mode.LANDED.value
    if mode == Mode.SPOOL and done:
        return Mode.FLYING.value
    return Mode.SPOOL.value if t >= -node.spool_time else mode


@kernel
def enter(vehicle: VehicleRecord, mode: int, now: float, z: float) -> None:
    """Change to a mode, and set the time at which that mode turns the motors off. `z` is the vehicle's height."""
    own = vehicle.state
    own.mode, own.mode_since, own.cut_at = mode, now, math.inf
    if mode == Mode.FLYING:
        own.has_flown = True
    elif mode == Mode.TOUCHDOWN:
        own.cut_at = now + TOUCHDOWN_TIME
    elif mode == Mode.DESCENDING:
        own.cut_at = now + max(z - own.ground_z, 0.0) / DESCENT_SPEED + DESCENT_MARGIN


@kernel
def update_ground(vehicle: VehicleRecord, node: NodeRecord, sample: Array) -> None:
    """Choose the height of the ground below the vehicle. A node has no map, so this goes by the phase of the flight."""
    own = vehicle.state
    if own.mode == Mode.DESCENDING:
        own.ground_z = vehicle.route_landing_z if vehicle.has_descent_route else own.ground_z
    elif sample[0, DESCENT] > 0:
        own.ground_z = vehicle.formation_weights[LANDING_Z]
    elif sample[0, PATH_TIME] < node.transit_start:
        own.ground_z = vehicle.takeoff_z
    else:
        own.ground_z = min(vehicle.takeoff_z, vehicle.formation_weights[LANDING_Z])


def set_ground(vehicle: VehicleRecord, z: float) -> None:
    """Set the height of the ground for the poses that come before the next tick."""
    vehicle.state.ground_z = z
