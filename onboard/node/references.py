"""The node's side of the reference handshake: store a new revision, acknowledge it, and fly it once it is committed.

`groundstation.flight.conductor.handshake` describes the whole handshake.
"""

import dataclasses

from msgspec.structs import replace

from onboard.core import NodeController
from swarmbus.arrays import Trajectory, read_landing_z, read_reference
from swarmbus.internal_errors import MalformedMessage
from swarmbus.messages import Reference


class ReferenceReceiver:
    """Gives one flight's controller the revisions that are committed, and no others."""

    def __init__(self, controller: NodeController, last_committed: int) -> None:
        """`last_committed` is the last revision of the earlier flights, whose messages may still be on their way."""
        self._controller, self._last_committed = controller, last_committed
        self._stored: Trajectory | None = None
        self._newest: Reference | None = None
        self.acknowledged = -1

    def receive(self, message: Reference, now: float) -> bool:
        """Returns whether the conductor waits for an acknowledgement of this message. Raises MalformedMessage."""
        controller, fleet_size = self._controller, self._controller.control.fleet_size
        if any(index >= fleet_size for index in (*message.down, *message.fenced, *message.descent_routes)):
            raise MalformedMessage("A reference names a vehicle outside the fleet.")
        if message.revision <= self._last_committed:
            return False
        offered = None
        if message.revision > self.acknowledged:
            # An acknowledgement is a promise to fly the revision, so it is checked in full before that.
            offered = read_reference(message)
            read_landing_z(message, fleet_size)
        if controller.held and message.origin != controller.held.message.origin:
            return False  # it belongs to another flight
        self._newest = message
        self.commit(message.committed, now)
        if (held := controller.held) and not _same_dropouts(held.message, message):
            controller.accept(self._with_newest_dropouts(held), now)
        if offered:
            self._stored, self.acknowledged = offered, message.revision
        return message.revision > message.committed

    def commit(self, revision: int, now: float) -> None:
        """The mocap bridge or the conductor says that this revision is committed."""
        stored = self._stored
        if stored is not None and stored.message.revision == revision:
            self._stored = None
            self._controller.accept(self._with_newest_dropouts(stored), now)

    def _with_newest_dropouts(self, trajectory: Trajectory) -> Trajectory:
        """What the conductor says about dropouts changes no reference, so it applies without a commit."""
        newest = self._newest
        if newest is None or _same_dropouts(trajectory.message, newest):
            return trajectory
        message = replace(
            trajectory.message, down=newest.down, fenced=newest.fenced, descent_routes=newest.descent_routes
        )
        return dataclasses.replace(trajectory, message=message)


def _same_dropouts(first: Reference, second: Reference) -> bool:
    return (first.down, first.fenced, first.descent_routes) == (second.down, second.fenced, second.descent_routes)
