"""The calibration of the mocap frame from vehicles at rest."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration.fleet_copy import new_fleet
from calibration.frame import calibrate_frame, read_rest_csv
from groundstation.mission.fleet import read_fleet
from groundstation.mocap.frames import to_y_up
from swarmbus.errors import InputError
from tests.support import mission


def at_rest(slope=0.01, scatter=3e-4):
    random, spots = np.random.default_rng(0), [(0, 0), (2, 0), (0, 2), (2, 2), (1, 0.7)]
    attitude = Rotation.from_euler("xyz", [2, -1, 30], degrees=True).as_quat()
    noise = [scatter] * 3 + [1e-3] * 4
    return {
        f"1e{k}": [x, y, 0.045 + slope * x, *attitude] + noise * random.normal(size=(200, 7))
        for k, (x, y) in enumerate(spots)
    }


@pytest.mark.parametrize(("up", "units"), [("z", "m"), ("y", "m"), ("y", "mm")])
def test_the_frame_and_the_markers_are_found_from_vehicles_at_rest(up, units):
    factors = [1000 if units == "mm" else 1] * 3 + [1] * 4
    calibration = calibrate_frame(
        {name: (to_y_up(poses) if up == "y" else poses) * factors for name, poses in at_rest().items()}, "rest"
    )
    summary = calibration.summary
    assert (summary["up"], summary["units"], summary["floor_slope_deg"]) == (
        up,
        units,
        pytest.approx([0.573, 0], abs=0.01),
    )
    assert summary["vehicles"]["1e3"]["marker_height"] == pytest.approx(0.045, abs=3e-4)
    assert summary["vehicles"]["1e3"]["marker_tilt_deg"] == pytest.approx([2, -1], abs=0.05)
    Path("fleet.yaml").write_text(
        new_fleet(
            {name: found["position"] for name, found in summary["vehicles"].items()},
            [mission(vehicles=[{"name": "1e3", "position": [0, 0, 0], "uri": "usb://0"}]).vehicles[0]],
        )
    )
    entry = read_fleet(Path("fleet.yaml"))[0][3]
    assert (entry.name, entry.position, entry.uri) == ("1e3", (2, 2, 0), "usb://0")


@pytest.mark.parametrize(
    ("recorded", "message"),
    [
        (at_rest(slope=0.045), "slopes by 2.6°"),
        (at_rest(scatter=0.02), "Leave it at rest"),
        ({"a": at_rest()["1e1"]}, "could be y or z"),
        ({}, "fewer than"),
    ],
)
def test_a_recording_that_cannot_tell_is_refused(recorded, message):
    with pytest.raises(InputError, match=message):
        calibrate_frame(recorded, "rest")


@pytest.mark.parametrize(("header", "factor", "units"), [("x[cm],y[cm],z[cm]", 100, "m"), ("x_mm,y,z", 1000, "mm")])
def test_positions_are_read_in_their_headers_unit(header, factor, units):
    Path("rest.csv").write_text(f"name,{header},qx,qy,qz,qw\n" + f"a,0,{0.5 * factor},{0.02 * factor},0,0,0,1\n" * 12)
    recorded, stated = read_rest_csv(Path("rest.csv"))
    summary = calibrate_frame(recorded, "rest", stated).summary
    assert (summary["units"], summary["vehicles"]["a"]["position"]) == (units, [0, 0.5, 0])
