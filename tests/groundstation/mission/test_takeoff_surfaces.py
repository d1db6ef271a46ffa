import pytest

from tests.groundstation.planning.helpers import (
    ON_A_TABLE,
    room_with_floor,
    standing,
)
from tests.support import mission


@pytest.mark.parametrize(
    ("least_z", "nominal_z", "floor"),
    [(0, 0.1, 0), (-0.02, 0.74, -0.02), (-1, 0.03, 0.03), (-1, -0.4, -0.4), (-1, 0.16, -1), (-0.1, 0.03, -0.1)],
)
def test_the_floor_is_the_rooms_unless_that_reaches_well_below_vehicles_near_zero(least_z, nominal_z, floor):
    loaded = mission(vehicles=standing((0, 0, nominal_z)), room=room_with_floor(least_z))
    assert loaded.floor == floor
    assert any("landings go down to" in warning for warning in loaded.warnings) == (floor == -1)


def test_an_unlisted_table_is_warned_of_and_the_default_altitude_is_above_the_highest_platform():
    loaded = mission(**ON_A_TABLE | {"altitude": None, "vehicles": standing((0, 0, 0.74), (2, 0, 0.9), (3, 0, 0))})
    assert (loaded.surfaces.tolist(), loaded.implied_platforms) == ([0.72, 0.9, 0], ["cf2"])
    assert loaded.starts[:, 2].tolist() == [1.9] * 3
    assert "below cf2 (z = 0.9)" in loaded.warnings[0] and "List the table" in loaded.warnings[0]
    assert not mission(**ON_A_TABLE).warnings
