"""Make the text of a fleet file with measured positions.

The text is either a copy of the lab's own file in which only the positions differ, or a new Crazyswarm2 file.
"""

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
Edit = tuple[int, int, str]  # the start and end of a span of text, and the text that replaces it
_POSITION_KEY = "initialposition"  # as `plain_key` spells it for both versions of Crazyswarm


def new_fleet(positions: Positions, vehicles: list[Vehicle]) -> str:
    """Return a Crazyswarm2 crazyflies.yaml. A vehicle that is in `vehicles` keeps its URI, airframe and marker set."""
    known, robots, kinds = {vehicle.name: vehicle for vehicle in vehicles}, {}, dict[str, Any]()
    for name, position in positions.items():
        vehicle, kind, tracking = known.get(name), DEFAULT, {"tracking": "vendor"}
        if vehicle and vehicle.profile in shipped():
            kind = vehicle.profile
        elif vehicle and vehicle.airframe.needs_arming:
            kind = "cf21bl"
        if vehicle and vehicle.markers:
            marker_set = vehicle.marker_set or ("default_single_marker" if vehicle.tracking == "single" else "default")
            kind, tracking = f"{kind}_{marker_set}", {"tracking": "librigidbodytracker", "marker": marker_set}
        kinds[kind] = {"motion_capture": tracking, "big_quad": False}
        uri = vehicle.uri if vehicle else ""
        robots[name] = {"enabled": True, "uri": uri, "initial_position": list(position), "type": kind}
    return as_yaml({"fileversion": 3, "robots": robots, "robot_types": kinds})


def repositioned(path: Path, positions: Positions) -> tuple[str, str]:
    """Return the text of the fleet file with these positions in it, and the file's encoding.

    The numbers are replaced in place. A round trip through a YAML writer could keep the comments, but not the
    indentation, quotes and line endings. A lab could then not see in a diff that only the positions changed.
    """
    saved, encoding = read_as_saved(path, MAX_BYTES)
    text = plain(saved)
    edits = [
        edit
        for name, key, node in _robot_nodes(yaml.compose(text, yaml.SafeLoader))
        if name in positions
        for edit in _position_edits(text, node, key, positions[name])
    ]
    for start, end, new in sorted(edits, reverse=True):
        saved = saved[:start] + new + saved[end:]
    before, after = (parse_yaml(plain(version).lstrip("\ufeff"), str(path)) for version in (text, saved))
    written = {name: _get(robot, _POSITION_KEY) for name, robot in _parsed_robots(after)}
    if without_positions(before) != without_positions(after) or any(
        written[name] != list(positions[name]) for name in written.keys() & positions.keys()
    ):
        raise InputError(f"{path}: shares its positions through YAML aliases. Give each vehicle lines of its own.")
    return saved, encoding


def without_positions(data: Any) -> Any:
    """Return a parsed fleet file without its positions, so that the rest of two files can be compared."""
    if isinstance(data, dict):
        return {key: without_positions(value) for key, value in data.items() if plain_key(key) != _POSITION_KEY}
    return [without_positions(value) for value in data] if isinstance(data, list) else data


def _get(mapping: Any, wanted: str) -> Any:
    items = mapping.items() if isinstance(mapping, dict) else ()
    return next((value for key, value in items if plain_key(key) == wanted), None)


def _parsed_robots(data: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and the entry of each vehicle in a parsed Crazyswarm or Crazyswarm2 fleet file."""
    for robot in data if isinstance(data, list) else _get(data, "crazyflies") or ():
        yield f"cf{int(_get(robot, 'id'))}", robot
    for name, robot in (_get(data, "robots") or {}).items():
        yield str(name).strip(), robot


def _node_entry(node: Any, wanted: str) -> tuple[Any, Any]:
    """Return the key node and the value node of an entry of a YAML mapping, or two Nones if it has no such entry."""
    pairs = node.value if isinstance(node, yaml.MappingNode) else ()
    return next((pair for pair in pairs if plain_key(pair[0].value) == wanted), (None, None))


def _robot_nodes(root: Any) -> Iterator[tuple[str, str, Any]]:
    """Yield each vehicle's name, the spelling of the position key in this kind of file, and the vehicle's YAML node."""
    listed = root if isinstance(root, yaml.SequenceNode) else _node_entry(root, "crazyflies")[1]
    for node in listed.value if listed else ():
        if number := _node_entry(node, "id")[1]:
            yield f"cf{int(float(parse_yaml(number.value, 'id')))}", "initialPosition", node
    named = _node_entry(root, "robots")[1]
    for key, node in named.value if named else ():
        if isinstance(node, yaml.MappingNode) and node.value:
            yield key.value.strip(), "initial_position", node


def _position_edits(text: str, robot: Any, spelling: str, position: Sequence[float]) -> list[Edit]:
    """Return the edits that set one vehicle's position. They add the key if the vehicle has none."""
    numbers = [repr(float(number) + 0.0) for number in position]
    as_list, (key, value) = f"[{', '.join(numbers)}]", _node_entry(robot, _POSITION_KEY)
    if key is None:
        first = robot.value[0][0].start_mark
        line_end = "\r\n" if "\r\n" in text else "\n"
        gap = ", " if robot.flow_style else line_end + " " * first.column
        return [(first.index, first.index, f"{spelling}: {as_list}{gap}")]
    if isinstance(value, yaml.SequenceNode) and value.start_mark.index > key.end_mark.index and len(value.value) == 3:
        return [(n.start_mark.index, n.end_mark.index, new) for n, new in zip(value.value, numbers, strict=True)]
    # The value is empty or an alias. An alias's node points at its anchor, so the text after the key is searched.
    after = key.end_mark.index
    rest = re.match(r"[ \t]*:([ \t]*(\*[^\s,}\]]+|~|null))?", text[after:])
    return [(after, after + rest.end(), f": {as_list}")] if rest else []
