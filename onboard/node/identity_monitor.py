"""Tell whether a node's vehicles have been tracked without a break since they passed the identity check.

If they have, each mocap body still belongs to the same uri, and the next take-off needs no identity check.
"""

import math

import numpy as np

from swarmbus.arrays import Array

# Seconds without a pose after which the identity is in doubt. Nobody can exchange two vehicles by hand so quickly.
MAX_GAP = 0.5
# Metres that a body may move between two looks while it is not flying. Two bodies that exchange their names jump
# further, since no two vehicles stand this close. In flight, the watchdog rejects such a jump.
MAX_JUMP = 0.12


class IdentityMonitor:
    def __init__(self, indices: list[int], now: float) -> None:
        self._indices = np.array(indices)
        self._positions = np.full((len(indices), 3), math.nan)
        self._seen = np.full(len(indices), now)
        self.is_unbroken = True

    def update(self, now: float, stamp: float, poses: Array | None, *, in_flight: bool) -> None:
        """Call this many times a second, with the newest frame of the whole fleet and its stamp."""
        if not self.is_unbroken:
            return
        if poses is not None:
            positions = poses.take(self._indices, 0)[:, :3]
            if not in_flight:
                self.is_unbroken = not (np.linalg.norm(positions - self._positions, axis=1) > MAX_JUMP).any()
            seen = positions[:, 0] == positions[:, 0]  # that is False for NaN
            np.copyto(self._positions, positions, where=seen[:, None])
            np.copyto(self._seen, stamp, where=seen)
        if now - min(self._seen.tolist()) > MAX_GAP:
            self.is_unbroken = False
