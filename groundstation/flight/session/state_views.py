"""Where the vehicles are and should be, from what the ground station has heard."""

import contextlib
import math
from collections.abc import Iterable

import numpy as np

from groundstation.flight.conductor.people import UNSEEN
from onboard.maths import reference
from swarmbus.arrays import Array, read_health, read_landing_z, read_reference
from swarmbus.layouts import LANDING_Z
from swarmbus.messages import PeoplePositions, Reference, Status, Triple

_FRESH = 0.15  # s for which a position is carried on at its velocity


def measured_positions(statuses: Iterable[Status], takeoff_positions: Array, now: float) -> Array:
    """Each node's estimate from the mocap; the stand, for a vehicle whose node has none yet."""
    positions = takeoff_positions.copy()
    for status in statuses:
        with contextlib.suppress(ValueError):
            health = read_health(status, len(takeoff_positions))
            health = health[np.isfinite(health["pose_age"])]
            age = min(max(now - status.stamp, 0.0), _FRESH)
            positions[health["index"]] = health["position"] + age * health["velocity"]
    return positions


def recently_seen(sightings: Iterable[PeoplePositions], now: float) -> list[Triple]:
    """Each person's or prop's newest position, or NaN; nothing at all if no frame has come lately."""
    places: list[Triple] = []
    for sighting in (sighting for sighting in sightings if now - sighting.stamp < UNSEEN):
        pairs = zip(sighting.positions, places or sighting.positions, strict=False)
        places = [new if math.isfinite(new[0]) else old for new, old in pairs]
    return places


def reference_positions(message: Reference | None, places: Array, now: float) -> Array:
    """`places` are as a node has them: weights of the leaders' anchors, and the stand."""
    positions = np.full((len(places), 3), math.nan)
    if message:
        with contextlib.suppress(ValueError):
            held, landing_z, frame = (
                read_reference(message),
                read_landing_z(message, len(places)),
                reference.new_frame(),
            )
            reference.evaluate(held.breaks, held.pieces, held.timing, now - message.origin - message.start, frame)
            reference.positions(
                frame, places if landing_z is None else np.column_stack([places[:, :LANDING_Z], landing_z]), positions
            )
    return positions
