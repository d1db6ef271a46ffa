"""Reflections, ghosts and spare vehicles are not taken for a vehicle."""

import numpy as np
import pytest

from groundstation.mission.markers import PATTERN
from tests.groundstation.mocap.tracking.helpers import SINGLE_MARKER, TrackedRoom, placed, seen


@pytest.mark.parametrize("layout", [SINGLE_MARKER, PATTERN])
@pytest.mark.parametrize("appears", [0.0, 0.2])
def test_a_hidden_vehicle_flies_over_a_reflection_without_taking_it_and_is_found_again(layout, appears):
    def path(t):
        return np.array([max(0.0, t - 0.1) ** 2 / 2 if t < 1.1 else t - 0.6, 0, 0])

    room, reflection = TrackedRoom(layout), placed(layout, (0.75, 0, 0))[:2]
    assert seen(room.see(lambda t: layout + path(t), frames=110)) == [True]
    for frame in range(50):
        room.hint(path(room.now), (1, 0, 0))
        assert seen(room.see(*[reflection] * (frame >= 100 * appears))) == [False]
    assert room.see(lambda t: layout + path(t), reflection, frames=4)[0, :3] == pytest.approx(path(room.now), abs=0.002)


@pytest.mark.parametrize("layout", [SINGLE_MARKER, PATTERN])
def test_a_spare_drone_that_was_there_all_along_is_never_taken(layout):
    room, spare = TrackedRoom(layout), placed(layout, (0.28, 0, 0))
    room.see(layout, spare, frames=30)
    for _ in range(200):
        room.hint((0.28, 0, 0))
        assert seen(room.see(spare)) == [False]


def test_a_ghost_beside_a_marker_is_not_jumped_to_when_the_marker_hides():
    room, ghost = TrackedRoom(SINGLE_MARKER), (0.016, 0, 0)
    room.see(SINGLE_MARKER, frames=5)
    room.hint((0, 0, 0))
    assert room.see(SINGLE_MARKER, ghost, frames=5)[0, 0] == pytest.approx(0, abs=0.002)
    assert [seen(room.see(ghost)) for _ in range(25)] == [[False]] * 25
    assert room.see(SINGLE_MARKER, ghost, frames=3)[0, 0] == pytest.approx(0, abs=0.002)


def test_a_hovering_marker_is_kept_where_a_ghost_or_a_reflection_has_been():
    room = TrackedRoom(SINGLE_MARKER)
    room.see(SINGLE_MARKER, frames=5)
    room.see(SINGLE_MARKER, (0.02, 0, 0), frames=100)
    room.see(SINGLE_MARKER, frames=10)
    assert [seen(room.see((min(2e-4 * step, 0.02), 0, 0))) for step in range(200)] == [[True]] * 200
