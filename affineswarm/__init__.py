"""Certified affine formation flight for indoor Crazyflie swarms.

    import affineswarm
    plan = affineswarm.plan(affineswarm.load("mission.yaml"))
    print(affineswarm.simulate(plan, seed=1).max_deviation)

The names in `__all__` are the whole public API; docs/api.md describes them.
"""

from typing import TYPE_CHECKING, Any

from affineswarm.shadows import REQUIRED_PACKAGES, check_not_shadowed

check_not_shadowed("swarmbus")
from swarmbus.errors import FlightEnded, InputError, NoSafePlan, SwarmError  # noqa: E402

if TYPE_CHECKING:
    from affineswarm.api import Event, FlightResult, Mission, Plan, Swarm, connect, load, plan, save_plan, simulate

__version__ = "0.2.0"
__all__ = [
    "Event",
    "FlightEnded",
    "FlightResult",
    "InputError",
    "Mission",
    "NoSafePlan",
    "Plan",
    "Swarm",
    "SwarmError",
    "connect",
    "load",
    "plan",
    "save_plan",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """The API is imported on first use, so that `affineswarm stop` does not wait for the planner to load."""
    if name not in __all__:
        raise AttributeError(f"module 'affineswarm' has no attribute '{name}'")
    check_not_shadowed(*REQUIRED_PACKAGES)
    from affineswarm import api

    return getattr(api, name)
