"""Logs that several tests read. Each is simulated once."""

import functools
import tempfile
from pathlib import Path

from mcap.reader import make_reader

import affineswarm
from groundstation.log.writer import LogWriter
from groundstation.planning.plan import make_plan
from groundstation.settings import control_settings
from tests.support import hop_plan, mission


@functools.cache
def long_log():
    """The bytes of the log of a flight that hovers for 40 s, and so is written in several batches."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "flight.mcap"
        affineswarm.simulate(make_plan(mission(goals=[{"center": [1, 0, 1], "hold": 40}])), log=path)
        return path.read_bytes()


def write_cut_log(share, name="cut.mcap"):
    Path(name).write_bytes(long_log()[: int(share * len(long_log()))])
    return Path(name)


def open_writer(name="flight.mcap", **options):
    return LogWriter(Path(name), hop_plan(), control_settings(hop_plan().mission), "bench", {}, **options)


def messages(path):
    """Each message with its schema and channel, as the MCAP library reads a whole file. It refuses a cut-off one."""
    with Path(path).open("rb") as file:
        reader = make_reader(file)
        assert reader.get_summary()
        return list(reader.iter_messages(log_time_order=False))
