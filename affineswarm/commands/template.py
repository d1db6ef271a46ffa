"""The missions that `init` writes."""

import json
import math
import os
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from affineswarm.commands.common import EXAMPLES
from groundstation.mission.fleet import read_fleet
from swarmbus.errors import InputError

_ONE_VEHICLE = """# In place of `vehicles`: `fleet: crazyflies.yaml`, or `grid: {rows: 2, columns: 3, spacing: 0.6}`.
vehicles:
  - {name: cf1, position: [0, 0.5, 0], uri: "radio://0/80/2M/E7E7E7E7E7"}"""

_TEMPLATE = """# Metres and seconds; x forward, y left, z up. Try it with `affineswarm simulate`, then `fly --bench`.
version: 1
{vehicles}
altitude: {altitude}                   # of the initial formation, straight above where the vehicles stand
airframe: cf21                  # cf21, cf21plus, cf21bl, or a file from `affineswarm calibrate`

# MEASURE THESE. The proof is only as good as the room it is given.
room: {{min: {low}, max: {high}}}
obstacles:
  # - box: {{min: [2, -1, 0], max: [2.2, 0, 2.5]}}
  # - cylinder: {{center: [1, 1], radius: 0.2}}
  # - sphere: {{center: [1, 0, 2], radius: 0.3}}

goals:                          # where the formation's centre goes; it lands below the last
{goals}
  # A goal may also have rotation_deg: [0, 0, 90] and scale: [1.2, 0.8, 1].

safety:
  delta: {delta:<23}# each vehicle must stay this close to its reference
  radius: 0.07                  # of a ball round one vehicle
  downwash: 0.3                 # half the height that one must keep above another
limits: {{speed: 0.5, acceleration: 1.0}}

# For a real flight, name your mocap system. Rigid bodies are named as the vehicles are.
# mocap: {{type: vicon, hostname: 192.168.1.10}}    # or optitrack, qualisys, vrpn; add `up: y` for Motive's default
control:
  output: rates                 # or full_state, or wrench
{control}"""


def example_text(name: str) -> str:
    known = {path.stem: path for path in EXAMPLES.glob("*.yaml")}
    if name not in known:
        raise InputError(
            f"--example {name}: there is none of that name. Use one of {', '.join(sorted([*known, 'identify']))}."
        )
    return known[name].read_text(encoding="utf-8")


def mission_text(path: Path, fleet: Path | None, *, identify: bool) -> str:
    """A short hop for a first flight, or a hover with dithered thrust for `calibrate flight`."""
    vehicles, marks = _ONE_VEHICLE, np.array([[0, 0.5]])
    if fleet:
        vehicles = f"fleet: {json.dumps(Path(os.path.relpath(fleet, path.parent)).as_posix(), ensure_ascii=False)}"
        marks = np.array([entry.position[:2] for entry in read_fleet(fleet)[0]])
    x, y = marks.mean(axis=0).round(3).tolist()
    room_for = (pdist(marks).min(initial=math.inf) - 0.06) / 2 - 0.07  # with each 3 cm off its mark
    altitude = 0.8 if identify else 0.6
    goals = [f"{{center: [{x}, {y}, {altitude}], hold: {20 if identify else 2}}}"]
    goals += [] if identify else [f"{{center: [{round(x + 0.5, 3)}, {y}, 0.8]}}"]
    return _TEMPLATE.format(
        vehicles=vehicles,
        altitude=altitude,
        low=[*(marks.min(axis=0) - 1).round(2).tolist(), 0],
        high=[*(marks.max(axis=0) + np.array([1.5, 1])).round(2).tolist(), 2],
        goals="\n".join(f"  - {goal}" for goal in goals),
        delta=0.1 if room_for >= 0.1 else max(0.05, math.floor(100 * room_for) / 100),
        control="  excitation: 1.5               # m/s² of thrust dither, which shows motor lag and latency\n"
        * identify,
    )
