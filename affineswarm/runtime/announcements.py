"""What people are told about a mission, its preflight, its events and its result."""

from collections.abc import Iterable
from typing import Any

from affineswarm.runtime.reporter import Level, Reporter
from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.result import FlightResult
from groundstation.flight.session.link_statistics import weak_links
from groundstation.mission.mission import Mission, listed
from groundstation.settings import with_markers_that_can_fly
from swarmbus.events import operator_text
from swarmbus.messages import Event

_MAX_EVENTS = 12  # that a summary lists, so that it fits on one screen
_TUNING_PARAMETERS = ("pid_rate.", "pid_attitude.", "ctrlMel.k", "kalman.pN", "kalman.mN")
_NOTES_TO_SHOW = ("oscillation", "hold_too_late", "hold_refused", "log_error")


def say_warnings(reporter: Reporter, warnings: Iterable[str]) -> None:
    for warning in warnings:
        reporter.say(f"Warning: {warning}.", "warning")


def say_simulated_changes(reporter: Reporter, mission: Mission, *, over_radio: bool) -> None:
    """Warn of what must be changed in the mission's markers and radios, which a simulation changes by itself."""
    say_warnings(reporter, with_markers_that_can_fly(mission).warnings[len(mission.warnings) :])
    if over_radio and mission.control.output != "wrench":
        say_warnings(reporter, with_simulated_radios(mission).warnings[len(mission.warnings) :])


def say_preflight(reporter: Reporter, summary: dict[str, Any]) -> None:
    """From a preflight's summary: the load of each dongle, and then all the advice."""
    levels: dict[str, Level] = {"radios": "info", "warnings": "warning", "failures": "error"}
    for key, level in levels.items():
        for line in summary[key]:
            reporter.say(line, level)


def is_worth_showing_live(event: Event) -> bool:
    return event.action != "note" or bool(event.radio) or event.code in _NOTES_TO_SHOW


def say_event(reporter: Reporter, event: Event) -> None:
    level: Level = "info" if event.action == "note" else "warning" if event.action in ("slow", "hold") else "error"
    line = f"  t = {event.t:6.2f} s  {event.subject}: {operator_text(event.code)} ({event.code}, {event.action})"
    reporter.say(f"{line}\n{event.traceback}".rstrip(), level)


def say_events(reporter: Reporter, events: list[Event]) -> None:
    """List the most important events, in order of time."""

    def importance(event: Event) -> tuple[bool, bool, bool]:
        return not event.traceback, event.action in ("note", "slow"), event.code.startswith("pose_")

    shown = sorted(events, key=importance)[:_MAX_EVENTS]
    for event in sorted(shown, key=lambda event: event.t):
        say_event(reporter, event)
    if len(events) > len(shown):
        reporter.say(f"  and {len(events) - len(shown)} more events, which the report lists")


def is_success(result: FlightResult) -> bool:
    return result.outcome == "completed" and result.collisions == 0


def say_result(reporter: Reporter, result: FlightResult, mission: Mission, kind: str) -> None:
    """`kind` says where the figures come from, such as "on the bench"."""
    if result.outcome == "refused":
        # The caller has shown a failed preflight's advice already.
        reason = "Preflight failed." if "preflight" in result.details else result.details["reason"]
        reporter.say(f"Refused. {reason}", "error")
        return
    separation = "" if result.min_separation is None else f", least separation {result.min_separation:.2f} m"
    reporter.say(
        f"{result.outcome.capitalize()} in {result.duration:.1f} s ({kind}): worst deviation "
        f"{100 * result.max_deviation:.1f} cm of δ = {100 * mission.safety.delta:g} cm, mean "
        f"{100 * result.mean_deviation:.1f} cm{separation}, {result.collisions} collisions.",
        "success" if is_success(result) else "error",
    )
    for radio, names in weak_links(result.details).items():
        reporter.say(f"The link through {radio} was weak for {listed(names)}. Repair that first.", "warning")
    tuned = list(dict.fromkeys(n for v in mission.vehicles for n in v.parameters if n.startswith(_TUNING_PARAMETERS)))
    if tuned and any(event.code in ("deviation_bound", "oscillation", "control_lost") for event in result.events):
        reporter.say(
            f"The fleet file sets {listed(tuned)}, which may be the cause. Simulate without them first.", "warning"
        )
    if (distance := result.details.get("max_stray", 0.0)) > max(result.max_deviation, mission.safety.delta):
        reporter.say(f"Outside the formation, a vehicle was up to {distance:.2f} m from its reference.", "error")


def say_log(reporter: Reporter, result: FlightResult) -> None:
    earlier = result.details.get("earlier_log")
    reporter.say(f"Log: {result.log}" + (f". The flight that had this name is kept as {earlier}" if earlier else ""))
