"""What the certificate takes for granted: a curve has no jumps, and ends at rest."""

import numpy as np

from groundstation.planning.geometry.curve import Curve, to_vehicles
from swarmbus.arrays import Array


def first_jump(curve: Curve, before: list[Array], end: Array, formation_weights: Array) -> str | None:
    """`before` holds the channels that it must start with, and as many of their derivatives as must not jump."""
    lengths = np.diff(curve.breaks)
    index = np.arange(len(lengths))
    for order, first in enumerate(before):
        leaving = np.vstack([curve.within(index, 0 * lengths, order), end * (order == 0)])
        steps = leaving - np.vstack([first, curve.within(index, lengths, order)])
        limit = 1e-4 * 10**order
        # Only where this bound on every vehicle's jump is too large need each one's be worked out.
        for k in np.flatnonzero(~(np.abs(steps).sum(axis=1) * max(1.0, np.abs(formation_weights).max()) <= limit)):
            if not (jump := np.linalg.norm(to_vehicles(steps[k], formation_weights), axis=-1).max()) <= limit:
                return f"derivative {order} of its path jumps by {jump:.3g} at s = {curve.breaks[k]:.1f} s"
    return None
