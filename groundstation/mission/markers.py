"""Reads and checks the layout of the markers on each vehicle, as Crazyswarm's files describe it."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from firmware_params.user_files.file_warnings import add_warning
from firmware_params.user_files.kinds import FileKind, expect
from firmware_params.user_files.validation import Point
from firmware_params.user_files.yamlfile import read_yaml
from groundstation.mission.crazyswarm_keys import CrazyswarmSection, closest_spelling
from swarmbus.errors import InputError

Layout = list[tuple[float, float, float]]  # the markers' positions in the vehicle's axes, in metres

MAX_MARKERS = 12  # on one body. The tracker's records have this fixed size.
MAX_MARKER_OFFSET = 0.5  # m from the body's centre. A marker further out was probably given in millimetres.
MIN_MARKER_SPACING = 0.012  # m. Closer markers almost touch, and the cameras cannot tell them apart.
MOCAP_FILE = "motion_capture.yaml"
SINGLE: Layout = [(0.0, 0.0, 0.02)]  # assumed for a single marker that no file describes
PATTERN: Layout = [(0.0, 0.0, 0.022), (-0.042, 0.042, 0.0), (-0.042, -0.042, 0.0), (0.042, -0.042, 0.0)]
# These are the marker sets that Crazyswarm2 ships, for a fleet file that comes without its motion_capture.yaml.
_STOCK: dict[str, Layout] = {
    "default": PATTERN,
    "default_single_marker": [(0.0177, 0.004, 0.0158)],
    "mocap_deck": [(0.03, 0.0, -0.01), (0.0, -0.03, -0.01), (-0.015, 0.0, -0.01), (0.0, 0.03, -0.01)],
}


class _Set(CrazyswarmSection):
    offset: Point = (0.0, 0.0, 0.0)
    points: dict[str | int, Point] | list[Point]

    def layout(self) -> Layout:
        points = self.points.values() if isinstance(self.points, dict) else self.points
        return [(x + self.offset[0], y + self.offset[1], z + self.offset[2]) for x, y, z in points]


class MocapFile(CrazyswarmSection):
    """The keys that we read from a Crazyswarm2 motion_capture.yaml."""

    type: str
    hostname: str | None = None
    marker_configurations: dict[str, Any] = Field(default_factory=dict)


def read_mocap_file(path: Path) -> MocapFile:
    """Return the parameters of the tracking node in a Crazyswarm2 motion_capture.yaml."""
    expect(FileKind.MOCAP, data := read_yaml(path), path)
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
    """Find a fleet file's mocap file. `lab-crazyflies.yaml` prefers `lab-motion_capture.yaml` to the usual name."""
    own = fleet.name.replace("crazyflies", "motion_capture")
    names = [own] * (own != fleet.name) + [MOCAP_FILE]
    return next((path for name in names if (path := fleet.with_name(name)).is_file()), None)


def checked_set(data: Any, where: str) -> Layout:
    """Return the layout of a marker set. Raises InputError if it could not be tracked."""
    layout = _Set.read(data, where).layout()
    points = np.reshape(layout, (-1, 3))
    apart = np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(len(points), 1)]
    if len(points) in (0, 2) or len(points) > MAX_MARKERS:
        raise InputError(f"{where}: has {len(points)} points. Give one, or 3 to {MAX_MARKERS}.")
    if np.abs(points).max() > MAX_MARKER_OFFSET or apart.min(initial=1.0) < MIN_MARKER_SPACING:
        raise InputError(
            f"{where}: points must be within {MAX_MARKER_OFFSET} m of the centre, and {MIN_MARKER_SPACING} m or more "
            "apart. Give them in metres."
        )
    if len(points) > 1 and np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[1] < MIN_MARKER_SPACING / 2:
        raise InputError(f"{where}: its points are in a line, which gives no attitude. Move one.")
    return layout


class MarkerSets:
    """The marker sets of a Crazyswarm2 fleet. Only the sets that a vehicle uses are read and checked."""

    def __init__(self, fleet: Path, mocap_file: Path | None) -> None:
        self._fleet, self._mocap_file = fleet, mocap_file or mocap_file_beside(fleet)
        self.layout = functools.cache(self._read)

    def _read(self, name: str) -> Layout:
        path = self._mocap_file
        sets = read_mocap_file(path).marker_configurations if path else {}
        if name in sets:
            return checked_set(sets[name], f"{path} (marker set {name})")
        if path:
            close = closest_spelling(name, sets)
            remedy = f"If it means {close}, spell it so" if close else "Add it there"
            add_warning(f"{path} has no marker set '{name}', so a stock one is assumed. {remedy}")
        elif name not in _STOCK:
            add_warning(
                f"no {MOCAP_FILE} describes the marker set '{name}', so a stock one is assumed. Put that file beside "
                f"{self._fleet.name}, or name it in `mocap.file`"
            )
        return _STOCK.get(name, SINGLE if "single" in name.lower() else PATTERN)


def layout_from_type_name(type_name: str) -> Layout:
    """Guess a layout without Crazyswarm's types file. Only the type's name can then tell of a single marker."""
    return _STOCK["default_single_marker"] if "singlemarker" in type_name.lower() else []


def numbered_set(sets: dict[str, Any], number: str, type_name: str, path: Path) -> Layout:
    """Return one of the numbered marker sets in Crazyswarm's types file."""
    if number not in sets:
        raise InputError(f"{path}: type {type_name} has markerConfiguration {number}, which is not listed. Add it.")
    return checked_set(sets[number], f"{path} (markerConfigurations.{number})")


def as_tracked(layout: Layout, tracking: str | None) -> Layout:
    """Apply `mocap.tracking` to a layout. A vehicle keeps its own markers only if they are of that kind."""
    if tracking == "single":
        return layout if len(layout) == 1 else SINGLE
    if tracking == "pattern":
        return layout if len(layout) > 1 else PATTERN
    return [] if tracking == "bodies" else layout
