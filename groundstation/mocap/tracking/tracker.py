"""The marker tracker: frames and the nodes' statuses go in, and poses come out. It owns no socket or clock.

The tracker follows every vehicle from frame to frame at all times. The nodes' statuses tell it whether a flight is
under way, and that decides where it searches for a vehicle that it has lost:
- Before the first flight, it searches at the vehicle's nominal position.
- During a flight, it searches only where the vehicle's node expects the vehicle. See `prediction.py`.
- Between flights, it searches wherever the vehicle may have been put down. See `lost_vehicles.py`.
"""

import math
from collections.abc import Sequence

import numpy as np

from groundstation.mocap.frames import MAX_COORDINATE, Markers
from groundstation.mocap.tracking.frame import GHOST_RADIUS, RIGID_BODY_RADIUS, track_frame
from groundstation.mocap.tracking.lost_vehicles import LostVehicleSearch
from groundstation.mocap.tracking.patterns import MAX_CANDIDATE_POINTS
from groundstation.mocap.tracking.records import FREE, UnassignedMarker, VehicleTrack
from onboard.maths.typed_records import new_records
from swarmbus.arrays import Array, read_health
from swarmbus.layouts import FINISHED, among
from swarmbus.messages import Status

# There are two records of unassigned markers for each marker of the fleet, and this many more for reflections.
EXTRA_UNASSIGNED_RECORDS = 256
# A frame with this many more points than there are records is treated as empty. This bounds the time for one frame.
MAX_EXCESS_POINTS = 2000
# Outside a flight, a vehicle that is unseen for this long is lost: someone may have moved it in that time.
LOST_AFTER = 1.0  # s
_MIN_FRAME_INTERVAL = 1e-4  # s. Stamps are kept this far apart, because velocities are divided by their difference.


class Tracker:
    """Finds the poses of a fleet in clouds of unlabelled markers, through any number of flights."""

    def __init__(self, fleet: Sequence[Markers]) -> None:
        self.in_flight = False  # whether some node holds a reference and has a vehicle that has not finished
        self._tracks = new_records(VehicleTrack, len(fleet))
        for track, markers in zip(self._tracks, fleet, strict=True):
            track.marker_count, track.extent = len(markers.layout), RIGID_BODY_RADIUS
            if markers.layout:
                track.layout[: len(markers.layout)] = markers.layout
                track.extent = np.linalg.norm(markers.layout, axis=1).max()
        self._nominal_poses = np.array(
            [(*each.nominal_position, 0, 0, math.sin(each.heading / 2), math.cos(each.heading / 2)) for each in fleet]
        )
        self._search_at_nominal_positions(np.ones(len(fleet), bool))
        marker_counts = self._tracks["marker_count"]
        self._from_cloud = marker_counts > 0
        self._unassigned = new_records(UnassignedMarker, EXTRA_UNASSIGNED_RECORDS + 2 * int(marker_counts.sum()))
        self._scratch = np.zeros((2, MAX_CANDIDATE_POINTS), np.int64)

        # These describe the newest frame.
        self._stamp = -math.inf
        self._points = np.zeros((0, 3))
        self._owners = np.zeros(0, np.int64)

        self._flight_number = 0
        self._status_stamps: dict[str, float] = {}  # of each node's newest status
        self._flying_nodes: set[str] = set()
        self._lost_vehicle_search: LostVehicleSearch | None = None  # None until the first flight has ended

    @property
    def from_cloud(self) -> list[bool]:
        """For each vehicle, whether it is found in the cloud. If not, the mocap system streams it by name."""
        from_cloud: list[bool] = self._from_cloud.tolist()
        return from_cloud

    def on_status(self, status: Status) -> None:
        """Learn from a node's status whether a flight is under way, and where the node expects its vehicles."""
        is_overtaken = status.stamp < self._status_stamps.get(status.node, -math.inf)
        if is_overtaken or status.flight_number < self._flight_number:
            return
        self._status_stamps[status.node] = status.stamp
        if status.flight_number > self._flight_number:  # The last statuses of the previous flight may have been lost.
            self._flight_number = status.flight_number
            self._flying_nodes.clear()

        is_flying = False
        if status.held >= 0:
            health = read_health(status, len(self._tracks))
            is_flying = not among(health["mode"], FINISHED).all()
            # The status that ends a flight still says where the vehicles landed. Later ones cannot know of a carry.
            if is_flying or status.node in self._flying_nodes:
                self._take_hints(status, health)
        if is_flying:
            self._flying_nodes.add(status.node)
        else:
            self._flying_nodes.discard(status.node)

        if self.in_flight and not self._flying_nodes:
            self._lost_vehicle_search = LostVehicleSearch(self._tracks, self._nominal_poses)
        self.in_flight = bool(self._flying_nodes)

    def _take_hints(self, status: Status, health: Array) -> None:
        tracks = self._tracks
        if len(status.headings) == len(health):  # A single marker is off its vehicle's centre, and turns with it.
            half, single = np.nan_to_num(status.headings) / 2, tracks["marker_count"][health["index"]] == 1
            tracks["attitude"][health["index"][single], 2:] = np.column_stack([np.sin(half), np.cos(half)])[single]
        # Until a node has received a pose in this flight, its estimate is empty and the pose's age is infinite.
        has_estimate = np.isfinite(health["pose_age"] + health["position"].sum(axis=1) + health["velocity"].sum(axis=1))
        health = health[has_estimate]
        rows = health["index"]
        tracks["hint_stamp"][rows] = status.stamp
        tracks["hint_position"][rows] = health["position"]
        tracks["hint_velocity"][rows] = health["velocity"]

    def locate(self, stamp: float, bodies: Array, cloud: Array, stamp_uncertainty: float = 0.0) -> Array:
        """Return each vehicle's pose in this frame. It is NaN where in doubt, as is the attitude of a single marker.

        `bodies` holds the poses that the mocap system gave by name, and NaN for the other vehicles. A vehicle that gets
        such a pose before the first flight is never searched for in the cloud again.
        """
        if not self.in_flight:
            self._update_searches(stamp, bodies)
        poses = bodies.copy()
        poses[self._from_cloud] = math.nan
        if not np.abs(cloud).max(initial=0.0) < MAX_COORDINATE:
            cloud = cloud[(np.abs(cloud) < MAX_COORDINATE).all(axis=1)]
        if len(cloud) > len(self._unassigned) + MAX_EXCESS_POINTS:
            cloud = cloud[:0]
        self._stamp = max(stamp, self._stamp + _MIN_FRAME_INTERVAL)
        self._points = cloud.take(cloud[:, 0].argsort(), axis=0)
        self._owners, record_of = np.full((2, len(cloud)), FREE)
        rival_distances = np.full(len(cloud), math.inf)
        track_frame(
            self._tracks,
            self._unassigned,
            self._points,
            self._stamp,
            stamp_uncertainty,
            poses,
            self._owners,
            record_of,
            rival_distances,
            self._scratch,
        )
        return poses

    def _update_searches(self, stamp: float, bodies: Array) -> None:
        """Outside a flight, decide where to search for the vehicles that are lost."""
        lost = stamp - self._tracks["last_seen"] > LOST_AFTER
        if self._lost_vehicle_search:
            self._lost_vehicle_search.update(lost, self._unassigned, self._stamp)
        else:
            self._from_cloud &= np.isnan(bodies[:, 0])
            self._tracks["marker_count"] *= self._from_cloud
            self._search_at_nominal_positions(lost)

    def _search_at_nominal_positions(self, which: Array) -> None:
        tracks = self._tracks
        tracks["last_seen"][which] = -math.inf
        tracks["velocity"][which] = 0.0
        tracks["position"][which] = self._nominal_poses[which, :3]
        tracks["attitude"][which] = self._nominal_poses[which, 3:]

    def unassigned_markers(self, limit: int) -> Array:
        """Return up to `limit` points of the newest frame that belong to no vehicle. Possible ghosts are left out."""
        owned, others = self._points[self._owners >= 0], self._points[self._owners < 0][:limit]
        distances = np.linalg.norm(others[:, None] - owned, axis=2)
        return others[distances.min(axis=1, initial=math.inf) > GHOST_RADIUS]


def compile_tracker() -> None:
    """Compile or load the tracker's kernels, by running them on one frame."""
    Tracker([Markers([(0.0, 0.0, 0.0)], (0.0, 0.0, 0.0), 0.0)]).locate(0.0, np.full((1, 7), math.nan), np.zeros((1, 3)))
