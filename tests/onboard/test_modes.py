import math

import numpy as np
import pytest

from onboard.modes import next_mode
from swarmbus.events import Code
from swarmbus.layouts import Mode
from tests.onboard.helpers import ScriptedVehicle, hover, put, records

IDLE, SPOOL, FLYING, TOUCHDOWN, LANDED, DESCENDING, CUT, STOPPED, RETURNING = Mode
DESCENDS = {Code.POSE_LOST, Code.POSE_FALSE, Code.CONTROL_LOST, Code.LINK_LOST, Code.REFERENCE_MISSED}
CUTS = {Code.NO_LIFT, Code.IDENTITY, Code.TUMBLE, Code.FENCE, Code.FIRMWARE_LOCKED, Code.HEADING_WRONG}
# What follows on any other code, on a descent and on a cut: while the mode lasts, and when it is done.
TABLE = {
    IDLE: ((IDLE, CUT, CUT), (IDLE, CUT, CUT)),
    SPOOL: ((SPOOL, CUT, CUT), (FLYING, CUT, CUT)),
    FLYING: ((FLYING, DESCENDING, CUT), (FLYING, DESCENDING, CUT)),
    TOUCHDOWN: ((TOUCHDOWN, TOUCHDOWN, CUT), (LANDED, LANDED, CUT)),
    LANDED: ((LANDED, LANDED, LANDED), (LANDED, LANDED, LANDED)),
    DESCENDING: ((DESCENDING, DESCENDING, CUT), (CUT, CUT, CUT)),
    CUT: ((CUT, CUT, CUT), (CUT, CUT, CUT)),
    STOPPED: ((STOPPED, STOPPED, STOPPED), (STOPPED, STOPPED, STOPPED)),
    RETURNING: ((RETURNING, DESCENDING, CUT), (FLYING, DESCENDING, CUT)),
}


def after(mode, *codes, t=5.0, done=False, **fields):
    node = put(records()[1], **{"end": 20.0} | fields)
    return Mode(next_mode(int(mode), sum(1 << code for code in codes), float(t), node, done))


@pytest.mark.parametrize("done", [False, True])
@pytest.mark.parametrize("mode", Mode)
def test_every_code_in_every_mode_does_what_the_table_says(mode, done):
    otherwise, on_descent, on_cut = TABLE[mode][done]
    expected = dict.fromkeys(Code, otherwise) | dict.fromkeys(DESCENDS, on_descent) | dict.fromkeys(CUTS, on_cut)
    expected[Code.OPERATOR_STOP] = STOPPED
    if mode == DESCENDING and not done:
        expected[Code.POSE_RETURNED] = RETURNING
    t, node = -9.0 if mode == IDLE else 5.0, put(records()[1], end=20.0)
    assert {code: next_mode(int(mode), 1 << code, t, node, done) for code in Code} == expected
    assert next_mode(int(mode), 0, t, node, done) == otherwise


def test_the_worst_of_several_codes_wins():
    assert after(FLYING, *Code) == STOPPED
    assert after(FLYING, Code.POSE_LOST, Code.TUMBLE) == CUT
    assert {after(DESCENDING, Code.POSE_RETURNED, code) for code in DESCENDS} == {DESCENDING}
    assert after(DESCENDING, Code.POSE_RETURNED, Code.BATTERY_LOW) == RETURNING


def test_the_clock_starts_the_motors_and_ends_the_flight():
    assert [after(IDLE, t=-4.91), after(IDLE, t=-4.89)] == [IDLE, SPOOL]
    assert [after(FLYING, t=19.99, abort=3), after(FLYING, t=20)] == [FLYING, TOUCHDOWN]


@pytest.mark.parametrize("mode", [IDLE, SPOOL])
def test_a_flight_called_off_or_over_leaves_a_vehicle_on_the_floor(mode):
    assert after(mode, t=-1.01, abort=-1) == SPOOL
    assert after(mode, t=-1, abort=-1, done=True) == after(mode, t=20, done=True) == LANDED


def test_a_flight_that_begins_in_the_air_waits_for_a_reference_and_has_no_touchdown():
    assert after(IDLE, t=-9, airborne=1, end=math.inf) == IDLE
    assert [after(IDLE, t=-9, airborne=1), after(FLYING, t=20, airborne=1)] == [FLYING, LANDED]


@pytest.mark.parametrize(
    ("t", "descent", "takeoff_z", "landing_z", "ground"),
    [(1, 0, 0.7, 0.2, 0.7), (5, 0, 0.7, 0.2, 0.2), (5, 0, 0.2, 0.7, 0.2), (5, 1e-6, 0.2, 0.7, 0.7)],
)
def test_the_ground_is_takeoff_z_then_the_lower_of_both_then_landing_z(t, descent, takeoff_z, landing_z, ground):
    scripted = ScriptedVehicle(t=t, index=1)
    put(scripted.vehicle, takeoff_z=takeoff_z)
    assert scripted.core.accept(hover(descent=descent, landing_z=np.array([9, landing_z, 9]).tobytes()), scripted.now)
    assert scripted.tick().vehicle.state.ground_z == ground
