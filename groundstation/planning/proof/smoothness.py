"""Checks what the certificate assumes: that a curve has no jumps, and ends at rest."""

import numpy as np

from groundstation.planning.geometry.curve import Curve, to_vehicles
from swarmbus.arrays import Array

_MAX_JUMP = 1e-4  # m. Each further derivative may jump ten times as much, since rounding grows with the order.


def first_jump(curve: Curve, before: list[Array], end: Array, formation_weights: Array) -> str | None:
    """Describe the first jump in a curve, or return None.

    `before` holds the channels that the curve must start with, and as many of their derivatives as must not jump. `end`
    holds the channels at which it must come to rest.
    """
    lengths = np.diff(curve.breaks)
    index = np.arange(len(lengths))
    for order, first in enumerate(before):
        leaving = np.vstack([curve.within(index, 0 * lengths, order), end * (order == 0)])
        steps = leaving - np.vstack([first, curve.within(index, lengths, order)])
        limit = _MAX_JUMP * 10**order
        # Each vehicle's jump is computed only where this cheap bound on all of them is too large.
        for k in np.flatnonzero(~(np.abs(steps).sum(axis=1) * max(1.0, np.abs(formation_weights).max()) <= limit)):
            if not (jump := np.linalg.norm(to_vehicles(steps[k], formation_weights), axis=-1).max()) <= limit:
                return f"derivative {order} of its path jumps by {jump:.3g} at s = {curve.breaks[k]:.1f} s"
    return None
