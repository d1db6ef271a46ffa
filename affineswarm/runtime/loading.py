"""From what a user gives, such as a file, a dict or a plan, to the mission and the plan that will be flown."""

import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from affineswarm.runtime.announcements import say_warnings
from affineswarm.runtime.compiling import compile_for
from affineswarm.runtime.reporter import Reporter
from firmware_params.airframe import load_profile
from firmware_params.user_files.file_warnings import collecting_warnings
from firmware_params.user_files.kinds import is_plan
from groundstation.mission.load import load_mission, mission_from_dict
from groundstation.mission.mission import Mission
from groundstation.mission.unit_checks import check_can_fly
from groundstation.planning.plan import Plan, make_plan
from groundstation.planning.storage import load_plan, load_planned_mission, plan_document, plan_from_document
from groundstation.settings import ignored_gains_warnings
from hil.precompile import Part
from hil.world.faults import Fault, parse_faults
from onboard.host.folders import state_folder
from swarmbus.errors import InputError

EXAMPLES = Path(__file__).parent.parent / "examples"
TO_FLY: tuple[Part, ...] = ("flight",)
TO_SIMULATE: tuple[Part, ...] = ("flight", "world")
_MAX_NAME_LENGTH = 60  # characters of a mission's name that go into a log's, since file systems limit those to 255

AnyPath = str | os.PathLike[str]
MissionSource = Mission | Plan | Mapping[str, Any] | AnyPath


def read_mission(source: MissionSource, *, to_measure: bool = False) -> Mission:
    """With `to_measure`, a fleet may lack its positions, because they are about to be measured."""
    if isinstance(source, Plan | Mission):
        return source.mission if isinstance(source, Plan) else source
    if isinstance(source, Mapping):
        return mission_from_dict(source, to_measure=to_measure)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"The mission is of type {kind}. Give a file's path, a dict, a Mission or a Plan.")
    path = Path(source)
    return load_planned_mission(path) if is_plan(path) else load_mission(path, to_measure=to_measure)


def get_mission(
    reporter: Reporter,
    source: MissionSource,
    without: Iterable[str] | None = None,
    needs: tuple[Part, ...] | None = (),
    *,
    to_measure: bool = False,
    **control: object,
) -> Mission:
    """The mission without some vehicles, and with `control` in place of its own keys.

    `needs` is what will be run beside the planner. It is compiled now, on two cores. With None, it is compiled on use.
    """
    mission = read_mission(source, to_measure=to_measure)
    if any(value is not None for value in control.values()):
        mission = mission.with_control(**control)
    if without:
        mission = mission.without(
            *(n for text in without for n in ([text] if text in mission.names else text.split(",")))
        )
    will_fly = needs is None or "flight" in needs
    if will_fly:
        check_can_fly(mission)
    say_warnings(reporter, mission.warnings + ignored_gains_warnings(mission) * will_fly)
    if needs is not None:
        compile_for(reporter, mission, needs)  # only now, so that a mistake in the file is reported at once
    return mission


def get_plan(
    reporter: Reporter,
    source: MissionSource,
    without: Iterable[str] | None = None,
    needs: tuple[Part, ...] | None = (),
    **control: object,
) -> Plan:
    """As `get_mission`, and planned. A plan that is given keeps its path, unless vehicles are left out."""
    mission = get_mission(reporter, source, without, needs, to_measure=False, **control)
    if not without and isinstance(source, Plan):
        return (
            source if mission is source.mission else plan_from_document(plan_document(source), mission.source, mission)
        )
    if not without and isinstance(source, str | os.PathLike) and is_plan(Path(source)):
        return load_plan(Path(source), mission)
    return make_plan(mission)


def check_for_real_time(mission: Mission) -> None:
    if mission.airborne or mission.method == "paper":
        key = "airborne: true" if mission.airborne else "method: paper"
        raise InputError(f"{mission.source}: `{key}` is for `simulate` only. Remove it to fly.")


def get_faults(reporter: Reporter, texts: Iterable[str] | None, plan: Plan) -> tuple[Fault, ...]:
    faults = parse_faults(texts or (), plan.mission)
    for fault in (fault for fault in faults if not plan.is_open and fault.start > plan.duration):
        text = fault.text(plan.mission.names)
        reporter.say(f"Warning: {text} comes after the planned end at {plan.duration:.1f} s.", "warning")
    return faults


def true_mission(reporter: Reporter, mission: Mission, profile_name: AnyPath | None) -> Mission | None:
    """The mission with the airframes that the simulated vehicles really have, if a profile gives other ones."""
    if profile_name is None:
        return None
    with collecting_warnings() as warnings:
        profile = load_profile(os.fspath(profile_name))
    say_warnings(reporter, warnings)
    return mission.changed(
        vehicles=[v.model_copy(update={"airframe": profile.airframe(v.name)}) for v in mission.vehicles]
    )


def new_log_path(mission: Mission) -> Path:
    folder = Path("flights") if os.access(".", os.W_OK) else state_folder("logs")
    name = Path(mission.source).stem[:_MAX_NAME_LENGTH]
    return folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{name}-{os.urandom(2).hex()}.mcap"
