"""A conductor that is cut off from some nodes for a time. Everything else is what a lab runs."""

from groundstation.flight.conductor.process import ConductorJob, serve
from hil.bench.outages import Outage, OutageBus
from onboard.host.process import run_child


def _serve(job: tuple[ConductorJob, list[Outage]]) -> None:
    flight_info, outages = job[0].flight_info, job[1]
    with OutageBus("conductor", flight_info.flight, flight_info.keys, outages, flight_info.time_scale) as bus:
        serve(job[0], bus)


if __name__ == "__main__":
    run_child(tuple[ConductorJob, list[Outage]], _serve)
