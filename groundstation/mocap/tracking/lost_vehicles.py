"""Choose where to search for the vehicles that are lost between two flights.

Someone may cover such a vehicle, or carry it away and put it back. So it may return at any of three places: where it
was last seen, where it landed, or at its nominal position. One vehicle's nominal position may well be where another
has landed. A place is therefore chosen only if new markers have appeared there that no other lost vehicle could own,
and if that is true of only one of the vehicle's places. The ordinary search from nothing then starts at that place.

Markers have no identity, so this cannot notice that two lost vehicles were exchanged. Only the identity check can.
"""

import math

import numpy as np

from groundstation.mocap.tracking.prediction import INITIAL_SEARCH_RADIUS
from groundstation.mocap.tracking.records import UnassignedMarker, VehicleTrack
from onboard.maths.typed_records import Records
from swarmbus.arrays import Array

_LAST_SEEN = 0  # the first of each vehicle's places; the others are where it landed and its nominal position


class LostVehicleSearch:
    """Directs the search during one pause between flights. It is created at the moment when a flight ends."""

    def __init__(self, tracks: Records[VehicleTrack], nominal_poses: Array) -> None:
        self._tracks = tracks
        landed = np.hstack([tracks["position"], tracks["attitude"]])
        # Of a vehicle that came down unseen, only its node knows where it landed.
        hint_is_newer = tracks["hint_stamp"] > tracks["last_seen"]
        landed[hint_is_newer, :3] = tracks["hint_position"][hint_is_newer]
        self._places = np.stack([landed, landed, nominal_poses], axis=1)  # [vehicle, place, 7]

    def update(self, lost: Array, unassigned: Records[UnassignedMarker], previous_stamp: float) -> None:
        """Start or suspend the search for each `lost` vehicle, by the unassigned markers of the previous frame."""
        tracks = self._tracks
        tracks["search_suspended"] = lost
        if not lost.any():
            return
        for index in np.flatnonzero(lost & (tracks["last_seen"] > -math.inf)).tolist():
            track = tracks[int(index)]
            self._places[index, _LAST_SEEN] = *track.position, *track.attitude
            track.lost_since, track.last_seen = track.last_seen, -math.inf
        visible = unassigned["last_seen"] == previous_stamp
        if not visible.any():
            return

        offsets = np.abs(unassigned["position"][visible] - self._places[lost, :, None, :3])
        distances = np.maximum(np.hypot(offsets[..., 0], offsets[..., 1]), offsets[..., 2])  # [vehicle, place, marker]
        is_near = distances <= INITIAL_SEARCH_RADIUS + tracks["extent"][lost, None, None]
        could_own = is_near & (unassigned["first_seen"][visible] > tracks["lost_since"][lost, None, None])
        is_contested = could_own.any(axis=1).sum(axis=0) > 1
        is_usable = could_own.any(axis=2) & ~(could_own & is_contested).any(axis=2)  # [vehicle, place]
        for row in np.flatnonzero(is_usable.any(axis=1)).tolist():
            usable = np.flatnonzero(is_usable[row])
            # Places that are close together share a marker, and count as one. Other places are rivals.
            if could_own[row, usable].all(axis=0).any():
                nearest = np.where(could_own[row], distances[row], math.inf).min(axis=1)[usable].argmin()
                self._search_at(int(np.flatnonzero(lost)[row]), int(usable[nearest]))

    def _search_at(self, index: int, place: int) -> None:
        track, pose = self._tracks[index], self._places[index, place]
        track.position, track.attitude, track.velocity = pose[:3], pose[3:], np.zeros(3)
        track.search_suspended = False
