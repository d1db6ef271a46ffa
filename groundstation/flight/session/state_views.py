"""Where the vehicles and the people are, and where the vehicles should be, from the messages that have arrived."""

import contextlib
import math
from collections.abc import Iterable

import numpy as np

from groundstation.flight.conductor.people import UNSEEN_TIME
from onboard.maths import reference
from swarmbus.arrays import Array, read_health, read_landing_z, read_reference
from swarmbus.internal_errors import MalformedMessage
from swarmbus.layouts import LANDING_Z
from swarmbus.messages import PeoplePositions, Reference, Status, Triple

_MAX_EXTRAPOLATION = 0.15  # s for which a position is moved on at its velocity. That is three periods of the statuses


def measured_positions(statuses: Iterable[Status], last_known: Array, now: float) -> Array:
    """The nodes' estimates from the mocap. A vehicle whose node has no estimate keeps its last known position."""
    positions = last_known.copy()
    for status in statuses:
        with contextlib.suppress(MalformedMessage):
            health = read_health(status, len(last_known))
            health = health[np.isfinite(health["pose_age"])]
            age = min(max(now - status.stamp, 0.0), _MAX_EXTRAPOLATION)
            positions[health["index"]] = health["position"] + age * health["velocity"]
    return positions


def recently_seen(sightings: Iterable[PeoplePositions], now: float) -> list[Triple]:
    """The newest position of each person or prop, or NaN. The list is empty if no frame has come recently."""
    newest: list[Triple] = []
    for sighting in (sighting for sighting in sightings if now - sighting.stamp < UNSEEN_TIME):
        pairs = zip(sighting.positions, newest or sighting.positions, strict=False)
        newest = [new if math.isfinite(new[0]) else old for new, old in pairs]
    return newest


def reference_positions(message: Reference | None, weights: Array, now: float) -> Array:
    """`weights` are the formation weights as a node has them, which refer to the leaders' anchors."""
    positions = np.full((len(weights), 3), math.nan)
    if message:
        with contextlib.suppress(MalformedMessage):
            held, landing_z, frame = (
                read_reference(message),
                read_landing_z(message, len(weights)),
                reference.new_sample(),
            )
            reference.evaluate(held.breaks, held.pieces, held.timing, now - message.origin - message.start, frame)
            reference.positions(
                frame, weights if landing_z is None else np.column_stack([weights[:, :LANDING_Z], landing_z]), positions
            )
    return positions
