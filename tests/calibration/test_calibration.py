from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import affineswarm
from affineswarm.commands.common import as_they_really_are
from calibration.fleet_copy import new_fleet
from calibration.flight import calibrate_flight
from calibration.frame import calibrate_frame, read_rest_csv
from calibration.recordings import read_recordings
from calibration.thrust import calibrate_thrust
from groundstation.mission.fleet import read_fleet
from groundstation.mocap.frames import to_y_up
from groundstation.planning.plan import make_plan
from hil.lockstep import Simulation, simulate
from hil.simulation.flight import Options, write_log
from swarmbus.errors import InputError
from tests.support import SHARED, SLOW, mission, needs_shared, run

PWM = np.linspace(0, 60000, 31)
CLEAN = "weight[g],pwm,note\n" + "".join(f"{4 * (2e-9 * p * p + 8e-5 * p - 0.2):.5f},{p:.0f},é\n" for p in PWM)


def thrust_fit(text, encoding="utf-8"):
    Path("stand.csv").write_bytes(text.encode(encoding))
    return calibrate_thrust([Path("stand.csv")])


@needs_shared
def test_the_thrust_stand_files_give_the_published_fit():
    summary = calibrate_thrust(sorted((SHARED / "data/thrust_stand").glob("*.csv"))).summary
    assert summary["pwm_to_grams"] == pytest.approx([1.71479058e-09, 8.80284482e-05, -2.21152097e-01], rel=1e-8)
    assert summary["rpm_to_grams"] == pytest.approx([2.55077341e-08, -4.92422570e-05, -1.51910248e-01], rel=1e-8)
    assert summary["pwm_to_rpm"] == pytest.approx([3.26535711e-01, 3.37495115e03], rel=1e-8)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("sep=;\nStand 2;;\n;;\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;\n", "cp1252"),
        (CLEAN.replace("weight[g],pwm", " Weight (G) , PWM ").replace("\n", "\n\n"), "utf-8"),
        (CLEAN.replace(",60000,", ",6e4,"), "utf-8"),
    ],
)
def test_a_table_saved_any_way_gives_the_same_fit(text, encoding):
    assert thrust_fit(text, encoding).summary["pwm_to_grams"] == pytest.approx([2e-9, 8e-5, -0.2], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n".join(CLEAN.splitlines()[:6]), "Record a full ramp"),
        (CLEAN.replace("weight", "load"), "no column weight"),
        (CLEAN.replace(",2000,", ",two,"), "line 3: pwm is 'two'"),
        (CLEAN.replace(".", ","), "decimal commas need semicolons"),
        (CLEAN.replace(",2000,", ',"2,000",'), "thousands separators"),
        (CLEAN.replace(",2000,", ",99999,"), "outside 0 to 65535"),
        ("weight,pwm\n" + "".join(f"{k % 3},{p}\n" for k, p in enumerate(PWM)), "Check the load cell"),
    ],
)
def test_a_table_too_poor_to_fit_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        thrust_fit(text)


def test_a_weak_thrust_curve_limits_the_plan():
    thrust_fit("weight,pwm\n" + "".join(f"{39.5 * p / 65535},{p}\n" for p in PWM)).write_profile(
        Path("weak.yaml"), "cf21"
    )
    assert make_plan(mission(airframe="weak.yaml")).summary()["certificate"]["acceleration"]["value"] < 0.5


def hide(**values):
    Path("hidden.yaml").write_text(f"version: 1\nbase: cf21\nall: {values}".replace("'", ""))


@pytest.mark.parametrize(("output", "radios"), [("rates", False), ("rates", True), ("wrench", False)])
@pytest.mark.slow
def test_hidden_values_are_recovered_and_flying_with_them_lowers_the_deviation(output, radios):
    hide(latency=0.032, mass=0.035, marker_tilt_deg=[1.5, -1])
    identify = mission(
        altitude=0.8,
        goals=[{"center": [0.625, 0.4375, 0.8], "hold": 20}],
        control={"excitation": 1.5, "output": output},
    )
    plan, options = (
        make_plan(identify),
        Options(seed=2, trace_rate=0, radios=radios, world=as_they_really_are(identify, "hidden.yaml")),
    )
    simulation = Simulation(plan, options)
    write_log(Path("id.mcap"), plan, options, simulation.run())
    calibration = calibrate_flight(read_recordings(Path("id.mcap"), None)[0], "id.mcap")
    for found, vehicle_state in zip(calibration.by_vehicle.values(), simulation.world.vehicle_states, strict=True):
        assert found["mass"] == pytest.approx(vehicle_state["mass"], rel=0.01)
        assert found["latency"] == pytest.approx(0.032, abs=0.005)
        assert found["motor_lag"] == pytest.approx(vehicle_state["motor_lag"], rel=0.2)
        assert found["marker_tilt_deg"] == pytest.approx(np.degrees(2 * vehicle_state["marker"][:2]), abs=0.6)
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
    if output != "wrench":  # which gains nothing: weight and tilt are measured at every flight
        assert after.max_deviation < before.max_deviation and after.mean_deviation < before.mean_deviation


@pytest.mark.processes
def test_values_hidden_in_the_bench_are_recovered_from_the_shipped_mission():
    hide(latency=0.035)
    run("init", "id.yaml", "--example", "identify")
    flight = run(
        "fly",
        "id.yaml",
        "--bench",
        "--yes",
        "--world",
        "hidden.yaml",
        "--log",
        "id.mcap",
        "--time-scale",
        SLOW,
        "--json",
    ).json
    found = run("calibrate", "flight", "id.mcap", "--out", "lab.yaml", "--json").json["vehicles"]["cf1"]
    assert found["mass"]["value"] == pytest.approx(flight["bench"]["masses"][0], rel=0.01)
    assert found["motor_lag"]["value"] == pytest.approx(flight["bench"]["motor_lags"][0], rel=0.2)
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


def at_rest(slope=0.01, scatter=3e-4):
    random, spots = np.random.default_rng(0), [(0, 0), (2, 0), (0, 2), (2, 2), (1, 0.7)]
    attitude = Rotation.from_euler("xyz", [2, -1, 30], degrees=True).as_quat()
    noise = [scatter] * 3 + [1e-3] * 4
    return {
        f"1e{k}": [x, y, 0.045 + slope * x, *attitude] + noise * random.normal(size=(200, 7))
        for k, (x, y) in enumerate(spots)
    }


@pytest.mark.parametrize(("up", "units"), [("z", "m"), ("y", "m"), ("y", "mm")])
def test_the_frame_and_the_markers_are_found_from_vehicles_at_rest(up, units):
    factors = [1000 if units == "mm" else 1] * 3 + [1] * 4
    calibration = calibrate_frame(
        {name: (to_y_up(poses) if up == "y" else poses) * factors for name, poses in at_rest().items()}, "rest"
    )
    summary = calibration.summary
    assert (summary["up"], summary["units"], summary["floor_slope_deg"]) == (
        up,
        units,
        pytest.approx([0.573, 0], abs=0.01),
    )
    assert summary["vehicles"]["1e3"]["marker_height"] == pytest.approx(0.045, abs=3e-4)
    assert summary["vehicles"]["1e3"]["marker_tilt_deg"] == pytest.approx([2, -1], abs=0.05)
    Path("fleet.yaml").write_text(
        new_fleet(
            {name: found["position"] for name, found in summary["vehicles"].items()},
            [mission(vehicles=[{"name": "1e3", "position": [0, 0, 0], "uri": "usb://0"}]).vehicles[0]],
        )
    )
    entry = read_fleet(Path("fleet.yaml"))[0][3]
    assert (entry.name, entry.position, entry.uri) == ("1e3", (2, 2, 0), "usb://0")


@pytest.mark.parametrize(
    ("recorded", "message"),
    [
        (at_rest(slope=0.045), "slopes by 2.6°"),
        (at_rest(scatter=0.02), "Leave it at rest"),
        ({"a": at_rest()["1e1"]}, "could be y or z"),
        ({}, "fewer than"),
    ],
)
def test_a_recording_that_cannot_tell_is_refused(recorded, message):
    with pytest.raises(InputError, match=message):
        calibrate_frame(recorded, "rest")


@pytest.mark.parametrize(("heading", "factor"), [("weight [N]", 9.81e-3), ("Weight_kg", 1e-3), ("thrust (mN)", 9.81)])
def test_a_unit_in_a_header_is_read(heading, factor):
    rows = "".join(f"{4 * factor * (2e-9 * p * p + 8e-5 * p - 0.2)},{p / 655.35}\n" for p in PWM)
    assert thrust_fit(f"{heading},pwm [%]\n{rows}").summary["pwm_to_grams"] == pytest.approx(
        [2e-9, 8e-5, -0.2], rel=1e-3
    )


def test_a_unit_that_is_not_known_and_a_fit_that_no_crazyflie_has_are_refused():
    with pytest.raises(InputError, match="weight is in 'oz'"):
        thrust_fit(CLEAN.replace("[g]", "[oz]"))
    with pytest.raises(InputError, match="g at full PWM, where a Crazyflie's"):
        thrust_fit(CLEAN.replace("[g]", "[kg]"))


@pytest.mark.parametrize(("header", "factor", "units"), [("x[cm],y[cm],z[cm]", 100, "m"), ("x_mm,y,z", 1000, "mm")])
def test_stands_are_read_in_their_headers_unit(header, factor, units):
    Path("rest.csv").write_text(f"name,{header},qx,qy,qz,qw\n" + f"a,0,{0.5 * factor},{0.02 * factor},0,0,0,1\n" * 12)
    recorded, stated = read_rest_csv(Path("rest.csv"))
    summary = calibrate_frame(recorded, "rest", stated).summary
    assert (summary["units"], summary["vehicles"]["a"]["position"]) == (units, [0, 0.5, 0])


def test_a_flight_is_read_in_its_headers_units_and_refused_without_them():
    rows = "".join(f"{10 * k},0,0,800,0,0,0,1,32\n" for k in range(20))
    Path("flight.csv").write_text("time (ms),x[mm],y[mm],z[mm],qx,qy,qz,qw,thrust [g]\n" + rows)
    (flight,), _ = read_recordings(Path("flight.csv"), None)
    assert (flight.pose_times[1], flight.poses[0, 2], flight.thrusts[0]) == pytest.approx((0.01, 0.8, 0.314), rel=1e-3)
    Path("flight.csv").write_text("t,x,y,z,qx,qy,qz,qw,thrust\n" + rows)
    with pytest.raises(InputError, match=r"as t\[ms\]"):
        read_recordings(Path("flight.csv"), None)
