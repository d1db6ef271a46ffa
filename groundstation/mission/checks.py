"""The checks that every mission must pass, whether it comes from a mission file, a dict or a saved plan."""

import re
import shlex
from collections import Counter

from scipy.spatial import KDTree

from groundstation.mission.markers import checked_set
from groundstation.mission.mission import DICT_SOURCE, Mission, Other, Vehicle, listed
from groundstation.mission.takeoff_surfaces import find_floor
from groundstation.mission.unit_checks import check_obstacle_units, probable_mistakes
from onboard.links.radio.address import parse_address
from swarmbus.arrays import Array
from swarmbus.errors import InputError

_LAST_CHANNEL = 125  # the highest channel that a Crazyradio has
_URI = re.compile(
    r"radio://(\*|\w+)/\d+/(250K|1M|2M)(/[0-9A-Fa-f]{1,10})?(\?\S*)?|usb://\d+|udp://[\w.-]+:\d+(\?radio=\d+)?"
)


def checked(mission: Mission, source: str) -> Mission:
    """Check a mission, and return it with warnings about what is legal but probably a mistake. Raises InputError."""
    if repeated := _repeated([each.name for each in _tracked(mission)]):
        raise InputError(f"{source}: more than one vehicle is named {listed(repeated)}. Give each its own name.")
    _check_uris(mission, source)
    check_names(mission, "leaders", mission.leaders or [], source)
    for vehicle in _tracked(mission):
        if vehicle.markers:
            checked_set({"points": vehicle.markers}, f"{source} ({vehicle.name}'s markers)")
    if not mission.airborne:
        find_floor(mission.room, mission.names, mission.nominal_positions, source)
    if not mission.room.min[2] <= mission.floor < mission.room.max[2]:
        raise InputError(f"{source}: its floor at {mission.floor:g} is outside its room. Plan the mission again.")
    _check_apart(mission, source)
    check_obstacle_units(mission, source)
    return mission.changed(warnings=list(dict.fromkeys([*mission.warnings, *probable_mistakes(mission)])))


def _tracked(mission: Mission) -> list[Vehicle | Other]:
    return [*mission.vehicles, *mission.others]


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def check_names(mission: Mission, key: str, used: list[str], source: str) -> None:
    """Refuse names under the mission's `key` that are no vehicle's, or that are repeated."""
    names = mission.names
    if unknown := [name for name in used if name not in names]:
        raise InputError(f"{source}: {key} names {listed(unknown)}, but the vehicles are {listed(names)}. Correct it.")
    if twice := _repeated(used):
        raise InputError(f"{source}: {key} names {listed(twice)} twice. Name each vehicle once.")


def _check_uris(mission: Mission, source: str) -> None:
    users: dict[str, str] = {}
    for vehicle in (vehicle for vehicle in mission.vehicles if vehicle.uri):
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


def closest_pair(nominal_positions: Array) -> tuple[int, int, float]:
    """Return the indices of the two closest positions, and their distance. For one position that is infinite."""
    distances, nearest = KDTree(nominal_positions).query(nominal_positions, k=2)
    first = int(distances[:, 1].argmin())
    second = next(int(index) for index in nearest[first] if index != first)
    return first, second, float(distances[first, 1])


def how_to_measure(source: str) -> str:
    """Return the remedy for a mission whose nominal positions are missing or wrong."""
    if source == DICT_SOURCE:
        return "measure where they stand by passing `as_placed=True` to `connect`"
    return f"measure where they stand with `affineswarm calibrate frame {shlex.quote(source)}`, or fly with --as-placed"


def _check_apart(mission: Mission, source: str) -> None:
    first, second, distance = closest_pair(mission.nominal_positions)
    if distance < (width := 2 * mission.safety.radius):
        raise InputError(
            f"{source}: {mission.names[first]} and {mission.names[second]} are {distance:.3f} m apart at "
            f"{mission.nominal_positions[first].tolist()}, less than their own width of {width:g} m. Move one; or "
            f"{how_to_measure(mission.source)}."
        )
