"""Chooses how far each corner of a polyline is rounded, and how fast it is taken."""

import numpy as np

from groundstation.planning.geometry.curve import transform_of
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.timing.time_parameterization import Corner, corner_arc, max_displacement
from swarmbus.arrays import Array

_SHARE_TO_STOP = 0.9  # of a side that an arc may use when the swarm stops at its other end
_SHARE_TO_GOAL = 0.7  # of a side whose other end is a goal that is flown through
_SHARE_AT_GOAL = 0.25  # of a side that the goal's own arc may use, so that the two arcs do not overlap
_SHARE_TO_CORNER = 0.499  # of a side whose other end is rounded too: just under half
_ARC_POINTS = 9  # at which an arc is tested. The certificate finds what these miss.
_SHRINK = 0.8  # by which a corner's arc, and its speed, shrink at each attempt. Nearer to 1 takes more attempts.
_MIN_ARC = 1e-3  # m. A shorter arc is no better than a stop.
_MIN_SHRUNK_ARC = 0.01  # m. If an arc this short is still blocked, the swarm stops at the corner.
_MIN_SPEED_SHARE = 0.3  # If a corner fails even at this share of its speed, the swarm stops at it.


def space_for_rounding(space: ConfigurationSpace, padded: list[ConfigurationSpace]) -> ConfigurationSpace:
    """Return the space in which corners are rounded, given the `padded` spaces in which the routes were found.

    Rounding may use two thirds of the least padding. The last third is kept for the smoothing in time.
    """
    return space.padded(
        min(each.clearance - space.clearance for each in padded) / 3,
        min(each.separation - space.separation for each in padded) / 3,
    )


def round_corners(corners: list[Corner], space: ConfigurationSpace, boundary_weights: Array) -> None:
    """Lower each corner's `blend_distance` until its arc fits its two sides and is collision-free."""
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        sides = max_displacement(np.array([before.channels, after.channels]) - corner.channels, boundary_weights)
        shares = [
            _SHARE_TO_STOP if other.blend_distance == 0 else _SHARE_TO_GOAL if other.is_goal else _SHARE_TO_CORNER
            for other in (before, after)
        ]
        corner.blend_distance = min(
            corner.blend_distance, *(_SHARE_AT_GOAL * sides if corner.is_goal else sides * shares)
        )
        while corner.blend_distance > 0:
            arc = [
                transform_of(point)
                for point in corner_arc(before.channels, corner, after.channels, boundary_weights, _ARC_POINTS)
            ]
            if corner.blend_distance > _MIN_ARC and all(map(space.move_is_free, arc, arc[1:])):
                break
            corner.blend_distance = _SHRINK * corner.blend_distance if corner.blend_distance > _MIN_SHRUNK_ARC else 0.0


def tighten(corners: list[Corner], times: Array, failure_times: list[float]) -> bool:
    """Take the corner that is nearest to each of the `failure_times` tighter and slower.

    In the end the swarm stops at those corners. It then flies the polyline exactly, which is known to be
    collision-free. Returns False if no corner is rounded any more.
    """
    rounded = [k for k, corner in enumerate(corners) if corner.blend_distance > 0]
    for k in {min(rounded, key=lambda k: abs(times[k] - t)) for t in failure_times} if rounded else ():
        corners[k].speed_share *= _SHRINK
        corners[k].blend_distance *= _SHRINK if corners[k].speed_share > _MIN_SPEED_SHARE else 0.0
    return bool(rounded)
