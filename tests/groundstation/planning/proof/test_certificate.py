import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from groundstation.planning.geometry import curve as curves
from groundstation.planning.geometry.curve import Curve, channels, make_transform, to_vehicles
from groundstation.planning.proof.certificate import certify, transit_weights
from hil.benchmarks import sampling
from tests.groundstation.planning.helpers import (
    slow_plan,
)
from tests.support import box, example_plan, mission, vehicles


def certified(loaded, transforms, spacing=1.0):
    curve = Curve.from_control_points(np.array([channels(transform) for transform in transforms]), spacing)
    return curve, certify(loaded, curve, transit_weights(loaded))


def random_case(seed):
    """A random room and curve, scaled so that about half are unsafe, many of them narrowly."""
    random = np.random.default_rng(seed)
    points = [
        (1.1 * (k % 2), 1.1 * (k // 2), 2) + random.uniform(-0.2, 0.2, 3) * [1, 1, 3]
        for k in range(random.integers(2, 6))
    ]
    corners = random.uniform([-1, -2.5, 0], [5, 3.5, 4], (3, 3))
    obstacles = [
        box(corners[0].tolist(), (corners[0] + random.uniform(0.001, 0.5, 3)).tolist()),
        {"sphere": {"center": corners[1].tolist(), "radius": random.uniform(0.01, 0.3)}},
        {
            "cylinder": {
                "center": corners[2, :2].tolist(),
                "radius": 0.1,
                "z": [corners[2, 2], corners[2, 2] + 0.5],
            }
        },
    ]
    room = {"min": [-3, -3, 0], "max": [7, 4, 4]}
    loaded = mission(vehicles=vehicles(*np.array(points).tolist()), obstacles=obstacles, room=room)
    transforms = [
        make_transform(loaded.center + random.normal(0, 0.8, 3), np.eye(3) + random.normal(0, 0.9, (3, 3)))
        for _ in range(9)
    ]
    return loaded, *certified(loaded, transforms, random.uniform(0.3, 2))


@settings(max_examples=150)
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_the_certificate_never_passes_what_dense_sampling_finds_unsafe_and_is_tight(seed):
    loaded, curve, certificate = random_case(seed)
    times, findings = np.linspace(0, curve.duration, 4001), certificate.findings
    positions, velocity, acceleration, jerk = (
        to_vehicles(curve.at(times, order), loaded.coefficients) for order in range(4)
    )
    sampled = {
        "clearance": sampling.least_clearance(loaded, positions, floor=True),
        "separation": sampling.least_separation(loaded, positions),
    }
    for name, least in sampled.items():
        if findings[name].margin >= 0:
            assert findings[name].value <= least + 1e-9 or least == 3 * loaded.safety.delta
            assert findings[name].value >= least - 1e-3
        else:
            assert least < findings[name].limit + 1e-3

    thrust = acceleration + np.array([0, 0, 9.81])
    length = np.linalg.norm(thrust, axis=2)
    assert np.linalg.norm(velocity, axis=2).max() <= findings["speed"].value + 1e-9
    assert np.linalg.norm(acceleration, axis=2).max() <= findings["acceleration"].value + 1e-9
    assert length.max() * 0.032 / 0.48 <= findings["thrust"].value + 1e-9
    if findings["thrust_drop"].margin >= 0:
        assert np.arccos(thrust[..., 2] / length).max() <= findings["tilt"].value + 1e-7
        assert (np.linalg.norm(np.cross(thrust, jerk), axis=2) / length**2).max() <= findings["body_rate"].value + 1e-9

    for piece in np.flatnonzero(certificate.landable & ~certificate.unsafe)[:1]:
        above = to_vehicles(curve.at(np.linspace(*curve.breaks[piece : piece + 2], 30)), loaded.coefficients)
        assert sampling.is_safe(
            loaded, np.concatenate([above * [1, 1, share] for share in np.linspace(0, 1, 60)]), floor=False
        )


def test_the_random_plans_are_a_fair_mix():
    assert 15 <= sum(random_case(seed)[2].unsafe.any() for seed in range(100)) <= 85


def test_a_thin_wall_between_any_two_samples_is_found():
    loaded = mission(
        vehicles=vehicles((0, 0, 1)),
        obstacles=[box([5, -1, 0], [5.0001, 1, 2])],
        safety={"delta": 0.001, "radius": 0.001},
    )
    _, certificate = certified(loaded, [make_transform((x, 0, 1), np.eye(3)) for x in [0] * 5 + [9.87] * 5], 0.01)
    assert certificate.findings["clearance"].where == "cf1 from obstacles[0] (box)"
    assert certificate.findings["clearance"].margin < 0


@pytest.mark.parametrize(("stretch", "safe"), [(1.002, False), (1.08, True)])
def test_adding_delta_to_each_semi_axis_is_not_enough(stretch, safe):
    x, z = stretch * 0.34 * np.cos(0.9), stretch * 0.8 * np.sin(0.9)
    loaded = mission(vehicles=vehicles((0, 0, 1), (float(x), 0, float(1 + z))))
    assert certified(loaded, [make_transform(loaded.center, np.eye(3))] * 6)[1].safe == safe


def polynomial(loaded, *pieces, length=0.5):
    """The certificate of pieces, each given as the formation's offset and its first derivatives at the start."""
    powers = np.zeros((len(pieces), 6, 13))
    powers[:, 0] = channels(make_transform(loaded.center, np.eye(3)))
    for piece, derivatives in zip(powers, pieces, strict=True):
        piece[: len(derivatives), :3] += [np.divide(d, math.factorial(k)) for k, d in enumerate(derivatives)]
    curve = Curve(length * np.arange(len(pieces) + 1), powers)
    return certify(loaded, curve, transit_weights(loaded))


ZERO = (0, 0, 0)
SINKING = 9.81 - 2
# A motion, its worst value, and the limit.
LIMITS = {
    "speed": ([ZERO, (0.6, 0, 0), (1, 0, 0)], 1.1, 1),
    "acceleration": ([ZERO, ZERO, (0, 1, 0), (0, 1.2, 0)], 1.6, 1.5),
    "thrust": ([ZERO, ZERO, (0, 0, 3)], 12.81 * 0.032 / 0.48, 0.85),
    "thrust_drop": ([ZERO, ZERO, (0, 0, -4), (0, 0, -2)], 5, 9.81 / 2),
    "tilt": ([ZERO, ZERO, (3, 0, -2)], math.atan(3 / SINKING), math.radians(20)),
    "body_rate": ([ZERO, ZERO, (0, 0, -2), (24, 0, 0)], 24 / SINKING, 3),
}


@pytest.mark.parametrize("name", LIMITS)
def test_each_limit_fails_just_beyond_its_value(name):
    motion, value, limit = LIMITS[name]
    certificate = polynomial(mission(altitude=1.2), [ZERO], motion, [ZERO])
    finding = certificate.failures[name]
    assert (finding.value, finding.limit, finding.margin, finding.t) == pytest.approx(
        (value, limit, limit - value, 0.5)
    )
    assert not certificate.safe and f"{name} of cf" in certificate.explain() and not certificate.summary()["safe"]


@pytest.mark.parametrize("fast", [0, 300, 599])
def test_the_worst_piece_of_a_long_flight_of_many_is_found(fast):
    loaded = mission(grid={"rows": 10, "columns": 20, "spacing": 0.5, "center": [4, 0]})
    finding = polynomial(loaded, *([ZERO, (1.1 * (piece == fast), 0, 0)] for piece in range(600))).findings["speed"]
    assert (finding.value, finding.t) == pytest.approx((1.1, fast / 2))


@pytest.mark.parametrize(
    ("second", "obstacle", "unsafe", "landable"),
    [
        ((0.341, 0, 1), box([-1, -1, 0], [-0.171, 1, 2]), False, True),
        ((0.339, 0, 1), box([-1, -1, 0], [-0.171, 1, 2]), True, False),
        ((0.341, 0, 1), box([-1, -1, 0], [-0.169, 1, 2]), True, False),
        ((0.339, 0, 2), box([-1, -1, 0], [-0.171, 1, 2]), False, False),
        ((0.341, 0, 2), box([-1, -1, 0], [-0.169, 1, 0.1]), False, False),
        ((0.341, 0, 2), box([-1, -1, 2.2], [1, 1, 2.3]), False, True),
    ],
)
def test_a_piece_is_safe_and_a_site_by_the_millimetre(second, obstacle, unsafe, landable):
    certificate = polynomial(mission(vehicles=vehicles((0, 0, 1), second), obstacles=[obstacle]), [ZERO])
    assert (certificate.unsafe[0], certificate.safe, certificate.landable[0]) == (unsafe, not unsafe, landable)


def test_only_a_take_off_may_be_near_the_floor():
    loaded = mission(altitude=0.16)
    curve, certificate = certified(loaded, [make_transform(loaded.center, np.eye(3))] * 6)
    assert certificate.failures["clearance"].where == "cf1 from the floor"
    assert certify(loaded, curve, transit_weights(loaded), surfaces=loaded.surfaces).safe


def test_joined_certificates_keep_the_worse_of_each_finding():
    loaded = mission()
    fast, low = polynomial(loaded, [ZERO, (1.1, 0, 0)]), polynomial(loaded, [ZERO], [(0, 0, -0.34)])
    assert {name: f.t for name, f in fast.then(low, 10).failures.items()} == {"speed": 0, "clearance": 10.75}
    assert {name: f.t for name, f in low.then(fast, 10).failures.items()} == {"speed": 10, "clearance": 0.75}
    assert fast.then(low, 10).unsafe.tolist() == [False, False, True]


def test_a_pair_that_passes_narrowly_leaves_its_piece_a_site():
    loaded = mission(vehicles=vehicles((0, 0, 1), (0.35, 0, 1)))
    transforms = [
        make_transform(loaded.center, np.array([[1, 0, 0], [shear, 1, 0], [0, 0, 1]])) for shear in range(-3, 3)
    ]
    assert certified(loaded, transforms)[1].landable.all()


def test_a_motion_that_is_not_a_number_is_not_safe():
    assert {"speed", "clearance"} <= polynomial(mission(), [ZERO], [ZERO, (math.nan, 0, 0)]).failures.keys()


def test_the_certificate_finds_and_times_an_obstacle_in_the_middle_of_a_long_cruise():
    plan = slow_plan()
    point = plan.positions([plan.nominal_path[0].transit_start + 20])[0, 1] + [0, -0.2, 0]
    grazed = mission(obstacles=[{"sphere": {"center": point.tolist(), "radius": 0.0301}}])
    certificate = certify(grazed, plan.transit, transit_weights(grazed))
    assert certificate.failures["clearance"].t == pytest.approx(20, abs=0.5)


def test_batches_change_no_finding(monkeypatch):
    plan = example_plan("door9")
    monkeypatch.setattr(curves, "BATCH", 100)
    found = certify(plan.mission, plan.transit, transit_weights(plan.mission))
    assert np.array_equal(found.landable, plan.transit_certificate.landable)
    for name, finding in plan.transit_certificate.findings.items():
        assert found.findings[name].value == pytest.approx(finding.value, abs=1e-4)
