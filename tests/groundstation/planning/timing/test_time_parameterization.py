import functools
import math

import numpy as np
import pytest

from groundstation.planning import transit
from groundstation.planning.geometry import curve as curves
from groundstation.planning.geometry.goals import mission_transforms
from groundstation.planning.plan import make_plan
from groundstation.planning.timing import time_parameterization
from swarmbus.errors import InputError, NoSafePlan
from tests.groundstation.planning.helpers import (
    goal_at,
    over_a_table,
    saved_and_read,
    slow_plan,
)
from tests.support import mission


def test_joined_pieces_give_the_same_flight_certificate_and_landing_sites(monkeypatch):
    joined = slow_plan()
    monkeypatch.setattr(time_parameterization, "LONG_HOLD", math.inf)
    monkeypatch.setattr(
        transit, "timed_curve", functools.partial(time_parameterization.timed_curve, long_cruise=math.inf)
    )
    fine = make_plan(over_a_table())
    assert len(joined.transit.pieces) < 100 and len(fine.transit.pieces) > 3000
    times = np.linspace(0, fine.duration, 2000)
    np.testing.assert_allclose(joined.positions(times), fine.positions(times), atol=1e-9)
    for plan in joined, saved_and_read(joined):
        assert len(plan.nominal_path[0].gaps)
        np.testing.assert_allclose(plan.nominal_path[0].sites, fine.nominal_path[0].sites)
    for name, finding in fine.transit_certificate.findings.items():
        assert joined.transit_certificate.findings[name].value == pytest.approx(finding.value, abs=2e-4)


def test_a_path_of_too_many_pieces_is_refused(monkeypatch):
    monkeypatch.setattr(time_parameterization, "MAX_PIECES", 50)
    with pytest.raises(InputError, match=r"test.yaml: by its stop at \[0.6.* past the limit of 50. Raise `limits`"):
        make_plan(mission(goals=[goal_at(1.625, 1), goal_at(0.625, 1), goal_at(1.625)]))


def test_a_leg_that_is_far_too_long_is_refused_before_it_is_traced(monkeypatch):
    monkeypatch.delattr(time_parameterization, "_trace")
    corners = [
        time_parameterization.Corner(curves.channels(mission_transforms(mission())[0]) + shift * np.eye(13)[0])
        for shift in (0, 100)
    ]
    with pytest.raises(NoSafePlan, match="10000 s or more"):
        time_parameterization.timed_curve(
            corners, mission().coefficients, time_parameterization.MotionLimits(0.01, 1, 1), "test.yaml"
        )
