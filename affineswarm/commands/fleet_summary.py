"""What `init` tells a lab about its fleet."""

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
from groundstation.settings import gains_set_aside
from swarmbus.errors import SwarmError

_TRACKING = {"bodies": "a rigid body of its name", "single": "a single marker", "pattern": "a pattern of markers"}


@dataclass(frozen=True)
class FleetSummary:
    facts: dict[str, str]
    warnings: list[str]
    obstacles: list[str]  # what stands between this lab and a real flight
    next_command: str


def judge(path: Path) -> FleetSummary:
    """Of a mission that has just been written."""
    file = shlex.quote(str(path))
    rehearse = f"affineswarm simulate {file} --over-radio"
    try:
        mission = load_mission(path, to_measure=True)
    except SwarmError as error:
        return FleetSummary({}, [], [str(error)], f"mend that, and then {rehearse}")
    obstacles = [*_of_mocap(mission), *_of_radios(mission)]
    next_command = rehearse
    if mission.unmeasured:
        obstacles.insert(0, "The fleet file does not give each vehicle a place of its own, in metres.")
        next_command = f"stand the vehicles on the floor, and affineswarm calibrate frame {file}"
    else:
        try:
            check_can_fly(mission)
            make_plan(mission)
        except SwarmError as error:
            obstacles.insert(0, str(error))
            next_command = f"mend that, and then {rehearse}"
    warnings = (
        [warning for warning in mission.warnings if warning not in obstacles[0]] if obstacles else mission.warnings
    )
    return FleetSummary(_facts(mission), [*warnings, *gains_set_aside(mission)], obstacles, next_command)


def _grouped(pairs: Iterable[tuple[str, str]]) -> str:
    names = defaultdict(list)
    for name, words in pairs:
        names[words].append(name)
    return "; ".join(words + (f" ({listed(own, 4)})" if len(names) > 1 else "") for words, own in names.items())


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


def _of_mocap(mission: Mission) -> list[str]:
    system = mission.mocap.type
    if system is None:
        return [f"No mocap system is named. Add `mocap` to {mission.source}."]
    if system not in READABLE_SYSTEMS:
        return [f"{system} cannot be read directly. Switch on its VRPN stream, and set `mocap.type` to vrpn."]
    if system == "vrpn" and (unnamed := [vehicle.name for vehicle in mission.vehicles if vehicle.markers]):
        return [f"VRPN carries no cloud of markers. Give {listed(unnamed)} rigid bodies, and set `mocap.tracking`."]
    return []


def _of_radios(mission: Mission) -> list[str]:
    found = []
    if nameless := [vehicle.name for vehicle in mission.vehicles if not vehicle.uri]:
        found.append(f"{listed(nameless)} has no uri. Give it one in the fleet file.")
    trial = with_simulated_radios(mission)
    found += [f"{warning[0].upper()}{warning[1:]}." for warning in trial.warnings[len(mission.warnings) :]]
    budget = radio_budget(trial)
    return found + [f"{words}." for radio in budget.radios if (words := budget.overload(radio))]
