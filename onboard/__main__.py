"""A node on the ground station's own host, started by `affineswarm fly`."""

from onboard.node import serve_one_flight
from swarmbus.messages import Endpoint
from swarmbus.process import Parent, run_child


def _serve(job: tuple[Endpoint, str]) -> None:
    parent = Parent()
    serve_one_flight(*job, same_host=True, give_up=lambda: parent.gone)


if __name__ == "__main__":
    run_child(tuple[Endpoint, str], _serve)
