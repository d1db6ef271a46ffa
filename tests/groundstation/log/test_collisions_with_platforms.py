import numpy as np
import pytest

from groundstation.flight.result import EventHistory
from groundstation.log.tracks import Tracks
from swarmbus.layouts import TRACE, Mode
from swarmbus.messages import Trace
from tests.groundstation.planning.helpers import (
    ON_A_TABLE,
    TABLE,
    standing,
)
from tests.support import box, mission


@pytest.mark.parametrize(
    ("start", "end", "speed", "collisions"),
    [
        ((0, 0, 0.74), (0, 0, 1.3), 1.5, 0),
        ((0, 0, 1.3), (0, 0, 0.74), 0.9, 0),
        ((0, 0, 1.3), (0, 0, 0.74), 1.2, 1),
        ((-1, 0, 0.6), (-0.2, 0, 0.6), 0.3, 1),
        ((-0.2, 0, 0.77), (0.8, 0, 0.77), 1.5, 1),
        ((0, 0, 0.74), (0, 0.75, 0.74), 0.3, 1),
    ],
    ids=["rises", "settles", "falls", "meets the side", "skims", "meets a thing on the table"],
)
def test_a_gentle_touch_of_a_top_is_no_collision(start, end, speed, collisions):
    vase = box([-0.1, 0.8, 0.72], [0.1, 0.9, 1])
    loaded = mission(**ON_A_TABLE | {"vehicles": standing((0, 0, 0.74)), "obstacles": [TABLE, vase]})
    t, rows = np.arange(400) / 100, np.zeros((400, 1), TRACE)
    shares = np.clip((t - 0.2) * speed / np.linalg.norm(np.subtract(end, start)), 0, 1)
    rows["measured"][:, 0], rows["mode"] = start + shares[:, None] * np.subtract(end, start), Mode.FLYING
    trace = Trace(indices=[0], t=t.tobytes(), rows=rows.tobytes())
    assert Tracks([trace], [], 1).compute_result(loaded, EventHistory()).collisions == collisions
