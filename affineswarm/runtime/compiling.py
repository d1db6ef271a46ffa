"""Compile the kernels on the first run, on two cores and with the progress shown."""

import os
import selectors
import time

from affineswarm.runtime.reporter import Reporter
from groundstation.flight.subprocesses import Subprocesses
from groundstation.mission.mission import Mission
from hil.precompile import Part, is_compiled

TIMEOUT = 900.0  # wall seconds. A Raspberry Pi needs some minutes, and a desktop computer half of one
# About how many seconds each part takes to compile. Only their ratios matter.
_LENGTHS: dict[Part, int] = {"flight": 17, "world": 12, "planner": 10, "sampling": 6, "tracker": 5}


def _share_out(parts: list[Part]) -> list[list[Part]]:
    """Divide the parts between two processes. The longest goes first, each to the process that has less to do."""
    jobs: list[list[Part]] = [[], []]
    for part in sorted(parts, key=_LENGTHS.__getitem__, reverse=True):
        min(jobs, key=lambda job: sum(_LENGTHS[each] for each in job)).append(part)
    return [job for job in jobs if job]


def compile_if_needed(reporter: Reporter, *parts: Part) -> None:
    """Whatever this leaves undone is compiled on first use, so a failure here is no error."""
    missing = [part for part in parts if not is_compiled(part)]
    if not missing:
        return
    reporter.say("Compiling for this computer. That is done once, and again after an upgrade.")
    jobs = _share_out(missing)
    done, deadline = [0.0] * len(jobs), time.monotonic() + TIMEOUT
    with (
        Subprocesses() as subprocesses,
        selectors.DefaultSelector() as pipes,
        reporter.progress("Compiling", len(jobs)) as update,
    ):
        for number, job in enumerate(jobs):
            output = subprocesses.start(f"compiler {number}", "hil.precompile", job, answers=True).stdout
            assert output is not None
            pipes.register(output, selectors.EVENT_READ, number)
        while pipes.get_map() and time.monotonic() < deadline:
            for pipe, _ in pipes.select(1.0):
                lines = os.read(pipe.fd, 1 << 16).split()
                done[pipe.data] = max(done[pipe.data], min(float(lines[-1]), 0.99)) if lines else 1.0
                if not lines:
                    pipes.unregister(pipe.fileobj)
                update(sum(done), "")


def compile_for(reporter: Reporter, mission: Mission, needs: tuple[Part, ...]) -> None:
    """Compile the planner and `needs`, and also the tracker if there will be a flight on unlabelled markers."""
    if "flight" in needs and any(each.markers for group in (mission.vehicles, mission.others) for each in group):
        needs = (*needs, "tracker")
    compile_if_needed(reporter, "planner", "sampling", *needs)
