"""From a node's commands to its vehicles. No call here blocks the control loop."""

import math
from typing import NamedTuple, Protocol

from swarmbus.arrays import Array
from swarmbus.messages import LinkQuality, LinkReport, RadioReport, Sample, Setup

# What a link does while it connects, in order.
STEPS = ("connecting", "reading its tables", "writing parameters", "measuring its link", "starting up", "")


class LinkFailure(Exception):
    """Its text gives the cause and the remedy."""


class Reading(NamedTuple):
    """A vehicle's newest telemetry. A number that is unknown is NaN."""

    stamp: float = -math.inf
    battery: float = math.nan  # V
    locked: bool = False
    lift: float = math.nan  # the accelerometer's z, in g
    tilt: float = math.nan  # rad from upright by its own IMU, 0 to pi


class Links(Protocol):
    """The links of all the vehicles of a node, in the node's order."""

    @property
    def surveyed(self) -> bool:
        """Every link has been measured, or has failed."""

    def begin(self, setup: Setup) -> None:
        """Go on, with the setup that follows from the measurements."""

    @property
    def settled(self) -> bool:
        """Every link is ready for a flight, or has failed."""

    @property
    def armed(self) -> bool: ...

    @property
    def closed(self) -> bool: ...

    def reports(self) -> list[LinkReport]: ...

    def readings(self) -> list[Reading]: ...

    def radios(self) -> list[RadioReport]: ...

    def quality(self) -> dict[str, LinkQuality]:
        """Of the vehicles that are on radios, by name."""

    def samples(self) -> list[Sample]:
        """What the firmware has logged since the last call."""

    def arm(self) -> None: ...

    def send(self, commands: Array, now: float, pose_stamp: float) -> None: ...

    def stop(self) -> None:
        """Stop all motors, ahead of anything else waiting to be sent."""

    def confirmed_stops(self) -> list[bool]: ...

    def close(self) -> None:
        """Begin to end the flight, so that the next can start without touching the vehicles."""
