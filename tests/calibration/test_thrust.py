"""The fit of a thrust curve."""

from pathlib import Path

import pytest

from calibration.thrust import calibrate_thrust
from groundstation.planning.plan import make_plan
from swarmbus.errors import InputError
from tests.calibration.helpers import CLEAN, PWM, thrust_fit
from tests.support import SHARED, mission, needs_shared


@needs_shared
def test_the_thrust_stand_files_give_the_published_fit():
    summary = calibrate_thrust(sorted((SHARED / "data/thrust_stand").glob("*.csv"))).summary
    assert summary["pwm_to_grams"] == pytest.approx([1.71479058e-09, 8.80284482e-05, -2.21152097e-01], rel=1e-8)
    assert summary["rpm_to_grams"] == pytest.approx([2.55077341e-08, -4.92422570e-05, -1.51910248e-01], rel=1e-8)
    assert summary["pwm_to_rpm"] == pytest.approx([3.26535711e-01, 3.37495115e03], rel=1e-8)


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


def test_a_unit_that_is_not_known_and_a_fit_that_no_crazyflie_has_are_refused():
    with pytest.raises(InputError, match="weight is in 'oz'"):
        thrust_fit(CLEAN.replace("[g]", "[oz]"))
    with pytest.raises(InputError, match="g at full PWM, where a Crazyflie's"):
        thrust_fit(CLEAN.replace("[g]", "[kg]"))
