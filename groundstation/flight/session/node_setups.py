"""Give each node its setup, in two rounds.

The first setup lets a node connect to its vehicles and measure its dongle. The final one has the loop rate and the
gains that follow from the measurements of all the dongles.
"""

from groundstation.flight.deployment import Deployment
from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.session.node_roster import NodeRoster
from groundstation.planning.topology import Topology
from swarmbus.messages import Setup
from swarmbus.port import Port

# These limits are in wall seconds, because they are for the computer's own work, which a slowed clock does not slow.
START_TIME = 90.0  # for a process to start. That includes compiling, if its cache is empty
REMOTE_TIME = 10.0  # for a node on another host to answer at all. It must have been started before


class NodeSetups:
    """`deployment` is the newest, with all that the mocap and the nodes have reported so far."""

    def __init__(self, deployment: Deployment, topology: Topology, roster: NodeRoster, *, reset: bool) -> None:
        self.deployment, self._topology, self._roster, self._reset = deployment, topology, roster, reset
        self._setups: dict[str, Setup] = {}
        self._first_sent_at = 0.0

    def prepare_first(self, streamed_by_name: list[str], now: float) -> None:
        """The mocap system streams the named vehicles as rigid bodies, whatever the fleet file says."""
        self.deployment, self._first_sent_at = self.deployment.with_bodies(streamed_by_name), now
        self._setups = self.deployment.setups(self._topology, self._reset, final=False)

    def prepare_final(self) -> None:
        self.deployment = self.deployment.measured(self._roster.radios())
        self._setups = self.deployment.setups(self._topology, self._reset)

    def send(self, port: Port) -> None:
        """Send its setup to each node that still needs it."""
        for node in self._roster.nodes:
            setup, status = self._setups[node.name], self._roster.status(node)
            if status is None or (setup.final and status.awaits_setup):
                port.send(node.endpoint.inbox, setup)

    def are_measured(self, now: float) -> bool:
        """Whether there is no measurement of a dongle left to wait for."""
        statuses = ((node, self._roster.status(node)) for node in self._roster.nodes)
        return all((status and status.awaits_setup) or self._has_settled(node, now) for node, status in statuses)

    def have_settled(self, now: float) -> bool:
        """Whether every link has connected or failed, apart from those of nodes that did not answer in time."""
        return all(self._has_settled(node, now) for node in self._roster.nodes)

    def _has_settled(self, node: NodeInfo, now: float) -> bool:
        if (stage := self._roster.stage(node)) != "waiting":
            return stage != "connecting"
        limit = START_TIME if node in self.deployment.local_nodes else REMOTE_TIME
        return now - self._first_sent_at > limit * self.deployment.flight_info.time_scale
