"""How far each corner of a polyline is rounded, and how fast it is taken."""

import numpy as np

from groundstation.planning.geometry.curve import pose_of
from groundstation.planning.geometry.space import Space
from groundstation.planning.timing.pace import Corner, fastest, rounding
from swarmbus.arrays import Array


def round_corners(corners: list[Corner], space: Space, hull: Array) -> None:
    """Lower each one's `reach` until its arc fits its sides and is free."""
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        sides = fastest(np.array([before.channels, after.channels]) - corner.channels, hull)
        shares = [0.9 if other.reach == 0 else 0.7 if other.is_goal else 0.499 for other in (before, after)]
        corner.reach = min(corner.reach, *(0.25 * sides if corner.is_goal else sides * shares))
        while corner.reach > 0:
            arc = [pose_of(point) for point in rounding(before.channels, corner, after.channels, hull, 9)]
            if corner.reach > 1e-3 and all(map(space.move_is_free, arc, arc[1:])):
                break
            corner.reach = 0.8 * corner.reach if corner.reach > 0.01 else 0.0


def tighten(corners: list[Corner], times: Array, troubles: list[float]) -> bool:
    """Take the corners nearest to trouble tighter and slower. In the end the swarm stops on them, and then it
    flies the polyline exactly, which is known to be free."""
    rounded = [k for k, corner in enumerate(corners) if corner.reach > 0]
    for k in {min(rounded, key=lambda k: abs(times[k] - t)) for t in troubles} if rounded else ():
        corners[k].speed_share *= 0.8
        corners[k].reach *= 0.8 if corners[k].speed_share > 0.3 else 0.0
    return bool(rounded)
