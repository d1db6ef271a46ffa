"""Shortens a path of states, first by random shortcuts and then as an elastic band.

The band slides along the obstacles that it touches, and then moves a little away from them where there is room.
"""

import itertools

import numpy as np

from groundstation.planning.search.deadline import is_past
from groundstation.planning.search.projection_steer import Steering, SteeringWeights, has_arrived
from swarmbus.arrays import Array

EXTRA_CLEARANCE = 0.03  # m kept beyond what is required where there is room, so that corners can be rounded
# The metres between states in each pass. The coarse pass comes first, since slack moves only one state in a sweep.
_SPACINGS = (0.4, 0.25, 0.15)
_MAX_STATES = 150  # in the band, which bounds the time for a long path
_SWEEPS = 10  # over the band in each pass. More give a shorter path, and take longer.
_MIN_SPAN = 0.2  # A shortcut spans the square of a random share of the path, from this to 1. So most are short.
_PARTIAL_STEP = 0.4  # of a state's move, which is tried when the whole move would block a neighbouring segment
_MAX_STRETCH = 1.3  # times the spacing that two kept states may be apart


def path_length(states: Array) -> float:
    return float(np.linalg.norm(np.diff(states, axis=0), axis=1).sum())


def take_shortcuts(steering: Steering, states: Array, tries: int, deadline: float) -> Array:
    """Steer between random pairs of the path's states, and keep each such shortcut that is shorter."""
    random = np.random.default_rng(tries)
    for _ in range(tries):
        if is_past(deadline):
            break
        span = int(len(states) * random.uniform(_MIN_SPAN, 1) ** 2)
        middle = int(random.integers(len(states)))
        first, last = max(middle - span // 2, 0), min(middle + span // 2, len(states) - 1)
        old = states[first : last + 1][:: random.choice([-1, 1])]
        if last - first < 2:
            continue
        path = steering.steer(old[0], np.ascontiguousarray(old[-1]))
        new = np.vstack([old[0], path[:-1], old[-1]])
        if has_arrived(path, old[-1]) and path_length(new) < path_length(old):
            new = new if np.array_equal(new[0], states[first]) else new[::-1]
            states = np.vstack([states[:first], new, states[last + 1 :]])
    return states


def relax_band(steering: Steering, states: Array, deadline: float) -> Array:
    """Move each state towards the middle of its neighbours again and again, while the path stays collision-free."""
    term_weights = SteeringWeights(extra_clearance=EXTRA_CLEARANCE)
    for spacing in _SPACINGS:
        band = _respace(steering, states, max(spacing, path_length(states) / _MAX_STATES))
        for sweep in range(_SWEEPS):
            for k in range(1, len(band) - 1)[:: (-1) ** sweep]:
                if is_past(deadline):
                    return np.array(band)
                before, state, after = band[k - 1 : k + 2]
                for moved in steering.steer(state, (before + after) / 2, term_weights, steps=1):
                    for option in moved, (1 - _PARTIAL_STEP) * state + _PARTIAL_STEP * moved:
                        if steering.move_is_free(before, option) and steering.move_is_free(option, after):
                            band[k] = option
                            break
        states = np.array(band)
    return _without_straights(steering, states)


def _respace(steering: Steering, states: Array, spacing: float) -> list[Array]:
    kept = [states[0]]
    for state, following in itertools.pairwise(states[1:]):
        if np.linalg.norm(following - kept[-1]) > _MAX_STRETCH * spacing or not steering.move_is_free(
            kept[-1], following
        ):
            kept.append(state)
    band = [states[0]]
    for state in [*kept[1:], states[-1]]:
        band.extend(np.linspace(band[-1], state, 1 + max(1, round(np.linalg.norm(state - band[-1]) / spacing)))[1:])
    return band


def _without_straights(steering: Steering, states: Array) -> Array:
    """Drop the states that lie close to a line between those kept, since each corner limits its neighbours' arcs."""
    kept = [0]
    for k in range(1, len(states) - 1):
        chord, between = states[k + 1] - states[kept[-1]], states[kept[-1] + 1 : k + 1] - states[kept[-1]]
        aside = between - np.outer(between @ chord, chord) / max(chord @ chord, 1e-18)
        is_straight = np.linalg.norm(aside, axis=1).max() < EXTRA_CLEARANCE / 4
        if not (is_straight and steering.move_is_free(states[kept[-1]], states[k + 1])):
            kept.append(k)
    return states[[*kept, len(states) - 1]]
