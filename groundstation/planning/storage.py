"""Writes plans as JSON and reads them back. A saved plan holds its whole mission, and is certified on every read."""

import json
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from firmware_params.user_files.kinds import MAX_PLAN_BYTES
from firmware_params.user_files.text import read_text
from firmware_params.user_files.validation import validate
from groundstation.mission.checks import checked
from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, channels
from groundstation.planning.paper.method import PaperFigures
from groundstation.planning.plan import Plan, check_has_goals, check_stability, checked_transforms
from groundstation.planning.proof.certificate import certify, transit_weights
from groundstation.planning.proof.passing import first_missed
from groundstation.planning.proof.smoothness import first_jump
from groundstation.planning.timing.time_parameterization import MAX_TRANSIT
from groundstation.planning.topology import build_topology
from groundstation.planning.transit import GOAL_TOLERANCE
from swarmbus.arrays import Array
from swarmbus.errors import InputError, NoSafePlan
from swarmbus.layouts import CHANNELS, DEGREE

FORMAT = "affineswarm-plan"
VERSION = 1
_MAX_COEFFICIENT = 1e12  # No real path comes near it, and far larger numbers would overflow in the certificate.


def to_json(value: Any, indent: int | None = None) -> str:
    """Return strict JSON, in which numbers that are not finite become null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=indent)


def plan_document(plan: Plan) -> dict[str, Any]:
    """Return the object that a saved plan or a flight log stores."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "mission": plan.mission.model_dump(mode="json"),
        "breaks": plan.transit.breaks.tolist(),
        "pieces": plan.transit.pieces.tolist(),
        "paper": plan.paper and asdict(plan.paper),
    }


def plan_text(plan: Plan) -> str:
    """Return the content of a saved plan's file."""
    return to_json(plan_document(plan)) + "\n"


def _read(path: Path) -> Any:
    try:
        return json.loads(read_text(path, MAX_PLAN_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Save the plan again with `plan --save`.") from error


def load_planned_mission(path: Path) -> Mission:
    """Read the mission of a saved plan, with the same checks as a mission file gets."""
    return checked(mission_from_document(_read(path), str(path)), str(path))


def load_plan(path: Path, mission: Mission | None = None) -> Plan:
    """Read a saved plan and certify it again.

    If `mission` is given, it must be what `load_planned_mission` returned, with at most its `control` changed.
    """
    mission = mission or load_planned_mission(path)
    check_has_goals(mission)
    return plan_from_document(_read(path), str(path), mission)


def mission_from_document(document: Any, source: str) -> Mission:
    """Return the mission of a stored plan, after checking the plan's format and version."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{source}: is not a saved plan. Make one with `affineswarm plan MISSION --save FILE`.")
    if document.get("version") != VERSION:
        raise InputError(
            f"{source}: is a plan of version {document.get('version')}; this release reads {VERSION}. Upgrade it."
        )
    return validate(Mission, document.get("mission"), source)


def plan_from_document(document: Any, source: str, mission: Mission | None = None) -> Plan:
    """Rebuild a stored plan and certify it again. Raises InputError if it is damaged, or NoSafePlan."""
    started, mission = time.perf_counter(), mission or mission_from_document(document, source)
    try:
        breaks, pieces = np.array(document["breaks"], float), np.array(document["pieces"], float)
        if pieces.shape != (len(breaks) - 1, DEGREE + 1, CHANNELS) or breaks[0] != 0 or not (np.diff(breaks) > 0).all():
            raise ValueError("its pieces and breaks do not fit together")
        if not (np.abs(pieces).max() < _MAX_COEFFICIENT and breaks[-1] <= MAX_TRANSIT):
            raise ValueError("it holds numbers that are not finite, or are far too large")
        paper = PaperFigures(**document["paper"]) if mission.method == "paper" else None
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{source}: is damaged ({error}). Save the plan again with `plan --save`.") from error
    curve = Curve(breaks, pieces)
    if problem := _broken_assumption(mission, curve, smooth_to=2 if paper else 4):
        raise NoSafePlan(f"{source}: {problem}. Plan the mission again.")
    topology = build_topology(mission)
    check_stability(mission, topology, paper)
    certificate = certify(mission, curve, transit_weights(mission))
    plan = Plan(mission, topology, curve, certificate, paper, time.perf_counter() - started)
    plan.launch(mission.nominal_positions)
    return plan


def _broken_assumption(mission: Mission, curve: Curve, smooth_to: int) -> str | None:
    """Check what the certificate assumes: that the curve has no jumps, is at rest at both ends, and has this mission's
    start and goals. Return the first problem, or None.
    """
    transforms, formation_weights = checked_transforms(mission), mission.coefficients
    if curve.pieces[..., -1].any():
        return "its transit holds a take-off"
    at_rest = [channels(transforms[0]) * (order == 0) for order in range(smooth_to + 1)]
    return first_jump(curve, at_rest, channels(transforms[-1]), formation_weights) or _missed_goal(
        curve, transforms, formation_weights
    )


def _missed_goal(curve: Curve, transforms: list[Array], formation_weights: Array) -> str | None:
    if len(transforms) <= 2:
        return None
    missed = first_missed(curve, transforms[1:], formation_weights, GOAL_TOLERANCE)
    return None if missed is None else f"its path does not pass goals[{missed}]"
