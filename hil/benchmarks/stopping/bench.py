"""A bench that notes every stop on the air, and whose vehicles do not obey it."""

import json
from pathlib import Path
from unittest.mock import patch

from hil.bench import server
from hil.bench.crazyflie import VirtualCrazyflie
from hil.world.vehicle_state import Packet
from onboard.host.folders import state_folder
from onboard.host.process import run_child

_post, _report = VirtualCrazyflie._post, server.Bench.report
_seen: list[tuple[int, float]] = []


def record_path() -> Path:
    """The path of a JSON list of [vehicle, time], with an entry for each stop on the air."""
    return state_folder("benchmark") / "stops.json"


def _note_stop(bench: server.Bench, index: int, sent: float, heard: bool) -> None:
    _seen.append((index, max(bench._started + sent, bench._clock.now())))


def _post_unless_a_stop(crazyflie: VirtualCrazyflie, now: float, kind: Packet, *values: float) -> None:
    if kind != Packet.EMERGENCY and not (_seen and kind == Packet.ZERO):
        _post(crazyflie, now, kind, *values)


def _write_record(bench: server.Bench) -> server.BenchReport:
    record_path().write_text(json.dumps(_seen))
    return _report(bench)


def _serve(job: server.BenchJob) -> None:
    with (
        patch.object(server.Bench, "_note_stop", _note_stop),
        patch.object(VirtualCrazyflie, "_post", _post_unless_a_stop),
        patch.object(server.Bench, "report", _write_record),
    ):
        server.serve(job)


if __name__ == "__main__":
    run_child(server.BenchJob, _serve)
