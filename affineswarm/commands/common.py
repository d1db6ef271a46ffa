"""Steps that several commands share."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from affineswarm.commands.compiling import compile_for
from affineswarm.commands.terminal import say
from firmware_params.airframe import load_profile
from firmware_params.user_files.kinds import is_plan
from firmware_params.user_files.notes import taking_notes
from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.result import FlightResult
from groundstation.flight.session.link_statistics import weak_links
from groundstation.mission.load import load_mission
from groundstation.mission.mission import Mission, listed
from groundstation.mission.unit_checks import check_can_fly
from groundstation.planning.plan import Plan, make_plan
from groundstation.planning.storage import load_plan, load_planned_mission
from groundstation.settings import gains_set_aside, with_markers_that_can_fly
from hil.precompile import Part
from hil.world.faults import Fault, parse_faults
from onboard.host.folders import state_folder
from swarmbus.errors import InputError
from swarmbus.events import operator_text
from swarmbus.messages import Event

EXAMPLES = Path(__file__).parent.parent / "examples"
TO_FLY: tuple[Part, ...] = ("flight",)
TO_SIMULATE: tuple[Part, ...] = ("flight", "world")
_MAX_EVENTS = 12
_TUNING = ("pid_rate.", "pid_attitude.", "ctrlMel.k", "kalman.pN", "kalman.mN")


def get_plan(path: Path, without: list[str] | None = None, needs: tuple[Part, ...] = (), **control: object) -> Plan:
    """From a mission or a saved plan, less some vehicles, with flags in place of `control` keys.

    `needs` is what the command will run beside the planner, and is compiled along with it.
    """
    mission = get_mission(path, without, needs, to_measure=False, **control)
    return load_plan(path, mission) if is_plan(path) and not without else make_plan(mission)


def get_mission(
    path: Path, without: list[str] | None, needs: tuple[Part, ...], *, to_measure: bool = False, **control: object
) -> Mission:
    mission = load_planned_mission(path) if is_plan(path) else load_mission(path, to_measure=to_measure)
    mission = mission.with_control(**control)
    if without:
        mission = mission.without(
            *(name for names in without for name in ([names] if names in mission.names else names.split(",")))
        )
    if "flight" in needs:
        check_can_fly(mission)
    say_warnings(mission.warnings + gains_set_aside(mission) * ("flight" in needs))
    compile_for(mission, needs)  # only now, so that a typo is told at once
    return mission


def check_for_real_time(mission: Mission) -> None:
    if mission.airborne or mission.method == "paper":
        key = "airborne: true" if mission.airborne else "method: paper"
        raise InputError(f"{mission.source}: `{key}` is for `simulate` only. Remove it to fly.")


def say_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}.", "yellow")


def get_faults(texts: list[str] | None, plan: Plan) -> tuple[Fault, ...]:
    faults = parse_faults(texts or (), plan.mission)
    for fault in (fault for fault in faults if fault.start > plan.duration and not plan.is_open):
        say(
            f"Warning: {fault.text(plan.mission.names)} comes after the planned end at {plan.duration:.1f} s.", "yellow"
        )
    return faults


def as_they_really_are(mission: Mission, profile_name: str | None) -> Mission | None:
    if profile_name is None:
        return None
    with taking_notes() as warnings:
        profile = load_profile(profile_name)
    say_warnings(warnings)
    return mission.changed(
        vehicles=[v.model_copy(update={"airframe": profile.airframe(v.name)}) for v in mission.vehicles]
    )


def say_rehearsed_radios(mission: Mission) -> None:
    """What a rehearsal had to change about them."""
    if mission.control.output != "wrench":
        say_warnings(with_simulated_radios(mission).warnings[len(mission.warnings) :])


def say_rehearsed_markers(mission: Mission) -> None:
    say_warnings(with_markers_that_can_fly(mission).warnings[len(mission.warnings) :])


def say_preflight(preflight: dict[str, Any]) -> None:
    """From a preflight's summary: each radio's budget, and then all the advice."""
    for key, style in (("radios", ""), ("warnings", "yellow"), ("failures", "bold red")):
        for line in preflight[key]:
            say(line, style)


def new_log_path(mission: Mission) -> Path:
    folder = Path("flights") if os.access(".", os.W_OK) else state_folder("logs")
    return folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{Path(mission.source).stem[:60]}-{os.urandom(2).hex()}.mcap"


def say_event(event: Event) -> None:
    style = "" if event.action == "note" else "yellow" if event.action in ("slow", "hold") else "red"
    say(
        f"  t = {event.t:6.2f} s  {event.subject}: {operator_text(event.code)} ({event.code}, {event.action})",
        style,
    )


def say_events(events: list[Event]) -> None:
    shown = sorted(events, key=lambda event: (event.action in ("note", "slow"), event.code.startswith("pose_")))[
        :_MAX_EVENTS
    ]
    for event in sorted(shown, key=lambda event: event.t):
        say_event(event)
    if len(events) > len(shown):
        say(f"  and {len(events) - len(shown)} more events, which the report lists")


def say_result(result: FlightResult, mission: Mission, kind: str) -> None:
    if result.outcome == "refused":
        say(f"Refused. {result.details['reason']}", "red")
        return
    separation = "" if result.min_separation is None else f", least separation {result.min_separation:.2f} m"
    say(
        f"{result.outcome.capitalize()} in {result.duration:.1f} s ({kind}): worst deviation "
        f"{100 * result.max_deviation:.1f} cm of δ = {100 * mission.safety.delta:g} cm, mean "
        f"{100 * result.mean_deviation:.1f} cm{separation}, {result.collisions} collisions.",
        "red" if exit_status(result) else "green",
    )
    for radio, names in weak_links(result.details).items():
        say(f"The link through {radio} was weak for {listed(names)}. Mend that before anything else.", "yellow")
    tuned = list(dict.fromkeys(n for v in mission.vehicles for n in v.parameters if n.startswith(_TUNING)))
    if tuned and any(event.code in ("deviation_bound", "oscillation", "control_lost") for event in result.events):
        say(f"The fleet file sets {listed(tuned)}, which may be the cause. Rehearse without them first.", "yellow")
    if (stray := result.details.get("max_stray", 0.0)) > max(result.max_deviation, mission.safety.delta):
        say(f"Outside the formation, a vehicle was up to {stray:.2f} m from its reference.", "red")


def say_log(result: FlightResult) -> None:
    earlier = result.details.get("earlier_log")
    say(f"Log: {result.log}" + (f". The flight that had this name is kept as {earlier}" if earlier else ""))


def exit_status(result: FlightResult) -> int:
    return int(result.outcome != "completed" or result.collisions > 0)
