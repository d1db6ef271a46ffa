"""A fleet file with measured positions: the lab's own with nothing else changed, or a new one."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from calibration.results import as_yaml
from firmware_params.airframe import DEFAULT, shipped
from firmware_params.user_files.text import plain, read_as_saved
from firmware_params.user_files.yamlfile import MAX_BYTES, parse_yaml
from groundstation.mission.crazyswarm_keys import plain_key
from groundstation.mission.mission import Vehicle
from swarmbus.errors import InputError

Positions = Mapping[str, Sequence[float]]
Edit = tuple[int, int, str]  # from, to, and the text in its place
_POSITION = "initialposition"


def new_fleet(positions: Positions, vehicles: list[Vehicle]) -> str:
    """A Crazyswarm2 crazyflies.yaml. Each vehicle that is known keeps its uri, airframe and set of markers."""
    known, robots, kinds = {vehicle.name: vehicle for vehicle in vehicles}, {}, dict[str, Any]()
    for name, position in positions.items():
        vehicle, kind, tracking = known.get(name), DEFAULT, {"tracking": "vendor"}
        if vehicle:
            kind = (
                vehicle.profile if vehicle.profile in shipped() else "cf21bl" if vehicle.airframe.needs_arming else kind
            )
        if vehicle and vehicle.markers:
            marker_set = vehicle.marker_set or ("default_single_marker" if vehicle.tracking == "single" else "default")
            kind, tracking = f"{kind}_{marker_set}", {"tracking": "librigidbodytracker", "marker": marker_set}
        kinds[kind] = {"motion_capture": tracking, "big_quad": False}
        uri = vehicle.uri if vehicle else ""
        robots[name] = {"enabled": True, "uri": uri, "initial_position": list(position), "type": kind}
    return as_yaml({"fileversion": 3, "robots": robots, "robot_types": kinds})


def repositioned(path: Path, positions: Positions) -> tuple[str, str]:
    """The file's text with these positions, and its encoding.

    The numbers are replaced where they stand. A round trip through a YAML writer would keep the comments, but not the
    indentation, quotes and line endings, and a lab could then not see in a diff that only positions changed.
    """
    saved, encoding = read_as_saved(path, MAX_BYTES)
    text = plain(saved)
    edits = [
        edit
        for name, key, node in _robots(yaml.compose(text, yaml.SafeLoader))
        if name in positions
        for edit in _edits(text, node, key, positions[name])
    ]
    for start, end, new in sorted(edits, reverse=True):
        saved = saved[:start] + new + saved[end:]
    before, after = (parse_yaml(plain(version).lstrip("\ufeff"), str(path)) for version in (text, saved))
    written = {name: _get(robot, _POSITION) for name, robot in _parsed_robots(after)}
    if without_positions(before) != without_positions(after) or any(
        written[name] != list(positions[name]) for name in written.keys() & positions.keys()
    ):
        raise InputError(f"{path}: shares its positions through YAML aliases. Give each vehicle lines of its own.")
    return saved, encoding


def without_positions(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: without_positions(value) for key, value in data.items() if plain_key(key) != _POSITION}
    return [without_positions(value) for value in data] if isinstance(data, list) else data


def _get(mapping: Any, wanted: str) -> Any:
    items = mapping.items() if isinstance(mapping, dict) else ()
    return next((value for key, value in items if plain_key(key) == wanted), None)


def _parsed_robots(data: Any) -> Iterator[tuple[str, Any]]:
    for robot in data if isinstance(data, list) else _get(data, "crazyflies") or ():
        yield f"cf{int(_get(robot, 'id'))}", robot
    for name, robot in (_get(data, "robots") or {}).items():
        yield str(name).strip(), robot


def _entry(node: Any, wanted: str) -> tuple[Any, Any]:
    pairs = node.value if isinstance(node, yaml.MappingNode) else ()
    return next((pair for pair in pairs if plain_key(pair[0].value) == wanted), (None, None))


def _robots(root: Any) -> Iterator[tuple[str, str, Any]]:
    """Each one's name, how its kind of file spells the position's key, and its mapping."""
    listed = root if isinstance(root, yaml.SequenceNode) else _entry(root, "crazyflies")[1]
    for node in listed.value if listed else ():
        if number := _entry(node, "id")[1]:
            yield f"cf{int(float(parse_yaml(number.value, 'id')))}", "initialPosition", node
    named = _entry(root, "robots")[1]
    for key, node in named.value if named else ():
        if isinstance(node, yaml.MappingNode) and node.value:
            yield key.value.strip(), "initial_position", node


def _edits(text: str, robot: Any, spelling: str, position: Sequence[float]) -> list[Edit]:
    numbers = [repr(float(number) + 0.0) for number in position]
    whole, (key, value) = f"[{', '.join(numbers)}]", _entry(robot, _POSITION)
    if key is None:
        first = robot.value[0][0].start_mark
        line_end = "\r\n" if "\r\n" in text else "\n"
        gap = ", " if robot.flow_style else line_end + " " * first.column
        return [(first.index, first.index, f"{spelling}: {whole}{gap}")]
    if isinstance(value, yaml.SequenceNode) and value.start_mark.index > key.end_mark.index and len(value.value) == 3:
        return [(n.start_mark.index, n.end_mark.index, new) for n, new in zip(value.value, numbers, strict=True)]
    # It is empty, or an alias, whose node lies where its anchor is.
    after = key.end_mark.index
    rest = re.match(r"[ \t]*:([ \t]*(\*[^\s,}\]]+|~|null))?", text[after:])
    return [(after, after + rest.end(), f": {whole}")] if rest else []
