"""The processes of a real-time flight: start them, know how each is doing, and see them off."""

import time

from groundstation.flight.conductor.process import ConductorJob
from groundstation.flight.deployment import Deployment
from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.operator.client import Operator
from groundstation.flight.subprocesses import Subprocesses
from groundstation.planning.plan import Plan
from groundstation.planning.storage import plan_document
from onboard.core import compile_flight_code
from onboard.links import STEPS
from onboard.node import CLOSE_TIME
from swarmbus.clock import Every
from swarmbus.errors import Refused
from swarmbus.messages import LinkReport, Order, RadioReport, Setup, Stage

START_TIME = 90.0  # wall seconds for a process to start, compiling included
REMOTE_TIME = 10.0  # for a node on another host to be heard at all
GONE = 3.0  # s after which a silent node is given up


class ProcessManager:
    def __init__(
        self, plan: Plan, deployment: Deployment, subprocesses: Subprocesses, operator: Operator, reset: bool
    ) -> None:
        self._plan, self._deployment, self._children, self._operator = plan, deployment, subprocesses, operator
        self._card, self._reset = deployment.flight_info, reset
        self._setups: dict[str, Setup] = {}
        self.bridge_job = deployment.bridge_job()

    def start(self) -> None:
        job = ConductorJob(self._card, plan_document(self._plan))
        self._children.start("mocap", "groundstation.mocap.bridge", self.bridge_job)
        self._children.start("conductor", "groundstation.flight.conductor.process", job)
        setup = next(iter(self._deployment.setups(self._plan.topology, self._reset).values()))
        compile_flight_code(setup.control, setup.vehicles)  # once here, rather than in every node at once
        for node in self._deployment.local_nodes:
            told = (node.endpoint, self._card.keys, *self._deployment.node_extras)
            self._children.start(node.name, self._deployment.node_module, told)

    def prepare(self, with_bodies: list[str]) -> None:
        """From now on the nodes are told to connect. The mocap has been found to stream these vehicles by name."""
        self._deployment, self._started = self._deployment.with_bodies(with_bodies), time.monotonic()
        self._setups = self._deployment.setups(self._plan.topology, self._reset, final=False)

    def brief(self) -> None:
        """Tell each node that is still waiting what it is to fly."""
        for node in self._card.nodes if self._setups else ():
            setup = self._setups[node.name]
            if self.stage(node.name) == "waiting" or (setup.final and self._awaits_setup(node)):
                self._operator.bus.send(node.endpoint.inbox, setup)

    def radios(self) -> list[RadioReport]:
        return [radio for status in self._operator.statuses.values() for radio in status.radios]

    def revise(self) -> Deployment:
        """From now on the nodes are told the rate, waits and gains that follow from the radios as measured."""
        self._deployment = self._deployment.measured(self.radios())
        self._setups = self._deployment.setups(self._plan.topology, self._reset)
        return self._deployment

    def _awaits_setup(self, node: NodeInfo) -> bool:
        return node.name in self._operator.statuses and self._operator.statuses[node.name].awaits_setup

    def is_surveyed(self, node: NodeInfo) -> bool:
        return self._awaits_setup(node) or self.has_settled(node)

    def progress(self) -> tuple[float, str]:
        """How far connecting has got, from 0 to 1, and what the slowest link is doing."""
        steps = [link.step for status in self._operator.statuses.values() for link in status.links.values()]
        done = [STEPS.index(step) if step in STEPS else 0 for step in steps]
        share = sum(done) / (len(STEPS) - 1) / len(self._card.vehicles)
        return share, STEPS[min(done)] if len(done) == len(self._card.vehicles) else "starting the nodes"

    def check_alive(self) -> None:
        for name in ("conductor", *(node.name for node in self._deployment.local_nodes)):
            if self._children.has_ended(name):
                raise Refused(f"Before take-off {self._children.last_words(name)}")

    def silence(self, node: str) -> float:
        return self._operator.silence(node) * self._card.time_scale

    def stage(self, node: str) -> Stage:
        statuses = self._operator.statuses
        return statuses[node].stage if node in statuses else "waiting"

    def has_settled(self, node: NodeInfo) -> bool:
        """Its links have connected or failed, or it has not been heard in time."""
        patience = START_TIME if node in self._deployment.local_nodes else REMOTE_TIME
        unheard = self.stage(node.name) == "waiting" and time.monotonic() - self._started > patience
        return unheard or self.stage(node.name) not in ("waiting", "connecting")

    def ready_links(self) -> dict[str, LinkReport]:
        return {
            name: report
            for node, status in self._operator.statuses.items()
            if status.stage == "ready" and self.silence(node) < GONE
            for name, report in status.links.items()
        }

    def is_done(self, t: float) -> bool:
        """A node that never took a reference is done once the others are, and they have landed for want of it."""
        missed_launch = t > 1.0
        return all(
            self.stage(node.name) == "finished"
            or self.silence(node.name) > GONE
            or (missed_launch and self._operator.statuses[node.name].held < 0)
            for node in self._card.nodes
        )

    def dismiss(self, flying: bool) -> None:
        """Give the nodes time to leave their vehicles ready for the next flight; after an error, to land them too."""
        deadline = time.monotonic() + (CLOSE_TIME + flying * self._plan.longest) / self._card.time_scale
        remind = Every(0.1)
        while time.monotonic() < deadline and (waiting := self._still_running()):
            if remind.due(time.monotonic()):
                self._operator.order("land")
                for node in waiting:
                    self._operator.bus.send(node.endpoint.inbox, Order("quit"))
            self._operator.poll(0.02)

    def _still_running(self) -> list[NodeInfo]:
        return [
            node
            for node in self._card.nodes
            if not self._children.has_ended(node.name)
            and self.silence(node.name) < (GONE if node in self._deployment.local_nodes else 0.5)
        ]
