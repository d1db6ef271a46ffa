"""Sum up the Monte Carlo runs of one mission, to show how likely it is that every vehicle stays within δ.

The chances come with exact binomial intervals. The least δ is the smallest with which no run would have caused a hold.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy.stats import binomtest

from hil.simulation.flight import SimulatedFlight
from onboard.watchdog import HOLD_PREDICTED

CONFIDENCE = 0.95  # of the intervals and of `least_delta_covers`. It is the customary level
_MILLIMETRES = 1000  # in a metre. The least δ is rounded up to a whole one


def summarise(flights: list[SimulatedFlight], seeds: list[int], delta: float) -> dict[str, Any]:
    """Return the statistics that `simulate --runs --json` prints. There is one seed for each flight."""
    results = [flight.result for flight in flights]
    worst = np.array([result.max_deviation for result in results])
    outcomes = Counter(result.outcome for result in results)
    runs_over_delta = int((worst > delta).sum())
    # A run that the watchdog ended never showed how far it would have deviated, so then there is no least δ.
    all_completed = outcomes["completed"] == len(results)
    least_delta = max(*worst, *(flight.worst_predicted for flight in flights)) / HOLD_PREDICTED
    spread = dict(zip(("min", "median", "p95", "max"), np.percentile(worst, [0, 50, 95, 100]).tolist(), strict=True))
    return {
        "runs": len(results),
        "outcome": next(name for name in ("stopped", "aborted", "refused", "completed") if outcomes[name]),
        "outcomes": dict(outcomes),
        "delta": delta,
        "worst_deviation": spread,
        "max_deviation": spread["max"],
        "mean_deviation": float(np.mean([result.mean_deviation for result in results])),
        "min_separation": min(
            (result.min_separation for result in results if result.min_separation is not None), default=None
        ),
        "collisions": sum(result.collisions for result in results),
        "worst_seed": seeds[int(worst.argmax())],
        "over_delta": _chance(runs_over_delta, len(results)),
        "not_completed": _chance(len(results) - outcomes["completed"], len(results)),
        "least_delta": math.ceil(_MILLIMETRES * least_delta) / _MILLIMETRES if all_completed else None,
        # The share of all flights that the worst run covers. This is Wilks's bound, which assumes no distribution.
        "least_delta_covers": (1 - CONFIDENCE) ** (1 / len(results)),
        "real_time_factor": float(np.median([result.real_time_factor for result in results])),
    }


def _chance(count: int, runs: int) -> dict[str, Any]:
    interval = binomtest(count, runs).proportion_ci(CONFIDENCE, "exact")
    return {"runs": count, "chance": count / runs, "interval": [float(interval.low), float(interval.high)]}
