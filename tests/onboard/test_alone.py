import math

import numpy as np
import pytest

from onboard import failsafe_descent, outputs
from onboard.controller import Setpoint
from onboard.estimator import Motion
from onboard.records import Drive
from swarmbus.events import Code
from swarmbus.layouts import Mode
from swarmbus.messages import DescentRoute
from tests.onboard.bare import MASS, Bare, G, hover, new_core, put, records

ZERO = (0.0, 0.0, 0.0)
ASIDE = DescentRoute((0.5, 0.0), 0.0, 0.6, 0.3)


def goal_at(z=1.0, climb=0.0, lift=0.0):
    return Setpoint((0.0, 0.0, z), (0.0, 0.0, climb), (0.0, 0.0, lift), ZERO, ZERO)


def leaving(code, z=1.0, descent_route=None, **settings):
    """In the first tick of its descent."""
    bare = Bare(z=z, **settings)
    assert bare.core.accept(hover(z=z, descent_routes={0: descent_route} if descent_route else {}), bare.now)
    put(bare.vehicle, flags=1 << code)
    assert bare.tick(seen=False).mode == Mode.DESCENDING
    return bare


def seen_again(bare, seconds):
    put(bare.vehicle, seen_since=bare.now + 0.02 - seconds)
    return bare.tick()


def later(bare, seconds):
    """Wherever it was, and still seen there."""
    bare.t += seconds - 0.02
    put(bare.vehicle, stamp=bare.now, pose_stamp=bare.now, velocity=ZERO, battery_good_stamp=bare.now)
    return bare.tick()


def unseen(**fields):
    bare = Bare()
    put(bare.vehicle, pose_stamp=bare.now - 0.7, **fields)
    return bare.tick(seen=False)


def test_a_vehicle_that_lacks_only_poses_comes_down_on_its_estimate():
    bare = unseen()
    assert (bare.mode, bare.flags, bare.command["drive"]) == (Mode.DESCENDING, {"pose_lost"}, Drive.RATES)


@pytest.mark.parametrize("code", [Code.CONTROL_LOST, Code.LINK_LOST, Code.POSE_FALSE])
def test_any_other_fault_brings_it_down_on_its_imu(code):
    for bare in (leaving(code), unseen(flags=1 << code)):
        assert bare.command["drive"] == Drive.LEVEL
        assert bare.thrust == pytest.approx(0.8 if code == Code.POSE_FALSE else 1.0, abs=0.01)


def test_it_leaves_from_where_it_is_and_its_deviation_is_no_longer_the_swarms():
    bare = unseen(position=(0.2, 0, 1), velocity=(0.1, 0, 0))
    assert (bare.vehicle["escaping"]["offset"][0], bare.vehicle["escaping"]["offset_velocity"][0]) == pytest.approx(
        (0.2, 0.1), abs=0.01
    )
    assert bare.move(0.4).tick(seen=False).flags == {"pose_lost"}
    assert bare.move(0.6).tick(seen=False).flags == {"pose_lost", "control_lost"}


def test_its_wait_before_sinking_counts_from_its_leaving():
    bare = leaving(Code.LINK_LOST)
    assert later(bare, 0.18).vehicle["escaping"]["offset_velocity"][2] == pytest.approx(0, abs=1e-6)
    assert later(bare, 0.04).vehicle["escaping"]["offset_velocity"][2] < -0.001


@pytest.mark.parametrize(
    ("descent_route", "ground", "seconds"),
    [(None, 0.0, 3.9), (DescentRoute((0, 0), 0, 1.2, 0), 0.0, 4.9), (None, 0.65, 2.9), (None, 1.5, 1.9)],
)
def test_a_vehicle_that_never_seems_to_come_down_is_cut_on_time(descent_route, ground, seconds):
    bare = Bare(z=1.3)
    assert bare.core.accept(
        hover(
            z=1.3, descent_routes={0: descent_route} if descent_route else {}, landing_z=np.full(3, ground).tobytes()
        ),
        bare.now,
    )
    put(bare.vehicle, flags=1 << Code.POSE_FALSE, stand=ground)
    assert later(bare.tick(), seconds - 0.01).mode == Mode.DESCENDING
    assert (bare.tick().mode, bare.thrust) == (Mode.CUT, 0)


@pytest.mark.parametrize(
    ("code", "z", "mode"),
    [
        (Code.LINK_LOST, 0.319, Mode.CUT),
        (Code.LINK_LOST, 0.321, Mode.DESCENDING),
        (Code.LINK_LOST, 0.27, Mode.DESCENDING),
        (Code.POSE_FALSE, 0.3, Mode.DESCENDING),
    ],
)
def test_it_is_cut_when_a_pose_that_can_be_trusted_shows_it_down_at_its_refuge(code, z, mode):
    bare = leaving(code, descent_route=ASIDE).move(z=z).tick(0.001)
    assert bare.mode == mode
    assert code != Code.POSE_FALSE or bare.thrust == pytest.approx(0.8)


def test_down_by_its_estimate_alone_it_presses_on_the_floor_for_a_second():
    bare = unseen()
    assert bare.move(z=0.03).tick(seen=False).vehicle["escaping"]["pressing_since"] == math.inf
    bare.move(z=0.01)
    assert [bare.tick(dt, seen=False).thrust for dt in (0.02, 0.4, 0.59)] == pytest.approx([0.92, 0.82, 0.6725])
    assert bare.tick(seen=False).mode == Mode.CUT


@pytest.mark.parametrize(
    ("code", "z", "seconds", "mode"),
    [
        (Code.POSE_LOST, 0.37, 0.125, Mode.RETURNING),
        (Code.POSE_LOST, 0.37, 0.115, Mode.DESCENDING),
        (Code.POSE_LOST, 0.35, 0.125, Mode.DESCENDING),
        (Code.CONTROL_LOST, 1.0, 0.125, Mode.DESCENDING),
    ],
)
def test_it_is_taken_back_only_if_it_was_merely_unseen_and_is_well_seen_and_high_enough(code, z, seconds, mode):
    bare = seen_again(leaving(code, z, ASIDE), seconds)
    assert (bare.mode, bare.flags) == (mode, {"pose_returned" if mode == Mode.RETURNING else code.name.lower()})


@pytest.mark.parametrize("fields", [{"pressing_since": 105.0}, {"flags": 1 << Code.POSE_LOST | 1 << Code.LINK_LOST}])
def test_it_is_not_taken_back_once_it_presses_or_has_another_fault(fields):
    bare = leaving(Code.POSE_LOST)
    put(bare.vehicle, **fields)
    assert seen_again(bare, 1.0).mode == Mode.DESCENDING
    assert "pose_returned" not in bare.flags


@pytest.mark.parametrize(("seconds", "offset"), [(0.1, 0.2), (0.2, 0.0)])
def test_when_first_seen_again_it_goes_on_from_where_it_has_drifted(seconds, offset):
    bare = seen_again(leaving(Code.LINK_LOST).move(0.2), seconds)
    assert bare.vehicle["escaping"]["offset"][0] == pytest.approx(offset, abs=0.002)


def test_a_returning_vehicle_rejoins_at_its_place_and_leaves_again_if_lost_again():
    bare = seen_again(leaving(Code.POSE_LOST), 0.2)
    put(bare.move(z=0.5).vehicle, offset=(0, 0, -0.5))
    assert (bare.tick().mode, bare.flags) == (Mode.RETURNING, {"pose_returned"})
    assert bare.vehicle["escaping"]["offset_velocity"][2] > 0 and bare.vehicle["watch"]["deviation"] < 0.01
    put(bare.move().vehicle, offset=ZERO)
    assert bare.tick().mode == Mode.FLYING
    put(bare.vehicle, pose_stamp=bare.now - 0.7)
    assert bare.tick(seen=False).tick(seen=False).mode == Mode.DESCENDING


@pytest.mark.parametrize(("mode", "kept"), [(Mode.FLYING, False), (Mode.DESCENDING, True), (Mode.RETURNING, True)])
def test_a_refuge_is_neither_changed_nor_withdrawn_on_the_way(mode, kept):
    bare = Bare(mode)
    for descent_routes in ({1: ASIDE}, {0: ASIDE}, {0: DescentRoute((0.0, 0.8), 0.45, 0.0, 0.0)}):
        assert bare.core.accept(hover(descent_routes=descent_routes), bare.now)
        assert bare.vehicle["has_refuge"] == (0 in descent_routes)
    held = [
        *bare.vehicle["descent_route"],
        *(bare.vehicle[field] for field in ("side_after", "down_after", "refuge_rest")),
    ]
    assert held == ([0.5, 0, 0, 0.6, 0.3] if kept else [0, 0.8, 0.45, 0, 0])
    assert bare.core.accept(hover(), bare.now)
    assert bare.vehicle["has_refuge"] == kept


def on_its_imu(off=ZERO, velocity=ZERO, trust=True, ticks=1, **fields):
    """Roll and pitch in degrees, and the upward part of the thrust in shares of the weight."""
    core = new_core()
    vehicle, command = put(core.vehicles[0], **fields), put(core.commands[0], torque=1, rates=1)
    motion = Motion(off, velocity, (0.0, 0.0, 0.0, 1.0), ZERO, ZERO, G)
    for _ in range(ticks):
        outputs.on_its_imu(vehicle, command, 0.0, motion, goal_at(0.0), trust, 0.1)
    assert command["drive"] == Drive.LEVEL and not command["torque"].any() and not command["rates"].any()
    assert vehicle["estimate"]["sent"] == 1 + ticks
    return (*np.degrees(command["angles"]), command["thrust"] * np.cos(command["angles"]).prod() / (MASS * G))


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ({"off": (0.1, 0.0, 0.0)}, (0, -1.75, 1)),
        ({"off": (0.0, 9.0, 0.0)}, (5.24, 0, 1)),
        ({"off": (9.0, 0.0, 0.0), "heading": math.pi / 2}, (-5.24, 0, 1)),
        ({"off": (0.0, 0.0, -9.0)}, (0, 0, 1)),
        ({"velocity": (9.0, 0.0, 0.0)}, (0, -15, 1)),
        ({"velocity": (0.0, 0.0, -0.245)}, (0, 0, 1.1)),
        ({"velocity": (0.0, 0.0, -9.0), "ticks": 30}, (0, 0, 1.3)),
        ({"velocity": (0.0, 0.0, 9.0)}, (0, 0, 0.7)),
        ({"velocity": (9.0, 0.0, -9.0), "off": (1.0, 1.0, 1.0), "trust": False}, (0, 0, 0.8)),
    ],
)
def test_on_its_imu_tilt_and_thrust_are_bounded_whatever_the_pose_says(state, expected):
    assert on_its_imu(**state) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(("ticks", "pitch"), [(7, -15), (8, 0), (30, 0)])
def test_on_its_imu_it_levels_once_it_has_asked_for_two_metres_a_second(ticks, pitch):
    assert on_its_imu(velocity=(9.0, 0.0, 0.0), ticks=ticks)[1] == pytest.approx(pitch)


def way_down(seconds, goal=None, **fields):
    vehicle, _ = records(**fields)
    return np.array(
        [failsafe_descent.going_down(vehicle, goal or goal_at(), 0.02 * k, 0.02) for k in range(round(seconds * 50))]
    )


def way_back(seconds, goal=None, **fields):
    vehicle, _ = records(**fields)
    offsets = [
        failsafe_descent.coming_back(vehicle, goal or goal_at(), 0.04).position for _ in range(round(seconds * 25))
    ]
    return np.array(offsets), failsafe_descent.is_home(vehicle)


def test_without_a_refuge_it_waits_a_moment_and_sinks_straight_and_smoothly():
    positions, velocities, accelerations, jerks, _ = way_down(1.5, descent_route=(0.5, 0.5)).swapaxes(0, 1)
    assert not positions[:, :2].any() and (positions[:11, 2] == 1).all() and positions[11, 2] < 1
    assert velocities[-1, 2] == pytest.approx(-0.65, abs=0.001)
    assert -2.2 < accelerations[:, 2].min() < -2.0
    for value, rate in ((positions, velocities), (velocities, accelerations)):
        np.testing.assert_allclose(np.diff(value, axis=0), 0.01 * (rate[1:] + rate[:-1]), atol=1e-9)
    np.testing.assert_allclose(np.diff(accelerations, axis=0), 0.02 * jerks[:-1], atol=1e-9)


def test_it_sinks_at_its_own_speed_whatever_the_swarm_does():
    assert way_down(2, goal_at(climb=0.5))[-1, 1, 2] == pytest.approx(-0.65, abs=0.001)
    assert way_down(2, goal_at(lift=0.55))[-1, 1, 2] == pytest.approx(-0.75, abs=0.001)


@pytest.mark.parametrize(("offset", "speed", "most"), [(-3.0, 0.35, 1.35), (3.0, -0.65, 2.2)])
def test_while_it_waits_it_makes_gently_for_its_level(offset, speed, most):
    way = way_down(1.4, has_refuge=1, down_after=1.5, offset=(0, 0, offset))
    assert way[-1, 1, 2] == pytest.approx(speed, abs=0.001)
    assert np.abs(way[:, 2, 2]).max() == pytest.approx(most, rel=0.08)


@pytest.mark.parametrize(("side_after", "down_after"), [(0.0, 0.6), (0.9, 0.0)])
def test_it_flies_the_way_to_its_refuge_that_the_ground_previewed(side_after, down_after):
    way = way_down(3.5, has_refuge=1, descent_route=(0.48, 0.64), side_after=side_after, down_after=down_after)
    along, _, down = failsafe_descent.preview(0.8, side_after, down_after, 0.1, 35).T
    np.testing.assert_allclose(way[::5, 0], np.column_stack([0.6 * along, 0.8 * along, 1 + down]), atol=0.02)
    assert way[-1, 0, :2] == pytest.approx((0.48, 0.64), abs=0.005)
    assert 0.75 < np.linalg.norm(way[:, 1, :2], axis=1).max() < 0.82
    assert 2.0 < np.linalg.norm(way[:, 2, :2], axis=1).max() <= 2.2


@pytest.mark.parametrize(
    ("fields", "climbs_first"),
    [
        ({"has_refuge": 1, "descent_route": (0.5, 0), "down_after": 0.6}, True),
        ({"has_refuge": 1, "descent_route": (0.5, 0), "side_after": 0.9}, False),
        ({"has_refuge": 1}, False),
        ({"descent_route": (0.5, 0)}, False),
    ],
)
def test_it_comes_back_by_the_way_it_left(fields, climbs_first):
    way, home = way_back(4.5, offset=(0.5, 0, -0.5), **fields)
    aside, below = way[:, 0], 1 - way[:, 2]
    held, until = (aside, below) if climbs_first else (below, aside)
    assert until[np.argmax(held < 0.5)] == pytest.approx(0.07, abs=0.011)
    assert home and (np.diff(way[:, 2]) < 0.36 * 0.04).all()


def test_one_that_went_aside_and_down_at_once_comes_back_up_that_slope():
    way, home = way_back(8, offset=(1.1, 0, -0.75), has_refuge=1, descent_route=(0.8, 0))
    aside, below = way[:, 0], 1 - way[:, 2]
    assert home and 0.4 < below[np.argmax(aside < 0.72)] < 0.65 and below[np.argmax(aside < 0.2)] < 0.2


def test_coming_back_from_above_it_sinks_no_faster_than_ever():
    way, _ = way_back(1.5, offset=(0.5, 0, 3))
    assert np.diff(way[:, 2])[[10, -1]] / 0.04 == pytest.approx(-0.65, abs=0.08)


def test_a_landing_swarm_does_not_take_a_returning_vehicle_into_the_ground():
    way, _ = way_back(0.4, goal_at(0.9, climb=-0.3), offset=(0.9, 0, -0.2), offset_velocity=(0, 0, 0.3), ground=0.7)
    assert way[-1, 2] > 0.77


@pytest.mark.parametrize(("off", "speed", "home"), [(0.019, 0.079, True), (0.021, 0.0, False), (0.0, 0.081, False)])
def test_it_is_home_when_near_and_slow(off, speed, home):
    vehicle, _ = records(offset_acceleration=1)
    failsafe_descent.anchor(vehicle, (0.0, 0.0, off), (speed, 0.0, 0.0))
    assert failsafe_descent.is_home(vehicle) == home and not vehicle["escaping"]["offset_acceleration"].any()


def test_a_mild_flag_neither_changes_the_way_down_nor_is_lost_on_the_return():
    bare = unseen(flags=1 << Code.BATTERY_LOW)
    assert bare.command["drive"] == Drive.RATES
    assert seen_again(bare.tick(), 0.2).mode == Mode.RETURNING
    assert bare.flags == {"battery_low", "pose_returned"}


def test_poses_that_came_and_went_again_do_not_take_it_back():
    bare = leaving(Code.POSE_LOST)
    put(bare.vehicle, seen_since=bare.now - 1)
    assert bare.tick(0.06, seen=False).mode == Mode.DESCENDING


def test_without_a_refuge_it_comes_down_to_the_ground_that_it_knew():
    bare = leaving(Code.LINK_LOST)
    put(bare.vehicle, ground=0.7)
    assert bare.move(z=0.71).tick(0.001).mode == Mode.CUT


def test_rejoining_is_no_second_lift_off():
    bare = Bare(Mode.RETURNING)
    assert bare.tick().mode == Mode.FLYING
    assert bare.vehicle["estimate"]["disturbance"] == pytest.approx(ZERO, abs=0.01)


def test_the_estimate_keeps_up_with_the_clock_while_no_pose_comes():
    bare = Bare().tick(0.3, seen=False)
    assert bare.vehicle["estimate"]["stamp"] == pytest.approx(bare.now - 0.09)


def test_an_estimate_that_is_no_number_is_cut_at_once():
    bare = Bare().tick()
    bare.vehicle["estimate"]["velocity"][2] = np.nan
    assert bare.tick(seen=False).tick(seen=False).tick(seen=False).mode == Mode.CUT


def test_thrust_is_held_to_the_weight_while_it_feels_a_climb_that_its_pose_does_not_show():
    def thrust_when_low(lift):
        bare = Bare().move(z=0.92)
        return [bare.tick(lift=lift).thrust for _ in range(2)][-1]

    assert thrust_when_low(1.0) > 1.03 and thrust_when_low(1.5) == pytest.approx(1.0, abs=0.005)


def test_a_torque_driver_holds_angles_on_its_imu_while_it_is_unseen():
    bare = Bare(output="wrench")
    drives = [int(bare.tick(seen=seen).command["drive"]) for seen in (True, *[False] * 5, True)]
    assert (drives[0], drives[-2], drives[-1], bare.mode) == (Drive.WRENCH, Drive.LEVEL, Drive.WRENCH, Mode.FLYING)
