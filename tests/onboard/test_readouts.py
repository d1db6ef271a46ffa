import numpy as np
import pytest

from swarmbus.events import Code
from swarmbus.layouts import HEALTH, Mode
from tests.onboard.helpers import ScriptedVehicle, flag_names, put


@pytest.mark.parametrize(
    ("mode", "age", "x"), [(Mode.FLYING, 0.1, 0.1), (Mode.FLYING, 5.0, 0.62), (Mode.CUT, 0.1, 0.0)]
)
def test_the_status_has_the_flags_the_ages_and_where_it_is_by_now(mode, age, x):
    scripted = ScriptedVehicle(mode, index=2)
    put(
        scripted.vehicle,
        velocity=(1, 0, 0),
        flags=1 << Code.POSE_FALSE,
        predicted=0.07,
        telemetry_stamp=scripted.now - 1,
    )
    [row] = np.frombuffer(scripted.core.status(scripted.now + age).health, HEALTH)
    assert (row["index"], row["mode"], flag_names(row["flags"]), row["predicted"]) == (2, mode, {"pose_false"}, 0.07)
    reported = (*row["position"], row["velocity"][0], row["pose_age"], row["link_age"])
    assert reported == pytest.approx((x, 0, 1, 1, age, age + 1), abs=1e-6)
