"""The links that carry a node's commands to its vehicles, and their telemetry back.

`Links` is the interface that a node uses. `fleet.CrazyflieLinks` implements it for Crazyflies, and
`wrench.WrenchLinks` for a lab's own motor drivers. No call of the interface blocks the control loop.

The links of a node go through these stages:

    connect and measure -> begin() -> settled -> arm() -> armed -> end_flight() -> close() -> closed
                                                  ^                     |
                                                  +---------------------+

`stop()` and `close()` may be called in any stage.
"""

import math
from typing import NamedTuple, Protocol

from swarmbus.arrays import Array
from swarmbus.messages import LinkQuality, LinkReport, RadioReport, Sample, Setup

# What a link does while it connects, in order and in the operator's words. The empty text means that it has finished.
STEPS = ("connecting", "reading its tables", "writing parameters", "measuring its link", "starting up", "")

# s without telemetry after which a vehicle on the ground counts as silent. It is a little over the second of radio
# silence after which a Crazyflie deletes its log blocks, so that its telemetry will not come back by itself.
TELEMETRY_TIMEOUT = 1.2


class LinkFailure(Exception):
    """A link cannot be used. The text gives the cause and the remedy."""


class Reading(NamedTuple):
    """A vehicle's newest telemetry. A number that is unknown is NaN."""

    stamp: float = -math.inf  # the bus time at which it arrived
    battery: float = math.nan  # V
    locked: bool = False  # the firmware has stopped the motors, and will not start them again by itself
    lift: float = math.nan  # the accelerometer's z, in g
    tilt: float = math.nan  # rad from upright by the vehicle's own IMU, from 0 to pi


class Links(Protocol):
    """The links of all the vehicles of a node. Lists are in the order of the node's vehicles."""

    @property
    def measured(self) -> bool:
        """Whether every link has been measured, or has failed."""

    def begin(self, setup: Setup) -> None:
        """Finish connecting, with the setup that the ground station has derived from the measurements."""

    @property
    def settled(self) -> bool:
        """Whether every link is ready for a flight, or has failed."""

    def arm(self) -> None:
        """Begin a flight: arm the vehicles, and restart the figures of `reports` that count one flight.

        Further calls do nothing until `end_flight`. Keep sending commands without thrust until `armed` is true.
        """

    @property
    def armed(self) -> bool:
        """Whether every vehicle has been armed for this flight, so that its motors will follow the commands."""

    def send(self, commands: Array, now: float, pose_stamp: float) -> None:
        """Send one tick's commands. `pose_stamp` is the time of the newest pose that they are based on."""

    def end_flight(self) -> None:
        """End a flight whose vehicles have landed, and keep the connection. `arm` may follow at any time.

        Keep calling `send` between flights, because the firmware's stop watchdog is fed only while commands come.
        """

    def stop(self) -> None:
        """Stop all motors, ahead of anything else that waits to be sent.

        The stop is latched. It goes out as soon as a packet can, and is repeated until each vehicle has confirmed
        it or the links have closed.
        """

    def confirmed_stops(self) -> list[bool]:
        """Return whether each vehicle's telemetry has confirmed a stop."""

    def close(self) -> None:
        """Begin to end the connection, and leave the vehicles so that the next one can start without touching them."""

    @property
    def closed(self) -> bool:
        """Whether `close` has finished."""

    def reports(self) -> list[LinkReport]:
        """Return the state of each vehicle's link."""

    def readings(self) -> list[Reading] | Array:
        """Return each vehicle's newest telemetry, laid out as READING. Call it many times a second, in every stage."""

    def radios(self) -> list[RadioReport]:
        """Return the state of each dongle."""

    def quality(self) -> dict[str, LinkQuality]:
        """Return the link quality of each vehicle that is on a radio, by the vehicle's name."""

    def samples(self) -> list[Sample]:
        """Return what the firmware has logged since the last call."""

    def take_errors(self) -> list[str]:
        """Return the tracebacks of the unexpected exceptions in the links' threads since the last call.

        These are bugs in this program. A failure of a link or of a dongle is in `reports` or `radios` instead.
        """
