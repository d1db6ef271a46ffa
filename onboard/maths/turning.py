"""Where the noses point, along the path.

Turns add up, so one that starts while another is under way makes no jump. The first takes every vehicle from its own
heading to its `angle`, the short way. Each later one turns them all by its `angle`.
"""

import math
from collections.abc import Sequence

import numpy as np

from swarmbus.arrays import Array
from swarmbus.messages import HeadingTurn

STEEPEST = 1.875  # of a turn's mean rate
MOST_RATE = math.radians(120)  # a second, whatever a reference asks


def headings_at(turns: Sequence[HeadingTurn], own: Array, s: float) -> tuple[Array, Array]:
    """Each vehicle's heading, and its rate for each second of path."""
    headings, rates = own.copy(), np.zeros(len(own))
    for number, turn in enumerate(turns):
        length = max(turn.end - turn.start, 1e-3)
        u = min(max((s - turn.start) / length, 0.0), 1.0)
        angle = turn.angle if number else (turn.angle - own + math.pi) % math.tau - math.pi
        headings += angle * u**3 * (10 + u * (6 * u - 15))
        rates += angle * 30 * (u * (1 - u)) ** 2 / length
    return headings, rates


def within(turns: Sequence[HeadingTurn], low: float, high: float) -> list[HeadingTurn]:
    """As few as give the same headings between these two s."""
    done = sum(turn.angle for turn in turns[1:] if turn.end <= low)
    under_way = [turn for turn in turns[1:] if turn.end > low and turn.start < high]
    return [*turns[:1], *[HeadingTurn(low - 2, low - 1, done)] * bool(done), *under_way]
