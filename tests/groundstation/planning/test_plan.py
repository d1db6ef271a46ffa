from dataclasses import replace

import msgspec
import numpy as np
import pytest

from groundstation.planning import plan as plans
from groundstation.planning.plan import make_plan
from groundstation.planning.timing.schedule import MAX_REFERENCE_BYTES, Scheduler
from swarmbus.bus import MAX_MESSAGE_BYTES
from swarmbus.errors import InputError, NoSafePlan
from tests.groundstation.flight.conductor.rig import Rig
from tests.groundstation.planning.helpers import (
    LOW_TABLE,
    goal_at,
    plan_with_holds,
    slow_plan,
)
from tests.support import example_plan, mission


def test_take_off_is_certified_from_where_the_vehicles_really_stand():
    plan = example_plan("lab6")
    takeoff_positions = plan.mission.nominal_positions + 0.03
    assert plan.launch(takeoff_positions)[1].safe
    takeoff_positions[3] = takeoff_positions[2] + [0.3, 0, 0]
    with pytest.raises(NoSafePlan, match=r"take-off .* separation of cf3 and cf4"):
        plan.launch(takeoff_positions)


def test_keeping_only_the_end_of_the_timing_changes_no_position(monkeypatch):
    short = plan_with_holds(3)
    times = np.linspace(-1, short.duration + 1, 20_000)
    positions = short.positions(times)
    monkeypatch.setattr(plans, "_SCHEDULED", 1e9)
    whole = replace(short)
    assert len(whole._timing[1]) > 2 * len(short._timing[1]) and whole.duration == pytest.approx(short.duration)
    np.testing.assert_allclose(positions, whole.positions(times), atol=1e-9)


def test_references_stay_small_and_are_as_large_as_foreseen():
    rig = Rig(slow_plan()).run(200)
    times = np.array([t for t, _ in rig.history[100::50]])
    sizes = np.array([len(msgspec.msgpack.encode(message)) for _, message in rig.history[100::50]])
    assert sizes.max() < 60_000 and (sizes < 1.25 * Scheduler(rig.path).reference_bytes(times)).all()
    assert 1.25 * MAX_REFERENCE_BYTES < MAX_MESSAGE_BYTES


def test_an_emergency_landing_that_is_too_large_to_send_is_refused():
    goals = [goal_at(4.5 + number % 2 / 10, 600) for number in range(80)]
    with pytest.raises(
        InputError, match=r"at t = 24\d\d\d s the path of an emergency landing .* limit of 3 MB. Add a goal above free"
    ):
        make_plan(mission(goals=[*goals, goal_at(8)], obstacles=[LOW_TABLE]))
