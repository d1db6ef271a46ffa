"""The missions that `init` writes."""

import contextlib
import functools
import json
import math
import os
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from affineswarm.runtime.loading import EXAMPLES
from firmware_params.user_files.yamlfile import parse_yaml
from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.mission.fleet import FleetEntry, read_entries, read_fleet
from groundstation.mission.load import are_measured, build_mission
from groundstation.mission.markers import mocap_file_beside
from groundstation.mission.mission import SURFACE_TOLERANCE
from groundstation.mission.schema import Safety
from groundstation.mission.takeoff_surfaces import placeholder_positions
from swarmbus.arrays import Array
from swarmbus.errors import InputError

_ONE_VEHICLE = """# In place of `vehicles`: `fleet: crazyflies.yaml`, or `grid: {rows: 2, columns: 3, spacing: 0.6}`.
vehicles:
  - {name: cf1, position: [0, 0.5, 0], uri: "radio://0/80/2M/E7E7E7E7E7"}"""

_TEMPLATE = """# Metres and seconds; x forward, y left, z up. Try it with `affineswarm simulate`, then `fly --bench`.
version: 1
{vehicles}
altitude: {altitude}                   # of the initial formation, straight above where the vehicles stand
# airframe: lab.yaml            # from `affineswarm calibrate`, or cf21, cf21plus, cf21bl. Else each keeps its type's

# MEASURE THESE. The proof is only as good as the room it is given.
room: {{min: {low}, max: {high}}}
# obstacles:
#   - box: {{min: [2, -1, 0], max: [2.2, 0, 2.5]}}
#   - cylinder: {{center: [1, 1], radius: 0.2}}
#   - sphere: {{center: [1, 0, 2], radius: 0.3}}

goals:                          # where the formation's centre goes; it lands below the last
{goals}
  # A goal may also have rotation_deg: [0, 0, 90], scale: [1.2, 0.8, 1] and heading_deg: 90.

safety:
  delta: {delta:<23}# each vehicle must stay this close to its reference
  radius: 0.07                  # of a ball round one vehicle
  downwash: 0.3                 # half the height that one must keep above another
{keep_away}limits: {{speed: 0.5, acceleration: 1.0}}

{mocap}
{control}"""

_NO_MOCAP = """# For a real flight, name your mocap system.
# mocap: {type: vicon, hostname: 192.168.1.10}    # or optitrack, qualisys, vrpn; add `up: y` for Motive's default"""
_HIGHEST_STAND, _WIDEST = 3.0, 100.0  # m; positions beyond are in another unit


def example_text(name: str) -> str:
    known = {path.stem: path for path in EXAMPLES.glob("*.yaml")}
    if name not in known:
        raise InputError(
            f"--example {name}: there is none of that name. Use one of {', '.join(sorted([*known, 'identify']))}."
        )
    return known[name].read_text(encoding="utf-8")


def _quoted(file: Path, mission: Path) -> str:
    return json.dumps(Path(os.path.relpath(file, mission.parent)).as_posix(), ensure_ascii=False)


def _marks(entries: list[FleetEntry]) -> Array:
    if are_measured(entries, 2 * Safety().radius):
        nominal_positions = np.array([entry.position for entry in entries])
        if np.abs(nominal_positions[:, :2]).max() < _WIDEST and np.abs(nominal_positions[:, 2]).max() < _HIGHEST_STAND:
            return nominal_positions
    return placeholder_positions(len(entries), (0, 0), 0.0)


def _output(text: str, path: Path) -> str:
    """`full_state` for a single marker, and for a fleet whose radios carry that but not `rates`."""
    with contextlib.suppress(InputError):  # the verdict tells of it
        mission = build_mission(parse_yaml(text, str(path)), str(path), path.parent, to_measure=True)
        for output in (mission.control.output, "full_state"):
            budget = radio_budget(with_simulated_radios(mission.with_control(output=output)))
            if not any(map(budget.overload, budget.radios)):
                return output
        return mission.control.output
    return "rates"


def mission_text(path: Path, fleet: Path | None, *, identify: bool) -> str:
    """A short hop for a first flight, or a hover with dithered thrust for `calibrate flight`."""
    vehicles, nominal_positions, mocap = _ONE_VEHICLE, np.array([[0, 0.5, 0]]), _NO_MOCAP
    keep_away = ""
    if fleet:
        if not all(entry.is_vehicle for entry in read_entries(fleet)):
            keep_away = "  keep_away: 0.5                # from the people and props that the fleet file lists\n"
        vehicles, nominal_positions = f"fleet: {_quoted(fleet, path)}", _marks(read_fleet(fleet)[0])
        if beside := mocap_file_beside(fleet):
            mocap = f"mocap:\n  file: {_quoted(beside, path)}    # the system, its address and the marker sets"
    level, (lowest, highest) = nominal_positions[:, :2], np.sort(nominal_positions[:, 2])[[0, -1]].tolist()
    x, y = level.mean(axis=0).round(3).tolist()
    room_for = (pdist(level).min(initial=math.inf) - 0.06) / 2 - 0.07  # with each 3 cm off its mark
    above = highest if abs(highest) > SURFACE_TOLERANCE else 0
    altitude, top = round(above + (0.8 if identify else 0.6), 3), round(above + 0.8, 3)
    # From a table that is not listed yet, the swarm must get clear of wherever that may be.
    hop = round(float(np.ptp(level[:, 0])) + 1.0, 2) if highest > SURFACE_TOLERANCE else 0.5
    goals = [f"{{center: [{x}, {y}, {altitude}], hold: {20 if identify else 2}}}"]
    goals += [] if identify else [f"{{center: [{round(x + hop, 3)}, {y}, {top}]}}"]
    fill = functools.partial(
        _TEMPLATE.format,
        vehicles=vehicles,
        altitude=altitude,
        low=[*(level.min(axis=0) - 1).round(2).tolist(), lowest if lowest < -SURFACE_TOLERANCE else 0],
        high=[*(level.max(axis=0) + np.array([hop + 1, 1])).round(2).tolist(), round(above + 2, 2)],
        goals="\n".join(f"  - {goal}" for goal in goals),
        delta=0.1 if room_for >= 0.1 else max(0.05, math.floor(100 * room_for) / 100),
        mocap=mocap,
        keep_away=keep_away,
    )
    with contextlib.suppress(OSError):  # writing tells of it
        path.parent.mkdir(parents=True, exist_ok=True)  # the fleet is found by way of it
    output = "rates" if identify else _output(fill(control=""), path)
    control = f"control:\n  output: {output:<22}# rates, full_state or wrench\n"
    dither = "  excitation: 1.5               # m/s² of thrust dither, which shows motor lag and latency\n"
    return fill(control=control + dither * identify)
