"""The path that the conductor flies, with everything that is computed from it only once."""

from dataclasses import dataclass

import numpy as np

from groundstation.planning.live.extension import ExtensiblePath
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from groundstation.planning.timing.schedule import Scheduler, Timing
from onboard.maths import reference, turning
from swarmbus.arrays import Array
from swarmbus.layouts import DEGREE
from swarmbus.messages import Reference

_ENDLESS = 1e11  # s, which stands for the end of the transit on a path that waits for more goals


@dataclass(frozen=True)
class ActivePath:
    """A mission's path, which was planned beforehand, is simply the active path before any update."""

    extensible: ExtensiblePath
    scheduler: Scheduler
    anchor_pieces: Array  # the path's pieces, with d and Q turned into the positions of the leaders' anchors
    update: int = 0  # the number of the last path update that it contains
    update_start: float = 0.0  # the s at which that update's leg begins

    @classmethod
    def of(cls, plan: Plan, extensible: ExtensiblePath, update: int = 0, update_start: float = 0.0) -> "ActivePath":
        pieces = extensible.path.curve.pieces.copy()
        transforms = pieces[:, :, :12].reshape(-1, DEGREE + 1, 4, 3)
        pieces[:, :, :12] = (plan.topology.anchors @ transforms).reshape(-1, DEGREE + 1, 12)
        return cls(extensible, Scheduler(extensible.path), pieces, update, update_start)

    @property
    def geometry(self) -> FlightPath:
        return self.extensible.path

    def positions(self, timing: Timing, times: Array) -> Array:
        """Every vehicle's reference at these t, as [time, vehicle, 3]."""
        (start, points), curve = self.scheduler.control_points(timing), self.geometry.curve
        weights, pieces = self.geometry.weights_with_landing_z(timing.landing_z), np.ascontiguousarray(curve.pieces)
        frame, positions = reference.new_sample(), np.empty((len(times), len(weights), 3))
        for t, out in zip(times.tolist(), positions, strict=True):
            reference.evaluate(curve.breaks, pieces, points, t - start, frame)
            reference.positions(frame, weights, out)
        return positions

    def message(self, timing: Timing, revision: int, origin: float) -> Reference:
        """The timing, with just those pieces of the path that it visits."""
        (start, points), path = self.scheduler.control_points(timing), self.geometry
        breaks, span = path.curve.breaks, (float(points[:, 0].min()), float(points[:, 0].max()))
        low, high = breaks.searchsorted(span, "right").tolist()
        first = min(max(low - 1, 0), len(breaks) - 2)
        last = min(max(high, first + 1), len(breaks) - 1)
        return Reference(
            revision=revision,
            origin=origin,
            breaks=breaks[first : last + 1].tobytes(),
            pieces=self.anchor_pieces[first:last].tobytes(),
            start=start,
            timing=points.tobytes(),
            authority=timing.authority,
            abort=timing.abort,
            transit=(path.transit_start, _ENDLESS if path.waits_at_end else path.curve.duration),
            landing_z=timing.landing_z.tobytes(),
            turns=turning.within(path.turns, *span),
        )
