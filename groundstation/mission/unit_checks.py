"""Finds values that a mission may legally hold but probably does not mean, such as wrong units or full turns."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from firmware_params.plausible import implausible
from groundstation.mission.mission import Mission, Vehicle, listed
from groundstation.mission.schema import Box, Obstacle
from swarmbus.arrays import Array
from swarmbus.errors import InputError

MIN_RADIUS = 0.06  # m. A Crazyflie's propellers reach 0.069 m, so a smaller `safety.radius` gets a warning.
_FAR = 10  # An obstacle is far outside if it is this many times further from the origin than the room reaches.
MAX_ROOM_HEIGHT = 50.0  # m. A higher room was probably given in centimetres or millimetres.
MAX_INDOOR_SPEED = 5.0  # m/s. A Crazyflie does not hold a higher speed indoors.
_RUINED_BATTERY = 0.75  # times the airframe's `battery_low`: the voltage of a battery that is already ruined
_FULL_BATTERY = 1.35  # times the airframe's `battery_low`: the voltage of a full battery


def probable_mistakes(mission: Mission) -> list[str]:
    """Return a warning for each value that is probably a mistake."""
    finders = (_obstacles, _sizes, _turns, _airframes, _low_voltages, impossible_limits)
    return [warning for finder in finders for warning in finder(mission)]


def _extent(obstacle: Obstacle, room: Box) -> tuple[str, Array]:
    """Return the name of an obstacle's shape, and the corners of its bounding box."""
    if box := obstacle.box:
        return "box", np.array([box.min, box.max])
    if sphere := obstacle.sphere:
        return "sphere", sphere.center + sphere.radius * np.array([[-1], [1]])
    cylinder = obstacle.cylinder
    assert cylinder is not None
    horizontal = cylinder.center + cylinder.radius * np.array([[-1], [1]])
    return "cylinder", np.column_stack([horizontal, cylinder.z or (room.min[2], room.max[2])])


def _overlaps(corners: Array, room: Box) -> bool:
    return bool((corners[0] <= room.max).all() and (corners[1] >= room.min).all())


def _outside(mission: Mission) -> Iterator[tuple[str, Array]]:
    for index, obstacle in enumerate(mission.obstacles[: mission.listed_obstacles]):
        shape, corners = _extent(obstacle, mission.room)
        if not _overlaps(corners, mission.room):
            yield f"obstacles[{index}] ({shape})", corners


def check_obstacle_units(mission: Mission, source: str) -> None:
    """Refuse an obstacle that is far outside the room, but would be inside it in another unit.

    Such an obstacle really is in the room, and the certificate would not know of it.
    """
    room = mission.room
    for name, corners in _outside(mission):
        fits = _overlaps(corners / 1000, room) or _overlaps(corners / 100, room)
        if fits and np.abs(corners).max() > _FAR * np.abs([room.min, room.max]).max():
            raise InputError(
                f"{source}: {name} reaches from {corners[0].tolist()} to {corners[1].tolist()}, far outside the room, "
                "as if it were in millimetres or centimetres. Give it in metres."
            )


def _obstacles(mission: Mission) -> Iterator[str]:
    if names := [name for name, _ in _outside(mission)]:
        yield f"nothing of {listed(names)} is in the room, so the plan does not avoid it. Check its position and `room`"


def _sizes(mission: Mission) -> Iterator[str]:
    if (radius := mission.safety.radius) < MIN_RADIUS:
        yield (
            f"safety.radius is {radius:g} m, but a Crazyflie's propellers reach 0.069 m. Separation is proved only "
            "for the smaller radius"
        )
    if mission.airborne:
        return
    if (height := mission.room.max[2] - mission.room.min[2]) > MAX_ROOM_HEIGHT:
        yield f"the room is {height:g} m high. If that is in millimetres or centimetres, give `room` in metres"
    if (speed := mission.limits.speed) > MAX_INDOOR_SPEED:
        yield f"limits.speed is {speed:g} m/s, which is past what a Crazyflie holds indoors. Give it in m/s"


def _like_radians(angles: Array) -> bool:
    return bool(np.abs(angles).max() <= math.tau + 0.01 and (angles % 1).any())


def _turns(mission: Mission) -> Iterator[str]:
    angles = np.array([(0, 0, 0), *(goal.rotation_deg or (0, 0, 0) for goal in mission.goals)], float)
    for index, (before, after) in enumerate(itertools.pairwise(angles)):
        where, turn = f"goals[{index}].rotation_deg is {after.tolist()}", np.abs(after - before)
        if _like_radians(after):
            yield f"{where}, which is in degrees. If you meant radians, write {np.degrees(after).round(1).tolist()}"
        elif ((turn >= 360) | ((turn > 180) & (np.abs(after) > 180))).any():
            yield (
                f"{where}, but a goal says only how the formation ends up, so it turns the short way or not at all. "
                f"To turn by {turn.max():g}°, add a goal every 90°"
            )
    typed = mission.vehicles if mission.takeoff_transform is None else []  # Later flights measure them.
    headings = [each.heading_deg or 0.0 for group in (typed, mission.goals) for each in group]
    if odd := next((heading for heading in headings if _like_radians(np.array(heading))), None):
        yield f"heading_deg is {odd:g} degrees. If you meant radians, write {math.degrees(odd):.1f}"


def _airframes(mission: Mission) -> Iterator[str]:
    owners = defaultdict(list)
    for vehicle in mission.vehicles:
        owners[vehicle.profile, vehicle.airframe].append(vehicle.name)
    for (profile, airframe), names in owners.items():
        if odd := implausible(vars(airframe)):
            yield f"in {profile}, for {listed(names)}, {'; '.join(odd)}. Check the unit, unless it is a larger frame"


def _with_limits(mission: Mission, *, too_high: bool) -> dict[tuple[str, float], list[str]]:
    def unsuited(vehicle: Vehicle, volts: float) -> bool:
        low, high = (share * vehicle.airframe.battery_low for share in (_RUINED_BATTERY, _FULL_BATTERY))
        return volts > high if too_high else volts < low

    owners = defaultdict(list)
    for vehicle in mission.vehicles:
        for key in ("voltage_warning", "voltage_critical"):
            if (volts := getattr(vehicle, key)) is not None and unsuited(vehicle, volts):
                owners[key, volts].append(vehicle.name)
    return owners


def _low_voltages(mission: Mission) -> Iterator[str]:
    for (key, volts), names in _with_limits(mission, too_high=False).items():
        yield f"{key} is {volts:g} V for {listed(names)}, which no battery falls to, so it guards nothing. Correct it"


def impossible_limits(mission: Mission) -> Iterator[str]:
    """Warn of voltage limits above a full battery. Such a `voltage_critical` would end every flight at once."""
    for (key, volts), names in _with_limits(mission, too_high=True).items():
        yield (
            f"{key} is {volts:g} V for {listed(names)}, above a full battery of its airframe. Give it in volts; a "
            "larger frame needs its own profile in `airframes`, or leave it out"
        )


def check_can_fly(mission: Mission) -> None:
    """Refuse to fly a mission that can be planned, but whose `voltage_critical` no battery can meet."""
    if limits := [words for words in impossible_limits(mission) if words.startswith("voltage_critical")]:
        raise InputError(f"{mission.source}: {limits[0]}.")
