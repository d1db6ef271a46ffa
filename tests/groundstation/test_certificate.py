import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from groundstation.planning.certificate import certify
from groundstation.planning.curve import Curve, channels, make_pose, to_vehicles
from hil.benchmarks import sampling
from tests.support import box, mission, vehicles


def certified(loaded, poses, spacing=1.0):
    curve = Curve.from_control_points(np.array([channels(pose) for pose in poses]), spacing)
    return curve, certify(loaded, curve, np.pad(loaded.coefficients, ((0, 0), (0, 3))))


def random_case(seed):
    """Scaled so that about half are unsafe, many of them narrowly."""
    random = np.random.default_rng(seed)
    spots = [
        (1.1 * (k % 2), 1.1 * (k // 2), 2) + random.uniform(-0.2, 0.2, 3) * [1, 1, 3]
        for k in range(random.integers(2, 6))
    ]
    places = random.uniform([-1, -2.5, 0], [5, 3.5, 4], (3, 3))
    obstacles = [
        box(places[0].tolist(), (places[0] + random.uniform(0.001, 0.5, 3)).tolist()),
        {"sphere": {"center": places[1].tolist(), "radius": random.uniform(0.01, 0.3)}},
        {"cylinder": {"center": places[2, :2].tolist(), "radius": 0.1, "z": [places[2, 2], places[2, 2] + 0.5]}},
    ]
    room = {"min": [-3, -3, 0], "max": [7, 4, 4]}
    loaded = mission(vehicles=vehicles(*np.array(spots).tolist()), obstacles=obstacles, room=room)
    poses = [
        make_pose(loaded.center + random.normal(0, 0.8, 3), np.eye(3) + random.normal(0, 0.9, (3, 3))) for _ in range(9)
    ]
    return loaded, *certified(loaded, poses, random.uniform(0.3, 2))


@settings(max_examples=150)
@given(st.integers(0, 10**6))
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
    _, certificate = certified(loaded, [make_pose((x, 0, 1), np.eye(3)) for x in [0] * 5 + [9.87] * 5], 0.01)
    assert certificate.findings["clearance"].where == "cf1 from obstacles[0] (box)"
    assert certificate.findings["clearance"].margin < 0


@pytest.mark.parametrize(("stretch", "safe"), [(1.002, False), (1.08, True)])
def test_adding_delta_to_each_semi_axis_is_not_enough(stretch, safe):
    x, z = stretch * 0.34 * np.cos(0.9), stretch * 0.8 * np.sin(0.9)
    loaded = mission(vehicles=vehicles((0, 0, 1), (float(x), 0, float(1 + z))))
    assert certified(loaded, [make_pose(loaded.center, np.eye(3))] * 6)[1].safe == safe
