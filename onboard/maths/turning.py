"""The vehicles' reference headings, as a function of path time s.

Each turn follows a minimum-jerk curve. Turns add up, so a turn that starts while another is under way makes no jump.
The first turn takes every vehicle from its initial heading to the turn's `angle`, the short way round. Each later turn
rotates all vehicles by its `angle`.
"""

import math
from collections.abc import Sequence

import numpy as np

from swarmbus.arrays import Array
from swarmbus.messages import HeadingTurn

PEAK_TO_MEAN_RATE = 1.875  # the highest rate of a minimum-jerk curve, divided by its mean rate
MAX_HEADING_RATE = math.radians(120)  # each second; it is faster than planned turns, and smooths a jump in a reference
MIN_TURN_TIME = 1e-3  # s; it keeps a turn of no length from dividing by zero


def headings_at(turns: Sequence[HeadingTurn], initial: Array, s: float) -> tuple[Array, Array]:
    """Each vehicle's heading, and its rate for each second of path time."""
    headings, rates = initial.copy(), np.zeros(len(initial))
    for number, turn in enumerate(turns):
        length = max(turn.end - turn.start, MIN_TURN_TIME)
        u = min((s - turn.start) / length, 1.0)
        if u <= 0.0:
            continue
        angle = turn.angle if number else (turn.angle - initial + math.pi) % math.tau - math.pi
        headings += angle * u**3 * (10 + u * (6 * u - 15))
        if u < 1.0:
            rates += angle * 30 * (u * (1 - u)) ** 2 / length
    return headings, rates


def within(turns: Sequence[HeadingTurn], low: float, high: float) -> list[HeadingTurn]:
    """A short list of turns that gives the same headings between two path times. Finished turns are merged."""
    done = sum(turn.angle for turn in turns[1:] if turn.end <= low)
    under_way = [turn for turn in turns[1:] if turn.end > low and turn.start < high]
    return [*turns[:1], *[HeadingTurn(low - 2, low - 1, done)] * bool(done), *under_way]
