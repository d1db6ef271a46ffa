"""The keys of a mission file, with their types, limits and defaults. docs/missions.md gives their meanings."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from firmware_params.user_files.validation import AnyCase, Name, Number, Point, Positive, Section, Version
from swarmbus.messages import Output

# These four limits keep the time and memory of planning bounded.
MAX_VEHICLES = 2000
MAX_OBSTACLES = 1000
MAX_GOALS = 100
MAX_OTHERS = 50

Count = Annotated[int, Field(ge=1, le=MAX_VEHICLES)]
Port = Annotated[int, Field(ge=1, le=65000)]
Factor = Annotated[Number, Field(ge=-100, le=100)]
Factors = tuple[Factor, Factor, Factor]
READABLE_SYSTEMS = ("optitrack", "vicon", "qualisys", "vrpn")  # the mocap systems whose streams we can read
System = Literal["optitrack", "vicon", "qualisys", "vrpn", "nokov", "motionanalysis", "fzmotion", "mock"]
Method = Literal["default", "paper"]
Tracking = Literal["bodies", "single", "pattern"]


class VehicleEntry(Section):
    """A vehicle that the mission file lists itself."""

    name: Name
    position: Point
    altitude: Number | None = None
    uri: str = ""
    airframe: str | None = None
    heading_deg: Number | None = None
    markers: list[Point] | None = None  # in its own axes; given if it is to be found among unlabelled markers


class OtherEntry(Section):
    """A tracked person or prop."""

    name: Name
    position: Point = (0.0, 0.0, 0.0)
    markers: list[Point] | None = None


class Grid(Section):
    """A rectangular formation, in place of a list of vehicles."""

    rows: Count
    columns: Count
    spacing: Positive
    center: tuple[Number, Number] = (0.0, 0.0)

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if self.rows * self.columns > MAX_VEHICLES:
            raise ValueError(f"{self.rows * self.columns} vehicles are past the limit of {MAX_VEHICLES}. Use fewer")
        return self


class Box(Section):
    min: Point
    max: Point

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if any(low >= high for low, high in zip(self.min, self.max, strict=True)):
            raise ValueError(f"min {list(self.min)} must be below max {list(self.max)} on every axis. Correct them")
        return self


class Sphere(Section):
    center: Point
    radius: Positive


class Cylinder(Section):
    """An upright cylinder. Without `z` it reaches from the floor to the ceiling."""

    center: tuple[Number, Number]
    radius: Positive
    z: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.z and self.z[0] >= self.z[1]:
            raise ValueError(f"z is {list(self.z)}, but must be [low, high]. Correct it")
        return self


class Obstacle(Section):
    box: Box | None = None
    sphere: Sphere | None = None
    cylinder: Cylinder | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(shape is not None for shape in (self.box, self.sphere, self.cylinder)) != 1:
            raise ValueError("needs exactly one of box, sphere and cylinder. Start each obstacle with its own dash")
        return self


class GoalEntry(Section):
    """A goal: the formation's centre d, and its matrix Q in one of three forms."""

    center: Point
    hold: Annotated[Number, Field(ge=0, le=600)] = 0.0
    matrix: tuple[Factors, Factors, Factors] | None = None
    scale: Factors | None = None
    rotation_deg: Point | None = None
    eigenvalues: Factors | None = None
    heading_deg: Number | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.matrix and (self.scale or self.rotation_deg or self.eigenvalues):
            raise ValueError("matrix gives the whole of Q. Remove it, or remove scale, rotation_deg and eigenvalues")
        if self.scale and self.eigenvalues:
            raise ValueError("eigenvalues stand in place of scale. Keep one of the two")
        return self


class Safety(Section):
    """The distances that the certificate proves, in metres."""

    delta: Annotated[Number, Field(ge=0.001, le=100)] = 0.1
    radius: Annotated[Positive, Field(le=100)] = 0.07
    downwash: Annotated[Number, Field(ge=0, le=100)] = 0.3
    containment_radius: Positive | None = None
    keep_away: Annotated[Number, Field(ge=0, le=20)] | None = None


class Limits(Section):
    speed: Annotated[Number, Field(ge=0.01, le=30)] = 1.0
    acceleration: Annotated[Number, Field(ge=0.01, le=100)] = 1.5


class Mocap(Section):
    file: str | None = None  # a Crazyswarm2 motion_capture.yaml, for `type` and `hostname`
    type: Annotated[System, AnyCase] | None = None
    hostname: str | None = None
    port: Port | None = None
    interface: str | None = None  # this host's address on the mocap network, for multicast
    up: Annotated[Literal["z", "y"], AnyCase] = "z"
    units: Annotated[Literal["m", "mm"], AnyCase] = "m"
    latency: Annotated[Number, Field(ge=0, le=0.2)] = 0.01
    tracking: Annotated[Tracking, AnyCase] | None = None
    bodies: dict[Name, Name] = Field(default_factory=dict)  # from a vehicle's name to its rigid body's, if they differ


class Control(Section):
    output: Annotated[Output, AnyCase] = "rates"
    rate: Annotated[Number, Field(ge=10, le=500)] | None = None
    poles: Annotated[Number, Field(ge=1, le=12)] | None = None
    follow: bool = True
    heading_deg: Number = 0.0
    send_orientation: bool = True
    stop_watchdog: bool = True
    excitation: Annotated[Number, Field(ge=0, le=2)] = 0.0  # m/s² of thrust dither, for `calibrate flight`
    radios: Annotated[int, Field(ge=1, le=64)] | None = None
    dongle: Annotated[Literal["crazyradio2", "pa"], AnyCase] = "crazyradio2"
    radio_capacity: Annotated[Number, Field(ge=50, le=5000)] | None = None
    broadcast: bool = True


class RemoteNode(Section):
    """A node on another computer, and the vehicles that it flies."""

    host: str
    port: Port = 7800
    vehicles: Annotated[list[Name], Field(min_length=1)]


class Network(Section):
    host: str = "127.0.0.1"
    port: Port | None = None
    keys: str | None = None
    nodes: list[RemoteNode] = Field(default_factory=list)


class MissionFile(Section):
    version: Version
    fleet: str | None = None
    vehicles: Annotated[list[VehicleEntry], Field(min_length=1, max_length=MAX_VEHICLES)] | None = None
    grid: Grid | None = None
    altitude: Number | None = None
    airborne: bool = False
    center: Point | None = None
    leaders: list[Name] | None = None
    room: Box
    obstacles: Annotated[list[Obstacle], Field(max_length=MAX_OBSTACLES)] | None = None
    goals: Annotated[list[GoalEntry], Field(max_length=MAX_GOALS)] = Field(default_factory=list)
    others: Annotated[list[OtherEntry], Field(max_length=MAX_OTHERS)] = Field(default_factory=list)
    safety: Safety = Safety()
    limits: Limits = Limits()
    method: Annotated[Method, AnyCase] = "default"
    airframe: str | None = None
    airframes: dict[Name, str] = Field(default_factory=dict)  # by the fleet file's type; overrides `airframe`
    mocap: Mocap = Mocap()
    control: Control = Control()
    network: Network = Network()

    @model_validator(mode="after")
    def _one_fleet(self) -> Self:
        given = [key for key in ("fleet", "vehicles", "grid") if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(f"needs exactly one of fleet, vehicles and grid, but has {' and '.join(given) or 'none'}")
        return self
