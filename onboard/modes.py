"""One vehicle's state machine."""

import math

from onboard.failsafe_descent import DESCENT_SPEED
from onboard.maths.compiled import Record, kernel
from onboard.maths.reference import DESCENT, PROGRESS
from swarmbus.arrays import Array
from swarmbus.events import Action, Code, mask
from swarmbus.layouts import BEFORE_LIFTOFF, FINISHED, LANDING_Z, Mode

DESCEND = mask(Action.DESCEND)
_STOP, _CUT, _RETURNED = mask(Action.STOP), mask(Action.CUT), 1 << Code.POSE_RETURNED

TOUCHDOWN_TIME = 0.4  # s over which thrust fades on the floor
DESCENT_SLACK = 1.7  # s beyond a lone descent's expected touchdown, at which the motors are cut whatever is known


@kernel
def next_mode(mode: int, flags: int, t: float, node: Record, done: bool) -> int:
    """`done` ends a passing mode: a spooling vehicle has lifted, a returning one is back, or a landing one is down."""
    if flags & _STOP or mode == Mode.STOPPED:
        return Mode.STOPPED.value
    if mode in FINISHED:
        return mode
    if flags & _CUT or (flags & DESCEND and mode in BEFORE_LIFTOFF):
        return Mode.CUT.value
    if mode == Mode.DESCENDING:
        return Mode.CUT.value if done else Mode.RETURNING.value if flags & (DESCEND | _RETURNED) == _RETURNED else mode
    if mode == Mode.TOUCHDOWN:
        return Mode.LANDED.value if done else mode
    if flags & DESCEND:
        return Mode.DESCENDING.value
    if mode == Mode.RETURNING:
        return Mode.FLYING.value if done else mode
    if mode == Mode.FLYING or (node.airborne and node.end < math.inf):
        return Mode.FLYING.value if t < node.end else Mode.LANDED.value if node.airborne else Mode.TOUCHDOWN.value
    if t >= min(node.abort, node.end):  # called off before it left the floor
        return Mode.LANDED.value
    if mode == Mode.SPOOL and done:
        return Mode.FLYING.value
    return Mode.SPOOL.value if t >= -node.spool_time else mode


@kernel
def enter(vehicle: Record, mode: int, now: float, z: float) -> None:
    own = vehicle.state
    own.mode, own.mode_since, own.cut_at = mode, now, math.inf
    if mode == Mode.TOUCHDOWN:
        own.cut_at = now + TOUCHDOWN_TIME
    elif mode == Mode.DESCENDING:
        own.cut_at = now + max(z - own.ground, 0.0) / DESCENT_SPEED + DESCENT_SLACK


@kernel
def find_ground(vehicle: Record, node: Record, frame: Array) -> None:
    own = vehicle.state
    if own.mode == Mode.DESCENDING:
        own.ground = vehicle.refuge_rest if vehicle.has_refuge else own.ground
    elif frame[0, DESCENT] > 0:
        own.ground = vehicle.formation_weights[LANDING_Z]
    elif frame[0, PROGRESS] < node.transit_start:
        own.ground = vehicle.stand
    else:
        own.ground = min(vehicle.stand, vehicle.formation_weights[LANDING_Z])


def stand_on(vehicle: Record, z: float) -> None:
    vehicle["state"]["ground"] = z
