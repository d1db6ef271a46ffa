"""The simulated processes round the cores. Each does on the in-memory bus what the real process does on ZeroMQ."""

import math
from collections.abc import Callable

from groundstation.flight.deployment import Deployment
from groundstation.flight.session.core import SessionCore
from groundstation.mocap.bridge_core import BridgeCore
from groundstation.mocap.clocks import CameraClock, FrameClock
from groundstation.mocap.tracking.tracker import Tracker
from groundstation.settings import pose_correction, tracked_markers
from hil.simulation.memory_bus import MemoryPort
from hil.simulation.scoring import count_wrong_identities
from hil.world.cameras import CameraFrame, Cameras
from onboard.links import Links
from onboard.node.core import NodeCore, SetupWaiter
from swarmbus.messages import Envelope, MocapState, Setup

_TOLERANCE = 1e-9  # s, for the rounding of a time that is converted to another host's clock and back


class NodeProcess:
    def __init__(self, port: MemoryPort, open_links: Callable[[Setup], Links], clock_offset: float | None) -> None:
        """`clock_offset` is its own clock minus bus time. It is None for a node on the ground station's host."""
        self._port, self._open_links = port, open_links
        self._same_host, self.clock_offset = clock_offset is None, clock_offset or 0.0
        self._waiter = SetupWaiter()
        self.core: NodeCore | None = None

    @property
    def next_step(self) -> float:
        core = self.core
        return math.inf if core is None else min(core.next_tick, core.next_report) - self.clock_offset

    def receive(self, envelope: Envelope, now: float) -> None:
        if self.core:
            self.core.receive(envelope.body, now + self.clock_offset)
            return
        waiter = self._waiter
        waiter.receive(envelope.body)
        if setup := waiter.setup:
            links, local = self._open_links(setup), now + self.clock_offset
            self.core = NodeCore(setup, self._port, links, local, same_host=self._same_host, stopped=waiter.stopped)

    def step(self, now: float) -> None:
        core, local = self.core, now + self.clock_offset
        assert core is not None
        if local >= core.next_tick - _TOLERANCE:
            core.tick(local)
            core.record_tick(0.0)
        if local >= core.next_report - _TOLERANCE:
            has_ended = core.has_ended(local)
            core.report(local)
            if has_ended:
                self._port.pauses.append((now, math.inf))


class SessionProcess:
    def __init__(self, core: SessionCore) -> None:
        self._core = core

    @property
    def next_step(self) -> float:
        return self._core.next_step

    def receive(self, envelope: Envelope, now: float) -> None:
        self._core.receive(envelope.body, now)

    def step(self, now: float) -> None:
        self._core.step(now)


class MocapProcess:
    """The mocap bridge. It takes the cameras' frames when they arrive, already in the room's axes and in metres."""

    def __init__(self, port: MemoryPort, deployment: Deployment, cameras: Cameras) -> None:
        mission, self._cameras = deployment.mission, cameras
        self._latency, self._names = mission.mocap.latency, mission.names
        # Only NatNet says when a frame was exposed. The bench streams it too, unless it is told otherwise.
        self._clock = CameraClock(self._latency) if mission.mocap.type in (None, "optitrack") else FrameClock()
        self._tracker = Tracker(tracked_markers(mission)) if deployment.needs_cloud else None
        self._from_cloud = [bool(vehicle.markers) for vehicle in mission.vehicles] if self._tracker else []
        self._bodies = [mission.mocap.bodies.get(v.name, v.name) for v in mission.vehicles if not v.markers]
        self.core = BridgeCore(deployment.flight_info, port, pose_correction(mission), self._tracker)
        self.wrong_identities = 0

    @property
    def next_step(self) -> float:
        on_the_way = self._cameras.on_the_way
        return on_the_way[0].arrival if on_the_way else math.inf

    def receive(self, envelope: Envelope, now: float) -> None:
        self.core.receive(envelope.body, now)

    def step(self, now: float) -> None:
        for frame in self._cameras.arrived(now):
            try:
                self._publish(frame, now)
            except Exception as error:
                self.core.report_error(error)

    def _publish(self, frame: CameraFrame, now: float) -> None:
        if isinstance(self._clock, FrameClock):
            stamp, uncertainty = self._clock.stamp(now)
            stamp -= self._latency
        else:
            stamp, uncertainty = self._clock.stamp(now, frame.exposed, frame.sent)
        tracked = self.core.publish_frame(now, stamp, uncertainty, frame.poses, frame.cloud)
        if self._tracker:
            self.wrong_identities += count_wrong_identities(tracked, frame.truth)
        if self.core.state_due.due(now):
            state = MocapState(self._bodies, has_cloud=frame.cloud is not None, from_cloud=self._from_cloud)
            self.core.publish_state(state)
