"""How well the swarm tracks in simulation: over the envelope, and with and without the neighbours' term."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from groundstation.planning.plan import Plan, make_plan
from hil.benchmarks.figures import Figure, example
from hil.envelope import CORNERS, hover_job
from hil.parallel import fly_all
from hil.simulation.flight import Options, SimulatedFlight
from hil.simulation.lockstep import start_simulation
from hil.world.faults import Fault

SEEDS = 10  # for each mission and corner, which keeps the part to some minutes
MISSIONS = ("lab6", "pyramid7", "door9", "hall49")
OUTPUTS = ("rates", "full_state")


def _plan(name: str, **control: object) -> Plan:
    return make_plan(example(name).with_control(**control))


def _deviations(what: str, flights: list[SimulatedFlight], most: float) -> Figure:
    worst = max(flight.result.max_deviation for flight in flights)
    mean = np.mean([flight.result.mean_deviation for flight in flights])
    results = [flight.result for flight in flights]
    failed = [result.details.get("seed") for result in results if result.outcome != "completed" or result.collisions]
    sound = len(flights) - len(failed)
    measured = f"{sound} of {len(flights)} complete; worst {100 * worst:.1f} cm, mean {100 * mean:.1f} cm"
    worst_seed = max(results, key=lambda result: result.max_deviation).details.get("seed")
    beside = f"seeds {failed[:10]} did not" if failed else f"the worst is seed {worst_seed}"
    return Figure(what, measured, beside, f"all, {100 * most:g} cm", not failed and worst <= most)


def envelope() -> Iterator[Figure]:
    for output in OUTPUTS:
        for name in MISSIONS:
            plan = _plan(name, output=output)
            jobs = [(plan, Options(seed)) for seed in range(SEEDS)]
            # Seeds differ from corner to corner, and take each of a corner's four variants in turn.
            jobs += [corner.job(plan, SEEDS * k + seed) for k, corner in enumerate(CORNERS) for seed in range(SEEDS)]
            flights = fly_all(jobs, None, lambda: None)
            yield _deviations(f"`{name}`, `{output}`, nominal", flights[:SEEDS], 0.04)
            yield _deviations(f"`{name}`, `{output}`, every corner", flights[SEEDS:], 0.06)
        hovers = [hover_job(corner, output, seed) for corner in CORNERS for seed in range(4)]
        rates = max(flight.unplanned_rates for flight in fly_all(hovers, None, lambda: None))
        yield Figure(f"Roll and pitch rates in hover, `{output}`", f"{rates:.1f}°/s RMS", "", "15°/s", rates < 15)


def _followers(plan: Plan, pushed: tuple[int, ...]) -> tuple[float, float]:
    """The followers' worst and mean deviation, when a gust pushes these vehicles in one direction."""
    followers, scores = list(plan.topology.weights), []
    for seed in range(SEEDS):
        simulation = start_simulation(plan, Options(seed, faults=(Fault("gust", pushed, 10.0, 1.0),) if pushed else ()))
        simulation.world.gust_headings[:] = seed
        scores.append(np.asarray(simulation.run().scores)[followers])
    together = np.concatenate(scores)
    return float(together["max_deviation"].max()), float(together["deviation_sum"].sum() / together["samples"].sum())


def following() -> Iterator[Figure]:
    for output in OUTPUTS:
        plan = _plan("hall49", output=output)
        alone = replace(plan, mission=plan.mission.with_control(follow=False))
        cases = {"calm air": (), "a common gust": tuple(range(49)), "a leader pushed": (plan.topology.leaders[0],)}
        for case, pushed in cases.items():
            (worst, mean), (worst_alone, mean_alone) = _followers(plan, pushed), _followers(alone, pushed)
            yield Figure(
                f"`hall49`'s followers, `{output}`, {case}",
                f"worst {100 * worst:.1f} cm, mean {100 * mean:.2f} cm",
                f"`follow: false`: {100 * worst_alone:.1f} cm, {100 * mean_alone:.2f} cm",
                "δ = 10 cm",
                worst <= plan.mission.safety.delta,
            )
