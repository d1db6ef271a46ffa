"""A vehicle that is lost between two flights is found again, but only where that is safe."""

import numpy as np
import pytest

from groundstation.mission.markers import PATTERN
from swarmbus.layouts import Mode
from tests.groundstation.mocap.tracking.helpers import SINGLE_MARKER, TrackedRoom, markers_at

pytestmark = pytest.mark.parametrize("layout", [SINGLE_MARKER, PATTERN], ids=["single", "pattern"])
LANDED = (0.0, 1.0, 0.0)
NOMINAL = (0.0, 0.0, 0.0)


def after_a_flight(layout, *landed):
    room = TrackedRoom(*[layout] * len(landed))
    room.move([layout] * len(landed), room.nominal_positions, landed, flight=0)
    room.hint(landed, mode=Mode.LANDED)
    return room


def show(room, layout, *centres, frames=10):
    """Show a vehicle's markers at each of these centres, and return the positions that the tracker finds."""
    return room.see(*markers_at([layout] * len(centres), centres), frames=frames)[:, :3]


def hide_all(room):
    room.see(frames=110)


def at(*centres):
    return pytest.approx(np.array(centres), abs=0.002, nan_ok=True)


UNSEEN = (np.nan,) * 3


@pytest.mark.parametrize(
    ("put_down", "is_found"), [((0.05, 1.05, 0), True), ((0.1, -0.05, 0), True), ((0, 0.5, 0), False)]
)
def test_it_is_found_where_it_landed_or_at_its_nominal_position_and_nowhere_else(layout, put_down, is_found):
    room = after_a_flight(layout, LANDED)
    hide_all(room)
    assert show(room, layout, put_down) == at(put_down if is_found else UNSEEN)


@pytest.mark.parametrize("put_down", [LANDED, NOMINAL, (1, 1, 0)])
def test_one_that_was_carried_off_in_view_is_also_found_where_it_was_last_seen(layout, put_down):
    room = after_a_flight(layout, LANDED)
    assert room.move([layout], [LANDED], [(1, 1, 0)])[:, :3] == at((1, 1, 0))
    hide_all(room)
    assert show(room, layout, put_down) == at(put_down)


def test_one_that_came_down_unseen_is_found_where_its_node_says_that_it_landed(layout):
    room = TrackedRoom(layout)
    room.move([layout], [NOMINAL], [(0, 1, 1)], flight=0)
    hide_all(room)
    room.hint([LANDED], mode=Mode.LANDED)
    assert show(room, layout, (0.1, 1, 0)) == at((0.1, 1, 0))


def test_a_spare_that_stood_at_its_nominal_position_while_it_was_tracked_is_not_taken(layout):
    room = after_a_flight(layout, LANDED)
    show(room, layout, LANDED, NOMINAL)
    assert show(room, layout, NOMINAL, frames=150) == at(UNSEEN)
    assert show(room, layout, NOMINAL, LANDED) == at(LANDED)


def test_new_markers_at_both_places_are_not_chosen_between(layout):
    room = after_a_flight(layout, LANDED)
    hide_all(room)
    assert show(room, layout, LANDED, NOMINAL, frames=50) == at(UNSEEN)
    assert show(room, layout, NOMINAL) == at(NOMINAL)


def test_a_tracked_vehicle_that_stands_at_its_nominal_position_keeps_its_markers(layout):
    room = after_a_flight(layout, (0.4, 0, 0), (0.8, 0, 0))
    assert show(room, layout, (0.4, 0, 0), frames=150) == at((0.4, 0, 0), UNSEEN)


@pytest.mark.parametrize("shift", [0.4, 0.0], ids=["left where they landed", "all carried back"])
def test_a_row_that_landed_one_place_further_on_is_found_from_its_free_end(layout, shift):
    room = after_a_flight(layout, (0.4, 0, 0), (0.8, 0, 0), (1.2, 0, 0))
    hide_all(room)
    centres = np.add(room.nominal_positions, (shift, 0, 0))
    assert show(room, layout, *centres) == at(*centres)


def test_two_that_landed_at_each_others_nominal_positions_are_not_guessed(layout):
    room = after_a_flight(layout, (0, 1, 0), (0.4, -1, 0))
    end = room.nominal_positions[::-1]
    room.move([layout] * 2, [(0, 1, 0), (0.4, -1, 0)], end, flight=1)
    room.hint(end, mode=Mode.LANDED, flight=1)
    hide_all(room)
    assert show(room, layout, *end, frames=50) == at(UNSEEN, UNSEEN)


def test_one_that_was_found_again_is_followed_through_the_next_flight(layout):
    room = after_a_flight(layout, LANDED)
    hide_all(room)
    show(room, layout, NOMINAL)
    assert room.move([layout], [NOMINAL], [(1, 0, 0.5)], flight=1)[:, :3] == at((1, 0, 0.5))
    room.see(frames=10)
    assert show(room, layout, (1, 0, 0.5)) == at((1, 0, 0.5))
