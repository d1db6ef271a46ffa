"""Layouts of the arrays that travel in messages and logs. All are little-endian and only ever gain columns."""

import functools
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

DEGREE = 5
CHANNELS = 13
KNOT = 0.1  # s between the control points of a timing

# A vehicle's place in a reference: its four anchors' weights, its offset at take-off, and its z at rest.
WEIGHT_COLUMNS = 8
ANCHORS, LANDING_Z = 4, 7
WEIGHTS, TAKEOFF_OFFSET, TAKEOFF_COLUMNS = slice(0, ANCHORS), slice(ANCHORS, LANDING_Z), slice(ANCHORS, WEIGHT_COLUMNS)


class Mode(IntEnum):
    """What one vehicle's flight code is doing."""

    IDLE = 0
    SPOOL = 1
    FLYING = 2
    TOUCHDOWN = 3
    LANDED = 4
    DESCENDING = 5  # out of the formation, coming down alone
    CUT = 6
    STOPPED = 7
    RETURNING = 8  # tracked again, on its way back into the formation


# Modes are in no order. Ask which of these sets one is in.
BEFORE_LIFTOFF = (Mode.IDLE, Mode.SPOOL)
IN_FORMATION = (Mode.SPOOL, Mode.FLYING)
UNDER_CONTROL = (Mode.FLYING, Mode.RETURNING)  # the usual loop flies it
ALONE = (Mode.DESCENDING, Mode.RETURNING)
LOCKED = (Mode.CUT, Mode.STOPPED)  # until it is reset
DROPPED_OUT = (*ALONE, *LOCKED)
FINISHED = (Mode.LANDED, *LOCKED)
MOTORS_OFF = (Mode.IDLE, *FINISHED)


@functools.cache
def _members(modes: tuple[Mode, ...]) -> NDArray[np.bool_]:
    return np.isin(np.arange(len(Mode) + 1), modes)


def among(values: NDArray[Any], modes: tuple[Mode, ...]) -> NDArray[np.bool_]:
    """Which of these are in a set, many times quicker than `np.isin`. A later release's mode is in none."""
    return _members(modes).take(values, mode="clip")


class Phase(IntEnum):
    TAKEOFF = 0
    TRANSIT = 1
    LAND = 2
    BRAKE = 3  # an abort, on its way to where it can descend
    DOWN = 4  # this vehicle has left the formation, or its motors were stopped


HEALTH = np.dtype(
    [
        ("index", "<u4"),
        ("mode", "<u4"),
        ("flags", "<u8"),
        ("position", "<f8", 3),
        ("velocity", "<f8", 3),
        ("deviation", "<f8"),
        ("predicted", "<f8"),
        ("battery", "<f8"),
        ("link_age", "<f8"),
        ("pose_age", "<f8"),
    ]
)

# One vehicle at one tick. `measured`, `attitude` and `reference` belong to the time `pose_age` before the tick.
TRACE = np.dtype(
    [
        ("measured", "<f4", 3),
        ("attitude", "<f4", 4),
        ("reference", "<f4", 3),
        ("pose_age", "<f4"),
        ("thrust", "<f4"),
        ("torque", "<f4", 3),
        ("rates", "<f4", 3),
        ("mode", "<u2"),
        ("phase", "<u2"),
    ]
)

# What one vehicle was commanded at one tick; `onboard.records.COMMAND` has the meanings.
COMMANDED = np.dtype(
    [
        ("drive", "<u2"),
        ("tracked", "<u2"),
        ("thrust", "<f4"),
        ("torque", "<f4", 3),
        ("rates", "<f4", 3),
        ("angles", "<f4", 2),
        ("position", "<f4", 3),
        ("velocity", "<f4", 3),
        ("acceleration", "<f4", 3),
        ("heading", "<f4"),
        ("external_position", "<f4", 3),
        ("external_attitude", "<f4", 4),
    ]
)

# A vehicle's newest telemetry; `onboard.links.Reading` has the meanings.
READING = np.dtype(
    [("stamp", "<f8"), ("battery", "<f8"), ("locked", "<i8"), ("lift", "<f8"), ("tilt", "<f8")], align=True
)
