"""What `init --fleet` tells a lab: the facts of its fleet, what prevents a flight, and which command to run next."""

import shlex
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from groundstation.flight.radio_assignment import assign_radios, radio_addresses, with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.mission.load import load_mission
from groundstation.mission.mission import Mission, listed
from groundstation.mission.schema import READABLE_SYSTEMS
from groundstation.mission.unit_checks import check_can_fly
from groundstation.planning.plan import make_plan
from groundstation.settings import ignored_gains_warnings
from swarmbus.errors import SwarmError

_TRACKING = {"bodies": "a rigid body of its name", "single": "a single marker", "pattern": "a pattern of markers"}


@dataclass(frozen=True)
class FleetSummary:
    facts: dict[str, str]
    warnings: list[str]
    problems: list[str]  # each of them prevents a real flight
    next_command: str


def summarise_fleet(path: Path) -> FleetSummary:
    """Load and plan the mission that `init` has just written. Errors become problems in the summary."""
    file = shlex.quote(str(path))
    simulate_command = f"affineswarm simulate {file} --over-radio"
    try:
        mission = load_mission(path, to_measure=True)
    except SwarmError as error:
        return FleetSummary({}, [], [str(error)], f"correct that, and then run {simulate_command}")
    problems = [*_mocap_problems(mission), *_radio_problems(mission)]
    next_command = simulate_command
    if mission.unmeasured:
        problems.insert(0, "The fleet file does not give each vehicle a position of its own, in metres.")
        next_command = f"stand the vehicles on the floor, and run affineswarm calibrate frame {file}"
    else:
        try:
            check_can_fly(mission)
            make_plan(mission)
        except SwarmError as error:
            problems.insert(0, str(error))
            next_command = f"correct that, and then run {simulate_command}"
    warnings = [warning for warning in mission.warnings if warning not in problems[0]] if problems else mission.warnings
    return FleetSummary(_facts(mission), [*warnings, *ignored_gains_warnings(mission)], problems, next_command)


def _grouped(pairs: Iterable[tuple[str, str]]) -> str:
    """Join (vehicle, description) pairs. The vehicles are named only if their descriptions differ."""
    names = defaultdict(list)
    for name, text in pairs:
        names[text].append(name)
    return "; ".join(text + (f" ({listed(own, 4)})" if len(names) > 1 else "") for text, own in names.items())


def _facts(mission: Mission) -> dict[str, str]:
    mocap, vehicles, assigned = mission.mocap, mission.vehicles, assign_radios(mission)
    budget, addresses = radio_budget(assigned), radio_addresses(assigned)
    dongles = [
        f"{radio.name} has {len(radio.vehicles)} on channel "
        + ", ".join(map(str, sorted({addresses[index].channel for index in radio.vehicles})))
        for radio in budget.radios
        if not radio.is_virtual
    ]
    if wired := [v.name for index, v in enumerate(vehicles) if v.uri and index not in addresses]:
        dongles.append(f"none for {listed(wired, 4)}")
    return {
        "Vehicles": f"{len(vehicles)}: {listed(mission.names)}",
        "Tracking": _grouped((v.name, _TRACKING[v.tracking]) for v in vehicles)
        + (f", from {mocap.type} at {mocap.hostname}" if mocap.type else ""),
        "Airframes": _grouped((v.name, f"{v.profile}, {1000 * v.airframe.mass:.0f} g") for v in vehicles),
        "Dongles": "; ".join(dongles) or "none",
        "Output": f"{mission.control.output} at {budget.rate:g} Hz, within δ = {100 * mission.safety.delta:g} cm",
    }


def _mocap_problems(mission: Mission) -> list[str]:
    system = mission.mocap.type
    if system is None:
        return [f"No mocap system is named. Add `mocap` to {mission.source}."]
    if system not in READABLE_SYSTEMS:
        return [f"{system} cannot be read directly. Switch on its VRPN stream, and set `mocap.type` to vrpn."]
    if system == "vrpn" and (unnamed := [vehicle.name for vehicle in mission.vehicles if vehicle.markers]):
        return [f"VRPN carries no cloud of markers. Give {listed(unnamed)} rigid bodies, and set `mocap.tracking`."]
    return []


def _radio_problems(mission: Mission) -> list[str]:
    found = []
    if without_uri := [vehicle.name for vehicle in mission.vehicles if not vehicle.uri]:
        found.append(f"{listed(without_uri)} has no uri. Give it one in the fleet file.")
    simulated = with_simulated_radios(mission)
    found += [f"{warning[0].upper()}{warning[1:]}." for warning in simulated.warnings[len(mission.warnings) :]]
    budget = radio_budget(simulated)
    return found + [f"{text}." for radio in budget.radios if (text := budget.overload(radio))]
