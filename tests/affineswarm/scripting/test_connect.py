"""The options of `connect`."""

import contextlib
from pathlib import Path

import pytest

import affineswarm
from affineswarm import InputError, SwarmError
from affineswarm.runtime import real_time
from affineswarm.runtime.simulated import SimulatedBackend
from groundstation.log.reader import read_log
from hil.simulation.flight import Options
from swarmbus.messages import Order
from tests.affineswarm.helpers import FLEET, UNMEASURED
from tests.affineswarm.scripts import centre, connected, room, true_positions
from tests.support import (
    hop_plan,
    mission_data,
    vehicles,
)


def test_the_same_seed_gives_the_same_flight():
    def flown(seed):
        with connected(room(), seed=seed) as swarm:
            swarm.take_off()
            swarm.go([2, 0, 1])
        return swarm.result.max_deviation

    assert flown(1) == flown(1) != flown(2)


def test_a_plan_stands_for_its_mission():
    with connected(hop_plan()) as swarm:
        assert swarm.names == hop_plan().mission.names


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": "field"}, "Use 'simulation', 'bench' or 'lab'"),
        ({"where": "lab", "faults": ["stop@1"]}, "only on virtual hardware"),
        ({"where": "lab", "world": "cf21bl"}, "only on virtual hardware"),
        ({"seed": "1"}, "seed is '1'"),
        ({"time_scale": 2}, "from 0.05 to 1"),
        ({"world": "absent.yaml"}, "neither a file"),
        ({"log": 1}, "must be a file's path"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(InputError, match=words):
        affineswarm.connect(room(), **options)


def test_a_dict_stands_for_a_file_and_world_gives_what_the_vehicles_really_are():
    Path("heavy.yaml").write_text("version: 1\nbase: cf21\nvehicles: {cf2: {mass: 0.036}}\n")
    with connected(mission_data()) as swarm:
        usual = swarm._backend.simulation.world.vehicle_states["mass"]
    with connected(mission_data(), world=Path("heavy.yaml"), log="flight.mcap") as swarm:
        assert swarm._backend.simulation.world.vehicle_states["mass"] / usual == pytest.approx([1, 36 / 32, 1, 1])
        swarm.take_off()
    assert swarm.result.outcome == "completed"
    assert [vehicle.airframe.mass for vehicle in read_log(swarm.result.log).mission.vehicles] == [0.032] * 4


@pytest.mark.parametrize(
    ("fleet", "tracking"),
    [(FLEET, "bodies"), (UNMEASURED, "bodies"), (UNMEASURED, "single"), (UNMEASURED, "pattern")],
    ids=["measured", "bodies", "single", "pattern"],
)
@pytest.mark.slow
def test_as_placed_plans_from_where_the_vehicles_stand(fleet, tracking):
    Path("fleet.yaml").write_text(fleet)
    with connected(mission_data(fleet="fleet.yaml", mocap={"tracking": tracking}), as_placed=True, seed=1) as swarm:
        standing = true_positions(swarm)
        swarm.take_off()
        planned = swarm._backend.simulation.flight.plan.mission.nominal_positions
        assert planned[:, :2] == pytest.approx(standing[:, :2], abs=0.005)
        swarm.go([2, 1, 1])
        assert centre(swarm) == pytest.approx([2, 1, 1], abs=0.03)
    assert (swarm.result.outcome, swarm.result.collisions) == ("completed", 0)


def test_an_unmeasured_fleet_needs_as_placed():
    Path("fleet.yaml").write_text(UNMEASURED)
    with pytest.raises(InputError, match="as_placed=True"):
        affineswarm.connect(mission_data(fleet="fleet.yaml"))


@pytest.mark.parametrize(
    ("first", "second", "has_with_block", "is_closed"),
    [
        ("lab", "lab", True, True),
        ("bench", "bench", False, True),
        ("bench", "bench", True, False),
        ("lab", "bench", False, False),
        ("lab", "simulation", False, False),
    ],
)
def test_a_new_connection_closes_a_landed_one_that_is_in_its_way(first, second, has_with_block, is_closed, monkeypatch):
    def simulated(reporter, plan, *_, **__):
        return SimulatedBackend(reporter, plan, Options(), view=False)

    monkeypatch.setattr(real_time, "RealTimeBackend", simulated)
    alone = room(vehicles=vehicles((0, 0)))
    old = affineswarm.connect(alone, first)
    with old if has_with_block else contextlib.closing(old):
        old.take_off(wait=False)
        affineswarm.connect(alone, second).close()
        assert old.result is None  # one that is flying is never touched
        old.land()
        affineswarm.connect(alone, second).close()
        assert old._is_closed == is_closed


def test_a_script_cannot_take_off_after_a_stop_even_if_it_asked_for_a_reset():
    with connected(room(), reset=True) as swarm:
        simulation = swarm._backend.simulation
        console = simulation.bus.open_port("console", None, simulation.session.core.flight_info.flight)
        console.send(simulation.session.core.flight_info.nodes[0].endpoint.inbox, Order("stop"))
        swarm.sleep(0.5)
        with pytest.raises(SwarmError, match=r"emergency stop.*reset=True"):
            swarm.take_off()
    assert swarm.result.outcome == "refused"
