import numpy as np

from groundstation.planning.plan import make_plan
from tests.support import mission


def test_without_a_vehicle_the_others_keep_their_positions():
    whole = mission(leaders=["cf1", "cf2", "cf3"])
    rest = make_plan(whole.without("cf2"))
    np.testing.assert_allclose(rest.positions([99])[0], make_plan(whole).positions([99])[0][[0, 2, 3]], atol=1e-9)
