"""The reference handshake, which makes all nodes fly the same revision whichever message is lost or late.

It is a two-phase commit, with the decision stored in the mocap bridge:

1. The conductor publishes a new revision. Each node stores it and acknowledges it, and still flies the old one.
2. When every node has acknowledged, the conductor asks the bridge to commit the revision by a deadline.
3. The bridge names the committed revision in every frame of poses. A node flies the revision when it reads that.

The last message of any handshake can be lost, so messages alone cannot make all nodes agree. But this last message
travels with the poses. A node that misses it has no poses either, and its vehicles leave the formation after
POSE_TIMEOUT. The deadline is chosen so that until then the two revisions differ by at most MAX_DISAGREEMENT.
"""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.flight.conductor.active_path import ActivePath
from groundstation.planning.timing.schedule import LEAD, Timing, first_difference
from onboard.watchdog import POSE_TIMEOUT
from swarmbus.layouts import KNOT
from swarmbus.messages import CommitReply, CommitRequest, Reference

# Times δ: the most by which the reference of a vehicle in the formation can differ from the committed one. The plan
# keeps 2δ between vehicles, so 1.5δ is left. A smaller value would make every hold begin later.
MAX_DISAGREEMENT = 0.5
# Seconds for which a node can fly in the formation without knowing of a commit: the pose time-out, and one tick of
# the slowest control loop, which runs at 18 Hz.
UNAWARE_TIME = POSE_TIMEOUT + 0.06
# Seconds that a proposal must leave for the three messages up to the bridge. On a wired network they take about 3 ms.
# Each handshake that fails doubles this, up to LONGEST_WINDOW, so a slow network gets the time that it needs.
SHORTEST_WINDOW = 0.06
LONGEST_WINDOW = 0.48
# Seconds after which a proposal that a node has not acknowledged makes way for a newer one, unless the window is
# longer. Without an extension the swarm brakes after 1 s, so this allows three tries.
ACKNOWLEDGE_TIMEOUT = 0.25


@dataclass(frozen=True)
class Revision:
    """A path with a timing, and the message that carries both to the nodes."""

    path: ActivePath
    timing: Timing
    message: Reference


class Handshake:
    """The conductor's side of the handshake. At most one revision is proposed at a time."""

    def __init__(self, nodes: list[str]) -> None:
        self._acknowledged = dict.fromkeys(nodes, -1)
        self.committed: Revision | None = None
        self.proposed: Revision | None = None
        self.window = SHORTEST_WINDOW
        self._deadline = self._withdraw_at = -math.inf
        self._is_requested = False

    def propose(self, revision: Revision, now: float, deadline: float) -> None:
        self.proposed, self._deadline, self._is_requested = revision, deadline, False
        self._withdraw_at = min(deadline, now + max(ACKNOWLEDGE_TIMEOUT, self.window))

    def acknowledge(self, node: str, revision: int) -> None:
        if node in self._acknowledged:
            self._acknowledged[node] = revision
            if self.proposed and set(self._acknowledged.values()) == {self.proposed.message.revision}:
                self._is_requested = True

    @property
    def commit_request(self) -> CommitRequest | None:
        """What to send to the bridge, again and again until its reply settles the proposal."""
        if self.proposed and self._is_requested:
            return CommitRequest(self.proposed.message.revision, self._deadline)
        return None

    def receive_reply(self, reply: CommitReply) -> None:
        if self.proposed and reply.committed == self.proposed.message.revision:
            self.committed, self.proposed, self.window = self.proposed, None, max(SHORTEST_WINDOW, self.window / 2)
        elif self.proposed and self._is_requested and reply.stamp > self._deadline:
            self._withdraw()

    def withdraw_if_late(self, now: float) -> None:
        """Once the bridge has been asked, only its reply can tell whether the nodes fly the proposal."""
        if self.proposed and not self._is_requested and now > self._withdraw_at:
            self._withdraw()

    def _withdraw(self) -> None:
        self.proposed, self.window = None, min(2 * self.window, LONGEST_WINDOW)


def commit_deadline(old: Revision, path: ActivePath, timing: Timing, t: float, delta: float, window: float) -> float:
    """The latest t at which a change from `old` to this path and timing may be committed.

    It looks no further ahead than a handshake that starts at `t` with this window can take.
    """
    limit, horizon = MAX_DISAGREEMENT * delta, t + max(ACKNOWLEDGE_TIMEOUT, window) + UNAWARE_TIME
    start = t if path is not old.path else max(t, first_difference(old.timing, timing))
    if start >= horizon - LEAD:  # as in every plain extension
        return min(start, horizon) - UNAWARE_TIME
    times = np.append(np.arange(start, horizon, KNOT), horizon)
    gaps = np.linalg.norm(old.path.positions(old.timing, times) - path.positions(timing, times), axis=2).max(axis=1)
    if not (gaps > limit).any():
        return horizon - UNAWARE_TIME
    # The gap starts from zero and accelerates, so a straight line between two samples reaches the limit too early.
    beyond = int(np.argmax(gaps > limit))
    around = slice(max(beyond - 1, 0), beyond + 1)
    return float(np.interp(limit, gaps[around], times[around])) - UNAWARE_TIME if beyond else -math.inf
