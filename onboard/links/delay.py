"""A link's one-way delay, from the round trips of echo packets."""

import math
from collections.abc import Iterable
from statistics import median


def link_delay(round_trips: Iterable[float], radio_turn: float) -> float:
    """Seconds from host to vehicle, apart from the wait for a shared radio's turn. NaN without a round trip.

    A request waits half a turn on average, and its reply rides on the acknowledgement of the next turn.
    """
    trips = [trip for trip in round_trips if math.isfinite(trip)]
    return max(0.0, (median(trips) - 1.5 * radio_turn) / 2) if trips else math.nan
