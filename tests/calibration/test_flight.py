"""The estimation of airframe values from simulated and real flights."""

from pathlib import Path

import numpy as np
import pytest

import affineswarm
from affineswarm.runtime.loading import true_mission
from affineswarm.runtime.reporter import SilentReporter
from calibration.flight import calibrate_flight
from calibration.recordings import read_recordings
from groundstation.mission.load import load_mission
from groundstation.planning.plan import make_plan
from hil.simulation.flight import Options, write_log
from hil.simulation.lockstep import simulate, start_simulation
from hil.world.world import World
from swarmbus.errors import InputError
from tests.hil.commands import run_in_process
from tests.support import SHARED, mission, needs_shared


def write_hidden_profile(**values):
    Path("hidden.yaml").write_text(f"version: 1\nbase: cf21\nall: {values}".replace("'", ""))


@pytest.mark.parametrize(("output", "radios"), [("rates", False), ("rates", True), ("wrench", False)])
@pytest.mark.slow
def test_hidden_values_are_recovered_and_flying_with_them_lowers_the_deviation(output, radios):
    write_hidden_profile(latency=0.032, mass=0.035, marker_tilt_deg=[1.5, -1])
    identify = mission(
        altitude=0.8,
        goals=[{"center": [0.625, 0.4375, 0.8], "hold": 20}],
        control={"excitation": 1.5, "output": output},
    )
    plan, options = (
        make_plan(identify),
        Options(seed=2, trace_rate=0, radios=radios, world=true_mission(SilentReporter(), identify, "hidden.yaml")),
    )
    simulation = start_simulation(plan, options)
    write_log(Path("id.mcap"), plan, options, simulation.run())
    calibration = calibrate_flight(read_recordings(Path("id.mcap"), None)[0], "id.mcap")
    for found, vehicle_state in zip(calibration.by_vehicle.values(), simulation.world.vehicle_states, strict=True):
        assert found["mass"] == pytest.approx(vehicle_state["mass"], rel=0.01)
        assert found["latency"] == pytest.approx(0.032, abs=0.005)
        assert found["motor_lag"] == pytest.approx(vehicle_state["motor_lag"], rel=0.2)
        assert found["marker_tilt_deg"] == pytest.approx(np.degrees(2 * vehicle_state["marker_attitude"][:2]), abs=0.6)
        assert (found["position_noise"], found["attitude_noise_deg"]) == pytest.approx((3e-4, 0.3), rel=0.3)

    calibration.write_profile(Path("lab.yaml"), "cf21")
    before, after = (
        simulate(
            make_plan(mission(airframe=name, control={"output": output})),
            Options(seed=2, radios=radios, world=options.world),
        ).result
        for name in ("cf21", "lab.yaml")
    )
    assert after.outcome == "completed" and after.max_deviation < 0.04
    if output != "wrench":  # That output gains nothing, since it estimates hover thrust and tilt in every flight.
        assert after.max_deviation < before.max_deviation and after.mean_deviation < before.mean_deviation


def test_the_commands_recover_hidden_values_from_the_shipped_mission_over_a_radio():
    write_hidden_profile(latency=0.035)
    run_in_process("init", "id.yaml", "--example", "identify")
    run_in_process("simulate", "id.yaml", "--over-radio", "--seed", 0, "--world", "hidden.yaml", "--log", "id.mcap")
    found = run_in_process("calibrate", "flight", "id.mcap", "--out", "lab.yaml", "--json").json["vehicles"]["cf1"]
    [truth] = World(true_mission(SilentReporter(), load_mission(Path("id.yaml")), "hidden.yaml"), seed=0).vehicle_states
    assert found["mass"]["value"] == pytest.approx(truth["mass"], rel=0.01)
    assert found["motor_lag"]["value"] == pytest.approx(truth["motor_lag"], rel=0.2)
    assert found["latency"]["value"] == pytest.approx(0.035, abs=0.005)
    assert Path("lab.html").exists() and mission(airframe="lab.yaml").vehicles[0].airframe.calibrated


@needs_shared
def test_a_real_flight_gives_believable_values():
    found = calibrate_flight(read_recordings(SHARED / "data/flight/B3_figure8_medium_rep1.csv", None)[0], "real").common
    assert 0.035 < found["mass"] < 0.05 and 0.07 < found["motor_lag"] < 0.15 and found["position_noise"] < 5e-5
    assert "latency" not in found


def test_a_flight_too_short_to_fit_is_refused():
    affineswarm.simulate(mission(), faults=["abort@1"], log="short.mcap")
    with pytest.raises(InputError, match="needs 100 over 5 s"):
        calibrate_flight(read_recordings(Path("short.mcap"), None)[0], "short.mcap")
