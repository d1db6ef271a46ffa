"""Reads which firmware variables a Crazyswarm2 fleet file asks to have logged."""

from typing import Any

from pydantic import Field

from firmware_params.user_files.file_warnings import add_warning
from firmware_params.user_files.validation import Number
from groundstation.mission.crazyswarm_keys import CrazyswarmSection
from groundstation.mission.mission import LogTopic

_POSE = "stateEstimate.x stateEstimate.y stateEstimate.z stabilizer.roll stabilizer.pitch stabilizer.yaw"
_DEFAULT_TOPICS = {
    "pose": _POSE,
    "odom": f"{_POSE} stateEstimate.vx stateEstimate.vy stateEstimate.vz gyro.x gyro.y gyro.z",
    "status": "supervisor.info pm.vbat pm.state radio.rssi",
    "scan": "range.front range.left range.back range.right",
}


class _Topic(CrazyswarmSection):
    frequency: Number = 10.0
    vars: list[str] = Field(default_factory=list)


class Logging(CrazyswarmSection):
    """A `firmware_logging` section."""

    enabled: bool | None = None
    default_topics: dict[str, Any] = Field(default_factory=dict)
    custom_topics: dict[str, Any] = Field(default_factory=dict)


def log_topics(levels: list[Logging], source: object) -> list[LogTopic]:
    """Merge the sections for all robots, for the type and for the robot. A later one overrides an earlier one."""
    if not next((level.enabled for level in reversed(levels) if level.enabled is not None), False):
        return []
    asked: dict[str, _Topic] = {}
    for level in levels:
        for name, data in (level.default_topics | level.custom_topics).items():
            asked[name] = _Topic.read(data, source, f"firmware_logging's {name}")
            if name not in level.custom_topics:
                asked[name].vars = _DEFAULT_TOPICS.get(name, "").split()
    topics = []
    for name, topic in asked.items():
        variables = [variable for variable in dict.fromkeys(topic.vars) if variable.count(".") == 1]
        if odd := [variable for variable in topic.vars if variable not in variables]:
            add_warning(f"firmware_logging's {name} names {odd[0]}, which is not group.name, so it is left out")
        if variables and topic.frequency > 0:
            topics.append(LogTopic(name=name, frequency=topic.frequency, variables=variables))
        else:
            add_warning(f"firmware_logging's {name} has no known variable or no frequency, so it is not logged")
    return topics
