"""The calibration of the mocap's frame from a cloud of unlabelled markers."""

import math

import numpy as np
import pytest

from calibration.cloud import poses_from_clouds
from calibration.frame import calibrate_frame
from groundstation.mocap.frames import cloud_to_y_up
from hil.world.clouds import Clouds
from hil.world.conditions import LAB
from swarmbus.errors import InputError
from tests.support import mission

SINGLE = {"tracking": "single"}


def resting_clouds(loaded, moved):
    poses = np.hstack([loaded.nominal_positions + moved, np.tile([0.0, 0, 0, 1], (len(loaded.nominal_positions), 1))])
    clouds = Clouds(loaded, LAB, 3e-4, np.random.default_rng(0))
    return [clouds.frame(poses, 0.01 * k, []) for k in range(60)]


@pytest.mark.parametrize("tracking", ["single", "pattern"])
@pytest.mark.parametrize(("up", "units"), [("z", "m"), ("y", "mm")])
def test_the_frame_is_calibrated_from_a_cloud_with_vehicles_well_off_their_nominal_positions(tracking, up, units):
    loaded = mission(mocap={"tracking": tracking})
    clouds = resting_clouds(loaded, (0.2, -0.1, 0.04))
    clouds = [1000 * cloud_to_y_up(cloud) for cloud in clouds] if up == "y" else clouds
    found = poses_from_clouds(loaded, np.full((60, 4, 7), math.nan), clouds, frame_is_known=False)
    summary = calibrate_frame(found, "").summary
    assert (summary["up"], summary["units"], "heading_deg" in summary["vehicles"]["cf2"]) == (
        up,
        units,
        tracking == "pattern",
    )
    assert summary["vehicles"]["cf2"]["position"] == pytest.approx([1.6, -0.1, 0], abs=0.002)
    assert summary["vehicles"]["cf2"]["marker_height"] == pytest.approx(0.04, abs=0.001)


def test_calibration_does_not_guess_which_marker_is_whose():
    loaded = mission(mocap=SINGLE)
    clouds = resting_clouds(loaded, (-0.3, -0.22, 0))
    with pytest.raises(InputError, match=r"sees 5 single markers on the floor, for 4 vehicles .* cannot tell which"):
        poses_from_clouds(loaded, np.full((60, 4, 7), math.nan), clouds, frame_is_known=False)
