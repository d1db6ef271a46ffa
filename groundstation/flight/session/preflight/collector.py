"""Before take-off: listen to the mocap bridge for preflight, and for the conductor to have started."""

import contextlib
from collections import deque

import numpy as np

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.session.preflight import Evidence
from swarmbus.arrays import Array, read_poses
from swarmbus.bus import Bus
from swarmbus.messages import LinkReport, MocapState, PeoplePositions, Ping, Pong, Poses


class EvidenceCollector:
    def __init__(self, flight_info: FlightInfo) -> None:
        self._card, self._bus = flight_info, Bus("preflight", flight_info.flight, flight_info.keys)
        self._frames: deque[tuple[float, Array]] = deque(maxlen=1000)
        self._mocap = MocapState([])
        self._others: deque[PeoplePositions] = deque(maxlen=100)
        self._states = 0
        self.conductor_ready = False
        self._bus.subscribe(flight_info.mocap.outbox, (Poses, MocapState, PeoplePositions))
        self._bus.subscribe(flight_info.conductor.outbox, (Pong,))

    def close(self) -> None:
        self._bus.close()

    @property
    def mocap_heard(self) -> bool:
        return bool(self._frames or self._mocap.error)

    @property
    def mocap_is_known(self) -> bool:
        """For long enough to tell which bodies it streams."""
        return self._states > 1

    def streamed_by_name(self) -> list[str]:
        return [name for name, tracked in zip(self._card.vehicles, self._mocap.from_cloud, strict=False) if not tracked]

    def ping(self) -> None:
        self._bus.send(self._card.conductor.inbox, Ping(0.0))

    def listen(self) -> None:
        for envelope in self._bus.receive():
            match envelope.body:
                case Pong():
                    self.conductor_ready = True
                case Poses() as frame:
                    with contextlib.suppress(ValueError):
                        self._frames.append((frame.stamp, read_poses(frame, len(self._card.vehicles))))
                case PeoplePositions() as others:
                    self._others.append(others)
                case MocapState() as state:
                    self._mocap, self._states = state, self._states + 1

    def evidence(self, since: float, links: dict[str, LinkReport], bridge_error: str) -> Evidence:
        frames = [(stamp, poses) for stamp, poses in self._frames if stamp > since]
        return Evidence(
            links=links,
            stamps=np.array([stamp for stamp, _ in frames]),
            poses=np.reshape([poses for _, poses in frames], (-1, len(self._card.vehicles), 7)),
            bodies=self._mocap.bodies,
            mocap_error=self._mocap.error or bridge_error,
            mocap=self._mocap,
            others=[others for others in self._others if others.stamp > since],
        )
