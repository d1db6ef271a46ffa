"""The one table of events: checks only raise them, and the worst action wins."""

from dataclasses import dataclass
from enum import IntEnum


class Action(IntEnum):
    NOTE = 0
    SLOW = 1
    HOLD = 2
    LAND = 3
    DESCEND = 4  # this vehicle comes down alone; the rest land
    CUT = 5  # this vehicle's motors stop; the rest land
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


@dataclass(frozen=True)
class Rule:
    action: Action
    latched: bool
    text: str


RULES: dict[Code, Rule] = {
    Code.POSE_GAP: Rule(Action.NOTE, False, "Missing from mocap; flying on the estimate"),
    Code.POSE_REJECTED: Rule(Action.NOTE, False, "Pose jumped, flipped or froze; ignored"),
    Code.OPERATOR_RESUME: Rule(Action.NOTE, False, "The operator resumed the flight"),
    Code.HOLD_TOO_LATE: Rule(Action.NOTE, False, "Too late to hold; the swarm is touching down"),
    Code.LOG_ERROR: Rule(Action.NOTE, False, "affineswarm raised an error while it wrote the log. The flight goes on"),
    Code.LOOP_OVERRUN: Rule(Action.NOTE, False, "The control loop ran late"),
    Code.OSCILLATION: Rule(Action.NOTE, False, "Shaking, so its gains were lowered; calibrate it"),
    Code.LINK_WEAK: Rule(Action.NOTE, False, "Weak link; check the antenna, the distance and the channel"),
    Code.RADIO_ERROR: Rule(Action.NOTE, False, "A USB transfer failed, and the dongle carries on; check its cable"),
    Code.RADIO_LOST: Rule(Action.NOTE, False, "The dongle is gone, and NO STOP REACHES its vehicles; plug it in"),
    Code.RADIO_SLOW: Rule(Action.NOTE, False, "The dongle is not keeping up; unload the computer and its USB"),
    Code.DEVIATION_MARGIN: Rule(Action.SLOW, False, "Deviation is using up the margin; slowing"),
    Code.DEVIATION_HIGH: Rule(Action.HOLD, False, "Deviation is close to δ; holding until it recovers"),
    Code.TAKE_OFF_WAITS: Rule(Action.HOLD, False, "Not yet seen to answer the roll call; take-off waits"),
    Code.OPERATOR_HOLD: Rule(Action.HOLD, False, "The operator holds the swarm; resume or land"),
    Code.SCRIPT_HOLD: Rule(Action.HOLD, False, "The script holds the swarm, and may go on at any time"),
    Code.IN_THE_WAY: Rule(Action.HOLD, False, "Within keep_away of the path; holding until the way is clear"),
    Code.BYSTANDER_UNSEEN: Rule(Action.HOLD, False, "Lost from the mocap inside the room; holding until it is seen"),
    Code.WAY_BLOCKED: Rule(Action.LAND, True, "The way did not clear in a minute"),
    Code.SCRIPT_FAILED: Rule(Action.LAND, True, "The script raised an error, or hangs in planning"),
    Code.INTERNAL_ERROR: Rule(Action.LAND, True, "affineswarm itself raised an error. Please report the traceback"),
    Code.OPERATOR_LAND: Rule(Action.LAND, True, "The operator ordered a landing"),
    Code.DEVIATION_BOUND: Rule(Action.LAND, True, "Deviation is reaching δ; calibrate, slow down or raise δ"),
    Code.MARGIN_LASTING: Rule(Action.LAND, True, "Slowing did not bring the margin back"),
    Code.REFERENCE_STALE: Rule(Action.LAND, True, "The references ran out; nodes that still run land on the path held"),
    Code.BATTERY_LOW: Rule(Action.LAND, True, "Battery stayed below its limit; change the pack"),
    Code.SATURATION: Rule(Action.LAND, True, "Thrust or tilt stayed at its limit; check mass, motors and battery"),
    Code.TILT: Rule(Action.LAND, True, "Tilted further than any plan asks"),
    Code.LOOP_STALLED: Rule(Action.LAND, True, "The control loop keeps missing ticks; unload the computer"),
    Code.SEPARATION: Rule(Action.LAND, True, "Two vehicles are much closer than certified"),
    Code.CLEARANCE: Rule(Action.LAND, True, "Much closer to an obstacle or wall than certified"),
    Code.NODE_SILENT: Rule(Action.LAND, True, "Its node is silent: if dead or hung it FALLS, if cut off it lands"),
    Code.STATION_LOST: Rule(Action.LAND, True, "The program that started the flight is gone"),
    Code.OSCILLATION_LASTING: Rule(Action.LAND, True, "Still shaking at the lowest gains; check its firmware's gains"),
    Code.HEADING_LOST: Rule(Action.LAND, True, "Its heading is far off, or cannot be found; restart it at rest"),
    Code.POSE_RETURNED: Rule(Action.LAND, True, "Tracked again; it rejoins the swarm, which then lands"),
    Code.POSE_LOST: Rule(Action.DESCEND, True, "Untracked; it comes down alone, or stays down"),
    Code.POSE_FALSE: Rule(Action.DESCEND, True, "It climbs, but its pose does not; coming down on its own IMU"),
    Code.CONTROL_LOST: Rule(Action.DESCEND, True, "Far from its reference; it comes down alone, or stays down"),
    Code.LINK_LOST: Rule(Action.DESCEND, True, "No telemetry; told to descend, else its firmware stops it"),
    Code.NO_LIFT: Rule(Action.CUT, True, "Not seen to lift; motors cut. Check propellers, pack, uri and body"),
    Code.IDENTITY: Rule(Action.CUT, True, "Its body does not answer to its uri; motors cut. Look for crossed uris"),
    Code.HEADING_WRONG: Rule(Action.CUT, True, "It faces the wrong way; motors cut. Turn its nose to its heading"),
    Code.TUMBLE: Rule(Action.CUT, True, "Tumbling; motors cut"),
    Code.FENCE: Rule(Action.CUT, True, "Outside the room; motors cut"),
    Code.FIRMWARE_LOCKED: Rule(Action.CUT, True, "Its firmware has stopped the motors"),
    Code.OPERATOR_STOP: Rule(Action.STOP, True, "Emergency stop; reset on the ground to fly again"),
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
    """The text for an event's code as logged; a code from a later release has none."""
    known = Code.__members__.get(code.upper())
    return "" if known is None else RULES[known].text
