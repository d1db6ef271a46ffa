"""The result of a flight, and the history of its events."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from msgspec import to_builtins

from swarmbus.events import Action, Code
from swarmbus.messages import Event

Outcome = Literal["completed", "aborted", "stopped", "refused"]
MAX_EVENTS = 20_000  # about 2 MB of JSON. Beyond it, only the events that end a flight are kept


@dataclass(frozen=True)
class FlightResult:
    """What `simulate` returns. The deviations cover each vehicle for as long as it flew in the formation."""

    outcome: Outcome
    duration: float = 0.0
    max_deviation: float = 0.0
    mean_deviation: float = 0.0
    min_separation: float | None = None  # between centres, or None if there is only one vehicle
    collisions: int = 0
    events: list[Event] = field(default_factory=list)
    real_time_factor: float = 0.0
    log: Path | None = None
    details: dict[str, Any] = field(default_factory=dict)  # the other keys of the summary

    def __getattr__(self, name: str) -> Any:
        """Every other key of the summary is an attribute too. While a result is being unpickled, it has no fields."""
        details = vars(self).get("details", {})
        if name not in details:
            raise AttributeError(f"This result has no `{name}`. `summary()` gives all that it has.")
        return details[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.details]

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        own = {name: value for name, value in vars(self).items() if name != "details"}
        return own | {"events": to_builtins(self.events), "log": self.log and str(self.log)} | self.details

    def with_log_error(self, traceback: str) -> "FlightResult":
        """The result with the event `log_error`, if the log's thread left a traceback."""
        event = Event.of(self.duration, None, Code.LOG_ERROR, traceback=traceback)
        return replace(self, events=[*self.events, event]) if traceback else self


class EventHistory:
    """Keeps each event once, however many statuses repeat it and however many nodes raise it for the whole swarm."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._seen: set[tuple[float | None, str, str, str]] = set()

    def add(self, events: Iterable[Event]) -> list[Event]:
        """Returns the events that are new."""
        known = len(self.events)
        for event in events:
            latched = _severity(event) >= Action.LAND
            key = (None if latched else event.t, event.vehicle or event.radio, event.code, event.traceback)
            if key not in self._seen and (latched or len(self.events) < MAX_EVENTS):
                self._seen.add(key)
                self.events.append(event)
        return self.events[known:]

    def in_order(self) -> list[Event]:
        return sorted(self.events, key=lambda event: event.t)

    def outcome(self) -> Outcome:
        worst = max(map(_severity, self.events), default=Action.NOTE)
        return "stopped" if worst == Action.STOP else "aborted" if worst >= Action.LAND else "completed"


def _severity(event: Event) -> Action:
    return Action.__members__.get(event.action.upper(), Action.NOTE)
