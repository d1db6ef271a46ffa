"""The reading of a flight from a CSV file."""

from pathlib import Path

import pytest

from calibration.recordings import read_recordings
from swarmbus.errors import InputError


def test_a_flight_is_read_in_its_headers_units_and_refused_without_them():
    rows = "".join(f"{10 * k},0,0,800,0,0,0,1,32\n" for k in range(20))
    Path("flight.csv").write_text("time (ms),x[mm],y[mm],z[mm],qx,qy,qz,qw,thrust [g]\n" + rows)
    (flight,), _ = read_recordings(Path("flight.csv"), None)
    assert (flight.pose_times[1], flight.poses[0, 2], flight.thrusts[0]) == pytest.approx((0.01, 0.8, 0.314), rel=1e-3)
    Path("flight.csv").write_text("t,x,y,z,qx,qy,qz,qw,thrust\n" + rows)
    with pytest.raises(InputError, match=r"as t\[ms\]"):
        read_recordings(Path("flight.csv"), None)
