"""Feed the live view from what the ground station hears."""

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from affineswarm.commands.terminal import say
from groundstation.flight.pilot import Pilot
from groundstation.flight.sights import reference_positions
from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import Flightpath
from swarmbus.arrays import Array
from swarmbus.layouts import STAND
from swarmbus.messages import Event, FlightState, Reference, Triple

if TYPE_CHECKING:
    from groundstation.view.feed import View

SAMPLES = 40  # of the path ahead
_DOING = {"note": "flying", "slow": "slowed", "hold": "holding", "stop": "stopped"}


class Viewer:
    def __init__(self, view: "View", plan: Plan, pilot: Pilot | None) -> None:
        self._view, self._plan, self._pilot, self.url = view, plan, pilot, view.url
        self._path: Flightpath | None = None

    @property
    def is_due(self) -> bool:
        return self._view.due()

    def show(
        self,
        now: float,
        state: FlightState,
        held: Reference | None,
        stands: Array,
        positions: Array,
        others: list[Triple],
        events: list[Event],
    ) -> None:
        mission, path = self._plan.mission, self._path or self._plan.launch(stands)[0]
        self._path, doing = path, _DOING.get(state.action, "landing")
        references = reference_positions(held, np.hstack([self._plan.topology.alpha, path.places[:, STAND]]), now)
        ahead = self._ahead(path, state) if doing not in ("landing", "stopped") else np.zeros((0, len(stands), 3))
        seen = {
            other.name: place for other, place in zip(mission.watched, others, strict=False) if math.isfinite(place[0])
        }
        doing = "roll call" if state.t < 0 and doing == "flying" else doing
        self._view.show(state.t, doing, positions, references, ahead, seen, mission.safety.keep_away or 0.0, events)

    def _ahead(self, path: Flightpath, state: FlightState) -> Array:
        curve, s, places = path.curve, state.progress * path.curve.duration, path.places
        if self._pilot and state.steering and state.steering.course:
            curve, s = self._pilot.navigator.curve, state.steering.s - state.steering.start
        return to_vehicles(curve.at(np.linspace(s, curve.duration, SAMPLES)), places)


@contextlib.contextmanager
def open_view(plan: Plan, pilot: Pilot | None) -> Iterator[Viewer]:
    from groundstation.view.feed import View

    with View(plan.mission, plan.topology) as view:
        say(f"Live view: {view.url}", "bold")
        yield Viewer(view, plan, pilot)
