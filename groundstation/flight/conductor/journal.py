"""The journal of a flight's conductor: all its inputs and references. It is kept as a node's is, in `onboard.journal`.

The entries are stored in flight logs, under their tags. A field may be added, with a default, but none is removed.
"""

from groundstation.flight.conductor.flight import FlightConductor
from groundstation.planning.live.extension import ExtensiblePath
from groundstation.planning.plan import Plan
from onboard.journal import Crashed, Entry, JournalBuffer
from swarmbus.messages import CommitReply, Launch, OrderKind, PathUpdate, PeoplePositions, Reference, Status, Triple

CONDUCTOR = ""  # the source of the conductor's journal. No node's name is empty


class Launched(Entry, frozen=True):
    now: float
    takeoff_positions: list[Triple]
    nodes: dict[str, list[int]]
    last_revision: int | None = None  # None in the logs of 0.2.0, whose nodes flew a revision without a commit
    identity_known: bool = False


class StatusReceived(Entry, frozen=True, tag="reported"):
    now: float
    status: Status


class CommitReplyReceived(Entry, frozen=True, tag="committed"):
    reply: CommitReply


class Ordered(Entry, frozen=True):
    now: float
    order: OrderKind


class StationLost(Entry, frozen=True, tag="deserted"):
    now: float


class UpdateOffered(Entry, frozen=True, tag="steered"):
    update: PathUpdate


class UpdateCertified(Entry, frozen=True, tag="certified"):
    now: float


class PeopleSeen(Entry, frozen=True, tag="sighted"):
    positions: PeoplePositions


class Step(Entry, frozen=True):
    now: float
    reference: Reference  # what the step returned


ConductorEntry = (
    Launched
    | StatusReceived
    | CommitReplyReceived
    | Ordered
    | StationLost
    | UpdateOffered
    | UpdateCertified
    | PeopleSeen
    | Step
    | Crashed
)


class JournalledConductor(FlightConductor):
    def __init__(
        self, plan: Plan, path: ExtensiblePath, nodes: dict[str, list[int]], now: float, launch: Launch, last: int
    ) -> None:
        """`path` is the plan's path from the launch's take-off positions, and `last` is the last earlier revision."""
        super().__init__(plan, path, nodes, now, last_revision=last, identity_known=launch.identity_known)
        self.journal = JournalBuffer(CONDUCTOR)
        self.journal.add(Launched(now, launch.takeoff_positions, nodes, last, launch.identity_known))

    def receive_status(self, status: Status, now: float) -> None:
        self.journal.call(StatusReceived(now, status), super().receive_status, status, now)

    def receive_commit_reply(self, reply: CommitReply) -> None:
        self.journal.call(CommitReplyReceived(reply), super().receive_commit_reply, reply)

    def receive_people(self, positions: PeoplePositions) -> None:
        self.journal.call(PeopleSeen(positions), super().receive_people, positions)

    def order(self, kind: OrderKind, now: float) -> None:
        self.journal.call(Ordered(now, kind), super().order, kind, now)

    def lose_station(self, now: float) -> None:
        self.journal.call(StationLost(now), super().lose_station, now)

    def offer(self, update: PathUpdate) -> None:
        self.journal.call(UpdateOffered(update), super().offer, update)

    def certify_update(self, now: float) -> None:
        self.journal.call(UpdateCertified(now), super().certify_update, now)

    def step(self, now: float) -> Reference:
        try:
            reference = super().step(now)
        except Exception:
            self.journal.end_with_crash(now)
            raise
        self.journal.add(Step(now, reference))
        return reference


def play(conductor: FlightConductor, entry: ConductorEntry) -> None:
    """Repeat the call that an entry recorded, unless it is a `Step`, whose result the caller wants to compare."""
    match entry:
        case StatusReceived(now, status):
            conductor.receive_status(status, now)
        case CommitReplyReceived(reply):
            conductor.receive_commit_reply(reply)
        case PeopleSeen(positions):
            conductor.receive_people(positions)
        case Ordered(now, order):
            conductor.order(order, now)
        case StationLost(now):
            conductor.lose_station(now)
        case UpdateOffered(update):
            conductor.offer(update)
        case UpdateCertified(now):
            conductor.certify_update(now)
        case Crashed(_, float(now)):
            conductor.step(now)
