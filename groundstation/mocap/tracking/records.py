"""The records that the tracker keeps from frame to frame: one for each vehicle, and one for each other point."""

import math
from typing import Annotated

from groundstation.mission.markers import MAX_MARKERS
from onboard.maths.typed_records import CompiledRecord, Float3, Float4, IntArray
from swarmbus.arrays import Array

# These stand in place of the index of a vehicle, a point or a record.
FREE = -1  # There is none.
CONTESTED = -2  # More than one vehicle claims the point.


class VehicleTrack(CompiledRecord):
    """What the tracker knows of one vehicle. Positions are those of its centre, in the room's axes."""

    marker_count: int  # zero if the mocap system tracks the vehicle as a named rigid body
    layout: Annotated[Array, (MAX_MARKERS, 3)]  # m, the markers' positions in the vehicle's axes
    extent: float  # m from the centre to the furthest marker
    # s. It is -inf while the vehicle is searched for from nothing, and `position` is then the centre of the search.
    last_seen: float = -math.inf
    position: Float3  # m, when it was last seen
    velocity: Float3  # m/s, smoothed
    attitude: Float4  # an xyzw quaternion; for a single marker it is level, at the commanded heading
    # s. When a vehicle is lost between flights, this keeps what `last_seen` was. No older point can be its marker.
    lost_since: float = -math.inf
    search_suspended: bool  # whether it is lost and there is no place where it can safely be searched for

    # The hint is the node's own estimate, which follows the vehicle's commands while the vehicle is unseen.
    hint_stamp: float = -math.inf  # s
    hint_position: Float3  # m
    hint_velocity: Float3  # m/s

    # The rest is computed again for each frame.
    expected_position: Float3  # m
    expected_velocity: Float3  # m/s
    uncertainty: float  # m by which the vehicle may be away from the expected position
    search_radius: float  # m around the expected position, within which a single marker may be accepted as its own
    matched_points: Annotated[IntArray, MAX_MARKERS]  # for each marker, the index of its point in the cloud, or FREE


class UnassignedMarker(CompiledRecord):
    """A point that belongs to no vehicle, and is followed from frame to frame."""

    first_seen: float  # s
    last_seen: float = -math.inf  # s; -inf marks a record that is not in use
    streak: int  # the number of frames in which it has been seen since its last long absence
    first_position: Float3  # m
    position: Float3  # m, when it was last seen
    velocity: Float3  # m/s, smoothed
    max_displacement: float  # m, the furthest that it has been from its first position
    claimant: int  # the unseen vehicle at whose expected position it appeared, or FREE, or CONTESTED
    point: int  # the index of its point in the current cloud, or FREE
