"""The fault `ground-loss` on the in-memory bus."""

from collections.abc import Iterable

from groundstation.flight.flight_registry import FlightInfo
from hil.simulation.memory_bus import CONDUCTOR, LOST, MemoryBus, Rule
from hil.world.faults import Fault


def inject_ground_losses(bus: MemoryBus, flight_info: FlightInfo, faults: Iterable[Fault], origin: float) -> None:
    """A loss that names vehicles cuts their nodes off from the conductor. One that names none freezes the conductor."""
    for fault in (fault for fault in faults if fault.kind == "ground-loss"):
        start, end = origin + fault.start, origin + fault.end
        if fault.vehicles:
            nodes = {node.name for node in flight_info.nodes if set(node.vehicles) & set(fault.vehicles)}
            bus.rules.append(_cut_off(nodes, start, end))
        else:
            bus.ports[CONDUCTOR].pauses.append((start, end))


def _cut_off(nodes: set[str], start: float, end: float) -> Rule:
    def rule(sender: str, receiver: str, _: object, now: float) -> float:
        is_between = (sender == CONDUCTOR and receiver in nodes) or (receiver == CONDUCTOR and sender in nodes)
        return LOST if is_between and start <= now < end else 0.0

    return rule
