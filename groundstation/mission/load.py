"""Read a mission file and the files it names."""

import functools
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from firmware_params import airframe
from firmware_params.user_files import yamlfile
from firmware_params.user_files.text import read_text
from firmware_params.user_files.validation import validate
from groundstation.mission.fleet import FleetEntry, read_fleet, read_mocap_file
from groundstation.mission.markers import as_tracked, checked_set
from groundstation.mission.mission import ON_THE_FLOOR, Mission, Vehicle, listed, surfaces_below
from groundstation.mission.schema import MAX_OBSTACLES, Cylinder, MissionFile, Mocap, Obstacle
from onboard.links.radio.address import parse_address
from swarmbus.arrays import Array
from swarmbus.errors import InputError

DEFAULT_ALTITUDE = 1.0  # m above the highest surface that a vehicle stands on
_THINNEST_STAND = 0.01  # m of radius
_LAST_CHANNEL = 125
_URI = re.compile(
    r"radio://(\*|\w+)/\d+/(250K|1M|2M)(/[0-9A-Fa-f]{1,10})?(\?\S*)?|usb://\d+|udp://[\w.-]+:\d+(\?radio=\d+)?"
)


def load_mission(path: Path) -> Mission:
    text = read_text(path, yamlfile.MAX_BYTES)
    return build_mission(yamlfile.parse_yaml(text, str(path)), str(path), path.parent, text)


def build_mission(data: Any, source: str, folder: Path = Path(), text: str = "") -> Mission:
    if isinstance(data, dict):
        if {"robots", "crazyflies"} & data.keys():
            raise InputError(f"{source}: is a fleet file. Make a mission for it: affineswarm init --fleet {source}")
        data = {key: _mocap_shorthand(value) if str(key).lower() == "mocap" else value for key, value in data.items()}
    file = validate(MissionFile, data, source)
    entries, warnings = _entries(file, folder)
    floor = _floor(file, entries, source)
    surfaces, stands = _surfaces(file, entries, floor, source, warnings)
    highest = float(surfaces.max())
    vehicles = _vehicles(file, entries, highest + DEFAULT_ALTITUDE, folder, warnings)
    _check_vehicles(file, vehicles, f"{source} (fleet {file.fleet})" if file.fleet else source)
    each_has_its_own = file.vehicles and all(entry.altitude is not None for entry in file.vehicles)
    if file.altitude is None and not file.airborne and not each_has_its_own:
        surface = "the floor" if highest == floor else f"the highest stand, which is at z = {highest:g}"
        warnings.append(f"{source} gives no `altitude`, so the formation is {DEFAULT_ALTITUDE:g} m above {surface}")
    network = file.network
    if network.keys:
        network = network.model_copy(update={"keys": str((folder / network.keys).resolve())})
    control = file.control
    if "output" not in control.model_fields_set and any(vehicle.tracking == "single" for vehicle in vehicles):
        control = control.model_copy(update={"output": "full_state"})  # the only one that needs no attitude
    centroid = np.mean([vehicle.start for vehicle in vehicles], axis=0)
    return Mission(
        source=source,
        text=text,
        vehicles=vehicles,
        center=file.center or tuple(centroid),
        floor=floor,
        airborne=file.airborne,
        leaders=file.leaders,
        room=file.room,
        obstacles=[*(file.obstacles or []), *stands.values()],
        goals=file.goals,
        safety=file.safety,
        limits=file.limits,
        method=file.method,
        mocap=_mocap(file.mocap, folder),
        control=control,
        network=network,
        warnings=warnings,
        implied_stands=[entries[index].name for index in stands],
    )


def _mocap_shorthand(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _mocap(mocap: Mocap, folder: Path) -> Mocap:
    if mocap.file is None:
        return mocap
    path = folder / mocap.file
    return validate(Mocap, read_mocap_file(path) | mocap.model_dump(exclude_none=True), str(path))


def _entries(file: MissionFile, folder: Path) -> tuple[list[FleetEntry], list[str]]:
    if file.fleet is not None:
        beside = folder / file.fleet
        mocap_file = folder / file.mocap.file if file.mocap.file else None
        return read_fleet(beside if beside.exists() else folder / file.fleet.replace("\\", "/"), mocap_file)
    if grid := file.grid:
        x = grid.center[0] + grid.spacing * (np.arange(grid.columns) - (grid.columns - 1) / 2)
        y = grid.center[1] + grid.spacing * (np.arange(grid.rows) - (grid.rows - 1) / 2)
        floor = max(file.room.min[2], 0.0) if file.room.max[2] > 0 else file.room.min[2]
        z = file.altitude if file.airborne and file.altitude is not None else floor
        spots = [(float(across), float(along), z) for along in y for across in x]
        return [FleetEntry(f"cf{number}", spot, "") for number, spot in enumerate(spots, 1)], []
    return [
        FleetEntry(
            v.name, v.position, v.uri, checked_set({"points": v.markers}, f"{v.name}'s markers") if v.markers else []
        )
        for v in file.vehicles or []
    ], []


def _floor(file: MissionFile, entries: list[FleetEntry], source: str) -> float:
    """The room's floor; but if the room reaches well below vehicles near z = 0, the floor is what they stand on."""
    floor, ceiling = file.room.min[2], file.room.max[2]
    if file.airborne:
        return floor
    lowest = min(entry.position[2] for entry in entries)
    if floor < 0 and floor + ON_THE_FLOOR < lowest <= ON_THE_FLOOR:
        floor = lowest
    for entry in entries:
        if not floor - ON_THE_FLOOR <= (z := entry.position[2]) < ceiling:
            where = (
                f"more than {ON_THE_FLOOR} m below the floor at {floor:g}"
                if z < floor
                else f"not below the ceiling at {ceiling:g}"
            )
            raise InputError(
                f"{source}: {entry.name} has z = {z:g}, {where}. Give where it stands, in metres, or correct `room`."
            )
    return floor


def _surfaces(
    file: MissionFile, entries: list[FleetEntry], floor: float, source: str, warnings: list[str]
) -> tuple[Array, dict[int, Obstacle]]:
    """The z of what each vehicle stands on; and by index, a stand for each that is on nothing the mission lists."""
    if file.airborne:
        return np.full(len(entries), floor), {}
    marks, obstacles = np.array([entry.position for entry in entries]), file.obstacles or []
    surfaces = surfaces_below(obstacles, floor, marks, sunk=ON_THE_FLOOR)
    aloft = np.flatnonzero(marks[:, 2] > surfaces + ON_THE_FLOOR).tolist()
    surfaces[aloft] = marks[aloft, 2]
    if aloft:
        problem = (
            f"{source} lists nothing within {ON_THE_FLOOR} m below {listed([entries[index].name for index in aloft])} "
            f"(z = {marks[aloft[0], 2]:g})"
        )
        remedy = (
            "List the table under `obstacles`; or, if there is none, give the place on the floor and use `altitude`, "
            "or set `airborne: true`"
        )
        if len(obstacles) + len(aloft) > MAX_OBSTACLES:
            raise InputError(f"{problem}, and a stand for each would pass {MAX_OBSTACLES} obstacles. {remedy}.")
        warnings.append(f"{problem}, so a narrow stand is assumed and the rest of the table is unknown. {remedy}")
    if floor < -ON_THE_FLOOR and surfaces.min() > floor:
        warnings.append(
            f"no vehicle of {source} stands on the floor, so landings go down to the room's least z of {floor:g}. "
            "If the floor is higher, correct `room`"
        )
    reach = file.safety.radius + file.safety.delta
    return surfaces, {index: _stand(marks[index], marks[surfaces < surfaces[index]], floor, reach) for index in aloft}


def _stand(mark: Array, lower_marks: Array, floor: float, reach: float) -> Obstacle:
    """It leaves a lower neighbour's column as much room to be off its mark as it gives its own vehicle."""
    spare = np.linalg.norm(lower_marks[:, :2] - mark[:2], axis=1).min(initial=np.inf) - reach
    x, y, z = mark.tolist()
    radius = min(max(float(spare) / 2, _THINNEST_STAND), reach)
    return Obstacle(cylinder=Cylinder(center=(x, y), radius=radius, z=(floor, z)))


def _vehicles(
    file: MissionFile, entries: list[FleetEntry], default_altitude: float, folder: Path, warnings: list[str]
) -> list[Vehicle]:
    profile = functools.cache(lambda name: airframe.load_profile(name, folder))
    common = functools.cache(lambda name: profile(name).airframe())
    vehicles = []
    for index, entry in enumerate(entries):
        inline = file.vehicles[index] if file.vehicles else None
        altitude = inline.altitude if inline and inline.altitude is not None else file.altitude
        if file.airborne and (inline or altitude is None):
            altitude = inline.altitude if inline and inline.altitude is not None else entry.position[2]
        start = (*entry.position[:2], default_altitude if altitude is None else altitude)
        kind = (inline and inline.airframe) or file.airframe or entry.airframe or airframe.DEFAULT
        if profile(kind).by_vehicle and entry.name not in profile(kind).by_vehicle:
            warnings.append(f"{kind} has no values of {entry.name}'s own, so it flies on the common ones")
        heading = inline.heading_deg if inline else None
        vehicles.append(
            Vehicle(
                name=entry.name,
                mark=start if file.airborne else entry.position,
                start=start,
                uri=entry.uri.strip(),
                heading_deg=file.control.heading_deg if heading is None else heading,
                airframe=profile(kind).airframe(entry.name) if entry.name in profile(kind).by_vehicle else common(kind),
                profile=profile(kind).source,
                markers=as_tracked(entry.markers, file.mocap.tracking),
                marker_set=entry.marker_set,
                parameters=entry.parameters,
                voltage_warning=entry.voltage_warning,
                voltage_critical=entry.voltage_critical,
                logging=entry.logging,
            )
        )
    return vehicles


def _check_vehicles(file: MissionFile, vehicles: list[Vehicle], source: str) -> None:
    names = [vehicle.name for vehicle in vehicles]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source}: more than one vehicle is named {listed(repeated)}. Give each its own name.")
    users: dict[str, str] = {}
    for vehicle in (vehicle for vehicle in vehicles if vehicle.uri):
        if not _URI.fullmatch(vehicle.uri):
            raise InputError(
                f"{source}: {vehicle.name} has the uri '{vehicle.uri}'. "
                "Write it as radio://0/80/2M/E7E7E7E701, usb://0 or udp://host:port."
            )
        on_air = parse_address(vehicle.uri)
        if on_air and on_air.channel > _LAST_CHANNEL:
            raise InputError(f"{source}: {vehicle.name} is on channel {on_air.channel}. Use 0 to {_LAST_CHANNEL}.")
        address = on_air._replace(dongle="").uri if on_air else vehicle.uri.upper()
        if not vehicle.uri.startswith("usb") and users.setdefault(address, vehicle.name) != vehicle.name:
            raise InputError(f"{source}: {users[address]} and {vehicle.name} share {vehicle.uri}. Give each its own.")
    remote = [name for node in file.network.nodes for name in node.vehicles]
    for key, used in (("leaders", file.leaders or []), ("mocap.bodies", file.mocap.bodies), ("network.nodes", remote)):
        if unknown := [name for name in used if name not in names]:
            raise InputError(f"{source}: {key} names {listed(unknown)}, but the vehicles are {listed(names)}.")
        if twice := [name for name, count in Counter(list(used)).items() if count > 1]:
            raise InputError(f"{source}: {key} names {listed(twice)} twice. Name each vehicle once.")
    marks = np.array([vehicle.mark for vehicle in vehicles])
    if len(vehicles) > 1:
        distances, nearest = KDTree(marks).query(marks, k=2)
        first = int(distances[:, 1].argmin())
        second = next(int(index) for index in nearest[first] if index != first)
        if distances[first, 1] < 2 * file.safety.radius:
            raise InputError(
                f"{source}: {names[first]} and {names[second]} are {distances[first, 1]:.3f} m apart at "
                f"{list(vehicles[first].mark)}, less than their own width of {2 * file.safety.radius:g} m. Move one."
            )
