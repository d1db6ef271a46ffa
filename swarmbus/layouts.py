"""The layouts of the arrays that travel in messages and logs. All are little-endian, and may only gain columns."""

import functools
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

DEGREE = 5  # of the polynomials of a path and a timing; five is the least that keeps snap continuous
CHANNELS = 13  # of a path: three coordinates for each of four anchors, and the share of the take-off offset
KNOT = 0.1  # s between the control points of a timing, and so between two extensions of the references

# The columns of a vehicle's formation weights: the weights of the four anchors, the three coordinates of its offset at
# take-off, and its z when it has landed.
WEIGHT_COLUMNS = 8
ANCHORS, LANDING_Z = 4, 7
WEIGHTS, TAKEOFF_OFFSET, TAKEOFF_COLUMNS = slice(0, ANCHORS), slice(ANCHORS, LANDING_Z), slice(ANCHORS, WEIGHT_COLUMNS)


class Mode(IntEnum):
    """What one vehicle's flight code is doing."""

    IDLE = 0
    SPOOL = 1  # its motors turn, for the hover-thrust estimation, the identity check and the lift-off
    FLYING = 2
    TOUCHDOWN = 3  # it is on the floor, and its thrust fades
    LANDED = 4
    DESCENDING = 5  # it has left the formation, and is in a failsafe descent
    CUT = 6  # a watchdog has stopped its motors
    STOPPED = 7  # an emergency stop has stopped its motors
    RETURNING = 8  # it is tracked again, and flies back into the formation


# The values of the modes have no order. To classify a mode, test whether it is in one of these sets.
BEFORE_LIFTOFF = (Mode.IDLE, Mode.SPOOL)
IN_FORMATION = (Mode.SPOOL, Mode.FLYING)
UNDER_CONTROL = (Mode.FLYING, Mode.RETURNING)  # the normal control loop flies the vehicle
ALONE = (Mode.DESCENDING, Mode.RETURNING)
LOCKED = (Mode.CUT, Mode.STOPPED)  # the motors stay off until the vehicle is reset
DROPPED_OUT = (*ALONE, *LOCKED)
FINISHED = (Mode.LANDED, *LOCKED)
MOTORS_OFF = (Mode.IDLE, *FINISHED)


@functools.cache
def _members(modes: tuple[Mode, ...]) -> NDArray[np.bool_]:
    return np.isin(np.arange(len(Mode) + 1), modes)


def among(values: NDArray[Any], modes: tuple[Mode, ...]) -> NDArray[np.bool_]:
    """Which values are in a set of modes. It is much quicker than `np.isin`. A mode of a later release is in no set."""
    return _members(modes).take(values, mode="clip")


class Phase(IntEnum):
    """The part of the flight that a vehicle is in, for logs and tables."""

    TAKEOFF = 0
    TRANSIT = 1
    LAND = 2
    BRAKE = 3  # an emergency landing, on its way to the landing site
    DOWN = 4  # this vehicle has left the formation, or its motors were stopped


# One vehicle's row in a node's status. `flags` has a bit for each `Code`, and the two ages are in seconds.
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

# One vehicle at one tick. `measured`, `attitude` and `reference` are the values of `pose_age` seconds before the tick.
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
