"""Builds a `Mission` from a mission file or a dict, reading the fleet, mocap and profile files that it names."""

import functools
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firmware_params import airframe
from firmware_params.user_files import yamlfile
from firmware_params.user_files.file_warnings import add_warning, collecting_warnings
from firmware_params.user_files.kinds import FileKind, expect
from firmware_params.user_files.text import read_text
from firmware_params.user_files.validation import empty_keys, validate
from groundstation.mission.checks import check_names, checked, closest_pair, how_to_measure
from groundstation.mission.fleet import FleetEntry, read_entries
from groundstation.mission.markers import as_tracked, read_mocap_file
from groundstation.mission.mission import DICT_SOURCE, SURFACE_TOLERANCE, Mission, Other, Vehicle, listed
from groundstation.mission.python_values import as_yaml, plain_copy
from groundstation.mission.robot_types import OTHER_FRAME
from groundstation.mission.schema import MAX_OTHERS, MissionFile, Mocap, Obstacle
from groundstation.mission.takeoff_surfaces import default_ground_z, find_floor, find_surfaces, placeholder_positions
from swarmbus.arrays import Array
from swarmbus.errors import InputError

MISSION_VERSION = 1  # the current one, which a dict need not give
# The metres above the highest surface that a vehicle stands on. That is out of ground effect, and below an ordinary
# ceiling.
DEFAULT_ALTITUDE = 1.0


def load_mission(path: Path, *, to_measure: bool = False) -> Mission:
    """Read a mission file. Raises InputError.

    Pass `to_measure` if the vehicles are about to be measured. Positions that cannot be right are then replaced by
    placeholders, and are not refused.
    """
    with collecting_warnings():
        text = read_text(path, yamlfile.MAX_BYTES)
        return build_mission(yamlfile.parse_yaml(text, str(path)), str(path), path.parent, text, to_measure=to_measure)


def mission_from_dict(data: Mapping[Any, Any], *, to_measure: bool = False) -> Mission:
    """Build a mission from the keys of a mission file, given as Python values. `data` is never changed.

    `version` may be left out, a value of None counts as left out, and relative paths count from the current folder.
    """
    if not isinstance(data, Mapping):
        raise InputError(
            f"{DICT_SOURCE}: is of type {type(data).__name__}. Give a dict with the keys of a mission file."
        )
    plain = plain_copy(data, DICT_SOURCE)
    if all(key.strip().lower() != "version" for key in plain):
        plain = {"version": MISSION_VERSION} | plain
    return build_mission(plain, DICT_SOURCE, Path.cwd(), as_yaml(plain), to_measure=to_measure)


def build_mission(
    data: Any, source: str, folder: Path = Path(), text: str = "", *, to_measure: bool = False
) -> Mission:
    """Build a mission from parsed YAML. `source` names it in messages, and relative paths count from `folder`."""
    with collecting_warnings() as warnings:
        file = _parsed(data, source)
        fleet_file = _fleet_file(file, folder)
        tracked = _entries(file, fleet_file, folder)
        entries, others = [entry for entry in tracked if entry.is_vehicle], _others(file, tracked, source)
        names, within = [entry.name for entry in entries], f"{source} (fleet {file.fleet})" if file.fleet else source
        nominal_positions, unmeasured = _nominal_positions(file, entries, source, to_measure)
        floor, surfaces, platforms = file.room.min[2], np.array(file.room.min[2:]), dict[str, Obstacle]()
        if not file.airborne:
            floor = find_floor(file.room, names, nominal_positions, source)
            surfaces, platforms = find_surfaces(
                file.obstacles or [], floor, file.safety, names, nominal_positions, source
            )
        vehicles = _vehicles(file, entries, nominal_positions, float(surfaces.max()) + DEFAULT_ALTITUDE, folder)
        each_has_its_own = file.vehicles and all(entry.altitude is not None for entry in file.vehicles)
        if file.altitude is None and not file.airborne and not each_has_its_own:
            surface = (
                "the floor" if surfaces.max() == floor else f"the highest platform, which is at z = {surfaces.max():g}"
            )
            add_warning(f"{source} gives no `altitude`, so the formation is {DEFAULT_ALTITUDE:g} m above {surface}")
        mocap = _mocap(file.mocap, folder)
    network = file.network
    if network.keys:
        network = network.model_copy(update={"keys": str((folder / network.keys).resolve())})
    control = file.control
    if "output" not in control.model_fields_set and any(vehicle.tracking == "single" for vehicle in vehicles):
        # It is the only output that needs no measured attitude.
        control = control.model_copy(update={"output": "full_state"})
    centroid = np.mean([vehicle.start for vehicle in vehicles], axis=0)
    mission = Mission(
        source=source,
        text=text,
        vehicles=vehicles,
        center=file.center or tuple(centroid),
        floor=floor,
        airborne=file.airborne,
        leaders=file.leaders,
        room=file.room,
        obstacles=[*(file.obstacles or []), *platforms.values()],
        goals=file.goals,
        safety=file.safety,
        limits=file.limits,
        method=file.method,
        mocap=mocap,
        control=control,
        network=network,
        warnings=warnings,
        implied_platforms=list(platforms),
        others=others,
        unmeasured=unmeasured,
        fleet_file=fleet_file,
    )
    mission = checked(mission, within)
    # `checked` omits these checks, because in a saved plan these keys may name a vehicle that was left out.
    check_names(mission, "mocap.bodies", [name for name in mocap.bodies if all(name != o.name for o in others)], within)
    check_names(mission, "network.nodes", [name for node in network.nodes for name in node.vehicles], within)
    return mission


def as_placed(mission: Mission, nominal_positions: Array) -> Mission:
    """Return the mission whose formation is where the vehicles stand now.

    The goals stay as they are, and so does a `center` that is not the centroid.
    """
    own, source = mission.obstacles[: mission.listed_obstacles], mission.source
    with collecting_warnings() as warnings:
        find_floor(mission.room, mission.names, nominal_positions, source)
        platforms = find_surfaces(own, mission.floor, mission.safety, mission.names, nominal_positions, source)[1]
    vehicles = [
        vehicle.model_copy(update={"nominal_position": (x, y, z), "start": (x, y, vehicle.start[2])})
        for vehicle, (x, y, z) in zip(mission.vehicles, nominal_positions.tolist(), strict=True)
    ]
    centred = np.allclose(mission.center, mission.starts.mean(axis=0))
    placed = mission.changed(
        vehicles=vehicles,
        center=tuple(np.mean([vehicle.start for vehicle in vehicles], axis=0)) if centred else mission.center,
        obstacles=[*own, *platforms.values()],
        implied_platforms=list(platforms),
        warnings=[*mission.warnings, *warnings],
        unmeasured=False,
    )
    if mission.takeoff_transform is not None:  # The new formation needs no fit, so only the take-off height stays.
        center = (*placed.center[:2], mission.initial_transform[0, 2])
        placed = placed.changed(takeoff_transform=np.vstack([center, np.eye(3)]).tolist())
    return checked(placed, f"{source} as placed")


def _parsed(data: Any, source: str) -> MissionFile:
    expect(FileKind.MISSION, data, source)
    if isinstance(data, dict):
        data = {key: _mocap_shorthand(value) if str(key).lower() == "mocap" else value for key, value in data.items()}
    file = validate(MissionFile, data, source)
    if empty := [key for key in empty_keys(data) if key.lower() != "altitude"]:  # `altitude` has its own warning.
        add_warning(
            f"{source} has nothing after {listed(empty)}, which is taken as left out. Give a value, or remove the key"
        )
    return file


def _mocap_shorthand(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _mocap(mocap: Mocap, folder: Path) -> Mocap:
    if mocap.file is None:
        return mocap
    path = folder / mocap.file
    mocap_file = read_mocap_file(path)
    if not (mocap_file.hostname or mocap.hostname):
        add_warning(f"{path} gives no `hostname`, so this computer is assumed. Add the mocap computer's address")
    system = {"type": mocap_file.type.removesuffix("_closed_source"), "hostname": mocap_file.hostname or "127.0.0.1"}
    return validate(Mocap, system | mocap.model_dump(exclude_none=True), str(path))


def _fleet_file(file: MissionFile, folder: Path) -> Path | None:
    if file.fleet is None:
        return None
    return beside if os.path.exists(beside := folder / file.fleet) else folder / file.fleet.replace("\\", "/")


def _entries(file: MissionFile, fleet_file: Path | None, folder: Path) -> list[FleetEntry]:
    if fleet_file:
        return read_entries(fleet_file, folder / file.mocap.file if file.mocap.file else None)
    if grid := file.grid:
        x = grid.center[0] + grid.spacing * (np.arange(grid.columns) - (grid.columns - 1) / 2)
        y = grid.center[1] + grid.spacing * (np.arange(grid.rows) - (grid.rows - 1) / 2)
        z = file.altitude if file.airborne and file.altitude is not None else default_ground_z(file.room)
        positions = [(float(across), float(along), z) for along in y for across in x]
        return [FleetEntry(f"cf{number}", position, "") for number, position in enumerate(positions, 1)]
    return [FleetEntry(v.name, v.position, v.uri, v.markers or []) for v in file.vehicles or []]


def _others(file: MissionFile, tracked: list[FleetEntry], source: str) -> list[Other]:
    others = [
        Other(name=other.name, nominal_position=other.position, markers=other.markers or []) for other in file.others
    ]
    others += [
        Other(
            name=entry.name,
            nominal_position=entry.position or (0, 0, 0),
            markers=as_tracked(entry.markers, file.mocap.tracking),
        )
        for entry in tracked
        if not entry.is_vehicle
    ]
    if len(others) > MAX_OTHERS:
        raise InputError(f"{source}: has {len(others)} people and props, past the limit of {MAX_OTHERS}. Disable some.")
    if others and file.safety.keep_away is None:
        names = listed([other.name for other in others])
        add_warning(f"{names} is tracked but is not a vehicle, and the swarm does not avoid it. Set `safety.keep_away`")
    if file.safety.keep_away is not None and not others:
        add_warning(
            "safety.keep_away is set, but no person or prop is listed. List them under `others`, or in the fleet file"
        )
    return others


def are_measured(entries: list[FleetEntry], width: float) -> bool:
    """Whether every entry has a position, and no two positions are closer than `width`."""
    positions = [entry.position for entry in entries]
    return None not in positions and closest_pair(np.array(positions))[2] >= width


def _nominal_positions(
    file: MissionFile, entries: list[FleetEntry], source: str, to_measure: bool
) -> tuple[Array, bool]:
    """Return the vehicles' nominal positions, and whether they are only placeholders."""
    room, positions = file.room, [entry.position for entry in entries]
    if to_measure and not (
        are_measured(entries, 2 * file.safety.radius)
        and ((np.array(positions) + SURFACE_TOLERANCE >= room.min) & (np.array(positions) < room.max)).all()
    ):
        return placeholder_positions(
            len(entries), (np.add(room.min, room.max) / 2).tolist(), default_ground_z(room)
        ), True
    if unplaced := [entry.name for entry in entries if entry.position is None]:
        raise InputError(
            f"{source}: {file.fleet} has no initial position for {listed(unplaced)}. Add it; or "
            f"{how_to_measure(source)}."
        )
    return np.array(positions), False


def _vehicles(
    file: MissionFile, entries: list[FleetEntry], nominal_positions: Array, default_altitude: float, folder: Path
) -> list[Vehicle]:
    profile = functools.cache(lambda name: airframe.load_profile(name, folder))
    common = functools.cache(lambda name: profile(name).airframe())
    vehicles, mismatches = [], defaultdict[str, list[FleetEntry]](list)
    for index, (entry, position) in enumerate(zip(entries, nominal_positions.tolist(), strict=True)):
        inline = file.vehicles[index] if file.vehicles else None
        altitude = inline.altitude if inline and inline.altitude is not None else file.altitude
        if file.airborne and (inline or altitude is None):
            altitude = inline.altitude if inline and inline.altitude is not None else position[2]
        start = (position[0], position[1], default_altitude if altitude is None else altitude)
        named = (inline and inline.airframe) or file.airframes.get(entry.type) or file.airframe
        kind = named or (entry.airframe if entry.airframe != OTHER_FRAME else None) or airframe.DEFAULT
        own = entry.name in profile(kind).by_vehicle
        if profile(kind).by_vehicle and not own:
            add_warning(f"{kind} has no values for {entry.name}, so that vehicle flies on the profile's common values")
        heading = inline.heading_deg if inline else None
        vehicles.append(
            Vehicle(
                name=entry.name,
                nominal_position=start if file.airborne else position,
                start=start,
                uri=entry.uri.strip(),
                heading_deg=file.control.heading_deg if heading is None else heading,
                airframe=profile(kind).airframe(entry.name) if own else common(kind),
                profile=profile(kind).source,
                markers=as_tracked(entry.markers, file.mocap.tracking),
                marker_set=entry.marker_set,
                parameters=entry.parameters,
                voltage_warning=entry.voltage_warning,
                voltage_critical=entry.voltage_critical,
                logging=entry.logging,
            )
        )
        if entry.type not in file.airframes and (
            problem := _airframe_mismatch(entry, vehicles[-1], kind, chosen=bool(named))
        ):
            mismatches[problem].append(entry)
    for problem, mismatched in mismatches.items():
        types = list(dict.fromkeys(entry.type for entry in mismatched))
        add_warning(
            f"{listed([entry.name for entry in mismatched])}: the type {listed(list(map(repr, types)), 4)} {problem}. "
            f"Say what it is with `airframes: {{{types[0]}: PROFILE}}`"
        )
    if unused := sorted(file.airframes.keys() - {entry.type for entry in entries}):
        add_warning(f"`airframes` names the type {listed(unused)}, which no enabled vehicle has. Check its spelling")
    return vehicles


def _airframe_mismatch(entry: FleetEntry, vehicle: Vehicle, kind: str, *, chosen: bool) -> str | None:
    """Return why the airframe that a vehicle is flown as may not match its type, or None."""
    flown = f"it is flown as {kind} ({1000 * vehicle.airframe.mass:.0f} g)"
    if entry.airframe == OTHER_FRAME:
        return f"is not a stock Crazyflie, but {flown}" if kind.lower() in airframe.shipped() else None
    if entry.airframe is None:
        return f"is not one that we know, so {flown}" if entry.type and not chosen else None
    if (entry.airframe == "cf21bl") != vehicle.airframe.needs_arming:
        motors = "Brushless" if entry.airframe == "cf21bl" else "brushed"
        return f"is {motors} by its name, but by `airframe` {flown}"
    return None
