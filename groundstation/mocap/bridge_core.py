"""The core of the mocap bridge. It takes stamped frames in the room's axes, and owns no socket, thread or clock.

It finds the vehicles among unlabelled markers, corrects their poses and publishes them. It also stores which revision
of the references is committed, and names that in every frame; see `groundstation.flight.conductor.handshake`.
"""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from groundstation.flight.flight_registry import FlightInfo
from groundstation.mocap.frames import PoseCorrection
from swarmbus.arrays import Array
from swarmbus.clock import Every
from swarmbus.internal_errors import InternalErrors, MalformedMessage
from swarmbus.messages import Body, CommitReply, CommitRequest, MocapState, PeoplePositions, Poses, Status
from swarmbus.port import Port

if TYPE_CHECKING:
    from groundstation.mocap.tracking.tracker import Tracker  # it loads Numba, which a bridge of bodies does not need

STATE_PERIOD = 0.25  # s between two `MocapState` messages, which only preflight reads
PEOPLE_PERIOD = 0.04  # s between two `PeoplePositions` messages. A person walks about 5 cm in that time
MAX_UNASSIGNED_MARKERS = 1000  # that are reported, which bounds the size of the message


class BridgeCore:
    def __init__(
        self, flight_info: FlightInfo, port: Port, correction: PoseCorrection, tracker: "Tracker | None"
    ) -> None:
        self._port, self._correction, self._tracker = port, correction, tracker
        self._count = len(flight_info.vehicles)
        self._people_due = Every(PEOPLE_PERIOD)
        self.state_due = Every(STATE_PERIOD)
        self.committed = -1
        self._errors = InternalErrors("the mocap bridge")
        for node in flight_info.nodes if tracker else ():
            port.subscribe(node.endpoint.outbox, (Status,))

    def receive(self, body: Body, now: float) -> None:
        try:
            if isinstance(body, CommitRequest):
                if now <= body.deadline:
                    self.committed = max(self.committed, body.revision)
                self._port.publish(CommitReply(now, self.committed))
            elif isinstance(body, Status) and self._tracker:
                self._tracker.on_status(body)
        except MalformedMessage:
            self._port.dropped["malformed"] += 1
        except Exception as error:
            self.report_error(error)

    def report_error(self, error: Exception) -> None:
        """The session turns this into the event `internal_error`, and lands the swarm."""
        known = len(self._errors.events)
        self._errors.add_exception(error, 0.0)
        if len(self._errors.events) > known:
            self.publish_state(MocapState([]))

    def publish_frame(self, now: float, stamp: float, uncertainty: float, poses: Array, cloud: Array | None) -> Array:
        """`poses` are the named bodies of the vehicles, and then of the people. Returns them as they were tracked."""
        if self._tracker and cloud is not None:
            poses = self._tracker.locate(stamp, poses, cloud, uncertainty)
        corrected = self._correction.apply(poses[: self._count])
        self._port.publish(Poses(stamp, corrected.tobytes(), now, uncertainty, self.committed))
        if len(poses) > self._count and self._people_due.due(stamp):
            self._port.publish(PeoplePositions(stamp, poses[self._count :, :3].tolist()))
        return poses

    def publish_state(self, state: MocapState) -> None:
        """`state` says what the mocap system streams. This adds what the tracker knows."""
        if self._errors.events:
            state = replace(state, traceback=self._errors.events[0].traceback)
        elif tracker := self._tracker:
            markers = [] if tracker.in_flight else tracker.unassigned_markers(MAX_UNASSIGNED_MARKERS).tolist()
            from_cloud = tracker.from_cloud[: self._count] if state.has_cloud else state.from_cloud
            state = replace(state, from_cloud=from_cloud, unassigned_markers=[(x, y, z) for x, y, z in markers])
        self._port.publish(state)
