import math

import numpy as np
import pytest

from onboard.maths.vectors import ZERO
from onboard.records import Drive
from swarmbus.events import Code
from swarmbus.layouts import Mode
from swarmbus.messages import DescentRoute, Neighbour
from tests.onboard.helpers import (
    ORIGIN,
    ROUTE,
    TAKEOFF_POSITIONS,
    G,
    ScriptedVehicle,
    flag_names,
    hover,
    new_core,
    part_with,
    pose,
    put,
    reading,
)


def leaving(code, z=1.0, descent_route=None, **settings):
    """A vehicle in the first tick of a failsafe descent."""
    scripted = ScriptedVehicle(z=z, **settings)
    assert scripted.core.accept(hover(z=z, descent_routes={0: descent_route} if descent_route else {}), scripted.now)
    put(scripted.vehicle, flags=1 << code)
    assert scripted.tick(tracked=False).mode == Mode.DESCENDING
    return scripted


def tracked_again(scripted, seconds):
    put(scripted.vehicle, tracked_since=scripted.now + 0.02 - seconds)
    return scripted.tick()


def later(scripted, seconds):
    """Skip ahead, with the vehicle still tracked where it was."""
    scripted.t += seconds - 0.02
    put(scripted.vehicle, stamp=scripted.now, pose_stamp=scripted.now, velocity=ZERO, battery_good_stamp=scripted.now)
    return scripted.tick()


def untracked(**fields):
    scripted = ScriptedVehicle()
    put(scripted.vehicle, pose_stamp=scripted.now - 0.7, **fields)
    return scripted.tick(tracked=False)


def test_a_vehicle_that_lacks_only_poses_comes_down_on_its_estimate():
    scripted = untracked()
    assert (scripted.mode, scripted.flags, scripted.command.drive) == (Mode.DESCENDING, {"pose_lost"}, Drive.RATES)


@pytest.mark.parametrize("code", [Code.CONTROL_LOST, Code.LINK_LOST, Code.POSE_FALSE])
def test_any_other_fault_brings_it_down_on_its_imu(code):
    for scripted in (leaving(code), untracked(flags=1 << code)):
        assert scripted.command.drive == Drive.LEVEL
        assert scripted.thrust == pytest.approx(0.8 if code == Code.POSE_FALSE else 1.0, abs=0.01)


def test_it_leaves_from_where_it_is_and_its_deviation_is_no_longer_the_swarms():
    scripted = untracked(position=(0.2, 0, 1), velocity=(0.1, 0, 0))
    assert (scripted.vehicle.descent.offset[0], scripted.vehicle.descent.offset_velocity[0]) == pytest.approx(
        (0.2, 0.1), abs=0.01
    )
    assert scripted.move(0.4).tick(tracked=False).flags == {"pose_lost"}
    assert scripted.move(0.6).tick(tracked=False).flags == {"pose_lost", "control_lost"}


def test_its_wait_before_sinking_counts_from_its_leaving():
    scripted = leaving(Code.LINK_LOST)
    assert later(scripted, 0.18).vehicle.descent.offset_velocity[2] == pytest.approx(0, abs=1e-6)
    assert later(scripted, 0.04).vehicle.descent.offset_velocity[2] < -0.001


@pytest.mark.parametrize(
    ("descent_route", "ground", "seconds"),
    [(None, 0.0, 3.9), (DescentRoute((0, 0), 0, 1.2, 0), 0.0, 4.9), (None, 0.65, 2.9), (None, 1.5, 1.9)],
)
def test_a_vehicle_that_never_seems_to_come_down_is_cut_on_time(descent_route, ground, seconds):
    scripted = ScriptedVehicle(z=1.3)
    assert scripted.core.accept(
        hover(
            z=1.3, descent_routes={0: descent_route} if descent_route else {}, landing_z=np.full(3, ground).tobytes()
        ),
        scripted.now,
    )
    put(scripted.vehicle, flags=1 << Code.POSE_FALSE, takeoff_z=ground)
    assert later(scripted.tick(), seconds - 0.01).mode == Mode.DESCENDING
    assert (scripted.tick().mode, scripted.thrust) == (Mode.CUT, 0)


@pytest.mark.parametrize(
    ("code", "z", "mode"),
    [
        (Code.LINK_LOST, 0.319, Mode.CUT),
        (Code.LINK_LOST, 0.321, Mode.DESCENDING),
        (Code.LINK_LOST, 0.27, Mode.DESCENDING),
        (Code.POSE_FALSE, 0.3, Mode.DESCENDING),
    ],
)
def test_it_is_cut_when_a_pose_that_can_be_trusted_shows_it_down_at_the_end_of_its_route(code, z, mode):
    scripted = leaving(code, descent_route=ROUTE).move(z=z).tick(0.001)
    assert scripted.mode == mode
    assert code != Code.POSE_FALSE or scripted.thrust == pytest.approx(0.8)


def test_down_by_its_estimate_alone_it_settles_on_the_floor_for_a_second():
    scripted = untracked()
    assert scripted.move(z=0.03).tick(tracked=False).vehicle.descent.touchdown_at == math.inf
    scripted.move(z=0.01)
    assert [scripted.tick(dt, tracked=False).thrust for dt in (0.02, 0.4, 0.59)] == pytest.approx([0.92, 0.82, 0.6725])
    assert scripted.tick(tracked=False).mode == Mode.CUT


@pytest.mark.parametrize(
    ("code", "z", "seconds", "mode"),
    [
        (Code.POSE_LOST, 0.37, 0.125, Mode.RETURNING),
        (Code.POSE_LOST, 0.37, 0.115, Mode.DESCENDING),
        (Code.POSE_LOST, 0.35, 0.125, Mode.DESCENDING),
        (Code.CONTROL_LOST, 1.0, 0.125, Mode.DESCENDING),
    ],
)
def test_it_is_taken_back_only_if_it_was_merely_untracked_and_is_well_seen_and_high_enough(code, z, seconds, mode):
    scripted = tracked_again(leaving(code, z, ROUTE), seconds)
    assert (scripted.mode, scripted.flags) == (mode, {"pose_returned" if mode == Mode.RETURNING else code.name.lower()})


@pytest.mark.parametrize("fields", [{"touchdown_at": 105.0}, {"flags": 1 << Code.POSE_LOST | 1 << Code.LINK_LOST}])
def test_it_is_not_taken_back_once_it_settles_or_has_another_fault(fields):
    scripted = leaving(Code.POSE_LOST)
    put(scripted.vehicle, **fields)
    assert tracked_again(scripted, 1.0).mode == Mode.DESCENDING
    assert "pose_returned" not in scripted.flags


@pytest.mark.parametrize(("seconds", "offset"), [(0.1, 0.2), (0.2, 0.0)])
def test_when_first_seen_again_it_goes_on_from_where_it_has_drifted(seconds, offset):
    scripted = tracked_again(leaving(Code.LINK_LOST).move(0.2), seconds)
    assert scripted.vehicle.descent.offset[0] == pytest.approx(offset, abs=0.002)


def test_a_returning_vehicle_rejoins_at_its_reference_and_leaves_again_if_lost_again():
    scripted = tracked_again(leaving(Code.POSE_LOST), 0.2)
    put(scripted.move(z=0.5).vehicle, offset=(0, 0, -0.5))
    assert (scripted.tick().mode, scripted.flags) == (Mode.RETURNING, {"pose_returned"})
    assert scripted.vehicle.descent.offset_velocity[2] > 0 and scripted.vehicle.watchdog.deviation < 0.01
    put(scripted.move().vehicle, offset=ZERO)
    assert scripted.tick().mode == Mode.FLYING
    put(scripted.vehicle, pose_stamp=scripted.now - 0.7)
    assert scripted.tick(tracked=False).tick(tracked=False).mode == Mode.DESCENDING


def test_a_mild_flag_neither_changes_the_descent_nor_is_lost_on_the_return():
    scripted = untracked(flags=1 << Code.BATTERY_LOW)
    assert scripted.command.drive == Drive.RATES
    assert tracked_again(scripted.tick(), 0.2).mode == Mode.RETURNING
    assert scripted.flags == {"battery_low", "pose_returned"}


def test_poses_that_came_and_went_again_do_not_take_it_back():
    scripted = leaving(Code.POSE_LOST)
    put(scripted.vehicle, tracked_since=scripted.now - 1)
    assert scripted.tick(0.06, tracked=False).mode == Mode.DESCENDING


def test_without_a_descent_route_it_comes_down_to_the_ground_that_it_knew():
    scripted = leaving(Code.LINK_LOST)
    put(scripted.vehicle, ground_z=0.7)
    assert scripted.move(z=0.71).tick(0.001).mode == Mode.CUT


def test_rejoining_is_no_second_lift_off():
    scripted = ScriptedVehicle(Mode.RETURNING)
    assert scripted.tick().mode == Mode.FLYING
    assert scripted.vehicle.estimate.disturbance == pytest.approx(ZERO, abs=0.01)


def test_an_estimate_that_is_no_number_is_cut_at_once():
    scripted = ScriptedVehicle().tick()
    scripted.vehicle.estimate.velocity[2] = np.nan
    assert scripted.tick(tracked=False).tick(tracked=False).tick(tracked=False).mode == Mode.CUT


def test_thrust_is_held_to_the_weight_while_it_feels_a_climb_that_its_pose_does_not_show():
    def thrust_when_low(lift):
        scripted = ScriptedVehicle().move(z=0.92)
        return [scripted.tick(lift=lift).thrust for _ in range(2)][-1]

    assert thrust_when_low(1.0) > 1.03 and thrust_when_low(1.5) == pytest.approx(1.0, abs=0.005)


def test_a_torque_driver_holds_angles_on_its_imu_while_it_is_untracked():
    scripted = ScriptedVehicle(output="wrench")
    drives = [int(scripted.tick(tracked=tracked).command.drive) for tracked in (True, *[False] * 5, True)]
    assert (drives[0], drives[-2], drives[-1], scripted.mode) == (Drive.WRENCH, Drive.LEVEL, Drive.WRENCH, Mode.FLYING)


def test_a_healthy_vehicle_hovers_without_an_event():
    scripted = ScriptedVehicle().tick().tick()
    assert (scripted.mode, scripted.command.drive, scripted.events(), scripted.core.finished) == (
        Mode.FLYING,
        Drive.RATES,
        [],
        False,
    )
    assert scripted.thrust == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize(("telemetry", "code"), [({"locked": True}, "firmware_locked"), ({"tilt": 1.3}, "tumble")])
@pytest.mark.parametrize("mode", [Mode.IDLE, Mode.SPOOL, Mode.FLYING, Mode.DESCENDING, Mode.RETURNING])
def test_telemetry_can_cut_the_motors_in_the_same_tick_and_for_good(mode, telemetry, code):
    scripted = ScriptedVehicle(mode).tick(**telemetry)
    assert (scripted.mode, scripted.command.drive, scripted.thrust) == (Mode.CUT, Drive.STOP, 0)
    assert ("cf", code) in scripted.events()
    assert scripted.tick().mode == Mode.CUT and code in scripted.flags and scripted.core.finished


def test_a_tilt_stays_flagged_and_a_rejected_pose_does_not():
    scripted = ScriptedVehicle()
    scripted.t += 0.01
    scripted.show(pose(0.5))
    assert scripted.tick(tilt=0.8).flags == {"tilt", "pose_rejected"}
    assert (scripted.tick().flags, scripted.mode) == ({"tilt"}, Mode.FLYING)


@pytest.mark.parametrize(("mode", "t"), [(Mode.IDLE, -5.0), (Mode.LANDED, 21.0)])
def test_nothing_is_held_against_a_vehicle_whose_motors_are_off(mode, t):
    scripted = ScriptedVehicle(mode, t, z=0.0).tick(locked=True, battery=2.0)
    assert (scripted.mode, scripted.flags, scripted.command.drive, scripted.thrust) == (mode, set(), Drive.OFF, 0)
    assert scripted.vehicle.watchdog.battery_good_stamp == scripted.now


def test_no_motor_starts_on_a_vehicle_that_was_never_seen():
    core = new_core()
    core.arm(TAKEOFF_POSITIONS)
    assert core.accept(hover(), 0.0)
    core.receive_telemetry(reading(ORIGIN - 4.5))
    assert core.tick(ORIGIN - 4.5)["drive"].tolist() == [Drive.STOP]
    assert "pose_lost" in flag_names(core.vehicles[0].watchdog.flags)


@pytest.mark.parametrize("identity_known", [False, True])
@pytest.mark.parametrize(("x", "mode"), [(0.049, Mode.SPOOL), (0.051, Mode.CUT)])
def test_a_vehicle_that_slides_while_spooling_up_is_cut(x, mode, identity_known):
    scripted = ScriptedVehicle(Mode.SPOOL, -4.0, z=0.0)
    scripted.node.identity_known = identity_known
    assert scripted.move(x, 0.0).tick().mode == mode


@pytest.mark.parametrize(("x", "mode"), [(0.29, Mode.FLYING), (0.31, Mode.DESCENDING)])
def test_a_vehicle_far_from_its_reference_leaves_the_swarm(x, mode):
    scripted = ScriptedVehicle().move(x).tick().tick()
    assert scripted.mode == mode and "deviation_bound" in scripted.flags


def test_what_the_take_off_finds_cuts_the_motors():
    scripted = ScriptedVehicle(Mode.SPOOL, -4.0, z=0.0).move(z=0.25).tick().tick()
    assert (scripted.mode, scripted.flags) == (Mode.CUT, {"identity"})


def test_spooling_up_waits_no_longer_than_the_reference_stays_on_the_takeoff_position():
    for z, expected in ((0.74, set()), (0.76, {"no_lift"})):
        scripted = ScriptedVehicle(Mode.SPOOL, z=z).move(z=0.7)
        put(scripted.vehicle, takeoff_z=0.7)
        assert scripted.tick().flags == {"take_off_waits"} | expected


def test_the_estimated_hover_thrust_scales_every_thrust_from_then_on():
    scripted = ScriptedVehicle(Mode.SPOOL, -3.0, z=0.0, model={"ground_effect": 0.2}).move(z=0.003)
    scripted.vehicle.estimate.thrust = scripted.vehicle.estimate.sent_thrust[0] = 1.07 * 1.2 * G
    assert scripted.tick().thrust == pytest.approx(0.35 * 1.2)
    assert (scripted.vehicle.estimate.thrust, scripted.vehicle.adapted.rate_gain) == pytest.approx((1.07 * G, 50))
    assert scripted.move(z=0.0).tick(0.05).tick(0.06).thrust == pytest.approx(0.88 * 1.2)


@pytest.mark.parametrize(("output", "field", "sign"), [("rates", "disturbance", 1), ("full_state", "trim", -1)])
@pytest.mark.parametrize(("tracked", "surplus"), [(True, 0.35 - 0.1 * G), (False, 0.0)])
def test_lift_off_hands_over_to_the_controller_with_the_thrust_that_it_took(output, field, sign, tracked, surplus):
    scripted = ScriptedVehicle(Mode.SPOOL, 0.3, z=0.003, output=output)
    put(scripted.vehicle, hover_thrust_ratio=1, lifting=1, thrust=1.1 * G)["estimate"]["sent_thrust"][0] = 1.1 * G
    assert scripted.tick(0.02 if tracked else 0.08, tracked).mode == Mode.FLYING
    assert part_with(scripted.vehicle, field)[field][2] == pytest.approx(sign * surplus, abs=0.01)
    assert scripted.command.tracked == (tracked and output == "full_state")


def test_a_spooling_vehicle_that_is_seen_on_its_takeoff_position_is_not_flying():
    scripted = ScriptedVehicle(Mode.SPOOL, 0.3, z=0.0)
    put(scripted.vehicle, hover_thrust_ratio=1, lifting=1)
    assert (scripted.tick().mode, scripted.thrust) == (Mode.SPOOL, pytest.approx(1.096))


@pytest.mark.parametrize(("t", "descent", "z"), [(1.0, 0.0, 0.703), (1.0, 1e-9, 0.7), (3.0, 0.0, 0.7)])
def test_a_vehicle_that_lifts_early_waits_just_above_its_takeoff_position(t, descent, z):
    scripted = ScriptedVehicle(t=t, z=0.7, output="full_state")
    put(scripted.vehicle, takeoff_z=0.7)
    assert scripted.core.accept(hover(z=0.7, descent=descent), scripted.now)
    assert scripted.tick().command.position[2] == pytest.approx(z)


def test_a_follower_is_sent_where_its_neighbours_draw_it():
    scripted = ScriptedVehicle(output="full_state", neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    put(scripted.vehicle, correction=(0.03, 0, 0))
    assert scripted.tick(tracked=False).command.position == pytest.approx((0.03, 0, 1), abs=1e-6)


def test_thrust_fades_at_touchdown_and_is_off_within_half_a_second():
    scripted = ScriptedVehicle(t=19.99, z=0.0)
    assert [scripted.tick(dt).thrust for dt in (0.02, 0.2, 0.19)] == pytest.approx([0.75, 0.375, 0.01875])
    assert (scripted.tick().mode, scripted.command.drive, scripted.thrust, scripted.core.finished) == (
        Mode.LANDED,
        Drive.OFF,
        0,
        True,
    )


@pytest.mark.parametrize(
    ("mode", "t", "abort", "speed", "by_paper"),
    [
        (Mode.FLYING, 5, math.inf, 1.0, True),
        (Mode.FLYING, 1, math.inf, 1.0, False),
        (Mode.FLYING, 16, math.inf, 1.0, False),
        (Mode.FLYING, 5, 4.0, 1.0, False),
        (Mode.FLYING, 5, math.inf, 0.99, False),
        (Mode.RETURNING, 5, math.inf, 1.0, False),
    ],
)
def test_the_papers_law_flies_only_the_transit_as_planned(mode, t, abort, speed, by_paper):
    thrusts = []
    for gains in (None, (1.0, 1.0, 1.0, 1.0), (1.0, 1.0, 1.0, 100.0)):
        scripted, slowed = ScriptedVehicle(mode, t, paper_gains=gains).move(z=0.98), hover(abort=abort)
        slowed.timing[:, 0] *= speed
        assert scripted.core.accept(slowed, scripted.now)
        put(scripted.vehicle, offset=(0, 0, -0.1))
        thrusts.append(scripted.tick().thrust)
    assert len(set(thrusts)) == (3 if by_paper else 1)


def test_a_hop_tilts_towards_the_takeoff_position():
    scripted = ScriptedVehicle(Mode.SPOOL, -1.89, z=0.0, index=1).move(0.01, 0.0)
    put(scripted.vehicle, hover_thrust_ratio=1, newest_slot=-1)
    assert (scripted.tick().thrust, scripted.command.rates[1]) == pytest.approx((1.18, -0.16))


def test_a_climbing_reference_is_not_held_down_to_the_waiting_height():
    assert ScriptedVehicle(t=1.0, z=0.5, output="full_state").tick().command.position[2] == pytest.approx(0.5)


def test_the_command_is_for_where_the_vehicle_will_be_when_it_arrives():
    scripted = ScriptedVehicle(output="full_state", model={"link_latency": 0.05})
    put(scripted.vehicle, velocity=(1, 0, 0))
    assert scripted.tick(tracked=False).command.external_position[0] == pytest.approx(0.07)
