"""The tracker as a whole: mixed fleets, recorded clouds, and one flight after another."""

import math
import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from groundstation.mission.markers import PATTERN
from groundstation.mocap.frames import Markers
from groundstation.mocap.tracking.tracker import Tracker
from swarmbus.layouts import Mode
from tests.groundstation.mocap.tracking.helpers import SINGLE_MARKER, TrackedRoom, markers_at, placed
from tests.support import SHARED, needs_shared

DECK = [(0.03, 0.0, 0.0), (0.0, -0.03, 0.0), (-0.015, 0.0, 0.0), (0.0, 0.03, 0.0)]


def test_singles_patterns_and_named_bodies_are_told_apart_beside_spares_and_reflections():
    room, bodies = TrackedRoom([(0.02, 0.0, 0.01)], PATTERN, DECK, SINGLE_MARKER), np.full((4, 7), math.nan)
    bodies[3] = 1.2, 0, 0, 0, 0, 0, 1
    clutter = [(0.0, 0.3, 0.0), (3, 3, 1), placed(PATTERN, (0.4, 0.4, 0)), placed(DECK, (1.2, 0, 0))]
    own = (0.05, 0.0, 0.01), placed(PATTERN, (0.4, 0.05, 0), 0, 0, 170), placed(DECK, (0.8, 0, 0), 3, -2, -60)
    poses = room.see(*own, *clutter, frames=5, bodies=bodies)
    assert poses[:, :3] == pytest.approx(np.array([(0.03, 0, 0), (0.4, 0.05, 0), (0.8, 0, 0), (1.2, 0, 0)]), abs=0.002)
    assert Rotation.from_quat(poses[1:3, 3:]).as_euler("xyz", degrees=True) == pytest.approx(
        np.array([(0, 0, 170), (3, -2, -60)]), abs=2
    )
    assert np.isnan(poses[0, 3:]).all() and room.tracker.from_cloud == [True, True, True, False]
    assert len(room.tracker.unassigned_markers(100)) == 6


def recording(name):
    data, frames = (SHARED / "data/clouds" / name).read_bytes(), []
    while data:
        milliseconds, count = struct.unpack_from("<II", data)
        frames.append((milliseconds / 1000, np.frombuffer(data, "<f4", 3 * count, 8).reshape(-1, 3).astype(float)))
        data = data[8 + 12 * count :]
    return frames[1:]


@needs_shared
@pytest.mark.parametrize(
    ("name", "count"), [("recording_000", 1), ("marker1", 1), ("drone2", 2), ("marker3", 2), ("test", 2)]
)
def test_recorded_clouds_give_unbroken_tracks_that_never_jump(name, count):
    frames = recording(name)
    frames = frames[next(k for k, (_, cloud) in enumerate(frames) if len(cloud) == count) :]
    tracker = Tracker([Markers(SINGLE_MARKER, tuple(point), 0.0) for point in frames[0][1]])
    tracker.in_flight = True
    tracks = np.array([tracker.locate(t, np.full((count, 7), math.nan), cloud)[:, :3] for t, cloud in frames])
    there = sum(min(len(cloud), count) for _, cloud in frames)
    assert np.isfinite(tracks[..., 0]).sum() >= 0.985 * there
    assert not (np.linalg.norm(np.diff(tracks, 2, axis=0), axis=2) > 0.012).any()  # ghosts are 15 mm off or more


@pytest.mark.parametrize("layout", [SINGLE_MARKER, PATTERN])
def test_vehicles_are_followed_through_three_flights_that_land_on_each_others_nominal_positions(layout):
    room, layouts, reflection = TrackedRoom(layout, layout), [layout] * 2, (0, 0.03, 0)
    centres = room.nominal_positions
    for flight in range(3):
        room.see(*markers_at(layouts, centres), frames=5)
        room.hint(0.0, mode=Mode.IDLE, pose_age=math.inf, flight=flight)  # The node has no estimate yet.
        assert room.tracker.in_flight
        room.see(frames=10)
        assert room.see(*markers_at(layouts, centres), frames=3)[:, :3] == pytest.approx(centres, abs=0.002)

        start, centres = centres, np.add(centres, (0.4, 0, 0))
        room.move(layouts, start, centres, flight=flight)
        room.hint(centres, mode=Mode.LANDED, flight=flight)
        assert not room.tracker.in_flight
        room.hint(0.0, mode=Mode.IDLE, pose_age=math.inf, held=-1, flight=flight + 1)
        for _ in range(200):
            assert room.see(*markers_at(layouts, centres), reflection)[:, :3] == pytest.approx(centres, abs=0.002)
        assert room.tracker.unassigned_markers(10) == pytest.approx(np.array([reflection]), abs=0.002)


def test_a_flight_lasts_until_every_node_has_finished_and_a_late_status_does_not_change_that():
    room = TrackedRoom(SINGLE_MARKER)
    room.hint(0.0, node="a")
    room.hint(0.0, node="b")
    room.hint(0.0, node="b", mode=Mode.IDLE, held=-1, age=0.1)
    room.hint(0.0, node="a", mode=Mode.LANDED)
    assert room.tracker.in_flight
    room.hint(0.0, node="a", mode=Mode.IDLE, held=-1, flight=1)  # The last status of node b was lost.
    assert not room.tracker.in_flight
    room.hint(0.0, node="b")
    assert not room.tracker.in_flight
