"""One vehicle's state machine."""

import math

from onboard.maths.compiled import Record, kernel
from swarmbus.events import Action, Code, mask
from swarmbus.layouts import Mode

DESCEND = mask(Action.DESCEND)
_STOP, _CUT, _RETURNED = mask(Action.STOP), mask(Action.CUT), 1 << Code.POSE_RETURNED


@kernel
def next_mode(mode: int, flags: int, t: float, node: Record, done: bool) -> int:
    """`done` ends a passing mode: a spooling vehicle has lifted, a returning one is back, or a landing one is down."""
    if flags & _STOP or mode == Mode.STOPPED:
        return Mode.STOPPED.value
    if mode in (Mode.LANDED, Mode.CUT):
        return mode
    if flags & _CUT or (flags & DESCEND and mode in (Mode.IDLE, Mode.SPOOL)):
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
