"""The fit of patterns of several markers."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from groundstation.mission.markers import PATTERN
from tests.groundstation.mocap.tracking.helpers import TrackedRoom, placed, seen

SQUARE = [(0.04, 0.0, 0.0), (0.0, 0.04, 0.0), (-0.04, 0.0, 0.0), (0.0, -0.04, 0.0)]


@pytest.mark.parametrize(("heading", "found"), [(20, 20), (110, 20), (45, None)])
def test_a_symmetric_pattern_is_taken_on_its_heading_or_not_at_all(heading, found):
    (pose,) = TrackedRoom(SQUARE).see(placed(SQUARE, 0, 0, 0, heading), frames=3)
    assert (
        np.isnan(pose).all()
        if found is None
        else 2 * math.degrees(math.atan2(pose[5], pose[6])) == pytest.approx(found, abs=2)
    )


def test_a_pattern_is_followed_through_turns_and_with_a_marker_hidden():
    room = TrackedRoom(PATTERN)
    room.see(PATTERN, frames=3)
    for step in range(1, 200):
        angles, centre = (25 * math.sin(step / 15), 0, 3 * step), (5e-5 * step**2, 0, 0)
        (pose,) = room.see(placed(PATTERN, centre, *angles)[step // 20 % 2 :])
        assert pose[:3] == pytest.approx(centre, abs=0.002)
        assert (
            Rotation.from_quat(pose[3:]).inv() * Rotation.from_euler("xyz", angles, degrees=True)
        ).magnitude() < 0.04


def test_a_pattern_is_found_again_after_two_brief_dropouts_close_together():
    three = PATTERN[:3]
    room, whole = TrackedRoom(three), np.array(three)
    room.see(whole, frames=10)
    for cloud in (whole[:2], whole, whole, whole[:2]):
        room.see(cloud)
    assert seen(room.see(whole, frames=10)) == [True]
