"""What `fly` does with its links before a flight, as `simulate` does it."""

import math
from statistics import median

import numpy as np

from groundstation.flight.radio_budget import Budget
from groundstation.flight.session.preflight import REHEARSED, Evidence, Preflight, run_preflight
from groundstation.mission.mission import Mission
from hil.world.world import World
from swarmbus.messages import LinkReport

ECHOES = 20
POLL_TIME = 0.001  # s: over a radio, a reply is known to have come only between two polls


def echo_delay(world: World, index: int, *, heard: bool) -> float:
    """Half the typical round trip. Over a radio echoes are repeated until `heard`."""
    errors = (POLL_TIME * heard * (world.link_noise.random(ECHOES) - 0.5)).tolist()
    trips = [
        error + world.packet_delay(index, heard=heard) + world.packet_delay(index, heard=heard) for error in errors
    ]
    back = [trip for trip in trips if math.isfinite(trip)]
    return max(0.0, median(back) / 2) if back else math.nan


def rehearse_preflight(mission: Mission, budget: Budget, links: dict[str, LinkReport]) -> Preflight:
    """The checks on the radios, which need no poses."""
    evidence = Evidence(links, np.zeros(0), np.zeros((0, len(mission.vehicles), 7)), [])
    return run_preflight(mission, budget, evidence, REHEARSED)
