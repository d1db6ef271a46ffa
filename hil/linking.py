"""What `fly` does with its links before a flight, as `simulate` does it."""

import math
from statistics import median

import numpy as np

from groundstation.flight.budget import Budget
from groundstation.flight.preflight import REHEARSED, Evidence, Preflight, run_preflight
from groundstation.mission.mission import Mission
from hil.world.world import World
from swarmbus.messages import LinkReport

ECHOES = 20


def echo_delay(world: World, index: int, *, heard: bool) -> float:
    """Half the typical round trip. Over a radio echoes are repeated until `heard`."""
    trips = [world.packet_delay(index, heard=heard) + world.packet_delay(index, heard=heard) for _ in range(ECHOES)]
    back = [trip for trip in trips if math.isfinite(trip)]
    return median(back) / 2 if back else math.nan


def rehearse_preflight(mission: Mission, budget: Budget, links: dict[str, LinkReport]) -> Preflight:
    """The checks on the radios, which need no poses."""
    evidence = Evidence(links, np.zeros(0), np.zeros((0, len(mission.vehicles), 7)), [])
    return run_preflight(mission, budget, evidence, REHEARSED)
