"""Reads the fleet files of Crazyswarm (version 1) and Crazyswarm2 (version 2) unchanged.

Only the keys that an enabled vehicle uses are checked, because labs keep much unused material in these files.
"""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from firmware_params.user_files.file_warnings import add_warning, collecting_warnings
from firmware_params.user_files.kinds import FileKind, expect
from firmware_params.user_files.validation import Name, Number, Point
from firmware_params.user_files.yamlfile import read_yaml
from groundstation.mission.crazyswarm_keys import CrazyswarmSection, closest_spelling, plain_key
from groundstation.mission.fleet_logging import Logging, log_topics
from groundstation.mission.markers import Layout, MarkerSets, layout_from_type_name, numbered_set
from groundstation.mission.mission import LogTopic
from groundstation.mission.robot_types import OTHER_FRAME, airframe_of
from groundstation.mission.schema import MAX_VEHICLES
from swarmbus.errors import InputError

TYPES_FILE = "crazyflieTypes.yaml"
_TRACKERS = ("vendor", "librigidbodytracker")


@dataclass(frozen=True)
class FleetEntry:
    """One enabled robot of a fleet file, with the settings of its type merged in."""

    name: str
    position: tuple[float, float, float] | None
    uri: str
    markers: Layout = field(default_factory=list)
    marker_set: str = ""
    type: str = ""
    airframe: str | None = None  # what its type's name suggests: a shipped profile, or OTHER_FRAME
    parameters: dict[str, float] = field(default_factory=dict)
    voltage_warning: float | None = None
    voltage_critical: float | None = None
    logging: list[LogTopic] = field(default_factory=list)
    is_vehicle: bool = True  # False for a person or a prop


class _Parameters(CrazyswarmSection):
    firmware_params: dict[str, dict[str, float] | None] = Field(default_factory=dict)

    def parameters(self) -> dict[str, float]:
        groups = self.firmware_params.items()
        return {f"{group}.{name}": value for group, values in groups for name, value in (values or {}).items()}


class _Version1Vehicle(_Parameters):
    id: Annotated[int, Field(ge=0, le=255)]
    channel: Annotated[int, Field(ge=0, le=125)] = 80
    initial_position: Point | None = None
    type: str = "default"


class _Version1Type(_Parameters):
    spellings: ClassVar = {"batteryvoltatecritical": "battery_voltage_critical"}  # Crazyswarm ships this misspelling.

    big_quad: bool = False
    battery_voltage_warning: Number | None = None
    battery_voltage_critical: Number | None = None
    marker_configuration: str = "0"


class _Version1Types(CrazyswarmSection):
    crazyflie_types: dict[str, Any] = Field(default_factory=dict)
    marker_configurations: dict[str, Any] = Field(default_factory=dict)


class _Version1(CrazyswarmSection):
    crazyflies: list[Any]


class _Battery(CrazyswarmSection):
    voltage_warning: Number | None = None
    voltage_critical: Number | None = None


class _Tracking(CrazyswarmSection):
    enabled: bool = True
    marker: str = ""
    tracking: str = ""


class _CommonKeys(_Parameters):
    """The keys that may be given for all robots, for a type, or for one robot."""

    firmware_logging: Logging = Logging()


class _Type(_CommonKeys):
    connection: Annotated[str, BeforeValidator(lambda value: str(value).lower())] = "crazyflie"
    big_quad: bool = False
    battery: _Battery = _Battery()
    motion_capture: _Tracking = _Tracking()


class _EnabledKey(CrazyswarmSection):
    """The only key that is read of a robot that is disabled."""

    no_default_fields: ClassVar = ("enabled",)
    reads_all_keys: ClassVar = False

    enabled: bool = True


class _Robot(_CommonKeys):
    uri: str = ""
    initial_position: Point | None = None
    type: str = ""


class _Version2(CrazyswarmSection):
    robots: dict[Name, Any]
    robot_types: dict[str, Any] = Field(default_factory=dict)
    all: _CommonKeys = _CommonKeys()


def read_fleet(path: Path, mocap_file: Path | None = None) -> tuple[list[FleetEntry], list[str]]:
    """Return the enabled vehicles, and warnings about what was left out or assumed."""
    with collecting_warnings() as warnings:
        return [entry for entry in read_entries(path, mocap_file) if entry.is_vehicle], warnings


def read_entries(path: Path, mocap_file: Path | None = None) -> list[FleetEntry]:
    """Return every enabled entry, including people and props. Raises InputError."""
    expect(FileKind.FLEET, data := read_yaml(path), path)
    keys = {plain_key(key) for key in data} if isinstance(data, dict) else set()
    if isinstance(data, list) or "crazyflies" in keys:
        entries = _from_version_1(_Version1.read({"crazyflies": data} if isinstance(data, list) else data, path), path)
    elif closest_spelling("robots", keys):
        entries = _from_version_2(_Version2.read(data, path), path, MarkerSets(path, mocap_file))
        _warn_of_misplaced_robots(data, path)
    else:
        raise InputError(
            f"{path}: has neither `robots` (Crazyswarm2) nor `crazyflies` (Crazyswarm). Name a fleet file."
        )
    if not 1 <= (count := sum(entry.is_vehicle for entry in entries)) <= MAX_VEHICLES:
        raise InputError(f"{path}: has {count} enabled vehicles. Enable between 1 and {MAX_VEHICLES}.")
    return entries


def _warn_of_undefined_type(name: str, defined: dict[str, Any], source: Path, where: str) -> None:
    close = closest_spelling(name, defined)
    add_warning(
        f"{source}: the type '{name}' is not under {where}, so its vehicles have no battery limits, markers or "
        f"parameters of their own. {f'If it means {close}, spell it so' if close else 'Define it there'}"
    )


def _from_version_1(file: _Version1, path: Path) -> list[FleetEntry]:
    listed = [_Version1Vehicle.read(data, path, f"crazyflies[{index}]") for index, data in enumerate(file.crazyflies)]
    channels = list(dict.fromkeys(cf.channel for cf in listed))  # Crazyswarm uses one dongle for each channel.
    types_file = path.with_name(TYPES_FILE)
    types = _Version1Types.read(read_yaml(types_file), types_file) if types_file.is_file() else None

    @functools.cache
    def of_type(name: str) -> tuple[_Version1Type, Layout]:
        if types is None or name not in types.crazyflie_types:
            if types:
                _warn_of_undefined_type(name, types.crazyflie_types, path, f"crazyflieTypes in {TYPES_FILE}")
            return _Version1Type(), layout_from_type_name(name)
        kind = _Version1Type.read(types.crazyflie_types[name], types_file, f"crazyflieTypes.{name}")
        return kind, numbered_set(types.marker_configurations, kind.marker_configuration, name, types_file)

    entries = []
    for cf in listed:
        kind, markers = of_type(cf.type)
        entries.append(
            FleetEntry(
                f"cf{cf.id}",
                cf.initial_position,
                f"radio://{channels.index(cf.channel)}/{cf.channel}/2M/E7E7E7E7{cf.id:02X}",
                markers=markers,
                type=cf.type,
                airframe=OTHER_FRAME if kind.big_quad else airframe_of(cf.type),
                parameters=kind.parameters() | cf.parameters(),
                voltage_warning=kind.battery_voltage_warning,
                voltage_critical=kind.battery_voltage_critical,
            )
        )
    return entries


def _from_version_2(file: _Version2, path: Path, sets: MarkerSets) -> list[FleetEntry]:
    @functools.cache
    def of_type(name: str) -> _Type:
        if name and name not in file.robot_types:
            _warn_of_undefined_type(name, file.robot_types, path, "robot_types")
        return _Type.read(file.robot_types.get(name), path, f"robot_types.{name}")

    entries = []
    for name, data in file.robots.items():
        if not _EnabledKey.read(data, path, f"robots.{name}").enabled:
            continue
        robot = _Robot.read(data, path, f"robots.{name}")
        kind = of_type(robot.type)
        if file.robot_types and not robot.type:
            add_warning(
                f"{path}: robots.{name} has no `type`, so it has no battery limits or markers of its own. Give it one"
            )
        marker_set = _marker_set(kind.motion_capture, path, robot.type)
        entries.append(
            FleetEntry(
                name,
                robot.initial_position,
                robot.uri,
                markers=sets.layout(marker_set) if marker_set else [],
                marker_set=marker_set,
                type=robot.type,
                airframe=OTHER_FRAME if kind.big_quad else airframe_of(robot.type),
                parameters=file.all.parameters() | kind.parameters() | robot.parameters(),
                voltage_warning=kind.battery.voltage_warning,
                voltage_critical=kind.battery.voltage_critical,
                logging=log_topics([level.firmware_logging for level in (file.all, kind, robot)], path),
                is_vehicle=kind.connection not in ("none", "false"),
            )
        )
    return entries


def _marker_set(tracking: _Tracking, path: Path, type_name: str) -> str:
    """Return the name of a type's marker set. It is empty if the mocap system tracks that type as a rigid body."""
    tracker = tracking.tracking.lower()
    where = f"{path}: robot_types.{type_name}.motion_capture"
    if tracker and tracker not in _TRACKERS:
        tracker = closest_spelling(tracker, _TRACKERS) or _TRACKERS[bool(tracking.marker)]
        add_warning(
            f"{where}.tracking is '{tracking.tracking}', which is taken as {tracker}. Write {' or '.join(_TRACKERS)}"
        )
    if tracker == "librigidbodytracker" and not tracking.marker:
        add_warning(
            f"{where} has no `marker`, so its vehicles need rigid bodies of their own names. Name their marker set"
        )
    return tracking.marker if tracking.enabled and tracker != "vendor" else ""


def _warn_of_misplaced_robots(data: dict[Any, Any], path: Path) -> None:
    for key, value in data.items():
        if isinstance(value, dict) and "uri" in value and value.get("enabled") is not False:
            add_warning(f"{path}: {key} has a uri but is not under `robots`, so it is left out. Indent it")
