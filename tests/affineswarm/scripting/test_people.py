"""Tracked people and props."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import affineswarm
from groundstation.flight.session.preflight.people import others_at_take_off
from tests.affineswarm.scripts import taped
from tests.support import codes, mission

FAR = [9, 0.4375, 0.5]


def with_visitor(position, **changes):
    return mission(**{"others": [{"name": "visitor", "position": position}], "safety": {"keep_away": 0.8}} | changes)


def nearest(tape):
    """The least horizontal distance from the visitor to any part of a vehicle that is δ from its reference."""
    times, positions = tape.flown()
    visitor = np.array([tape.simulation.world.others.positions(t)[0] for t in times[::5]])
    return np.linalg.norm(positions[::5, :, :2] - visitor[:, None, :2], axis=2).min() - 0.17


@pytest.mark.parametrize("markers", [None, [[0, 0, 0]]])
@pytest.mark.slow
def test_the_swarm_holds_short_of_a_person_and_goes_on_when_the_way_is_clear(markers):
    room = with_visitor(None, others=[{"name": "visitor", "position": [6, 0.5, 1.7], "markers": markers}])
    with taped(room, faults=["walk:visitor@16+4=6,-2.5,1.7"]) as (swarm, tape):
        assert swarm.others()["visitor"] == pytest.approx((6, 0.5, 1.7), abs=0.01)
        swarm.go(FAR)
        assert tape.speeds(12, 16).max() == 0 and swarm.t > 20
    assert swarm.result.outcome == "completed" and 0.8 <= nearest(tape) < 2.5
    assert ("visitor", "in_the_way") in codes(swarm.result, at_least_land=False)


def test_it_brakes_for_one_who_walks_across_its_way():
    with taped(with_visitor([6, -2.8, 1.7]), faults=["walk:visitor@4+7=6,2.8,1.7"]) as (swarm, tape):
        swarm.go(FAR)
    assert swarm.result.outcome == "completed" and nearest(tape) >= 0.8


def test_it_may_be_sent_away_from_one_who_blocks_it():
    with taped(with_visitor([5, 0.5, 1.7])) as (swarm, tape):
        swarm.go(FAR, wait=False)
        swarm.sleep(8)
        swarm.go([-1, -1, 1])
    assert swarm.result.outcome == "completed" and nearest(tape) >= 0.8


def test_a_missions_own_goals_wait_too_and_after_a_minute_it_lands_clear():
    room = with_visitor([5, 0.5, 1.7], goals=[{"center": FAR}], control={"rate": 40})
    result = affineswarm.simulate(room)
    assert (result.outcome, codes(result)) == ("aborted", {(None, "way_blocked")}) and 60 < result.duration < 75
    assert affineswarm.simulate(room, faults=["walk:visitor@10+3=5,2.9,1.7"]).outcome == "completed"


def test_one_who_is_lost_from_sight_inside_the_room_holds_it():
    with taped(with_visitor([5, -2, 1.7]), faults=["occlude:visitor@4+6"]) as (swarm, tape):
        swarm.go(FAR, wait=False)
        swarm.sleep(5)
        assert swarm.others() == {}
        swarm.wait()
    assert tape.speeds(7, 10).max() == 0 and swarm.result.outcome == "completed"
    assert ("visitor", "bystander_unseen") in codes(swarm.result, at_least_land=False)


def test_one_who_leaves_the_room_does_not():
    with taped(with_visitor([5, -2, 1.7]), faults=["walk:visitor@0+2=5,-2.9,1.7", "occlude:visitor@3"]) as (swarm, _):
        swarm.go(FAR)
    assert not {code for _, code in codes(swarm.result, at_least_land=False)} & {"bystander_unseen", "in_the_way"}


@pytest.mark.slow
def test_it_does_not_land_beside_one_who_has_come_up_to_it():
    with taped(with_visitor([8, 0.5, 1.7]), faults=["walk:visitor@8+3=5.4,0,1.7"]) as (swarm, _):
        swarm.go([4, 0.4375, 1])
        swarm.sleep(6)
    assert np.linalg.norm(swarm.positions()[:, :2] - [5.4, 0], axis=1).min() > 0.8


def test_nothing_takes_off_beside_a_person_or_with_one_unaccounted_for():
    result = affineswarm.simulate(room := with_visitor([2.2, 0, 1.7]))
    assert result.outcome == "refused" and "m from cf2, and with safety.keep_away" in result.summary()["reason"]
    unseen = others_at_take_off(room, room.nominal_positions, [])
    assert unseen.verdict == "fail" and unseen.advice.startswith("visitor is not seen")


def test_a_fleet_files_people_are_watched_once_keep_away_is_set():
    robots = {
        "cf1": {"initial_position": [0, 0, 0], "type": "cf21"},
        "visitor": {"initial_position": [3, 0, 1.7], "type": "helmet"},
    }
    Path("fleet.yaml").write_text(
        yaml.safe_dump({"robots": robots, "robot_types": {"cf21": {}, "helmet": {"connection": "none"}}})
    )
    keys, walk = {"fleet": "fleet.yaml", "goals": [{"center": [5, 0, 1]}]}, "walk:visitor@8+2=3,2,1.7"
    assert "Set `safety.keep_away`" in mission(**keys).warnings[0]
    with pytest.raises(affineswarm.InputError, match="keep_away"):
        affineswarm.simulate(mission(**keys), faults=[walk])
    result = affineswarm.simulate(mission(**keys, safety={"keep_away": 1}), faults=[walk])
    assert result.outcome == "completed" and ("visitor", "in_the_way") in codes(result, at_least_land=False)
