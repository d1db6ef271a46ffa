"""Checks that a curve passes its goals in their order.

Each piece is replaced by a few chords, so the work grows with the number of pieces and not with how long they last.
"""

import numpy as np

from groundstation.planning.geometry.curve import Curve, to_vehicles
from swarmbus.arrays import Array
from swarmbus.layouts import CHANNELS

_CHORDS = 5  # for each piece. Fewer would lie further from the curve than the slack allows.
_PIECES = 100  # that are searched at once, so that the search can stop soon after it has found the goal
_SLACK_TIME = 0.02  # s of motion that are allowed on top of the tolerance, since chords only come near the curve


def first_missed(curve: Curve, goals: list[Array], formation_weights: Array, tolerance: float) -> int | None:
    """Return the index of the first goal that the curve does not pass after those before it, or None."""
    since = 0.0
    for number, goal in enumerate(goals):
        if (s := next_pass(curve, goal, formation_weights, tolerance, since)) is None:
            return number
        since = s
    return None


def next_pass(curve: Curve, goal: Array, formation_weights: Array, tolerance: float, since: float) -> float | None:
    """Return the first s from `since` on at which every vehicle is within `tolerance` of a goal, or None."""
    # In this metric the norm of a transform is the vehicles' root mean square, which never exceeds their largest.
    metric = np.linalg.qr(formation_weights, mode="r") / np.sqrt(len(formation_weights))
    for first in range(max(int(curve.breaks.searchsorted(since)) - 1, 0), len(curve.pieces), _PIECES):
        breaks = np.maximum(curve.breaks[first : first + _PIECES + 1], since)
        times = np.append(np.linspace(breaks[:-1], breaks[1:], _CHORDS, endpoint=False).T, breaks[-1])
        offsets = curve.at(times) - np.append(goal, 0.0)
        scaled = (metric @ offsets[:, : CHANNELS - 1].reshape(-1, 4, 3)).reshape(len(times), -1)
        starts, chords = scaled[:-1], np.diff(scaled, axis=0)
        squares = np.maximum((chords**2).sum(axis=1), 1e-24)
        shares = np.clip(-(starts * chords).sum(axis=1) / squares, 0.0, 1.0)
        slacks = tolerance + np.sqrt(squares) * _SLACK_TIME / np.maximum(np.diff(times), _SLACK_TIME)
        for k in np.flatnonzero(np.linalg.norm(starts + shares[:, None] * chords, axis=1) <= slacks):
            s = float(times[k] + shares[k] * (times[k + 1] - times[k]))
            if (
                np.linalg.norm(to_vehicles(curve.at(s), formation_weights) - formation_weights @ goal, axis=1).max()
                <= slacks[k]
            ):
                return s
    return None
