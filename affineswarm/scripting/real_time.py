"""A script's flight on the bench or in the lab. A thread keeps it going, whatever the script is doing."""

import contextlib
import threading
from pathlib import Path

from affineswarm.commands import live
from groundstation.flight.result import FlightResult
from groundstation.flight.session.goal_client import Flight
from groundstation.flight.session.state_views import measured_positions, recently_seen
from groundstation.planning.plan import Plan
from swarmbus.arrays import Array
from swarmbus.messages import Endpoint

CLOSING_TIME = 90.0  # wall seconds for the nodes to put parameters back, and the log to be written


class RealTime:
    def __init__(self, plan: Plan, bench: live.BenchChoice | None, log: Path, *, reset: bool, view: bool) -> None:
        with contextlib.ExitStack() as opened:
            self._lab = lab = opened.enter_context(live.open_lab(plan, bench, reset=reset, view=view))
            self._preflight = lab.session.preflight()
            live.show_preflight(self._preflight)
            if not self._preflight.passed:
                raise self._preflight.refusal()
            self._open = opened.pop_all()
        assert lab.goal_server is not None
        self._switchboard, self._log = lab.goal_server, log
        self.flight: Flight = lab.goal_server
        self.goal_client, self.view_url = lab.goal_server.goal_client, lab.viewer.url if lab.viewer else None
        self.address: Endpoint | None = lab.session.flight_info.conductor
        self._thread = threading.Thread(target=self._fly, name="affineswarm flight", daemon=True)
        self._ending: FlightResult | BaseException | None = None

    def start(self) -> None:
        """People may have moved things since the script connected."""
        self._preflight = self._lab.session.preflight()
        if not self._preflight.passed:
            raise self._preflight.refusal()
        self._lab.session.take_off(self._preflight)
        self._thread.start()

    def _fly(self) -> None:
        try:
            self._ending = live.fly_checked(self._lab, self._preflight, self._log)
        except BaseException as error:  # for the script's own thread
            self._ending = error
        finally:
            self._switchboard.close()

    def idle(self, seconds: float) -> None:
        self._lab.session.idle(seconds)

    def positions(self) -> Array:
        session = self._lab.session
        if self._thread.ident is None:
            return self._preflight.takeoff_positions.copy()
        return measured_positions(
            list(session.operator.statuses.values()), self._preflight.takeoff_positions, session.clock.now()
        )

    def others(self) -> list[tuple[float, float, float]]:
        session = self._lab.session
        if self._thread.ident is None and not self._switchboard.is_over:
            session.idle(0.1)
        return recently_seen(list(session.operator.sightings), session.clock.now())

    def close(self) -> FlightResult | None:
        with self._open:
            if self._thread.ident is not None:
                self._thread.join(CLOSING_TIME)
        ending, self._ending = self._ending, None
        if isinstance(ending, BaseException):
            raise ending
        return ending
