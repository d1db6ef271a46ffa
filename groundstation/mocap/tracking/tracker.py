"""The tracker as its users see it: frames and the nodes' statuses in, poses out. It owns no socket or clock."""

import math
from collections.abc import Sequence

import numpy as np

from groundstation.mocap.frames import MAX_COORDINATE, Markers
from groundstation.mocap.tracking.frame import BESIDE, BODY_REACH, track_frame
from groundstation.mocap.tracking.patterns import MOST_POINTS
from groundstation.mocap.tracking.records import FREE, STRAY, TRACK
from swarmbus.arrays import Array, read_health
from swarmbus.messages import Status

SPARE_STRAYS = 256  # beyond one for each marker
MOST_CLUTTER = 2000  # points beyond the fleet's own; a frame with more is passed over
GIVEN_UP = 1.0  # s after which, before a flight, an unseen vehicle is looked for at its mark again
_SAME_FRAME = 1e-4  # s


class Tracker:
    def __init__(self, fleet: Sequence[Markers]) -> None:
        tracks = self._tracks = np.zeros(len(fleet), TRACK)
        for track, markers in zip(tracks, fleet, strict=True):
            track["markers"], track["extent"] = len(markers.layout), BODY_REACH
            if markers.layout:
                track["layout"][: len(markers.layout)] = markers.layout
                track["extent"] = np.linalg.norm(markers.layout, axis=1).max()
        self._marks = np.array([markers.nominal_position for markers in fleet])
        self._level = np.array([(0, 0, math.sin(m.heading / 2), math.cos(m.heading / 2)) for m in fleet])
        self._forget(np.ones(len(fleet), bool))
        self._strays = np.zeros(SPARE_STRAYS + 2 * int(tracks["markers"].sum()), STRAY)
        self._strays["seen"] = -math.inf
        self._spare = np.zeros((2, MOST_POINTS), np.int64)
        self._from_cloud = tracks["markers"] > 0
        self._points, self._owners = np.zeros((0, 3)), np.zeros(0, np.int64)
        self._stamp, self.in_flight = -math.inf, False

    def _forget(self, which: Array) -> None:
        tracks = self._tracks
        tracks["seen"][which], tracks["hinted"][which], tracks["velocity"][which] = -math.inf, -math.inf, 0.0
        tracks["position"][which], tracks["attitude"][which] = self._marks[which], self._level[which]

    @property
    def from_cloud(self) -> list[bool]:
        """False for a vehicle whose body the mocap system streams by name."""
        from_cloud: list[bool] = self._from_cloud.tolist()
        return from_cloud

    def hear(self, status: Status) -> None:
        """A node knows what its vehicles were told, and so where those that are unseen should be."""
        if status.held < 0:
            return
        health, tracks, self.in_flight = read_health(status, len(self._tracks)), self._tracks, True
        if len(status.headings) == len(health):  # a single marker is off its vehicle's centre, and turns with it
            half, single = np.nan_to_num(status.headings) / 2, tracks["markers"][health["index"]] == 1
            tracks["attitude"][health["index"][single], 2:] = np.column_stack([np.sin(half), np.cos(half)])[single]
        health = health[
            np.isfinite(health["pose_age"] + health["position"].sum(axis=1) + health["velocity"].sum(axis=1))
        ]
        rows = health["index"]
        tracks["hinted"][rows] = status.stamp
        tracks["hint_position"][rows], tracks["hint_velocity"][rows] = health["position"], health["velocity"]

    def locate(self, stamp: float, bodies: Array, cloud: Array, stamp_uncertainty: float = 0.0) -> Array:
        """A pose for each vehicle: NaN where it is not surely seen, and for the attitude of a single marker.

        `bodies` has the poses that the mocap system gave by name. A vehicle that has one before the flight keeps to it.
        """
        tracks, poses = self._tracks, bodies.copy()
        if not self.in_flight:
            self._from_cloud &= np.isnan(bodies[:, 0])
            tracks["markers"] *= self._from_cloud
            self._forget(stamp - tracks["seen"] > GIVEN_UP)
        poses[self._from_cloud] = math.nan
        if not np.abs(cloud).max(initial=0.0) < MAX_COORDINATE:
            cloud = cloud[(np.abs(cloud) < MAX_COORDINATE).all(axis=1)]
        if len(cloud) > len(self._strays) + MOST_CLUTTER:
            cloud = cloud[:0]
        self._stamp = max(stamp, self._stamp + _SAME_FRAME)
        self._points, count = cloud.take(cloud[:, 0].argsort(), axis=0), len(cloud)
        self._owners, stray_of = np.full((2, count), FREE)
        rivals = np.full(count, math.inf)
        track_frame(
            tracks,
            self._strays,
            self._points,
            self._stamp,
            stamp_uncertainty,
            poses,
            self._owners,
            stray_of,
            rivals,
            self._spare,
        )
        return poses

    def unassigned_markers(self, most: int) -> Array:
        """The points of the newest frame that are no vehicle's, apart from ghosts beside a vehicle's own."""
        owned, others = self._points[self._owners >= 0], self._points[self._owners < 0][:most]
        distances = np.linalg.norm(others[:, None] - owned, axis=2)
        return others[distances.min(axis=1, initial=math.inf) > BESIDE]


def compile_tracker() -> None:
    Tracker([Markers([(0.0, 0.0, 0.0)], (0.0, 0.0, 0.0), 0.0)]).locate(0.0, np.full((1, 7), math.nan), np.zeros((1, 3)))
