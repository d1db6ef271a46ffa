"""Feed the live view from what the ground station hears."""

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from affineswarm.commands.terminal import say
from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.state_views import reference_positions
from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from swarmbus.arrays import Array
from swarmbus.layouts import TAKEOFF_COLUMNS
from swarmbus.messages import Event, FlightState, Reference, Triple

if TYPE_CHECKING:
    from groundstation.view.feed import View

SAMPLES = 40  # of the path ahead
_DOING = {"note": "flying", "slow": "slowed", "hold": "holding", "stop": "stopped"}


class Viewer:
    def __init__(self, view: "View", plan: Plan, goal_client: GoalClient | None) -> None:
        self._view, self._plan, self._pilot, self.url = view, plan, goal_client, view.url
        self._path: FlightPath | None = None

    @property
    def is_due(self) -> bool:
        return self._view.due()

    def show(
        self,
        now: float,
        state: FlightState,
        held: Reference | None,
        takeoff_positions: Array,
        positions: Array,
        others: list[Triple],
        events: list[Event],
    ) -> None:
        mission, path = self._plan.mission, self._path or self._plan.launch(takeoff_positions)[0]
        self._path, doing = path, _DOING.get(state.action, "landing")
        references = reference_positions(
            held, np.hstack([self._plan.topology.alpha, path.formation_weights[:, TAKEOFF_COLUMNS]]), now
        )
        ahead = (
            self._ahead(path, state)
            if doing not in ("landing", "stopped")
            else np.zeros((0, len(takeoff_positions), 3))
        )
        seen = {
            other.name: place for other, place in zip(mission.watched, others, strict=False) if math.isfinite(place[0])
        }
        doing = "roll call" if state.t < 0 and doing == "flying" else doing
        self._view.show(state.t, doing, positions, references, ahead, seen, mission.safety.keep_away or 0.0, events)

    def _ahead(self, path: FlightPath, state: FlightState) -> Array:
        curve, s, formation_weights = path.curve, state.progress * path.curve.duration, path.formation_weights
        if self._pilot and state.goal_status and state.goal_status.course:
            curve, s = self._pilot.replanner.curve, state.goal_status.s - state.goal_status.start
        return to_vehicles(curve.at(np.linspace(s, curve.duration, SAMPLES)), formation_weights)


@contextlib.contextmanager
def open_view(plan: Plan, goal_client: GoalClient | None) -> Iterator[Viewer]:
    from groundstation.view.feed import View

    with View(plan.mission, plan.topology) as view:
        say(f"Live view: {view.url}", "bold")
        yield Viewer(view, plan, goal_client)
