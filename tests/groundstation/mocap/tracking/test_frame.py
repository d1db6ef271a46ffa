"""A vehicle takes only a point that is clearly its own."""

import math

import numpy as np
import pytest

from tests.groundstation.mocap.tracking.helpers import SINGLE_MARKER, TrackedRoom, seen


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([(0, 0, 0), (0.1, 0, 0), (0.4, 0, 0)], [False, True]),
        ([(0, 0.2, 0), (0.4, 0, 0)], [False, True]),
        ([(0.4, 0, 0), (math.nan, 0, 0), (math.inf, 0, 0)], [False, True]),
    ],
    ids=["two near its nominal position", "none near its nominal position", "no numbers"],
)
def test_at_the_start_nobody_takes_a_marker_that_is_not_plainly_its_own(points, expected):
    assert seen(TrackedRoom(SINGLE_MARKER, SINGLE_MARKER).see(points, frames=20)) == expected


def test_one_marker_between_two_close_nominal_positions_is_neithers():
    assert seen(TrackedRoom(SINGLE_MARKER, SINGLE_MARKER, spacing=0.2).see((0.1, 0, 0), frames=20)) == [False, False]


def test_markers_that_merge_are_given_to_neither_and_are_not_guessed_as_they_part():
    room = TrackedRoom(SINGLE_MARKER, SINGLE_MARKER)
    room.see(room.nominal_positions, frames=5)
    room.hint(room.nominal_positions)
    for step in range(260):
        half = 0.2 * abs(math.cos(step / 260 * math.pi)) ** 2
        truth = np.array([(0.2 - half, 0, 0), (0.2 + half, 0, 0)])
        poses = room.see(truth if half > 0.006 else (0.2, 0, 0))
        assert not np.abs(poses[:, :3] - truth).max(axis=1).max() > 0.012 and (half > 0.003 or sum(seen(poses)) < 2)


def test_after_a_gap_of_all_frames_each_is_found_where_its_node_expects_it_and_not_where_it_was():
    room = TrackedRoom(SINGLE_MARKER, SINGLE_MARKER, SINGLE_MARKER)
    room.see(room.nominal_positions, frames=5)
    room.now += 0.5
    room.hint(moved := np.add(room.nominal_positions, (0.4, 0, 0)))
    assert room.see(np.add(moved, (0, 0.04, 0)), frames=3)[:, 0] == pytest.approx(moved[:, 0], abs=0.002)
