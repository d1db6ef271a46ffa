"""A node whose USB has the bench's virtual Crazyradios on it. All else is what a lab runs."""

from hil.bench.usb import BenchUsb
from onboard.host.process import Parent, run_child
from onboard.node import serve_one_flight
from swarmbus.messages import Endpoint


def serve(job: tuple[Endpoint, str, int, float]) -> None:
    (endpoint, keys, usb_port, time_scale), parent = job, Parent()
    backend = BenchUsb(usb_port, time_scale)
    serve_one_flight(endpoint, keys, same_host=True, give_up=lambda: parent.gone, usb_backend=backend)


if __name__ == "__main__":
    run_child(tuple[Endpoint, str, int, float], serve)
