"""The markers on each vehicle, as Crazyswarm's files describe them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from firmware_params.user_files.validation import Point, validate
from firmware_params.user_files.yamlfile import read_yaml
from groundstation.mission.foreign import Foreign
from swarmbus.errors import InputError

Layout = list[tuple[float, float, float]]  # in the vehicle's axes

MOST_MARKERS, FURTHEST, NEAREST = 12, 0.5, 0.012  # m from the centre, and between two
MOCAP_FILE, TYPES_FILE = "motion_capture.yaml", "crazyflieTypes.yaml"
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


class _Parameters(Foreign):
    marker_configurations: dict[str | int, Any] = Field(default_factory=dict)


class _Type(Foreign):
    markerconfiguration: int | str = 0


class _Types(Foreign):
    crazyflietypes: dict[str, _Type] = Field(default_factory=dict)
    markerconfigurations: dict[str | int, Any] = Field(default_factory=dict)


def ros_parameters(path: Path) -> dict[str, Any]:
    """Those of the node that has a `type`, in a Crazyswarm2 motion_capture.yaml."""
    data = read_yaml(path)
    for node in data.values() if isinstance(data, dict) else ():
        parameters = node.get("ros__parameters") if isinstance(node, dict) else None
        if isinstance(parameters, dict) and "type" in parameters:
            return parameters
    raise InputError(f"{path}: has no `ros__parameters` with a `type`. Name a Crazyswarm2 motion_capture.yaml.")


def checked_set(data: Any, where: str) -> Layout:
    layout = validate(_Set, data, where).layout()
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
    """Only the sets that a vehicle uses are checked."""

    def __init__(self, fleet: Path, mocap_file: Path | None) -> None:
        self._fleet, self._mocap_file = fleet, mocap_file or fleet.with_name(MOCAP_FILE)
        self._layouts: dict[tuple[bool, str], Layout] = {}
        self.warnings: list[str] = []

    def of_set(self, name: str) -> Layout:
        """By a Crazyswarm2 type's `marker`."""
        if (True, name) not in self._layouts:
            self._layouts[True, name] = self._read_set(name)
        return self._layouts[True, name]

    def of_type(self, name: str) -> Layout:
        """By a Crazyswarm vehicle's `type`. Without the types file, only a name tells of a single marker."""
        if (False, name) not in self._layouts:
            self._layouts[False, name] = self._read_type(name)
        return self._layouts[False, name]

    def _read_set(self, name: str) -> Layout:
        path, sets = self._mocap_file, dict[str | int, Any]()
        if path.is_file():
            sets = validate(_Parameters, ros_parameters(path), str(path)).marker_configurations
        if name in (named := _by_text(sets)):
            return checked_set(named[name], f"{path} (marker set {name})")
        if name not in _STOCK:
            self.warnings.append(
                f"no {MOCAP_FILE} describes the marker set '{name}', so a stock one is assumed. Put that file beside "
                f"{self._fleet.name}, or name it in `mocap.file`"
            )
        return _STOCK.get(name, SINGLE if "single" in name.lower() else PATTERN)

    def _read_type(self, name: str) -> Layout:
        path = self._fleet.with_name(TYPES_FILE)
        types = validate(_Types, read_yaml(path), str(path)) if path.is_file() else _Types()
        if name not in types.crazyflietypes:
            return _STOCK["default_single_marker"] if "singlemarker" in name.lower() else []
        number, sets = str(types.crazyflietypes[name].markerconfiguration), _by_text(types.markerconfigurations)
        if number not in sets:
            raise InputError(f"{path}: type {name} has markerConfiguration {number}, which is not listed. Add it.")
        return checked_set(sets[number], f"{path} (markerConfigurations.{number})")


def _by_text(sets: Mapping[str | int, Any]) -> dict[str, Any]:
    return {str(key): value for key, value in sets.items()}


def as_tracked(layout: Layout, tracking: str | None) -> Layout:
    """With `mocap.tracking`, a vehicle keeps its own markers only if they are of that kind."""
    if tracking == "single":
        return layout if len(layout) == 1 else SINGLE
    if tracking == "pattern":
        return layout if len(layout) > 1 else PATTERN
    return [] if tracking == "bodies" else layout
