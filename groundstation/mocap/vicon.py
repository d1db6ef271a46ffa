"""Read rigid bodies and unlabelled markers from Vicon, through the optional `pyvicon-datastream` package.

This module has been run only against a stand-in for that package.
"""

import importlib.util
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from groundstation.mocap.capture import Bodies, Capture, SourceError

# The reader gives up after this many failures of `get_frame` in a row. Each takes up to a second, so this matches the
# STREAM_TIMEOUT of the other readers.
MAX_FAILURES = 60


def is_installed() -> bool:
    return importlib.util.find_spec("pyvicon_datastream") is not None


def frames(address: str) -> Iterator[list[Capture]]:
    """Connect to the Vicon server at `host:port`, and yield its frames one at a time."""
    import pyvicon_datastream as vicon

    client, success = vicon.PyViconDatastream(), vicon.Result.Success
    if (result := client.connect(address)) != success:
        raise SourceError(f"it refuses the connection ({result.name}); check `mocap.hostname`")
    client.enable_segment_data()
    client.enable_unlabeled_marker_data()
    client.set_stream_mode(vicon.StreamMode.ServerPush)
    client.set_axis_mapping(vicon.Direction.Forward, vicon.Direction.Left, vicon.Direction.Up)
    failures = 0
    while failures < MAX_FAILURES and client.is_connected():
        failures = 0 if client.get_frame() == success else failures + 1
        if not failures:
            yield [_capture(client)]
    raise SourceError("it sends no frames; check that Vicon Tracker is in live mode")


def _capture(client: Any) -> Capture:
    """Convert the client's current frame. Vicon gives millimetres, and quaternions with w first."""
    markers = map(client.get_unlabeled_marker_global_translation, range(client.get_unlabeled_marker_count()))
    cloud = 1e-3 * np.array([marker for marker in markers if marker is not None], float).reshape(-1, 3)
    names = [name for name in map(client.get_subject_name, range(client.get_subject_count())) if name]
    bodies: Bodies = {}
    for name in names:
        segment = client.get_subject_root_segment_name(name) or name
        position = client.get_segment_global_translation(name, segment)
        attitude = client.get_segment_global_quaternion(name, segment)
        if position is not None and attitude is not None:
            bodies[name] = [*(1e-3 * position), *attitude[1:], attitude[0]]
    rate, latency = client.get_frame_rate(), client.get_latency_total()
    exposed = client.get_frame_number() / rate if rate else math.nan
    return Capture(bodies, exposed, exposed + latency if latency else math.nan, cloud, names)
