"""Start the processes of a real-time session on this host, and tell its core when one of them ends."""

from groundstation.flight.conductor.process import ConductorJob
from groundstation.flight.deployment import Deployment
from groundstation.flight.subprocesses import Subprocesses
from groundstation.planning.plan import Plan
from groundstation.planning.storage import plan_document
from onboard.core import compile_flight_code


class ProcessManager:
    def __init__(self, subprocesses: Subprocesses) -> None:
        self._subprocesses = subprocesses
        self._running: list[str] = []

    def start(self, plan: Plan, deployment: Deployment) -> None:
        flight_info, extras = deployment.flight_info, deployment.conductor_extras
        self._start("mocap", "groundstation.mocap.bridge", deployment.bridge_job())
        job = ConductorJob(flight_info, plan_document(plan))
        self._start("conductor", deployment.conductor_module, job if extras is None else (job, extras))
        setup = next(iter(deployment.setups(plan.topology, reset=False).values()))
        compile_flight_code(setup.control, setup.vehicles)  # once here, rather than in every node at the same time
        extras = deployment.node_extras
        for node in deployment.local_nodes:
            node_job = node.endpoint, flight_info.keys
            self._start(node.name, deployment.node_module, node_job if extras is None else (node_job, extras))

    def _start(self, name: str, module: str, job: object) -> None:
        self._subprocesses.start(name, module, job)
        self._running.append(name)

    def take_ended(self) -> list[tuple[str, str, str]]:
        """The name, a summary and the traceback of each process that has ended since the last call."""
        subprocesses, ended = self._subprocesses, [name for name in self._running if self._subprocesses.has_ended(name)]
        for name in ended:
            self._running.remove(name)
        return [(name, subprocesses.describe_exit(name), subprocesses.traceback(name)) for name in ended]
