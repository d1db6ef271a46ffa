"""Layouts of the arrays that travel in messages and logs. All are little-endian and only ever gain columns."""

from enum import IntEnum

import numpy as np

DEGREE = 5
CHANNELS = 13
KNOT = 0.1  # s between the control points of a timing
PLACE_COLUMNS = 8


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


FINISHED = (Mode.LANDED, Mode.CUT, Mode.STOPPED)
MOTORS_OFF = (Mode.IDLE, *FINISHED)
ALONE = (Mode.DESCENDING, Mode.RETURNING)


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
