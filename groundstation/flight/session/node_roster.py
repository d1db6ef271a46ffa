"""What the session knows about its nodes, from their newest statuses."""

from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.operator.core import OperatorCore
from onboard.links import STEPS
from swarmbus.arrays import read_health
from swarmbus.layouts import FINISHED, LOCKED, among
from swarmbus.messages import LinkReport, RadioReport, Stage, Status

# Seconds of silence after which the session no longer waits for a node. The supervisor has reported it long before,
# and by now the firmware has stopped the vehicles of a node that is dead.
NODE_GONE = 3.0


class NodeRoster:
    def __init__(self, operator: OperatorCore) -> None:
        self._operator, self._statuses = operator, operator.statuses
        self.nodes, self._names = operator.flight_info.nodes, operator.flight_info.vehicles

    def status(self, node: NodeInfo) -> Status | None:
        return self._statuses.get(node.name)

    def stage(self, node: NodeInfo) -> Stage:
        return self._statuses[node.name].stage if node.name in self._statuses else "waiting"

    def is_gone(self, node: NodeInfo) -> bool:
        return self._operator.silence(node.name) > NODE_GONE

    @property
    def has_stop(self) -> bool:
        """Whether an emergency stop has been given, by this program or by another."""
        return self._operator.stopping or any(status.stopped for status in self._statuses.values())

    @property
    def is_identity_known(self) -> bool:
        return all((status := self.status(node)) and status.identity_known for node in self.nodes)

    def links(self) -> dict[str, LinkReport]:
        return {name: link for status in self._statuses.values() for name, link in status.links.items()}

    def ready_links(self) -> dict[str, LinkReport]:
        """The link reports of the nodes that are ready for a flight now."""
        ready = (node for node in self.nodes if self.stage(node) == "ready" and not self.is_gone(node))
        return {name: link for node in ready for name, link in self._statuses[node.name].links.items()}

    def radios(self) -> list[RadioReport]:
        return [radio for status in self._statuses.values() for radio in status.radios]

    def _running(self) -> list[tuple[NodeInfo, Status]]:
        return [(node, self._statuses[node.name]) for node in self.nodes if not self.is_gone(node)]

    def are_all_down(self, *, missed_launch: bool) -> bool:
        """Whether every motor is off for the rest of the flight, on each node that still answers.

        With `missed_launch`, a node that has no reference counts as down, since its vehicles will never start.
        """
        return all(
            status.stage == "finished" or self._has_landed(status) or (missed_launch and status.held < 0)
            for _, status in self._running()
        )

    def _has_landed(self, status: Status) -> bool:
        health = read_health(status, len(self._names))
        return len(health) > 0 and bool(among(health["mode"], FINISHED).all())

    @property
    def has_unconfirmed_stop(self) -> bool:
        """After a stop: whether a node that still answers has a vehicle that has not confirmed it."""
        return any(not (status.stopped and all(status.stopped.values())) for _, status in self._running())

    def in_flights_before(self, flight_number: int) -> list[NodeInfo]:
        """The nodes that still answer, and have not acknowledged the end of an earlier flight."""
        return [node for node, status in self._running() if status.flight_number < flight_number]

    def unarmed_vehicles(self, nodes: list[NodeInfo]) -> list[str]:
        """The vehicles that keep these nodes from being armed. If the links do not show which, that is all of them."""
        names, links = [self._names[index] for node in nodes for index in node.vehicles], self.links()
        return [name for name in names if name in links and not links[name].can_fly] or names

    def locked_vehicles(self) -> list[str]:
        healths = (read_health(status, len(self._names)) for status in self._statuses.values())
        return [self._names[k] for health in healths for k in health["index"][among(health["mode"], LOCKED)]]

    def connecting_progress(self) -> tuple[float, str]:
        """How far the links have got, from 0 to 1, and what the slowest of them is doing."""
        done = [STEPS.index(link.step) if link.step in STEPS else 0 for link in self.links().values()]
        share = sum(done) / (len(STEPS) - 1) / len(self._names)
        return share, STEPS[min(done)] if len(done) == len(self._names) else "starting the nodes"
