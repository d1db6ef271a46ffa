"""The missions that `init` writes: a shipped example, or a commented template that is filled in for a lab's fleet."""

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
from groundstation.mission.takeoff_surfaces import placeholder_positions
from swarmbus.arrays import Array
from swarmbus.errors import InputError

_ONE_VEHICLE = """# Instead of `vehicles`, give `fleet: crazyflies.yaml` or `grid: {rows: 2, columns: 3, spacing: 0.6}`.
vehicles:
  - {name: cf1, position: [0, 0.5, 0], uri: "radio://0/80/2M/E7E7E7E7E7"}"""

_TEMPLATE = """# Units are metres and seconds. x is forward, y is left and z is up.
# Try this mission with `affineswarm simulate`, and then with `affineswarm fly --bench`.
version: 1
{vehicles}
altitude: {altitude}                   # of the initial formation, straight above where the vehicles stand
# airframe: lab.yaml            # from `affineswarm calibrate`, or cf21, cf21plus, cf21bl; by default its type's

# MEASURE THESE. The plan is certified only for the room and the obstacles that are given here.
room: {{min: {low}, max: {high}}}
# obstacles:
#   - box: {{min: [2, -1, 0], max: [2.2, 0, 2.5]}}
#   - cylinder: {{center: [1, 1], radius: 0.2}}
#   - sphere: {{center: [1, 0, 2], radius: 0.3}}

goals:                          # where the formation's centre goes; the swarm lands below the last goal
{goals}
  # A goal may also have rotation_deg: [0, 0, 90], scale: [1.2, 0.8, 1] and heading_deg: 90.

safety:
  delta: {delta:<23}# each vehicle must stay this close to its reference
  radius: 0.07                  # of a sphere that contains one vehicle
  downwash: 0.3                 # half the height that one vehicle must keep above another
{keep_away}limits: {{speed: 0.5, acceleration: 1.0}}

{mocap}
{control}"""

_NO_MOCAP = """# For a real flight, name your mocap system.
# mocap: {type: vicon, hostname: 192.168.1.10}    # or optitrack, qualisys, vrpn; add `up: y` for Motive's default"""
# Metres. No lab has a vehicle further out or higher up than this, so such positions are in another unit.
_MAX_DISTANCE = 100.0
_MAX_HEIGHT = 3.0
# The template's flight is low and short, because it is a lab's first and the room is only a guess. All are in metres.
_LOW_ALTITUDE = 0.6  # above the vehicles, at which the hop begins
_HIGH_ALTITUDE = 0.8  # at which the hop ends, and at which the hover for `calibrate flight` is flown
_HOP_LENGTH = 0.5
_ROOM_MARGIN = 1.0  # around the flight, on each side
_ROOM_HEIGHT = 2.0
_PLACEMENT_ERROR = 0.03  # by which a person may put a vehicle off its nominal position
_RADIUS = 0.07  # as `safety.radius` in the template
_USUAL_DELTA = 0.1
_MIN_DELTA = 0.05  # δ is reduced for vehicles that stand close together, but not below this
_FIRST_HOLD = 2  # s at the first goal of the hop
_IDENTIFICATION_HOLD = 20  # s of hover that `calibrate flight` gets to fit


def example_text(name: str) -> str:
    """The text of a shipped mission. Raises InputError."""
    known = {path.stem: path for path in EXAMPLES.glob("*.yaml")}
    if name not in known:
        raise InputError(
            f"--example {name}: there is no such example. Use one of {', '.join(sorted([*known, 'identify']))}."
        )
    return known[name].read_text(encoding="utf-8")


def _relative_path(file: Path, mission: Path) -> str:
    return json.dumps(Path(os.path.relpath(file, mission.parent)).as_posix(), ensure_ascii=False)


def _nominal_positions(entries: list[FleetEntry]) -> Array:
    """The fleet file's positions, or placeholders if those were never measured or are not in metres."""
    if are_measured(entries, 2 * _RADIUS):
        nominal_positions = np.array([entry.position for entry in entries])
        if (
            np.abs(nominal_positions[:, :2]).max() < _MAX_DISTANCE
            and np.abs(nominal_positions[:, 2]).max() < _MAX_HEIGHT
        ):
            return nominal_positions
    return placeholder_positions(len(entries), (0, 0), 0.0)


def _choose_output(text: str, path: Path) -> str:
    """Choose `full_state` for single markers, and for a fleet whose dongles can carry it but not `rates`."""
    with contextlib.suppress(InputError):  # the fleet summary reports this error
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
        vehicles, nominal_positions = f"fleet: {_relative_path(fleet, path)}", _nominal_positions(read_fleet(fleet)[0])
        if beside := mocap_file_beside(fleet):
            mocap = f"mocap:\n  file: {_relative_path(beside, path)}    # the system, its address and the marker sets"
    horizontal, (lowest, highest) = nominal_positions[:, :2], np.sort(nominal_positions[:, 2])[[0, -1]].tolist()
    x, y = horizontal.mean(axis=0).round(3).tolist()
    max_delta = (pdist(horizontal).min(initial=math.inf) - 2 * _PLACEMENT_ERROR) / 2 - _RADIUS
    surface = highest if abs(highest) > SURFACE_TOLERANCE else 0
    top = round(surface + _HIGH_ALTITUDE, 3)
    altitude = top if identify else round(surface + _LOW_ALTITUDE, 3)
    # Vehicles that start high up stand on a table that is not listed yet. They must fly far enough to land beside it.
    hop = round(float(np.ptp(horizontal[:, 0])) + _ROOM_MARGIN, 2) if highest > SURFACE_TOLERANCE else _HOP_LENGTH
    goals = [f"{{center: [{x}, {y}, {altitude}], hold: {_IDENTIFICATION_HOLD if identify else _FIRST_HOLD}}}"]
    goals += [] if identify else [f"{{center: [{round(x + hop, 3)}, {y}, {top}]}}"]
    fill = functools.partial(
        _TEMPLATE.format,
        vehicles=vehicles,
        altitude=altitude,
        low=[*(horizontal.min(axis=0) - _ROOM_MARGIN).round(2).tolist(), lowest if lowest < -SURFACE_TOLERANCE else 0],
        high=[
            *(horizontal.max(axis=0) + np.array([hop, 0]) + _ROOM_MARGIN).round(2).tolist(),
            round(surface + _ROOM_HEIGHT, 2),
        ],
        goals="\n".join(f"  - {goal}" for goal in goals),
        delta=_USUAL_DELTA if max_delta >= _USUAL_DELTA else max(_MIN_DELTA, math.floor(100 * max_delta) / 100),
        mocap=mocap,
        keep_away=keep_away,
    )
    with contextlib.suppress(OSError):  # the write that follows reports this error
        path.parent.mkdir(parents=True, exist_ok=True)  # the fleet's relative path leads through this folder
    output = "rates" if identify else _choose_output(fill(control=""), path)
    control = f"control:\n  output: {output:<22}# rates, full_state or wrench\n"
    dither = "  excitation: 1.5               # m/s² of thrust dither, which shows motor lag and latency\n"
    return fill(control=control + dither * identify)
