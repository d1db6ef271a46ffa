"""The tracker on clouds made by hand, and on recorded ones."""

import math
import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from groundstation.mission.markers import PATTERN
from groundstation.mocap.frames import Markers
from groundstation.mocap.tracking.tracker import Tracker
from swarmbus.layouts import HEALTH
from swarmbus.messages import Status
from tests.support import SHARED, needs_shared

DOT = [(0.0, 0.0, 0.0)]
SQUARE = [(0.04, 0.0, 0.0), (0.0, 0.04, 0.0), (-0.04, 0.0, 0.0), (0.0, -0.04, 0.0)]
DECK = [(0.03, 0.0, 0.0), (0.0, -0.03, 0.0), (-0.015, 0.0, 0.0), (0.0, 0.03, 0.0)]


class Room:
    def __init__(self, *layouts, spacing=0.4):
        self.nominal_positions = np.array([(spacing * k, 0.0, 0.0) for k in range(len(layouts))])
        self.tracker = Tracker(
            [Markers(layout, tuple(mark), 0.0) for layout, mark in zip(layouts, self.nominal_positions, strict=True)]
        )
        self.now, self.random = 0.0, np.random.default_rng(0)

    def see(self, *points, frames=1, bodies=None):
        """The poses after so many frames. A point may be a function of the time."""
        for _ in range(frames):
            self.now += 0.01
            cloud = np.concatenate(
                [np.zeros((0, 3)), *(np.reshape(p(self.now) if callable(p) else p, (-1, 3)) for p in points)]
            )
            cloud = self.random.permutation(cloud + self.random.normal(0, 3e-4, cloud.shape))
            named = np.full((len(self.nominal_positions), 7), math.nan) if bodies is None else bodies
            poses = self.tracker.locate(self.now, named, cloud)
        return poses

    def hint(self, positions, velocities=0.0):
        health = np.zeros(len(self.nominal_positions), HEALTH)
        health["index"], health["position"], health["velocity"] = (
            range(len(self.nominal_positions)),
            positions,
            velocities,
        )
        self.tracker.hear(Status("", self.now, "armed", 0, health.tobytes()))


def seen(poses):
    return np.isfinite(poses[:, 0]).tolist()


def placed(layout, centre, *angles):
    return Rotation.from_euler("xyz", angles or (0, 0, 0), degrees=True).apply(layout) + centre


def test_singles_patterns_and_named_bodies_are_told_apart_beside_spares_and_reflections():
    room, bodies = Room([(0.02, 0.0, 0.01)], PATTERN, DECK, DOT), np.full((4, 7), math.nan)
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


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([(0, 0, 0), (0.1, 0, 0), (0.4, 0, 0)], [False, True]),
        ([(0, 0.2, 0), (0.4, 0, 0)], [False, True]),
        ([(0.4, 0, 0), (math.nan, 0, 0), (math.inf, 0, 0)], [False, True]),
    ],
    ids=["two near its mark", "none near its mark", "no numbers"],
)
def test_at_the_start_nobody_takes_a_marker_that_is_not_plainly_its_own(points, expected):
    assert seen(Room(DOT, DOT).see(points, frames=20)) == expected


def test_one_marker_between_two_close_marks_is_neithers():
    assert seen(Room(DOT, DOT, spacing=0.2).see((0.1, 0, 0), frames=20)) == [False, False]


@pytest.mark.parametrize(("heading", "found"), [(20, 20), (110, 20), (45, None)])
def test_a_symmetric_pattern_is_taken_on_its_heading_or_not_at_all(heading, found):
    (pose,) = Room(SQUARE).see(placed(SQUARE, 0, 0, 0, heading), frames=3)
    assert (
        np.isnan(pose).all()
        if found is None
        else 2 * math.degrees(math.atan2(pose[5], pose[6])) == pytest.approx(found, abs=2)
    )


def test_a_pattern_is_followed_through_turns_and_with_a_marker_hidden():
    room = Room(PATTERN)
    room.see(PATTERN, frames=3)
    for step in range(1, 200):
        angles, centre = (25 * math.sin(step / 15), 0, 3 * step), (5e-5 * step**2, 0, 0)
        (pose,) = room.see(placed(PATTERN, centre, *angles)[step // 20 % 2 :])
        assert pose[:3] == pytest.approx(centre, abs=0.002)
        assert (
            Rotation.from_quat(pose[3:]).inv() * Rotation.from_euler("xyz", angles, degrees=True)
        ).magnitude() < 0.04


@pytest.mark.parametrize("layout", [DOT, PATTERN])
@pytest.mark.parametrize("appears", [0.0, 0.2])
def test_a_hidden_vehicle_flies_over_a_reflection_without_taking_it_and_is_found_again(layout, appears):
    def path(t):
        return np.array([max(0.0, t - 0.1) ** 2 / 2 if t < 1.1 else t - 0.6, 0, 0])

    room, reflection = Room(layout), placed(layout, (0.75, 0, 0))[:2]
    assert seen(room.see(lambda t: layout + path(t), frames=110)) == [True]
    for frame in range(50):
        room.hint(path(room.now), (1, 0, 0))
        assert seen(room.see(*[reflection] * (frame >= 100 * appears))) == [False]
    assert room.see(lambda t: layout + path(t), reflection, frames=4)[0, :3] == pytest.approx(path(room.now), abs=0.002)


@pytest.mark.parametrize("layout", [DOT, PATTERN])
def test_a_spare_drone_that_was_there_all_along_is_never_taken(layout):
    room, spare = Room(layout), placed(layout, (0.28, 0, 0))
    room.see(layout, spare, frames=30)
    for _ in range(200):
        room.hint((0.28, 0, 0))
        assert seen(room.see(spare)) == [False]


def test_a_ghost_beside_a_marker_is_not_jumped_to_when_the_marker_hides():
    room, ghost = Room(DOT), (0.016, 0, 0)
    room.see(DOT, frames=5)
    room.hint((0, 0, 0))
    assert room.see(DOT, ghost, frames=5)[0, 0] == pytest.approx(0, abs=0.002)
    assert [seen(room.see(ghost)) for _ in range(25)] == [[False]] * 25
    assert room.see(DOT, ghost, frames=3)[0, 0] == pytest.approx(0, abs=0.002)


def test_a_hovering_marker_is_kept_where_a_ghost_or_a_reflection_has_been():
    room = Room(DOT)
    room.see(DOT, frames=5)
    room.see(DOT, (0.02, 0, 0), frames=100)
    room.see(DOT, frames=10)
    assert [seen(room.see((min(2e-4 * step, 0.02), 0, 0))) for step in range(200)] == [[True]] * 200


def test_markers_that_merge_are_given_to_neither_and_are_not_guessed_as_they_part():
    room = Room(DOT, DOT)
    room.see(room.nominal_positions, frames=5)
    room.hint(room.nominal_positions)
    for step in range(260):
        half = 0.2 * abs(math.cos(step / 260 * math.pi)) ** 2
        truth = np.array([(0.2 - half, 0, 0), (0.2 + half, 0, 0)])
        poses = room.see(truth if half > 0.006 else (0.2, 0, 0))
        assert not np.abs(poses[:, :3] - truth).max(axis=1).max() > 0.012 and (half > 0.003 or sum(seen(poses)) < 2)


def test_after_a_gap_of_all_frames_each_is_found_where_its_node_expects_it_and_not_where_it_was():
    room = Room(DOT, DOT, DOT)
    room.see(room.nominal_positions, frames=5)
    room.now += 0.5
    room.hint(moved := np.add(room.nominal_positions, (0.4, 0, 0)))
    assert room.see(np.add(moved, (0, 0.04, 0)), frames=3)[:, 0] == pytest.approx(moved[:, 0], abs=0.002)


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
    tracker = Tracker([Markers(DOT, tuple(point), 0.0) for point in frames[0][1]])
    tracker.in_flight = True
    tracks = np.array([tracker.locate(t, np.full((count, 7), math.nan), cloud)[:, :3] for t, cloud in frames])
    there = sum(min(len(cloud), count) for _, cloud in frames)
    assert np.isfinite(tracks[..., 0]).sum() >= 0.985 * there
    assert not (np.linalg.norm(np.diff(tracks, 2, axis=0), axis=2) > 0.012).any()  # ghosts are 15 mm off or more


def test_a_pattern_is_found_again_after_two_brief_dropouts_close_together():
    three = PATTERN[:3]
    room, whole = Room(three), np.array(three)
    room.see(whole, frames=10)
    for cloud in (whole[:2], whole, whole, whole[:2]):
        room.see(cloud)
    assert seen(room.see(whole, frames=10)) == [True]
