"""The process round the conductor's core. It owns the sockets and the clock."""

from typing import Any

from msgspec import Struct

from groundstation.flight.conductor.core import ConductorCore
from groundstation.flight.conductor.flight import compile_conductor
from groundstation.flight.flight_registry import FlightInfo
from groundstation.planning.storage import plan_from_document
from onboard.host.process import Parent, quiet_collector, run_child
from swarmbus.bus import Bus
from swarmbus.clock import Clock

_LONGEST_WAIT = 0.2  # wall seconds between checks that the session's process still exists


class ConductorJob(Struct, frozen=True):
    flight_info: FlightInfo
    plan: dict[str, Any]


def serve(job: ConductorJob, bus: Bus) -> None:
    """Conduct the flights of one connection, until the session is gone and the swarm has landed."""
    plan, clock, parent = plan_from_document(job.plan, "the plan"), Clock(job.flight_info.time_scale), Parent()
    compile_conductor(plan)
    bus.serve(job.flight_info.conductor)
    core = ConductorCore(plan, job.flight_info, bus)
    quiet_collector()
    while not (parent.gone and core.may_exit(clock.now())):
        for envelope in bus.receive(min(clock.wall_seconds_until(core.next_step), _LONGEST_WAIT)):
            core.receive(envelope, clock.now())
        if (now := clock.now()) >= core.next_step:
            core.step(now)


def _run(job: ConductorJob) -> None:
    with Bus("conductor", job.flight_info.flight, job.flight_info.keys) as bus:
        serve(job, bus)


if __name__ == "__main__":
    run_child(ConductorJob, _run)
