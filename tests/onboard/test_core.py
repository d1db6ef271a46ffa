import math

import numpy as np
import pytest
from msgspec.structs import replace

from onboard.records import Drive
from swarmbus.arrays import read_reference
from swarmbus.layouts import Mode
from swarmbus.messages import DescentRoute, HeadingTurn
from tests.onboard.helpers import ORIGIN, ROUTE, TAKEOFF_POSITIONS, G, ScriptedVehicle, hover, new_core, put
from tests.onboard.simulated import controller_of, in_flight
from tests.support import hop_plan


@pytest.mark.parametrize(("mode", "kept"), [(Mode.FLYING, False), (Mode.DESCENDING, True), (Mode.RETURNING, True)])
def test_a_descent_route_is_neither_changed_nor_withdrawn_on_the_way(mode, kept):
    scripted = ScriptedVehicle(mode)
    for descent_routes in ({1: ROUTE}, {0: ROUTE}, {0: DescentRoute((0.0, 0.8), 0.45, 0.0, 0.0)}):
        assert scripted.core.accept(hover(descent_routes=descent_routes), scripted.now)
        assert scripted.vehicle.has_descent_route == (0 in descent_routes)
    held = [
        *scripted.vehicle.route_offset,
        *(scripted.vehicle[field] for field in ("route_side_after", "route_down_after", "route_landing_z")),
    ]
    assert held == ([0.5, 0, 0, 0.6, 0.3] if kept else [0, 0.8, 0.45, 0, 0])
    assert scripted.core.accept(hover(), scripted.now)
    assert scripted.vehicle.has_descent_route == kept


@pytest.mark.parametrize("mode", Mode)
def test_a_stop_ends_every_mode(mode):
    scripted = ScriptedVehicle(mode)
    scripted.core.stop(scripted.now)
    assert (scripted.tick().mode, scripted.command.drive, scripted.thrust) == (Mode.STOPPED, Drive.STOP, 0)
    scripted.t += 1.5
    scripted.core.stop(scripted.now)
    assert scripted.events() == [(None, "operator_stop")]


@pytest.mark.parametrize(("fenced", "mode"), [([1], Mode.CUT), ([0, 2], Mode.FLYING)])
@pytest.mark.parametrize("late", [0.0, 1.0])
def test_a_fenced_vehicle_is_cut_even_by_a_reference_that_is_refused(fenced, mode, late):
    scripted = ScriptedVehicle(index=1)
    assert scripted.core.accept(hover(origin=ORIGIN + late, fenced=fenced), scripted.now) == (not late)
    assert (scripted.tick().mode, scripted.thrust == 0) == (mode, mode == Mode.CUT)


def test_a_first_reference_needs_an_armed_node_and_time_to_spool_up():
    core, airborne = new_core(), new_core(airborne=True)
    assert not core.accept(hover(), 0.0)
    core.arm(TAKEOFF_POSITIONS)
    airborne.arm(TAKEOFF_POSITIONS)
    assert not core.accept(hover(), ORIGIN - 4.89)
    assert core.accept(hover(), ORIGIN - 4.91) and airborne.accept(hover(), ORIGIN)


@pytest.mark.parametrize(
    ("change", "taken"),
    [({"x": 0.059}, True), ({"x": 0.061}, False), ({"z": 0.939}, False), ({"origin": ORIGIN + 1}, False)],
)
def test_a_reference_may_part_from_the_held_one_by_as_much_as_the_handshake_allows(change, taken):
    scripted = ScriptedVehicle()
    assert scripted.core.accept(hover(revision=2, abort=4.0, **change), scripted.now) == taken
    assert (scripted.core.status(scripted.now).held, scripted.node.abort) == ((2, 4.0) if taken else (1, math.inf))
    assert ("reference_missed" in scripted.tick().flags) == (not taken and "origin" not in change)


@pytest.mark.parametrize("field", ["down", "fenced"])
def test_a_reference_that_names_an_unknown_vehicle_is_malformed(field):
    with pytest.raises(ValueError, match="outside the fleet"):
        ScriptedVehicle().core.accept(hover(**{field: [3]}), ORIGIN)


def test_references_are_stale_once_their_authority_has_run_out():
    scripted = ScriptedVehicle()
    assert scripted.core.accept(hover(authority=5.03), scripted.now)
    assert [scripted.tick().flags, scripted.tick().flags] == [set(), {"reference_stale"}]


@pytest.mark.parametrize(("t", "dt", "expected"), [(5, 0.119, set()), (-4, 0.121, {"loop_overrun"}), (-6, 0.2, set())])
def test_a_tick_a_tenth_of_a_second_late_is_noted_once_motors_may_turn(t, dt, expected):
    assert ScriptedVehicle(Mode.LANDED, t).tick().tick(dt).flags == expected


def test_a_loop_that_loses_half_of_two_seconds_has_stalled():
    assert "loop_stalled" not in ScriptedVehicle(Mode.LANDED).tick().tick(1.01).flags
    assert "loop_stalled" in ScriptedVehicle(Mode.LANDED).tick().tick(1.03).flags
    assert "loop_stalled" in ScriptedVehicle(Mode.LANDED).tick().tick(0.62).tick(0.62).flags
    assert "loop_stalled" not in ScriptedVehicle(Mode.LANDED).tick().tick(0.59).tick(0.59).flags


def test_lost_time_is_forgotten_while_the_loop_runs_on_time():
    scripted = ScriptedVehicle(Mode.LANDED).tick().tick(0.9)
    for _ in range(15):
        scripted.tick(0.033)
    assert "loop_stalled" not in scripted.tick(0.3).flags


def test_a_late_tick_is_integrated_as_three_periods_at_most():
    scripted = ScriptedVehicle(Mode.SPOOL, -4.0, z=0.0).tick().tick(0.3)
    assert scripted.vehicle.takeoff.ramp_thrust == pytest.approx(0.55 * G * (1 + 0.42 * 0.02) * (1 + 0.42 * 0.06))


@pytest.mark.parametrize(("parting", "taken"), [(0.0599, True), (0.0601, False)])
def test_references_are_compared_where_they_will_be_at_the_next_tick(parting, taken):
    scripted, leaving = ScriptedVehicle(), hover(-55.02 + parting)
    leaving.pieces[0, 1, 0] = 1.0
    assert scripted.core.accept(leaving, scripted.now) == taken


def test_input_that_never_came_is_stale_and_no_motor_turns_on_it():
    core, drives = new_core(), set()
    core.arm(TAKEOFF_POSITIONS)
    assert core.accept(hover(), 0.0)
    for now in ORIGIN + np.arange(-5.5, -3.0, 0.02):
        drives |= set(core.tick(now)["drive"].tolist())
    assert {"pose_lost", "link_lost"} <= {event.code for event in core.status(ORIGIN - 4.5).events}
    assert drives == {Drive.OFF, Drive.STOP}


def test_a_reference_whose_timing_is_shifted_or_that_is_malformed_is_refused():
    core = controller_of(in_flight(hop_plan()))
    held, now = core.held.message, core.held.message.origin + 3.5
    assert core.accept(read_reference(held), now)
    assert not core.accept(read_reference(replace(held, start=held.start - 0.5)), now)
    no_numbers = np.full(len(held.breaks) // 8, np.nan).tobytes()
    for broken in ({"timing": held.timing[:-8]}, {"pieces": b""}, {"breaks": no_numbers}):
        with pytest.raises(ValueError):
            read_reference(replace(held, **broken))


def test_one_late_tick_is_noted_and_a_loop_that_keeps_stalling_lands():
    scripted = ScriptedVehicle().tick().tick(0.15)
    assert scripted.flags & {"loop_overrun", "loop_stalled"} == {"loop_overrun"}
    for _ in range(56):
        scripted.tick(0.1)
    assert "loop_stalled" in scripted.flags


@pytest.mark.parametrize(("mode", "degrees", "rate"), [(Mode.FLYING, 2.4, 120), (Mode.DESCENDING, 0, 0)])
def test_a_heading_that_jumps_is_approached_at_a_limited_rate_and_only_in_the_formation(mode, degrees, rate):
    scripted = ScriptedVehicle().tick()
    put(scripted.vehicle, mode=mode)
    assert scripted.core.accept(hover(turns=[HeadingTurn(1.0, 2.0, 1.0)]), scripted.now)
    [heading] = scripted.tick().core.status(scripted.now).headings
    assert np.degrees([heading, scripted.vehicle.heading_rate]) == pytest.approx([degrees, rate])
