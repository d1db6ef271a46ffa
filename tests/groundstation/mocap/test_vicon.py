"""The Vicon reader, against a stand-in for the `pyvicon-datastream` package."""

import enum
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from groundstation.mocap import vicon
from groundstation.mocap.capture import SourceError


def test_vicon_is_read_through_a_stand_in_that_answers_as_the_packages_source_does(monkeypatch):
    result, asked = enum.Enum("Result", "Success NoFrame"), []
    frames = iter([result.NoFrame, result.Success])
    client = SimpleNamespace(
        connect=lambda address: result.Success,
        is_connected=lambda: True,
        enable_segment_data=lambda: asked.append("segments"),
        enable_unlabeled_marker_data=lambda: asked.append("markers"),
        set_stream_mode=asked.append,
        set_axis_mapping=lambda *axes: asked.append(axes),
        get_frame=lambda: next(frames, result.NoFrame),
        get_frame_number=lambda: 500,
        get_frame_rate=lambda: 100.0,
        get_latency_total=lambda: 0.004,
        get_unlabeled_marker_count=lambda: 2,
        get_unlabeled_marker_global_translation=[(1000.0, 2000.0, 500.0), None].__getitem__,
        get_subject_count=lambda: 2,
        get_subject_name=["cf1", "hidden"].__getitem__,
        get_subject_root_segment_name=lambda name: "root",
        get_segment_global_translation=lambda name, segment: np.array([0.0, 0, 250]) if name == "cf1" else None,
        get_segment_global_quaternion=lambda name, segment: np.array([0.8, 0, 0.6, 0]) if name == "cf1" else None,
    )
    package = SimpleNamespace(
        PyViconDatastream=lambda: client,
        Result=result,
        StreamMode=SimpleNamespace(ServerPush="push"),
        Direction=SimpleNamespace(Forward="forward", Left="left", Up="up"),
    )
    monkeypatch.setitem(sys.modules, "pyvicon_datastream", package)
    stream = vicon.frames("127.0.0.1:801")
    (capture,) = next(stream)
    assert (capture.bodies, capture.cloud.tolist()) == ({"cf1": [0, 0, 0.25, 0, 0.6, 0, 0.8]}, [[1, 2, 0.5]])
    assert (capture.exposed, capture.sent, asked) == (
        5.0,
        5.004,
        ["segments", "markers", "push", ("forward", "left", "up")],
    )
    with pytest.raises(SourceError, match="sends no frames"):
        next(stream)
