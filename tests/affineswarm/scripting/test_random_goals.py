"""Any goal at any moment is either refused, or flown safely and smoothly."""

import numpy as np
import pytest

import affineswarm
from groundstation.planning.live import legs
from tests.affineswarm.scripts import taped
from tests.support import box, doorway, mission


def room_with_doors(random):
    """Two walls, each with a door, and a table in the last of the three rooms."""
    rows, columns = ((2, 2), (2, 3), (3, 2), (3, 3))[random.integers(4)]
    walls = []
    for x in (2.5, 6.5):
        left = float(random.uniform(-1.5, 0.5))
        walls += doorway(x, left, left + float(random.uniform(0.9, 1.4)), sill=float(random.choice([0, 0, 0.4])))
    return mission(
        grid={"rows": rows, "columns": columns, "spacing": 0.6, "center": [0, 0]},
        altitude=1.0,
        room={"min": [-2, -2.2, 0], "max": [11, 2.2, 2.5]},
        obstacles=[*walls, box([9, 0.5, 0], [10.5, 2, 0.5])],
        goals=[],
    )


def any_goal(random):
    """About half lie in a wall, or squeeze the formation too far."""
    goal = {"center": random.uniform([-1.5, -1.3, 0.4], [10.5, 1.3, 2.2])}
    if random.random() < 0.5:
        goal |= {"rotation_deg": [0, 0, random.uniform(-180, 180)], "scale": [*random.uniform(0.5, 1.2, 2), 1]}
    return goal | ({"heading_deg": random.uniform(-180, 180)} if random.random() < 0.3 else {})


def fly_random_goals(seed, count=16):
    random, answers = np.random.default_rng(seed), []
    with taped(room_with_doors(random), seed=seed) as (swarm, _):
        for _ in range(count):
            held = random.random() < 0.15
            if held:
                swarm.hold()
                swarm.sleep(random.uniform(0, 2))
            try:
                swarm.go(**(goal := any_goal(random)), wait=False)
                answers.append(goal["center"])
            except affineswarm.NoSafePlan:
                answers.append(None)
            if held:
                swarm.resume()
            swarm.sleep(random.exponential(1.5))
        taken = [answer for answer in answers if answer is not None]
        if random.random() < 0.5:  # else it lands from wherever it is
            swarm.wait()
            assert np.linalg.norm(swarm.positions().mean(axis=0) - taken[-1]) < 0.05
    return swarm.result, len(taken)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_goals_at_random_moments(seed, monkeypatch):
    monkeypatch.setattr(legs, "SEARCH_TIME", 600.0)  # so that a stall changes no answer
    result, taken = fly_random_goals(seed)
    assert (result.outcome, 3 <= taken < 16) == ("completed", True)
    assert result.max_deviation < 0.1
    assert sum(goal["taken"] for goal in result.summary()["goals"]) == taken
