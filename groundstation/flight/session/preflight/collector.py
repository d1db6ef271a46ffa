"""Collect what the mocap bridge publishes while the vehicles stand on the floor, as evidence for preflight."""

import math
from collections import deque

import numpy as np

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.session.preflight.evidence import Evidence
from swarmbus.arrays import Array, read_poses
from swarmbus.messages import Body, LinkReport, MocapState, PeoplePositions, Poses
from swarmbus.port import Port

# Seconds of poses that preflight looks at. It shows a mocap that drops a tenth of its frames, and is still fresh.
LONGEST_SURVEY = 1.0
SHORTEST_SURVEY = 0.5  # s. It is enough if the vehicles have only just landed, or the links have only just connected
_MAX_FRAMES = 500  # which is more than the bridge publishes in the longest survey
_MAX_SIGHTINGS = 50  # of the people, which the bridge publishes 25 times a second


class EvidenceCollector:
    def __init__(self, flight_info: FlightInfo, port: Port, now: float) -> None:
        self._flight_info, self._port = flight_info, port
        self._frames: deque[tuple[float, Array]] = deque(maxlen=_MAX_FRAMES)
        self.sightings: deque[PeoplePositions] = deque(maxlen=_MAX_SIGHTINGS)
        self.mocap = MocapState([])
        self.bridge_error = ""  # why the bridge's process has ended, if it has
        self._state_count = 0
        self.since = math.inf  # from when the frames count
        port.subscribe(flight_info.mocap.outbox, (MocapState, PeoplePositions))
        self.start(now)

    def start(self, now: float) -> None:
        """Begin a new survey."""
        if math.isinf(self.since):
            self._port.subscribe(self._flight_info.mocap.outbox, (Poses,))
        self.since = now

    def pause(self) -> None:
        """Nothing needs the poses here in flight, and reading them would take time from the control loop."""
        if math.isfinite(self.since):
            self._port.unsubscribe(self._flight_info.mocap.outbox, (Poses,))
        self.since = math.inf

    @property
    def has_mocap_report(self) -> bool:
        """Whether a frame has arrived, or a reason why none will."""
        return bool(self._frames or self.mocap.error or self.bridge_error)

    @property
    def knows_the_bodies(self) -> bool:
        """Whether the bridge has run for long enough to tell which bodies the mocap system streams by name."""
        return self._state_count > 1 or bool(self.bridge_error)

    def streamed_by_name(self) -> list[str]:
        pairs = zip(self._flight_info.vehicles, self.mocap.from_cloud, strict=False)
        return [name for name, from_cloud in pairs if not from_cloud]

    def receive(self, body: Body) -> None:
        """Raises MalformedMessage."""
        if isinstance(body, Poses):
            self._frames.append((body.stamp, read_poses(body, len(self._flight_info.vehicles))))
        elif isinstance(body, PeoplePositions):
            self.sightings.append(body)
        elif isinstance(body, MocapState):
            self.mocap, self._state_count = body, self._state_count + 1

    def evidence(self, now: float, links: dict[str, LinkReport]) -> Evidence:
        since = max(self.since, now - LONGEST_SURVEY)
        frames = [(stamp, poses) for stamp, poses in self._frames if stamp > since]
        return Evidence(
            links=links,
            stamps=np.array([stamp for stamp, _ in frames]),
            poses=np.reshape([poses for _, poses in frames], (-1, len(self._flight_info.vehicles), 7)),
            bodies=self.mocap.bodies,
            mocap_error=self.mocap.error or self.bridge_error,
            mocap=self.mocap,
            others=[sighting for sighting in self.sightings if sighting.stamp > since],
        )
