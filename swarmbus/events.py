"""The table of all events. A check only raises an event. This table gives its action, and the worst action wins."""

from dataclasses import dataclass
from enum import IntEnum


class Action(IntEnum):
    """The reactions to an event, from the mildest to the most severe."""

    NOTE = 0
    SLOW = 1
    HOLD = 2
    LAND = 3
    DESCEND = 4  # this vehicle makes a failsafe descent, and the others land
    CUT = 5  # this vehicle's motors stop, and the others land
    STOP = 6


class Code(IntEnum):
    """The value is the event's bit in a vehicle's flags, so new codes go at the end."""

    POSE_GAP = 0
    POSE_REJECTED = 1
    LOOP_OVERRUN = 2
    DEVIATION_MARGIN = 3
    DEVIATION_HIGH = 4
    OPERATOR_HOLD = 5
    OPERATOR_RESUME = 6
    OPERATOR_LAND = 7
    DEVIATION_BOUND = 8
    REFERENCE_STALE = 9
    BATTERY_LOW = 10
    SATURATION = 11
    TILT = 12
    LOOP_STALLED = 13
    SEPARATION = 14
    CLEARANCE = 15
    NODE_SILENT = 16
    STATION_LOST = 17
    MARGIN_LASTING = 18
    POSE_LOST = 19
    CONTROL_LOST = 20
    LINK_LOST = 21
    TUMBLE = 22
    FENCE = 23
    FIRMWARE_LOCKED = 24
    OPERATOR_STOP = 25
    HOLD_TOO_LATE = 26
    OSCILLATION = 27
    OSCILLATION_LASTING = 28
    TAKE_OFF_WAITS = 29
    NO_LIFT = 30
    IDENTITY = 31
    POSE_RETURNED = 32
    POSE_FALSE = 33
    LINK_WEAK = 34
    RADIO_ERROR = 35
    RADIO_LOST = 36
    RADIO_SLOW = 37
    HEADING_LOST = 38
    HEADING_WRONG = 39
    IN_THE_WAY = 40
    BYSTANDER_UNSEEN = 41
    WAY_BLOCKED = 42
    SCRIPT_FAILED = 43
    SCRIPT_HOLD = 44
    INTERNAL_ERROR = 45
    LOG_ERROR = 46
    HOLD_REFUSED = 47
    REFERENCE_MISSED = 48


@dataclass(frozen=True)
class Rule:
    action: Action
    latched: bool  # once raised, the event stays in force until the flight ends
    text: str  # what the operator reads


RULES: dict[Code, Rule] = {
    Code.POSE_GAP: Rule(Action.NOTE, False, "The mocap does not see the vehicle. It flies on its estimate"),
    Code.POSE_REJECTED: Rule(Action.NOTE, False, "The vehicle's pose jumped, flipped or froze, and is ignored"),
    Code.OPERATOR_RESUME: Rule(Action.NOTE, False, "The operator resumed the flight"),
    Code.HOLD_TOO_LATE: Rule(Action.NOTE, False, "It is too late to hold. The swarm is touching down"),
    Code.HOLD_REFUSED: Rule(
        Action.NOTE, False, "The swarm cannot hold, because it is landing after a fault. Space stops the motors"
    ),
    Code.LOG_ERROR: Rule(Action.NOTE, False, "affineswarm raised an error while it wrote the log. The flight goes on"),
    Code.LOOP_OVERRUN: Rule(Action.NOTE, False, "The control loop ran late"),
    Code.OSCILLATION: Rule(Action.NOTE, False, "The vehicle oscillates, so its gains were lowered. Calibrate it"),
    Code.LINK_WEAK: Rule(Action.NOTE, False, "The radio link is weak. Check the antenna, the distance and the channel"),
    Code.RADIO_ERROR: Rule(Action.NOTE, False, "A USB transfer failed, but the dongle still works. Check its cable"),
    Code.RADIO_LOST: Rule(Action.NOTE, False, "The dongle is gone, and NO STOP REACHES its vehicles. Plug it in"),
    Code.RADIO_SLOW: Rule(Action.NOTE, False, "The dongle cannot keep up. Reduce the load on the computer and its USB"),
    Code.DEVIATION_MARGIN: Rule(Action.SLOW, False, "The deviation is growing towards δ, so the swarm slows down"),
    Code.DEVIATION_HIGH: Rule(Action.HOLD, False, "The deviation is close to δ. The swarm holds until it is smaller"),
    Code.TAKE_OFF_WAITS: Rule(
        Action.HOLD, False, "The vehicle has not yet passed the identity check, so the take-off waits"
    ),
    Code.OPERATOR_HOLD: Rule(Action.HOLD, False, "The operator holds the swarm. Resume or land"),
    Code.SCRIPT_HOLD: Rule(Action.HOLD, False, "The script holds the swarm, and may resume at any time"),
    Code.IN_THE_WAY: Rule(
        Action.HOLD,
        False,
        "This person or prop is within keep_away of the path. The swarm holds until the path is clear",
    ),
    Code.BYSTANDER_UNSEEN: Rule(
        Action.HOLD, False, "The mocap lost this person or prop inside the room. The swarm holds until it is seen"
    ),
    Code.WAY_BLOCKED: Rule(Action.LAND, True, "A person or prop blocked the path for a minute"),
    Code.SCRIPT_FAILED: Rule(Action.LAND, True, "The script raised an error, or its planning does not end"),
    Code.INTERNAL_ERROR: Rule(Action.LAND, True, "affineswarm itself raised an error. Please report the traceback"),
    Code.OPERATOR_LAND: Rule(Action.LAND, True, "The operator ordered a landing"),
    Code.DEVIATION_BOUND: Rule(Action.LAND, True, "The deviation is reaching δ. Calibrate, fly more slowly or raise δ"),
    Code.MARGIN_LASTING: Rule(Action.LAND, True, "The swarm slowed down, but the deviation stayed large"),
    Code.REFERENCE_STALE: Rule(
        Action.LAND,
        True,
        "A node, the conductor or the mocap bridge stopped answering. The swarm lands on the stored path",
    ),
    Code.BATTERY_LOW: Rule(Action.LAND, True, "The battery stayed below its limit. Change the battery"),
    Code.SATURATION: Rule(
        Action.LAND, True, "The thrust or the tilt stayed at its limit. Check the mass, the motors and the battery"
    ),
    Code.TILT: Rule(Action.LAND, True, "The vehicle tilted further than any plan asks"),
    Code.LOOP_STALLED: Rule(Action.LAND, True, "The control loop keeps missing ticks. Reduce the load on the computer"),
    Code.SEPARATION: Rule(Action.LAND, True, "Two vehicles are much closer together than the plan allows"),
    Code.CLEARANCE: Rule(Action.LAND, True, "The vehicle is much closer to an obstacle or a wall than the plan allows"),
    Code.NODE_SILENT: Rule(
        Action.LAND,
        True,
        "The vehicle's node is silent. If the node is dead, the vehicle FALLS. If it is only cut off, it lands",
    ),
    Code.STATION_LOST: Rule(Action.LAND, True, "The program that started the flight is gone"),
    Code.OSCILLATION_LASTING: Rule(
        Action.LAND, True, "The vehicle still oscillates at the lowest gains. Check its firmware's gains"
    ),
    Code.HEADING_LOST: Rule(
        Action.LAND, True, "The vehicle's heading is far off, or cannot be estimated. Restart it at rest"
    ),
    Code.POSE_RETURNED: Rule(Action.LAND, True, "The vehicle is tracked again. It rejoins the swarm, which then lands"),
    Code.POSE_LOST: Rule(
        Action.DESCEND, True, "The mocap has lost the vehicle. It descends alone, or stays on the floor"
    ),
    Code.POSE_FALSE: Rule(
        Action.DESCEND, True, "The vehicle climbs, but its mocap pose does not. It descends on its own IMU"
    ),
    Code.CONTROL_LOST: Rule(
        Action.DESCEND, True, "The vehicle is far from its reference. It descends alone, or stays on the floor"
    ),
    Code.REFERENCE_MISSED: Rule(
        Action.DESCEND, True, "The vehicle's node missed a change of the references. The vehicle descends alone"
    ),
    Code.LINK_LOST: Rule(
        Action.DESCEND, True, "The vehicle sends no telemetry. It is told to descend, or else its firmware stops it"
    ),
    Code.NO_LIFT: Rule(
        Action.CUT,
        True,
        "The vehicle did not lift, so its motors were cut. Check its propellers, battery, uri and mocap body",
    ),
    Code.IDENTITY: Rule(
        Action.CUT,
        True,
        "The mocap body did not move when this uri was commanded, so the motors were cut. Look for crossed uris",
    ),
    Code.HEADING_WRONG: Rule(
        Action.CUT, True, "The vehicle faces the wrong way, so its motors were cut. Turn it to the mission's heading"
    ),
    Code.TUMBLE: Rule(Action.CUT, True, "The vehicle is tumbling, so its motors were cut"),
    Code.FENCE: Rule(Action.CUT, True, "The vehicle is outside the room, so its motors were cut"),
    Code.FIRMWARE_LOCKED: Rule(Action.CUT, True, "The vehicle's firmware has stopped its motors"),
    Code.OPERATOR_STOP: Rule(
        Action.STOP, True, "An emergency stop stopped all motors. Reset the vehicles on the floor to fly again"
    ),
}


def mask(action: Action) -> int:
    """The bits of all codes with this action."""
    return sum(1 << code for code, rule in RULES.items() if rule.action == action)


LATCHED = sum(1 << code for code, rule in RULES.items() if rule.latched)


def codes_in(flags: int) -> list[Code]:
    return [code for code in Code if flags >> code & 1] if flags else []


def worst_action(flags: int) -> Action:
    return max((RULES[code].action for code in codes_in(flags)), default=Action.NOTE)


def operator_text(code: str) -> str:
    """The text for an event's code, as it is logged. A code from a later release has no text."""
    known = Code.__members__.get(code.upper())
    return "" if known is None else RULES[known].text
