"""`simulate --over-radio`: the real scheduler in the simulated lab."""

import csv
import json
from pathlib import Path

import pytest
from mcap.reader import make_reader

from groundstation.log.reader import read_log
from groundstation.planning.plan import make_plan
from groundstation.report.reports import write_report
from groundstation.report.tables import write_flight_csv
from hil.simulation import lockstep
from hil.simulation.flight import write_log
from tests.hil.flights import example, options_for
from tests.support import codes, mission


def options(plan, *faults, **more):
    return options_for(plan, *faults, radios=True, **more)


def fly(name, *faults, **control):
    plan = example(name, **control)
    return lockstep.simulate(plan, options(plan, *faults)).result


@pytest.mark.parametrize(("name", "output"), [("hall49", "rates"), ("gap49", "full_state")])
@pytest.mark.slow
def test_49_fly_on_three_dongles(name, output):
    result = fly(name, output=output)
    assert (result.outcome, result.events, list(result.details["radios"])) == (
        "completed",
        [],
        ["radio 0", "radio 1", "radio 2"],
    )
    assert result.max_deviation < 0.05 and result.mean_deviation < 0.015 and result.details["output"] == output


def test_what_fly_would_refuse_is_refused_in_its_words():
    assert fly("door9", radios=1).outcome == "completed"
    refused = fly("door9", radios=1, dongle="pa")
    assert (
        refused.outcome == "refused"
        and "radio 0 needs 289 packets/s for 9" in refused.details["preflight"]["failures"][0]
    )


@pytest.mark.parametrize("output", ["rates", "full_state"])
@pytest.mark.parametrize(("fault", "code"), [("link-loss:cf3@8+0.3", "link_weak"), ("usb-error:cf3@8", "radio_error")])
@pytest.mark.slow
def test_a_fade_and_a_usb_error_are_ridden_out_and_reported(output, fault, code):
    result = fly("lab6", fault, output=output)
    assert result.outcome == "completed" and (code, "radio 0") in {(e.code, e.radio) for e in result.events}


def test_a_dongle_that_is_back_before_the_next_status_is_still_named():
    plan = make_plan(mission())
    result = lockstep.simulate(plan, options(plan, "unplug:cf1@2.005+0.01")).result
    assert codes(result, at_least_land=False) == {(None, "radio_lost")}
    assert result.details["radios"]["radio 0"]["unplugged"]


@pytest.mark.parametrize(("fault", "lost"), [("link-loss:cf5@8", ["cf5"]), ("unplug:cf5@8", ["cf4", "cf5", "cf6"])])
def test_without_a_vehicle_or_a_dongle_the_rest_land(fault, lost):
    plan = example("lab6", radios=2)
    flight = lockstep.simulate(plan, options(plan, fault))
    assert sorted(name for name, code in codes(flight.result) if code == "link_lost") == lost
    assert max(flight.verdict.touchdown_speeds[:3]) < 0.6 and not flight.verdict.aloft


def test_a_weak_dongle_and_its_vehicles_are_named_before_and_in_flight_and_in_the_report():
    (failure,) = fly("lab6", "lossy:cf4,cf5,cf6@0", radios=2).details["preflight"]["failures"]
    assert failure.startswith("cf4, cf5, cf6: signal: the link through radio 1 is weak")

    plan = example("lab6", radios=2)
    chosen = options(plan, "lossy:cf4,cf5,cf6@5+4", trace_rate=0.0)
    result = write_log(Path("weak.mcap"), plan, chosen, lockstep.simulate(plan, chosen))
    assert {e.subject for e in result.events if e.code == "link_weak"} == {f"cf{k} on radio 1" for k in (4, 5, 6)}
    write_report(read_log(Path("weak.mcap")), Path("weak.html"))
    assert "Weak link through radio 1: cf4, cf5, cf6." in Path("weak.html").read_text()


FLEET = """
robots:
  cf1: {uri: "radio://0/60/2M/E7E7E7E701", initial_position: [0, 0, 0]}
all: {firmware_logging: {enabled: true, custom_topics: {my imu: {frequency: 20, vars: [gyro.x, pm.vbat, no.such]}}}}
"""


def test_the_log_has_the_fleets_variables_and_always_battery_and_attitude():
    Path("fleet.yaml").write_text(FLEET)
    plan = make_plan(mission(fleet="fleet.yaml", control={"heading_deg": 90}))
    chosen = options(plan, trace_rate=10.0)
    result = write_log(Path("log.mcap"), plan, chosen, lockstep.simulate(plan, chosen))
    with Path("log.mcap").open("rb") as file:
        imu, attitude = (
            [json.loads(message.data) for _, _, message in make_reader(file).iter_messages([topic])]
            for topic in ("/cf1/firmware/my_imu", "/cf1/attitude")
            if file.seek(0) == 0
        )
    assert set(imu[0]) == {"t", "gyro.x", "pm.vbat"} and len(imu) == pytest.approx(
        20 * (imu[-1]["t"] - imu[0]["t"]), abs=2
    )
    assert set(attitude[0]) == {"t", "roll", "pitch", "yaw"} and result.details["unmodelled_variables"] == ["no.such"]
    write_flight_csv(Path("log.csv"), ["cf1"], read_log(Path("log.mcap")).tracks, 1.0)
    row = list(csv.DictReader(Path("log.csv").read_text().splitlines()))[3]
    assert list(row)[-4:] == ["roll", "pitch", "yaw", "battery"]
    assert float(row["yaw"]) == pytest.approx(1.57, abs=0.1) and 3.3 < float(row["battery"]) < 4.1
