"""A node on the ground station's own host, started by `affineswarm fly`."""

from onboard.host.process import Parent, run_child
from onboard.node import serve_one_flight
from swarmbus.messages import Endpoint


def _serve(job: tuple[Endpoint, str]) -> None:
    parent = Parent()
    serve_one_flight(*job, same_host=True, give_up=lambda: parent.gone)


if __name__ == "__main__":
    run_child(tuple[Endpoint, str], _serve)
