"""The `Mission` record. Every file that a mission names is already read in, so a plan or a log can store it whole."""

import math
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

from firmware_params.airframe import Airframe
from firmware_params.user_files.validation import Name, Point, validate
from groundstation.mission.markers import MAX_MARKERS
from groundstation.mission.schema import (
    MAX_GOALS,
    MAX_OBSTACLES,
    MAX_OTHERS,
    MAX_VEHICLES,
    Box,
    Control,
    GoalEntry,
    Limits,
    Method,
    Mocap,
    Network,
    Obstacle,
    Safety,
    Tracking,
)
from swarmbus.arrays import Array
from swarmbus.errors import InputError

DICT_SOURCE = "mission"  # what messages call a mission that a script gave as a dict
SURFACE_TOLERANCE = (
    0.15  # m that a nominal position may be from its surface. It allows for markers on top of the vehicle.
)


class LogTopic(BaseModel):
    """Firmware variables that a fleet file asks to have logged."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    name: str
    frequency: float = Field(gt=0)
    variables: list[str]


class Vehicle(BaseModel):
    """One vehicle of a mission."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, validate_by_name=True, serialize_by_alias=True)

    name: Name
    # Where the mission says that it stands. Saved plans and logs store this under the key "mark".
    nominal_position: Point = Field(validation_alias="mark", serialization_alias="mark")
    start: Point  # r_i0: its position in the formation that goals refer to
    uri: str
    heading_deg: float
    airframe: Airframe
    profile: str = ""  # where the airframe came from
    twin_uri: str = ""  # on a mixed bench, the virtual vehicle that gets the same commands
    markers: list[Point] = Field(default_factory=list, max_length=MAX_MARKERS)  # empty if the mocap system tracks it
    marker_set: str = ""  # the name of these markers in the fleet file
    parameters: dict[str, float] = Field(default_factory=dict)
    voltage_warning: float | None = None
    voltage_critical: float | None = None
    logging: list[LogTopic] = Field(default_factory=list)

    @property
    def heading(self) -> float:
        """The heading at take-off, in radians."""
        return math.radians(self.heading_deg)

    @property
    def tracking(self) -> Tracking:
        return "bodies" if not self.markers else "single" if len(self.markers) == 1 else "pattern"


class Other(BaseModel):
    """A tracked person or prop."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, validate_by_name=True, serialize_by_alias=True)

    name: Name
    # Where its markers are first looked for, and where a simulation puts it. It is stored under the key "mark".
    nominal_position: Point = Field(validation_alias="mark", serialization_alias="mark")
    markers: list[Point] = Field(default_factory=list, max_length=MAX_MARKERS)


class Mission(BaseModel):
    """What `affineswarm.load` returns. Only `names` and `without` are public."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, validate_by_name=True, serialize_by_alias=True)

    source: str  # what messages call this mission, usually its file's path
    text: str  # the mission file as it was read
    vehicles: list[Vehicle] = Field(min_length=1, max_length=MAX_VEHICLES)
    center: Point  # d0
    floor: float
    airborne: bool
    leaders: list[str] | None
    room: Box
    obstacles: list[Obstacle] = Field(max_length=MAX_OBSTACLES)
    goals: list[GoalEntry] = Field(max_length=MAX_GOALS)  # empty if goals are given in flight
    safety: Safety
    limits: Limits
    method: Method
    mocap: Mocap
    control: Control
    network: Network
    warnings: list[str] = Field(default_factory=list)
    # The vehicles below which a platform is assumed. Those platforms are the last of `obstacles`, in this order. Saved
    # plans and logs store this under the key "implied_stands".
    implied_platforms: list[str] = Field(
        default_factory=list, validation_alias="implied_stands", serialization_alias="implied_stands"
    )
    others: list[Other] = Field(default_factory=list, max_length=MAX_OTHERS)
    unmeasured: bool = Field(False, exclude=True)  # The nominal positions are only placeholders.
    fleet_file: Path | None = Field(None, exclude=True)
    # The affine transform at which the climb ends, if that is not (center, identity). `next_flight.py` sets it.
    takeoff_transform: tuple[Point, Point, Point, Point] | None = None

    @model_serializer(mode="wrap")
    def _without_unused_transform(self, serialize: SerializerFunctionWrapHandler) -> Any:
        stored = serialize(self)
        if self.takeoff_transform is None:
            stored.pop("takeoff_transform", None)
        return stored

    @property
    def names(self) -> list[str]:
        return [vehicle.name for vehicle in self.vehicles]

    @property
    def tracked_others(self) -> list[Other]:
        """The people and props that are tracked, for the swarm to keep away from or for a script to look at."""
        return self.others if self.safety.keep_away is not None or not self.goals else []

    @cached_property
    def starts(self) -> Array:
        """Each vehicle's r_i0. Use `initial_positions` for where this flight's climb ends."""
        return np.array([vehicle.start for vehicle in self.vehicles])

    @cached_property
    def nominal_positions(self) -> Array:
        return np.array([vehicle.nominal_position for vehicle in self.vehicles])

    @cached_property
    def surfaces(self) -> Array:
        """The z of the floor or platform that each vehicle takes off from."""
        return surfaces_below(self.obstacles, self.floor, self.nominal_positions, sunk=SURFACE_TOLERANCE)

    @property
    def listed_obstacles(self) -> int:
        """How many of `obstacles` the mission file lists. The rest are implied platforms."""
        return len(self.obstacles) - len(self.implied_platforms)

    @cached_property
    def coefficients(self) -> Array:
        """A row (1, r_i0 - d0) for each vehicle. Multiplied by an affine transform, it gives the reference r_ia."""
        return np.hstack([np.ones((len(self.vehicles), 1)), self.starts - self.center])

    @cached_property
    def initial_transform(self) -> Array:
        """The affine transform [4, 3] at the end of the climb. Its rows are d and the columns of Q."""
        return np.vstack([self.center, np.eye(3)] if self.takeoff_transform is None else self.takeoff_transform)

    @cached_property
    def initial_positions(self) -> Array:
        """Each vehicle's position at the end of the climb."""
        return self.starts if self.takeoff_transform is None else self.coefficients @ self.initial_transform

    def changed(self, **fields: Any) -> Self:
        """Return a copy with these fields replaced. Unlike `model_copy`, it keeps none of the cached arrays."""
        return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | fields)

    @property
    def tracking(self) -> dict[str, Tracking]:
        return {vehicle.name: vehicle.tracking for vehicle in self.vehicles}

    def with_bodies(self, names: Collection[str]) -> Self:
        """Return the mission in which the mocap system tracks these vehicles as rigid bodies."""
        vehicles = [v.model_copy(update={"markers": []}) if v.name in names else v for v in self.vehicles]
        return self.changed(vehicles=vehicles) if names else self

    def with_control(self, **settings: object) -> Self:
        """Override `control` keys, as command-line flags do. None leaves a key as it is."""
        given = {key: value for key, value in settings.items() if value is not None}
        return self.changed(control=validate(Control, self.control.model_dump() | given, "the command line"))

    def without(self, *names: str) -> Self:
        """Return the same mission with some vehicles left out. The others keep their start and goal positions."""
        if unknown := [name for name in names if name not in self.names]:
            raise InputError(f"{self.source}: has no vehicle {', '.join(unknown)}. It has {listed(self.names)}.")
        kept = [vehicle for vehicle in self.vehicles if vehicle.name not in names]
        if not kept:
            raise InputError(f"{self.source}: no vehicle is left without {listed(list(names))}. Keep at least one.")
        leaders = self.leaders if self.leaders and not set(self.leaders) & set(names) else None
        notes = [f"{name} is left out; take it off the floor, or others may land on it" for name in names]
        return self.changed(vehicles=kept, leaders=leaders, warnings=self.warnings + notes)


def surfaces_below(
    obstacles: list[Obstacle], floor: float, points: Array, *, inset: float = 0.0, sunk: float = 0.0
) -> Array:
    """Return for each point the z of the highest flat top below it, or else of the floor.

    A point must be at least `inset` inside the top's edges. A point up to `sunk` below the top, inside the obstacle,
    still counts as over it; a point underneath the obstacle never does.
    """
    horizontal, z, surfaces = points[:, :2], points[:, 2], np.full(len(points), floor)
    for obstacle in obstacles:
        if box := obstacle.box:
            bottom, top = box.min[2], box.max[2]
            from_edge = np.minimum(horizontal - box.min[:2], box.max[:2] - horizontal).min(axis=1)
        elif (cylinder := obstacle.cylinder) and cylinder.z:
            bottom, top = cylinder.z
            from_edge = cylinder.radius - np.linalg.norm(horizontal - cylinder.center, axis=1)
        else:
            continue
        surfaces[(from_edge >= inset - 1e-9) & (z >= max(bottom, top - sunk)) & (surfaces < top)] = top
    return surfaces


def listed(names: list[str], most: int = 8) -> str:
    """Join names for a message, and only count those beyond the first `most`."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
