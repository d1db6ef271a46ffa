"""A node on the ground station's own host. `affineswarm fly` starts it."""

from onboard.host.process import Parent, run_child
from onboard.node.process import serve_connection
from swarmbus.bus import Bus
from swarmbus.messages import Endpoint


def _serve(job: tuple[Endpoint, str]) -> None:
    (endpoint, keys), parent = job, Parent()
    with Bus("node", keys=keys) as bus:
        bus.serve(endpoint)
        serve_connection(bus, same_host=True, give_up=lambda: parent.gone)


if __name__ == "__main__":
    run_child(tuple[Endpoint, str], _serve)
