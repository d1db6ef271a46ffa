"""Feed the live view from what the session has received."""

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from affineswarm.runtime.backend import RunningFlight
from affineswarm.runtime.reporter import Reporter
from groundstation.flight.session.state_views import reference_positions
from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from swarmbus.arrays import Array
from swarmbus.layouts import TAKEOFF_COLUMNS
from swarmbus.messages import FlightState

if TYPE_CHECKING:
    from groundstation.view.feed import View

PATH_SAMPLES = 40  # points with which the path ahead is drawn. That looks smooth across a room
_ACTIVITIES = {"note": "flying", "slow": "slowed", "hold": "holding", "stop": "stopped"}


class Viewer:
    def __init__(self, view: "View") -> None:
        self._view, self.url = view, view.url
        self._path: tuple[RunningFlight, FlightPath] | None = None

    def show(self, running: RunningFlight) -> None:
        """Send a picture, if one is due."""
        flight, session = running.flight, running.flight.session
        if (state := flight.state) is None or not self._view.due():
            return
        if self._path is None or self._path[0] is not running:
            self._path = running, flight.plan.launch(flight.prepared.preflight.takeoff_positions)[0]
        mission, path, activity = flight.plan.mission, self._path[1], _ACTIVITIES.get(state.action, "landing")
        weights = np.hstack([flight.plan.topology.alpha, path.formation_weights[:, TAKEOFF_COLUMNS]])
        references = reference_positions(session.core.reference, weights, session.runner.now())
        is_ending = activity in ("landing", "stopped")
        ahead = np.zeros((0, len(weights), 3)) if is_ending else _path_ahead(running, path, state)
        people = zip(mission.tracked_others, session.people_positions(), strict=False)
        self._view.show(
            state.t,
            "preparing to take off" if state.t < 0 and activity == "flying" else activity,
            session.positions(),
            references,
            ahead,
            {person.name: position for person, position in people if math.isfinite(position[0])},
            mission.safety.keep_away or 0.0,
            list(flight.recorder.events.events),
        )


def _path_ahead(running: RunningFlight, path: FlightPath, state: FlightState) -> Array:
    curve, s = path.curve, state.progress * path.curve.duration
    if running.goal_client and (goal := state.goal_status) and goal.update:
        curve, s = running.goal_client.replanner.curve, goal.s - goal.start
    return to_vehicles(curve.at(np.linspace(s, curve.duration, PATH_SAMPLES)), path.formation_weights)


@contextlib.contextmanager
def open_view(reporter: Reporter, plan: Plan) -> Iterator[Viewer]:
    from groundstation.view.feed import View

    with View(plan.mission, plan.topology) as view:
        reporter.say(f"Live view: {view.url}", "notice")
        yield Viewer(view)
