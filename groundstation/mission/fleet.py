"""Crazyswarm's own files, read unchanged: fleets of versions 1 and 2, and Crazyswarm2's motion_capture.yaml."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import Field

from firmware_params.user_files.validation import Name, Number, Point, validate
from firmware_params.user_files.yamlfile import read_yaml
from groundstation.mission.foreign import Foreign
from groundstation.mission.markers import Layout, MarkerSets, ros_parameters
from groundstation.mission.mission import LogTopic
from groundstation.mission.schema import MAX_VEHICLES
from swarmbus.errors import InputError

_OTHER_FRAMES = ("medium", "large", "big")
_POSE = "stateEstimate.x stateEstimate.y stateEstimate.z stabilizer.roll stabilizer.pitch stabilizer.yaw"
_DEFAULT_TOPICS = {
    "pose": _POSE,
    "odom": f"{_POSE} stateEstimate.vx stateEstimate.vy stateEstimate.vz gyro.x gyro.y gyro.z",
    "status": "supervisor.info pm.vbat pm.state radio.rssi",
    "scan": "range.front range.left range.back range.right",
}


@dataclass(frozen=True)
class FleetEntry:
    name: str
    position: tuple[float, float, float]
    uri: str
    markers: Layout = field(default_factory=list)
    marker_set: str = ""
    airframe: str | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    voltage_warning: float | None = None
    voltage_critical: float | None = None
    logging: list[LogTopic] = field(default_factory=list)


class _Listed(Foreign):
    id: Annotated[int, Field(ge=0, le=255)]
    channel: Annotated[int, Field(ge=0, le=125)] = 80
    initialposition: Point
    type: str = "default"


class _Version1(Foreign):
    crazyflies: list[_Listed]


class _Battery(Foreign):
    voltage_warning: Number | None = None
    voltage_critical: Number | None = None


class _Tracking(Foreign):
    enabled: bool = True
    marker: str | int = ""
    tracking: str = ""

    @property
    def marker_set(self) -> str:
        """Empty if the mocap system tracks it itself."""
        return str(self.marker) if self.enabled and self.tracking.lower() != "vendor" else ""


class _Topic(Foreign):
    frequency: Number = 10.0
    vars: list[str] = Field(default_factory=list)


class _Logging(Foreign):
    enabled: bool | None = None
    default_topics: dict[str, _Topic | None] = Field(default_factory=dict)
    custom_topics: dict[str, _Topic | None] = Field(default_factory=dict)


class _Level(Foreign):
    firmware_logging: _Logging = _Logging()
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


class _Version2(Foreign):
    robots: dict[Name, _Robot]
    robot_types: dict[str, _Type] = Field(default_factory=dict)
    all: _Level = _Level()


def read_fleet(path: Path, mocap_file: Path | None = None) -> tuple[list[FleetEntry], list[str]]:
    """The enabled vehicles, and warnings about what was left out or assumed."""
    data, sets = read_yaml(path), MarkerSets(path, mocap_file)
    keys = {str(key).lower() for key in data} if isinstance(data, dict) else set()
    if isinstance(data, list) or "crazyflies" in keys:
        listed = validate(_Version1, {"crazyflies": data} if isinstance(data, list) else data, str(path))
        entries, warnings = _from_version_1(listed, sets)
    elif "robots" in keys:
        entries, warnings = _from_version_2(validate(_Version2, data, str(path)), path, sets)
    else:
        raise InputError(
            f"{path}: has neither `robots` (Crazyswarm2) nor `crazyflies` (Crazyswarm). Name a fleet file."
        )
    if not 1 <= len(entries) <= MAX_VEHICLES:
        raise InputError(f"{path}: has {len(entries)} enabled vehicles. Enable between 1 and {MAX_VEHICLES}.")
    return entries, warnings + sets.warnings


def _other_frame(name: str, kind: str) -> str:
    return f"{name} is of type '{kind}', not a stock Crazyflie; give it its own values in an airframe profile"


def _from_version_1(file: _Version1, sets: MarkerSets) -> tuple[list[FleetEntry], list[str]]:
    channels = list(dict.fromkeys(listed.channel for listed in file.crazyflies))  # Crazyswarm: a radio for each
    entries = [
        FleetEntry(
            f"cf{listed.id}",
            listed.initialposition,
            f"radio://{channels.index(listed.channel)}/{listed.channel}/2M/E7E7E7E7{listed.id:02X}",
            markers=sets.of_type(listed.type),
        )
        for listed in file.crazyflies
    ]
    return entries, [_other_frame(f"cf{cf.id}", cf.type) for cf in file.crazyflies if cf.type.lower() in _OTHER_FRAMES]


def _from_version_2(file: _Version2, path: Path, sets: MarkerSets) -> tuple[list[FleetEntry], list[str]]:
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
                markers=sets.of_set(marker_set) if (marker_set := kind.motion_capture.marker_set) else [],
                marker_set=marker_set,
                airframe="cf21bl" if brushless else None,
                parameters=file.all.parameters() | kind.parameters() | robot.parameters(),
                voltage_warning=kind.battery.voltage_warning,
                voltage_critical=kind.battery.voltage_critical,
                logging=_log_topics([level.firmware_logging for level in (file.all, kind, robot)], warnings),
            )
        )
    return entries, list(dict.fromkeys(warnings))


def _log_topics(levels: list[_Logging], warnings: list[str]) -> list[LogTopic]:
    """A later level overrides an earlier one."""
    if not next((level.enabled for level in reversed(levels) if level.enabled is not None), False):
        return []
    asked: dict[str, _Topic] = {}
    for level in levels:
        for name, topic in level.default_topics.items():
            asked[name] = (topic or _Topic()).model_copy(update={"vars": _DEFAULT_TOPICS.get(name, "").split()})
        asked |= {name: topic or _Topic() for name, topic in level.custom_topics.items()}
    topics = []
    for name, topic in asked.items():
        variables = [variable for variable in dict.fromkeys(topic.vars) if variable.count(".") == 1]
        if odd := [variable for variable in topic.vars if variable not in variables]:
            warnings.append(f"firmware_logging's {name} names {odd[0]}, which is not group.name, so it is left out")
        if variables and topic.frequency > 0:
            topics.append(LogTopic(name=name, frequency=topic.frequency, variables=variables))
        else:
            warnings.append(f"firmware_logging's {name} has no known variable or no frequency, so it is not logged")
    return topics


def read_mocap_file(path: Path) -> dict[str, str]:
    """`type` and `hostname` from a Crazyswarm2 motion_capture.yaml."""
    parameters = ros_parameters(path)
    system = str(parameters["type"]).removesuffix("_closed_source")
    return {"type": system, "hostname": str(parameters.get("hostname", "127.0.0.1"))}
