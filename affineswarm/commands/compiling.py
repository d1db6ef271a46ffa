"""The first run's compiling: on two cores, and with its progress shown."""

import os
import selectors
import time

from affineswarm.commands.terminal import progress, say
from groundstation.flight.subprocesses import Subprocesses
from groundstation.mission.mission import Mission
from hil.precompile import Part, is_compiled

PATIENCE = 900.0  # s
_LENGTHS: dict[Part, int] = {"flight": 17, "world": 12, "planner": 10, "gliding": 6, "tracker": 5}  # against each other


def _share_out(parts: list[Part]) -> list[list[Part]]:
    """Between two processes: the longest first, each to the one that has less."""
    jobs: list[list[Part]] = [[], []]
    for part in sorted(parts, key=_LENGTHS.__getitem__, reverse=True):
        min(jobs, key=lambda job: sum(_LENGTHS[each] for each in job)).append(part)
    return [job for job in jobs if job]


def compile_if_needed(*parts: Part) -> None:
    """Whatever this leaves undone is compiled on first use, so a failure here is no error."""
    cold = [part for part in parts if not is_compiled(part)]
    if not cold:
        return
    say("Compiling for this computer. That is done once, and again after an upgrade.")
    jobs = _share_out(cold)
    done, deadline = [0.0] * len(jobs), time.monotonic() + PATIENCE
    with (
        Subprocesses() as subprocesses,
        selectors.DefaultSelector() as pipes,
        progress("Compiling", len(jobs)) as update,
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


def compile_for(mission: Mission, needs: tuple[Part, ...]) -> None:
    """The planner and `needs`; and the tracker, if there will be a flight on unlabelled markers."""
    if "flight" in needs and any(each.markers for group in (mission.vehicles, mission.others) for each in group):
        needs = (*needs, "tracker")
    compile_if_needed("planner", "gliding", *needs)
