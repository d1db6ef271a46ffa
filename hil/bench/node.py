"""A node whose USB has the bench's virtual Crazyradios on it. Everything else is what a lab runs."""

from msgspec import Struct

from hil.bench.outages import Outage, OutageBus
from hil.bench.usb import BenchUsb
from onboard.host.process import Parent, run_child
from onboard.node.process import serve_connection
from swarmbus.messages import Endpoint


class BenchNodeExtras(Struct, frozen=True):
    usb_port: int | None  # None if the vehicles are on udp://
    time_scale: float
    outages: list[Outage]


def _serve(job: tuple[tuple[Endpoint, str], BenchNodeExtras]) -> None:
    ((endpoint, keys), extras), parent = job, Parent()
    usb = None if extras.usb_port is None else BenchUsb(extras.usb_port, extras.time_scale)
    outages = [outage for outage in extras.outages if outage.inbox == endpoint.inbox]
    with OutageBus("node", "", keys, outages, extras.time_scale) as bus:
        bus.serve(endpoint)
        serve_connection(bus, same_host=True, give_up=lambda: parent.gone, usb_backend=usb)


def main() -> None:
    run_child(tuple[tuple[Endpoint, str], BenchNodeExtras], _serve)


if __name__ == "__main__":
    main()
