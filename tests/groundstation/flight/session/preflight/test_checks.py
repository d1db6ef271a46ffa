"""Every preflight check, on evidence that the test makes up."""

import re

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.flight.session.preflight import CHECKS, Evidence, run_preflight
from groundstation.mocap.frames import to_y_up
from swarmbus.messages import LinkReport, MocapState
from tests.support import mission

GOOD = LinkReport(connected=True, protocol=12, battery=4.1, can_fly=True, loss=0.02, delay=0.01)


def check(loaded=None, spoil=lambda poses: poses, link=GOOD, period=0.01, frames=100, **reported):
    """cf2 has the link given; `spoil` changes the poses."""
    loaded = with_simulated_radios(loaded or mission())
    poses = np.tile(
        np.hstack([loaded.nominal_positions, [[0, 0, 0, 1]] * len(loaded.nominal_positions)]), (frames, 1, 1)
    )
    poses = spoil(poses)
    links = dict.fromkeys(loaded.names, GOOD) | {"cf2": link}
    bodies = [name if np.isfinite(poses[:, k, 0]).any() else name.upper() for k, name in enumerate(loaded.names)]
    bodies = [] if loaded.vehicles[0].markers else bodies
    return run_preflight(
        loaded,
        radio_budget(loaded),
        Evidence(links, period * np.arange(frames), poses, bodies, mocap=MocapState(bodies, **reported)),
    )


def with_cf2(columns, values, frames=slice(None)):
    def spoil(poses):
        poses[frames, 1, columns] = values
        return poses

    return spoil


def turned(axis, degrees, frames=slice(None)):
    return with_cf2(slice(3, 7), Rotation.from_euler(axis, degrees, degrees=True).as_quat(), frames)


def test_a_healthy_lab_passes_every_check_on_every_vehicle():
    preflight = check()
    assert preflight.passed
    assert [[results[name].verdict for name in CHECKS] for results in preflight.results.values()] == [
        ["ok"] * (len(CHECKS) - 3) + ["skip"] * 3  # nothing is to be logged, and there is no cloud and no person
    ] * 4


FAILURES = {
    "cf2: link: no answer.*--without cf2": {"link": LinkReport(error="no answer")},
    "cf2: link: .*--reset": {"link": replace(GOOD, locked=True)},
    "cf2: firmware: .*protocol 6": {"link": replace(GOOD, protocol=6)},
    "cf2: firmware: it failed its self-test": {"link": replace(GOOD, self_test_failed=True)},
    "cf2: link: there is no Crazyradio 0. Plug it in.$": {
        "link": LinkReport(error="there is no Crazyradio 0. Plug it in")
    },
    "cf2: signal: the link through radio 0 is weak: over 35% of packets are lost. ": {"link": replace(GOOD, loss=0.4)},
    "cf2: signal: the link through radio 0 is weak: they take over 50 ms": {"link": replace(GOOD, delay=0.06)},
    "cf2: parameters: x reads back": {"link": replace(GOOD, parameter_errors=["x reads back as 0"])},
    "cf2: battery: 3.60 V is below the limit of 3.7 V": {"link": replace(GOOD, battery=3.6)},
    "cf2: battery: nan": {"link": replace(GOOD, battery=np.nan)},
    r"cf2: tracked: the mocap has no body 'cf2' \(it has cf1, CF2": {"spoil": with_cf2(slice(None), np.nan)},
    "cf2: tracked: the mocap knows 'cf2', but it is not seen": {
        "spoil": with_cf2(slice(None), np.nan),
        "defined": ["cf2"],
    },
    "cf2: tracked: the mocap sends two bodies as 'cf2'": {"twice": ["cf2"]},
    "^cf2: tracked: its attitude jumps by 30°[^\n]*$": {"spoil": turned("z", 30, slice(None, None, 2))},
    "^cf2: tracked: its attitude jumps by 180°[^\n]*$": {"spoil": turned("z", 180, slice(None, None, 2))},
    "cf2: tracked: seen in 50%": {"spoil": with_cf2(slice(None), np.nan, slice(None, None, 2))},
    "cf2: tracked: 'cf2' has no valid pose": {"spoil": with_cf2(slice(3, 7), np.nan)},
    "cf2: tracked: its position scatters": {"spoil": with_cf2(1, 0.1, slice(None, None, 3))},
    "cf2: mark: .*0.30 m from its nominal position": {"spoil": with_cf2(1, 0.3)},
    "cf2: level: .*90°.*Define its rigid body": {"spoil": turned("x", 90)},
    "cf2: level: .*Stand it level": {"link": replace(GOOD, tilt=0.3)},
    r"cf2: heading: it faces \+90°": {"spoil": turned("z", 90)},
    "axes: the data is Y-up. Set `up: y`": {"spoil": to_y_up},
    "axes: the data is in millimetres. Set `units: mm`": {"spoil": lambda poses: poses * ([1000] * 3 + [1] * 4)},
    "axes: the data is Y-up and in millimetres": {"spoil": lambda poses: to_y_up(poses) * ([1000] * 3 + [1] * 4)},
    "cf1: names: it stands where cf2 should": {"spoil": lambda poses: poses[:, [1, 0, 2, 3]]},
    "mocap: frames come at 30 Hz": {"period": 1 / 30},
    "mocap: no frames": {"frames": 0},
}


@pytest.mark.parametrize("message", FAILURES)
def test_each_fault_is_caught_on_the_ground(message):
    preflight = check(**FAILURES[message])
    assert not preflight.passed
    with pytest.raises(AssertionError, match=message):
        raise AssertionError("\n".join(preflight.advice("fail")))


def test_a_lone_vehicle_far_from_its_nominal_position_at_the_origin_is_misplaced_and_not_in_millimetres():
    alone = mission(vehicles=[{"name": "cf2", "position": [0, 0, 0]}])
    (failure,) = check(alone, lambda poses: poses + np.eye(7)[0] * 2).advice("fail")
    assert "2.00 m from its nominal position" in failure


UNSEEN, UNTURNED = with_cf2(slice(None), np.nan), with_cf2(slice(3, 7), np.nan)
NOMINAL_POSITIONS = mission().nominal_positions


@pytest.mark.parametrize(
    ("tracking", "output", "spoil", "reported", "words"),
    [
        (
            "single",
            None,
            UNSEEN,
            {"unassigned_markers": [(1.4, 0.3, 0)]},
            "no marker is within 0.15 m.*nearest is at .1.40, 0.30",
        ),
        (
            "single",
            None,
            UNSEEN,
            {"unassigned_markers": [(1.4, 0, 0), (1.45, 0, 0)]},
            "cannot tell which of the markers",
        ),
        ("pattern", None, UNSEEN, {"unassigned_markers": [(1.4, 0, 0)] * 4}, "do not fit its set of 4"),
        ("single", "rates", UNTURNED, {}, "gives no attitude, which `rates` needs"),
        ("single", None, UNSEEN, {"has_cloud": False}, "gives no cloud of markers"),
        (
            "single",
            None,
            lambda poses: poses * np.nan,
            {"unassigned_markers": 1000 * NOMINAL_POSITIONS[:, [0, 2, 1]] * [1, 1, -1]},
            "Y-up and in mill",
        ),
    ],
)
def test_a_vehicle_that_is_not_found_in_the_cloud_is_told_why(tracking, output, spoil, reported, words):
    loaded = mission(mocap={"tracking": tracking}).with_control(output=output)
    assert re.search(words, " ".join(check(loaded, spoil, **{"has_cloud": True} | reported).advice("fail")))


def test_single_markers_pass_without_an_attitude_and_unassigned_markers_are_shown_with_their_positions():
    preflight = check(mission(mocap={"tracking": "single"}), UNTURNED, has_cloud=True, unassigned_markers=[(2, 1, 0.5)])
    assert preflight.passed and "are at (2.00, 1.00, 0.50)" in preflight.advice("warn")[0]
    tilted = check(mission(mocap={"tracking": "single"}), UNTURNED, replace(GOOD, tilt=0.3))
    assert "Stand it level" in tilted.advice("fail")[0]


def test_position_only_mode_needs_no_orientation():
    assert check(
        mission(control={"output": "full_state", "send_orientation": False}), with_cf2(slice(3, 7), np.nan)
    ).passed


def six(**control):
    return mission(grid={"rows": 2, "columns": 3, "spacing": 0.6}, control=control)


def test_six_on_one_radio_get_the_rate_it_carries_and_an_overload_is_refused_with_a_remedy():
    assert check(six()).budget_lines == ["radio 0: 6 vehicles at 100 Hz need 617 of the 1000 packets/s that it carries"]
    assert check(six(dongle="pa")).budget_lines[0].startswith("radio 0: 6 vehicles at 37 Hz need 234 of the 300")
    (refusal,) = check(six(rate=100, dongle="pa")).advice("fail")
    assert "needs 612 packets/s" in refusal and "lower `control.rate` to 42 Hz" in refusal
    assert "over 3 radios" in refusal and "Crazyradio 2.0 with firmware 5.1" in refusal
    assert check(six(rate=100, radios=3, dongle="pa")).passed
