"""Crazyswarm's own files, read unchanged: fleets of versions 1 and 2, and Crazyswarm2's motion_capture.yaml."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from firmware_params.user_files.validation import Name, Number, Point, validate
from firmware_params.user_files.yamlfile import read_yaml
from groundstation.mission.schema import MAX_VEHICLES
from swarmbus.errors import InputError

_OTHER_FRAMES = ("medium", "large", "big")


@dataclass(frozen=True)
class FleetEntry:
    name: str
    position: tuple[float, float, float]
    uri: str
    single_marker: bool = False
    airframe: str | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    voltage_warning: float | None = None
    voltage_critical: float | None = None


class _Foreign(BaseModel):
    """Another program's mapping: keys that mean nothing here are passed over, and so are empty ones."""

    model_config = ConfigDict(extra="ignore", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _lower_case(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {str(key).lower(): value for key, value in data.items() if value is not None}


class _Listed(_Foreign):
    id: Annotated[int, Field(ge=0, le=255)]
    channel: Annotated[int, Field(ge=0, le=125)] = 80
    initialposition: Point
    type: str = "default"


class _Version1(_Foreign):
    crazyflies: list[_Listed]


class _Battery(_Foreign):
    voltage_warning: Number | None = None
    voltage_critical: Number | None = None


class _Tracking(_Foreign):
    marker: str = ""
    tracking: str = ""


class _Level(_Foreign):
    firmware_params: dict[str, dict[str, float] | None] = Field(default_factory=dict)

    def parameters(self) -> dict[str, float]:
        groups = self.firmware_params.items()
        return {f"{group}.{name}": value for group, values in groups for name, value in (values or {}).items()}


class _Type(_Level):
    connection: str = "crazyflie"
    big_quad: bool = False
    battery: _Battery = _Battery()
    motion_capture: _Tracking = _Tracking()


class _Robot(_Level):
    enabled: bool = True
    uri: str = ""
    initial_position: Point | None = None
    type: str = ""


class _Version2(_Foreign):
    robots: dict[Name, _Robot]
    robot_types: dict[str, _Type] = Field(default_factory=dict)
    all: _Level = _Level()


def read_fleet(path: Path) -> tuple[list[FleetEntry], list[str]]:
    """The enabled vehicles, and warnings about what was left out or assumed."""
    data = read_yaml(path)
    keys = {str(key).lower() for key in data} if isinstance(data, dict) else set()
    if isinstance(data, list) or "crazyflies" in keys:
        listed = validate(_Version1, {"crazyflies": data} if isinstance(data, list) else data, str(path))
        entries, warnings = _from_version_1(listed)
    elif "robots" in keys:
        entries, warnings = _from_version_2(validate(_Version2, data, str(path)), path)
    else:
        raise InputError(
            f"{path}: has neither `robots` (Crazyswarm2) nor `crazyflies` (Crazyswarm). Name a fleet file."
        )
    if not 1 <= len(entries) <= MAX_VEHICLES:
        raise InputError(f"{path}: has {len(entries)} enabled vehicles. Enable between 1 and {MAX_VEHICLES}.")
    return entries, warnings


def _other_frame(name: str, kind: str) -> str:
    return f"{name} is of type '{kind}', not a stock Crazyflie; give it its own values in an airframe profile"


def _from_version_1(file: _Version1) -> tuple[list[FleetEntry], list[str]]:
    channels = list(dict.fromkeys(listed.channel for listed in file.crazyflies))  # Crazyswarm: a radio for each
    entries = [
        FleetEntry(
            f"cf{listed.id}",
            listed.initialposition,
            f"radio://{channels.index(listed.channel)}/{listed.channel}/2M/E7E7E7E7{listed.id:02X}",
            single_marker="singlemarker" in listed.type.lower(),
        )
        for listed in file.crazyflies
    ]
    return entries, [_other_frame(f"cf{cf.id}", cf.type) for cf in file.crazyflies if cf.type.lower() in _OTHER_FRAMES]


def _from_version_2(file: _Version2, path: Path) -> tuple[list[FleetEntry], list[str]]:
    entries, warnings = [], []
    for name, robot in file.robots.items():
        kind = file.robot_types.get(robot.type, _Type())
        if not robot.enabled:
            continue
        if kind.connection.lower() == "none":
            warnings.append(f"{name} is tracked but is no vehicle; the plan does not avoid it, so keep it clear")
            continue
        if robot.initial_position is None:
            raise InputError(f"{path}: robots.{name}.initial_position is missing. Add it, or disable the vehicle.")
        if kind.big_quad:
            warnings.append(_other_frame(name, robot.type))
        brushless = robot.type.lower().endswith(("21bl", "_bl")) or "brushless" in robot.type.lower()
        entries.append(
            FleetEntry(
                name,
                robot.initial_position,
                robot.uri,
                single_marker="single" in kind.motion_capture.marker and kind.motion_capture.tracking != "vendor",
                airframe="cf21bl" if brushless else None,
                parameters=file.all.parameters() | kind.parameters() | robot.parameters(),
                voltage_warning=kind.battery.voltage_warning,
                voltage_critical=kind.battery.voltage_critical,
            )
        )
    return entries, warnings


def read_mocap_file(path: Path) -> dict[str, str]:
    """`type` and `hostname` from a Crazyswarm2 motion_capture.yaml."""
    data = read_yaml(path)
    for node in data.values() if isinstance(data, dict) else ():
        parameters = node.get("ros__parameters") if isinstance(node, dict) else None
        if isinstance(parameters, dict) and "type" in parameters:
            system = str(parameters["type"]).removesuffix("_closed_source")
            return {"type": system, "hostname": str(parameters.get("hostname", "127.0.0.1"))}
    raise InputError(f"{path}: has no `ros__parameters` with a `type`. Name a Crazyswarm2 motion_capture.yaml.")
