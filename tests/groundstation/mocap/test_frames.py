"""The conversions of axes, the validation of poses, and the correction for the markers' frame."""

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.mocap.frames import PoseCorrection, from_y_up, to_y_up, validated


def test_y_up_is_a_turn_of_the_whole_world():
    pose = np.array([1, 2, 3, *Rotation.from_rotvec([0.1, 0.2, 0.3]).as_quat()])
    np.testing.assert_allclose(from_y_up(pose), [1, -3, 2, *Rotation.from_rotvec([0.1, -0.3, 0.2]).as_quat()])
    np.testing.assert_allclose(to_y_up(from_y_up(pose)), pose)


def test_what_is_no_pose_becomes_nan():
    poses = validated(np.array([[0, 0, 0, 0, 0, 0, 1.02], [0, 0, 0, 0, 0, 0, 0], [np.inf, 0, 0, 0, 0, 0, 1]]))
    assert (poses[0, 6], np.isnan(poses).sum(axis=1).tolist()) == (1, [0, 4, 7])


def test_a_calibrated_marker_frame_is_taken_out():
    body, marker = Rotation.from_euler("xyz", [0.2, -0.1, 2]), Rotation.from_rotvec([2, -1, 0], degrees=True)
    seen = np.array([[*(body.apply([0, 0, 0.04]) + 1), *(body * marker).as_quat()]])
    np.testing.assert_allclose(
        PoseCorrection([(2, -1)], [(0, 0, 0.04)]).apply(seen)[0], [1, 1, 1, *body.as_quat()], atol=1e-5
    )
