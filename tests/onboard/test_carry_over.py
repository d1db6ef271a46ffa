import math

import msgspec
import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from onboard.carry_over import CarryOver
from onboard.takeoff import spool_time
from swarmbus.layouts import Mode
from tests.hil.flights import start, steps_until
from tests.onboard.helpers import ORIGIN, TAKEOFF_POSITIONS, G, ScriptedVehicle, hover, new_core, pose, put
from tests.onboard.simulated import controller_of
from tests.support import mission, vehicles

CARRIED = CarryOver(0.9, 0.85, (0.01, -0.02), 0.3, (1.0, 0.0, 0.5), (1.1, 0.2, 0.5))


def seconds_to_lift_off(simulation):
    """From the first thrust of the newest flight to a height of 1 cm."""
    position = simulation.world.vehicle_states["position"][0]
    floor = position[2]
    lifted_at = next(t for t in steps_until(simulation, math.inf) if position[2] > floor + 0.01)
    return lifted_at + controller_of(simulation).spool_time


@pytest.mark.parametrize("output", ["rates", "full_state", "wrench", "single"])
def test_later_flights_leave_the_floor_quickly_after_a_turn_and_with_less_or_more_thrust(output):
    """The case "single" is `full_state` on a single marker."""
    changes = {"mocap": {"tracking": "single"}} if output == "single" else {"control": {"output": output}}
    goals = [{"center": [0, 0, 0.5], "heading_deg": 120, "hold": 2}]
    plan = make_plan(mission(vehicles=vehicles((0, 0)), goals=goals, **changes))
    simulation = start(plan, *["turned:cf1@0+20"] * (output == "single"))
    assert simulation.run().result.events == []
    for pause, heavier in ((8.0, 1.12), (0.5, 0.92)):
        simulation.world.vehicle_states["mass"] *= heavier
        simulation.session.idle(pause)
        simulation.start_flight(simulation.session.prepare())
        assert seconds_to_lift_off(simulation) < 1.6
        simulation.run_until(6)  # A later flight has no goals of its own, and hovers until it is told to land.
        simulation.session.order("land")
        result = simulation.run().result
        assert {event.code for event in result.events} <= {"operator_land"} and result.max_deviation < 0.05


@pytest.mark.parametrize(
    ("mode", "has_flown", "carries"),
    [(Mode.LANDED, True, True), (Mode.LANDED, False, False), (Mode.FLYING, True, False), (Mode.CUT, True, False)],
)
def test_only_a_vehicle_that_flew_and_landed_has_something_to_carry_over(mode, has_flown, carries):
    scripted = ScriptedVehicle(mode)
    put(scripted.vehicle, has_flown=has_flown)
    assert (scripted.core.carry_over() is not None) == carries
    scripted.core.stop(scripted.now)
    assert scripted.core.carry_over() is None


def test_what_is_carried_can_be_stored_and_is_the_same_after_a_flight_that_changed_nothing():
    core = new_core(carried=[CARRIED], model={"ground_effect": 0.1})
    core.arm(TAKEOFF_POSITIONS, identity_known=True)
    put(core.vehicles[0], mode=Mode.LANDED, has_flown=True, pose=pose(roll=2))
    [stored] = msgspec.json.decode(msgspec.json.encode(core.carry_over()), type=list[CarryOver])
    assert stored.thrust_scale_in_free_air == pytest.approx(0.9)
    assert stored.marker_tilt == pytest.approx((0, -math.sin(math.radians(2))))
    assert msgspec.structs.replace(stored, thrust_scale_in_free_air=0.9, marker_tilt=(0.01, -0.02)) == CARRIED
    assert msgspec.json.decode(b"{}", type=CarryOver) == CarryOver()


@pytest.mark.parametrize(("identity_known", "scale", "gains"), [(True, 0.99, 0.85), (False, 1.0, 1.0)])
def test_thrust_and_gains_are_taken_only_with_the_identity_and_the_attitude_always(identity_known, scale, gains):
    core = new_core(carried=[CARRIED], model={"ground_effect": 0.1})
    core.arm(TAKEOFF_POSITIONS, identity_known=identity_known)
    vehicle = core.vehicles[0]
    assert (vehicle.adapted.thrust_scale, vehicle.oscillation.gain_scale) == pytest.approx((scale, gains))
    assert (vehicle.heading_estimate.error, *vehicle.adapted.tilt_acceleration) == pytest.approx(
        (0.3, -0.01 * G, 0.02 * G)
    )
    assert core.spool_time == spool_time(3, identity_known=identity_known)
    assert core.accept(hover(), ORIGIN - 1.0) == identity_known


def test_the_identity_cannot_be_known_on_a_first_flight():
    with pytest.raises(ValueError, match="nothing from an earlier flight"):
        new_core().arm(TAKEOFF_POSITIONS, identity_known=True)


def test_the_firmware_is_sent_one_steady_position_while_its_heading_reverts():
    carried = msgspec.structs.replace(CARRIED, firmware_turn=1.0, landed_at=ORIGIN)
    core = new_core(carried=[carried], output="full_state", send_orientation=False)
    assert not core.tick(ORIGIN + 5)["tracked"][0]
    for now in ORIGIN + np.arange(6, 12.01, 0.02):
        core.observe(now, np.tile(pose(2.0, z=0.0), (3, 1)))
        sent = core.tick(now)["external_position"][0]
        assert sent == pytest.approx((1.1 + math.cos(0.3), 0.2 - math.sin(0.3), 0.0))
    assert core.vehicles[0].heading_estimate.error == pytest.approx(0.3 + 1.0 - 0.375, abs=0.001)
