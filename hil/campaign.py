"""Seeded single faults over several missions, and what became of the healthy vehicles."""

from dataclasses import dataclass

import numpy as np

from groundstation.planning.plan import Plan
from hil.lockstep import Flight, Options
from hil.parallel import Job
from hil.world.faults import Fault

KINDS = ("occlude", "swap", "gust", "motor", "battery", "link-loss", "ground-loss", "abort", "mocap-loss", "stop")
DISABLING = ("occlude", "swap", "motor", "link-loss")  # the vehicles that these strike are not counted as healthy
UNSURVIVABLE = ("mocap-loss", "stop")  # reported apart: no vehicle is under control
LANDING_SPEED = 1.2  # m/s
_PASSING = ("occlude", "swap", "battery", "link-loss", "ground-loss", "mocap-loss")


@dataclass
class Tally:
    runs: int = 0
    completed: int = 0
    healthy_contacts: int = 0  # between two healthy vehicles
    obstacle_hits: int = 0  # by a healthy vehicle
    hard_landings: int = 0  # of a healthy vehicle, or one that never came down
    worst_deviation: float = 0.0
    fastest_landing: float = 0.0
    struck_contacts: int = 0  # of a struck vehicle, with anything
    struck_fastest_landing: float = 0.0

    def add(self, flight: Flight, struck: set[int]) -> None:
        self.runs += 1
        self.completed += flight.result.outcome == "completed"
        if (verdict := flight.verdict) is None:
            return
        healthy = [index for index in range(len(verdict.touchdown_speeds)) if index not in struck]
        innocent = [pair for pair in verdict.contacts if not struck & set(pair)]
        self.healthy_contacts += sum(first != second for first, second in innocent)
        self.obstacle_hits += sum(first == second for first, second in innocent)
        self.hard_landings += sum(verdict.touchdown_speeds[k] >= LANDING_SPEED or k in verdict.aloft for k in healthy)
        self.worst_deviation = max([self.worst_deviation, *(flight.worst_deviations[k] for k in healthy)])
        self.fastest_landing = max([self.fastest_landing, *(verdict.touchdown_speeds[k] for k in healthy)])
        self.struck_contacts += len(verdict.contacts) - len(innocent)
        self.struck_fastest_landing = max([self.struck_fastest_landing, *(verdict.touchdown_speeds[k] for k in struck)])


def draw_jobs(plans: list[Plan], faults: int, clean: int, seed: int, *, radios: bool = False) -> list[Job]:
    """Every kind equally often on every mission, at any moment of the flight; a third of those that can pass do."""
    random, jobs = np.random.default_rng(seed), []
    for number in range(faults + clean):
        plan, kind = plans[number // len(KINDS) % len(plans)], KINDS[number % len(KINDS)]
        count = {"swap": 2, "ground-loss": 0, "abort": 0, "mocap-loss": 0, "stop": 0}.get(kind, 1)
        vehicles = tuple(random.permutation(len(plan.mission.vehicles))[:count].tolist())
        length = (
            round(random.uniform(0.05, 2.0), 2)
            if kind == "gust" or (kind in _PASSING and random.random() < 1 / 3)
            else None
        )
        fault = Fault(kind, vehicles, round(random.uniform(0, plan.duration - 1), 2), length)
        options = Options(int(random.integers(1 << 31)), faults=(fault,) if number < faults else (), radios=radios)
        jobs.append((plan if number < faults else plans[number % len(plans)], options))
    return jobs


def tally(jobs: list[Job], flights: list[Flight]) -> dict[str, Tally]:
    tallies: dict[str, Tally] = {}
    for (_, options), flight in zip(jobs, flights, strict=True):
        tallies.setdefault(_kind(options), Tally()).add(flight, _struck(options))
    return tallies


def _kind(options: Options) -> str:
    return options.faults[0].kind if options.faults else "none"


def _struck(options: Options) -> set[int]:
    return set(options.faults[0].vehicles) if _kind(options) in DISABLING else set()


def failures(jobs: list[Job], flights: list[Flight]) -> list[str]:
    """The command that repeats each run that broke a promise."""
    commands = []
    for (plan, options), flight in zip(jobs, flights, strict=True):
        own, kind = Tally(), _kind(options)
        own.add(flight, _struck(options))
        harmed = own.healthy_contacts or own.obstacle_hits or (own.hard_landings and not plan.mission.airborne)
        if (harmed and kind not in UNSURVIVABLE) or (kind == "none" and not own.completed):
            faults = "".join(f" --fault {fault.text(plan.mission.names)}" for fault in options.faults)
            commands.append(
                f"simulate {plan.mission.source} --seed {options.seed}{faults}{' --over-radio' * options.radios}"
            )
    return commands
