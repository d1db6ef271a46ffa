"""Will δ hold? The same mission over many seeds, summed up."""

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy.stats import binomtest

from hil.simulation.flight import SimulatedFlight
from onboard.watchdog import HOLD_PREDICTED

CONFIDENCE = 0.95


def summarise(flights: list[SimulatedFlight], seeds: list[int], delta: float) -> dict[str, Any]:
    results = [flight.result for flight in flights]
    worst = np.array([result.max_deviation for result in results])
    outcomes = Counter(result.outcome for result in results)
    over = int((worst > delta).sum())
    # A run that the watchdog cut short never showed how far it would have gone.
    uncensored = outcomes["completed"] == len(results)
    least_delta = max(*worst, *(flight.worst_predicted for flight in flights)) / HOLD_PREDICTED
    spread = dict(zip(("min", "median", "p95", "max"), np.percentile(worst, [0, 50, 95, 100]).tolist(), strict=True))
    return {
        "runs": len(results),
        "outcome": "completed"
        if uncensored
        else next(name for name in ("stopped", "aborted", "refused") if outcomes[name]),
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
        "over_delta": _chance(over, len(results)),
        "not_completed": _chance(len(results) - outcomes["completed"], len(results)),
        "least_delta": math.ceil(1000 * least_delta) / 1000 if uncensored else None,
        "least_delta_covers": (1 - CONFIDENCE) ** (1 / len(results)),  # Wilks's bound: no distribution is assumed
        "real_time_factor": float(np.median([result.real_time_factor for result in results])),
    }


def _chance(count: int, runs: int) -> dict[str, Any]:
    interval = binomtest(count, runs).proportion_ci(CONFIDENCE, "exact")
    return {"runs": count, "chance": count / runs, "interval": [float(interval.low), float(interval.high)]}
