"""The markers on each vehicle, as Crazyswarm's files describe them."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from firmware_params.user_files.kinds import Kind, expect
from firmware_params.user_files.notes import note
from firmware_params.user_files.validation import Point
from firmware_params.user_files.yamlfile import read_yaml
from groundstation.mission.crazyswarm_keys import Foreign, nearest
from swarmbus.errors import InputError

Layout = list[tuple[float, float, float]]  # in the vehicle's axes

MOST_MARKERS, FURTHEST, NEAREST = 12, 0.5, 0.012  # m from the centre, and between two
MOCAP_FILE = "motion_capture.yaml"
SINGLE: Layout = [(0.0, 0.0, 0.02)]
PATTERN: Layout = [(0.0, 0.0, 0.022), (-0.042, 0.042, 0.0), (-0.042, -0.042, 0.0), (0.042, -0.042, 0.0)]
# As Crazyswarm2 ships them, for a fleet file that comes without its motion_capture.yaml.
_STOCK: dict[str, Layout] = {
    "default": PATTERN,
    "default_single_marker": [(0.0177, 0.004, 0.0158)],
    "mocap_deck": [(0.03, 0.0, -0.01), (0.0, -0.03, -0.01), (-0.015, 0.0, -0.01), (0.0, 0.03, -0.01)],
}


class _Set(Foreign):
    offset: Point = (0.0, 0.0, 0.0)
    points: dict[str | int, Point] | list[Point]

    def layout(self) -> Layout:
        points = self.points.values() if isinstance(self.points, dict) else self.points
        return [(x + self.offset[0], y + self.offset[1], z + self.offset[2]) for x, y, z in points]


class MocapFile(Foreign):
    type: str
    hostname: str | None = None
    marker_configurations: dict[str, Any] = Field(default_factory=dict)


def read_mocap_file(path: Path) -> MocapFile:
    """The tracking node's, from a Crazyswarm2 motion_capture.yaml."""
    expect(Kind.MOCAP, data := read_yaml(path), path)
    nodes = (
        [node.get("ros__parameters") for node in data.values() if isinstance(node, dict)]
        if isinstance(data, dict)
        else []
    )
    nodes = sorted((node for node in nodes if isinstance(node, dict)), key=lambda node: "type" not in (node or ()))
    if not nodes:
        raise InputError(f"{path}: has no `ros__parameters`. Name a Crazyswarm2 motion_capture.yaml.")
    return MocapFile.read(nodes[0], path, "ros__parameters")


def mocap_file_beside(fleet: Path) -> Path | None:
    """`lab-motion_capture.yaml` goes with `lab-crazyflies.yaml`, before the usual name does."""
    own = fleet.name.replace("crazyflies", "motion_capture")
    names = [own] * (own != fleet.name) + [MOCAP_FILE]
    return next((path for name in names if (path := fleet.with_name(name)).is_file()), None)


def checked_set(data: Any, where: str) -> Layout:
    layout = _Set.read(data, where).layout()
    points = np.reshape(layout, (-1, 3))
    apart = np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(len(points), 1)]
    if len(points) in (0, 2) or len(points) > MOST_MARKERS:
        raise InputError(f"{where}: has {len(points)} points. Give one, or 3 to {MOST_MARKERS}.")
    if np.abs(points).max() > FURTHEST or apart.min(initial=1.0) < NEAREST:
        raise InputError(
            f"{where}: points must be within {FURTHEST} m of the centre, and {NEAREST} m or more apart. "
            "Give them in metres."
        )
    if len(points) > 1 and np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[1] < NEAREST / 2:
        raise InputError(f"{where}: its points are in a line, which gives no attitude. Move one.")
    return layout


class MarkerSets:
    """Those of a Crazyswarm2 fleet. Only the sets that a vehicle uses are checked."""

    def __init__(self, fleet: Path, mocap_file: Path | None) -> None:
        self._fleet, self._mocap_file = fleet, mocap_file or mocap_file_beside(fleet)
        self.layout = functools.cache(self._read)

    def _read(self, name: str) -> Layout:
        path = self._mocap_file
        sets = read_mocap_file(path).marker_configurations if path else {}
        if name in sets:
            return checked_set(sets[name], f"{path} (marker set {name})")
        if path:
            close = nearest(name, sets)
            remedy = f"If it means {close}, spell it so" if close else "Add it there"
            note(f"{path} has no marker set '{name}', so a stock one is assumed. {remedy}")
        elif name not in _STOCK:
            note(
                f"no {MOCAP_FILE} describes the marker set '{name}', so a stock one is assumed. Put that file beside "
                f"{self._fleet.name}, or name it in `mocap.file`"
            )
        return _STOCK.get(name, SINGLE if "single" in name.lower() else PATTERN)


def marked_by_name(type_name: str) -> Layout:
    """Without Crazyswarm's types file, only a type's name tells of a single marker."""
    return _STOCK["default_single_marker"] if "singlemarker" in type_name.lower() else []


def numbered_set(sets: dict[str, Any], number: str, type_name: str, path: Path) -> Layout:
    """From Crazyswarm's types file."""
    if number not in sets:
        raise InputError(f"{path}: type {type_name} has markerConfiguration {number}, which is not listed. Add it.")
    return checked_set(sets[number], f"{path} (markerConfigurations.{number})")


def as_tracked(layout: Layout, tracking: str | None) -> Layout:
    """With `mocap.tracking`, a vehicle keeps its own markers only if they are of that kind."""
    if tracking == "single":
        return layout if len(layout) == 1 else SINGLE
    if tracking == "pattern":
        return layout if len(layout) > 1 else PATTERN
    return [] if tracking == "bodies" else layout
