"""A model of one vehicle's share of a Crazyradio."""

import math

DEAD_AFTER = 2.0  # s that cflib waits for room in its queue before it gives the link up


class RadioLink:
    """The dongle serves its links in turn, one packet each, and an idle link spends its turn on polling.

    So N vehicles each get 1/N of its capacity, and a packet waits for the turn after those queued before it. Nothing
    is dropped: a sender that offers more than that falls ever further behind.
    """

    def __init__(self, turn: float = 0.0, first_turn: float = 0.0) -> None:
        self.turn, self._last = turn, first_turn - turn
        self.longest_wait = 0.0

    def send(self, now: float) -> float | None:
        """When a packet offered now is on the air; None if the link is so far behind that cflib would give up."""
        if not self.turn:
            return now
        turn = self._last + max(math.ceil((now - self._last) / self.turn), 1) * self.turn
        if turn - now > DEAD_AFTER:
            return None
        self._last, self.longest_wait = turn, max(self.longest_wait, turn - now)
        return turn

    def blocks_until(self, now: float) -> float:
        """When the send just made returns: cflib's queue holds one packet besides the one on the air."""
        return max(now, self._last - self.turn)
