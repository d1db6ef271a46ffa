"""All that the conductor's core hears and answers, kept as `onboard.journal` keeps a node's."""

import contextlib

from groundstation.flight.conductor.core import Conductor
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from onboard.journal import Entry, JournalBuffer
from swarmbus.arrays import Array
from swarmbus.messages import OrderKind, PathUpdate, PeoplePositions, Reference, Status, Triple

CONDUCTOR = ""  # as a journal's source; every node has a name


class Launched(Entry, frozen=True):
    now: float
    takeoff_positions: list[Triple]
    nodes: dict[str, list[int]]


class Reported(Entry, frozen=True):
    now: float
    status: Status


class Ordered(Entry, frozen=True):
    now: float
    order: OrderKind


class Deserted(Entry, frozen=True):
    now: float


class Steered(Entry, frozen=True):
    course: PathUpdate


class Sighted(Entry, frozen=True):
    others: PeoplePositions


class Step(Entry, frozen=True):
    now: float
    reference: Reference  # its answer


Conducted = Launched | Reported | Ordered | Deserted | Steered | Sighted | Step


class JournalledConductor(Conductor):
    def __init__(
        self, plan: Plan, path: FlightPath, nodes: dict[str, list[int]], now: float, takeoff_positions: Array
    ) -> None:
        """`path` is the plan's from these stands."""
        super().__init__(plan, path, nodes, now)
        self.journal = JournalBuffer(CONDUCTOR)
        self.journal.entries.append(Launched(now, takeoff_positions.tolist(), nodes))

    def hear(self, status: Status, now: float) -> None:
        self.journal.entries.append(Reported(now, status))
        super().hear(status, now)

    def order(self, kind: OrderKind, now: float) -> None:
        self.journal.entries.append(Ordered(now, kind))
        super().order(kind, now)

    def lose_station(self, now: float) -> None:
        self.journal.entries.append(Deserted(now))
        super().lose_station(now)

    def offer(self, course: PathUpdate) -> None:
        self.journal.entries.append(Steered(course))
        super().offer(course)

    def see(self, others: PeoplePositions) -> None:
        self.journal.entries.append(Sighted(others))
        super().see(others)

    def step(self, now: float) -> Reference:
        reference = super().step(now)
        self.journal.entries.append(Step(now, reference))
        return reference


def tell(conductor: Conductor, entry: Conducted) -> None:
    """Any entry that has no answer."""
    match entry:
        case Reported(now, status):
            with contextlib.suppress(ValueError):  # as it was when it was noted
                conductor.hear(status, now)
        case Ordered(now, order):
            conductor.order(order, now)
        case Deserted(now):
            conductor.lose_station(now)
        case Steered(course):
            conductor.offer(course)
        case Sighted(others):
            with contextlib.suppress(ValueError):
                conductor.see(others)
