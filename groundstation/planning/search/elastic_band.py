"""Pull a trail of states taut like an elastic band, which slides along what it touches and then eases away from it."""

import itertools

import numpy as np

from groundstation.planning.search.deadline import is_past
from groundstation.planning.search.projection_steer import Glider, Push, has_arrived
from swarmbus.arrays import Array

COMFORT = 0.03  # m kept beyond what is required where there is room, so that corners can be rounded
_SPACINGS = (0.4, 0.25, 0.15)  # m between states, coarse first since slack moves one state a sweep
_MOST_STATES = 150
_SWEEPS = 10


def trail_length(states: Array) -> float:
    return float(np.linalg.norm(np.diff(states, axis=0), axis=1).sum())


def cut_short(glider: Glider, states: Array, tries: int, deadline: float) -> Array:
    """Glide from one state to another, and keep that way if it is shorter."""
    random = np.random.default_rng(tries)
    for _ in range(tries):
        if is_past(deadline):
            break
        span = int(len(states) * random.uniform(0.2, 1) ** 2)
        middle = int(random.integers(len(states)))
        first, last = max(middle - span // 2, 0), min(middle + span // 2, len(states) - 1)
        old = states[first : last + 1][:: random.choice([-1, 1])]
        if last - first < 2:
            continue
        trail = glider.glide(old[0], np.ascontiguousarray(old[-1]))
        new = np.vstack([old[0], trail[:-1], old[-1]])
        if has_arrived(trail, old[-1]) and trail_length(new) < trail_length(old):
            new = new if np.array_equal(new[0], states[first]) else new[::-1]
            states = np.vstack([states[:first], new, states[last + 1 :]])
    return states


def tauten(glider: Glider, states: Array, deadline: float) -> Array:
    push = Push(comfort=COMFORT)
    for spacing in _SPACINGS:
        band = _respace(glider, states, max(spacing, trail_length(states) / _MOST_STATES))
        for sweep in range(_SWEEPS):
            for k in range(1, len(band) - 1)[:: (-1) ** sweep]:
                if is_past(deadline):
                    return np.array(band)
                before, state, after = band[k - 1 : k + 2]
                for moved in glider.glide(state, (before + after) / 2, push, steps=1):
                    for option in moved, 0.6 * state + 0.4 * moved:
                        if glider.move_is_free(before, option) and glider.move_is_free(option, after):
                            band[k] = option
                            break
        states = np.array(band)
    return _without_straights(glider, states)


def _respace(glider: Glider, states: Array, spacing: float) -> list[Array]:
    kept = [states[0]]
    for state, following in itertools.pairwise(states[1:]):
        if np.linalg.norm(following - kept[-1]) > 1.3 * spacing or not glider.move_is_free(kept[-1], following):
            kept.append(state)
    band = [states[0]]
    for state in [*kept[1:], states[-1]]:
        band.extend(np.linspace(band[-1], state, 1 + max(1, round(np.linalg.norm(state - band[-1]) / spacing)))[1:])
    return band


def _without_straights(glider: Glider, states: Array) -> Array:
    """Drop the states that lie close to the line between those kept, since each corner limits its neighbours' arcs."""
    kept = [0]
    for k in range(1, len(states) - 1):
        chord, between = states[k + 1] - states[kept[-1]], states[kept[-1] + 1 : k + 1] - states[kept[-1]]
        aside = between - np.outer(between @ chord, chord) / max(chord @ chord, 1e-18)
        is_straight = np.linalg.norm(aside, axis=1).max() < COMFORT / 4
        if not (is_straight and glider.move_is_free(states[kept[-1]], states[k + 1])):
            kept.append(k)
    return states[[*kept, len(states) - 1]]
