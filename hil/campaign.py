"""Seeded faults, one or two at a time, over several missions, and what became of every vehicle."""

from dataclasses import dataclass

import numpy as np

from groundstation.planning.plan import Plan
from hil.parallel import Job
from hil.simulation.deployment import dongles_of
from hil.simulation.flight import Options, SimulatedFlight
from hil.world.faults import PAIR_KINDS, RADIO_KINDS, SWARM_KINDS, VEHICLE_KINDS, Fault, on_dongles
from onboard.takeoff import spool_time

KINDS = VEHICLE_KINDS + SWARM_KINDS  # and RADIO_KINDS over radios, and ghosts in a cloud
GAPS = ("occlude", "freeze", "mocap-loss")
DISABLING = tuple(
    kind for kind in VEHICLE_KINDS + RADIO_KINDS if kind not in ("gust", "battery", "usb-error")
)  # not healthy
UNSURVIVABLE = ("mocap-loss", "stop")  # reported apart: no vehicle is under control
TWO_AT_ONCE, BRIEF_LOSS = "two faults", "mocap-gap"
ROUTINE_GAP, BRIEF_GAP = 0.5, 1.0  # s
ROUTINE_COMPLETE, BRIEF_UNTOUCHED = 0.99, 0.95  # the shares that are promised
LANDING_SPEED = 1.2  # m/s
FLOWN_UP, FLOWN_ASIDE = 0.5, 2.0  # m above the highest that its reference has been, or beside it: it has flown away
BLIND_ASIDE = 4.0  # m, for one that comes down unseen: it is sent aside, and nothing tells it of a gust
_LENGTHS = ((0.02, ROUTINE_GAP), (0.02, ROUTINE_GAP), (ROUTINE_GAP, BRIEF_GAP), (BRIEF_GAP, 3.0), None, None)
_FOR_GOOD = ("motor", "crossed", "abort", "stop", "usb-error")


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
    healthy_touched: int = 0  # by any vehicle that still had power and a link
    fly_aways: int = 0  # of vehicles with a link and four motors
    adrift: int = 0  # the others that went beyond FLOWN_UP or FLOWN_ASIDE, unseen or on their last command
    contacts: int = 0  # of any kind, by any vehicle
    runs_with_contact: int = 0

    def add(self, flight: SimulatedFlight, faults: tuple[Fault, ...]) -> None:
        self.runs += 1
        self.completed += flight.result.outcome == "completed"
        if (verdict := flight.verdict) is None:
            return
        struck, helpless = _struck(faults, DISABLING), _struck(faults, ("motor", "link-loss", "unplug"))
        healthy = [index for index in range(len(verdict.touchdown_speeds)) if index not in struck]
        innocent = [pair for pair in verdict.contacts if not struck & set(pair)]
        self.healthy_contacts += sum(first != second for first, second in innocent)
        self.obstacle_hits += sum(first == second for first, second in innocent)
        self.hard_landings += sum(verdict.touchdown_speeds[k] >= LANDING_SPEED or k in verdict.aloft for k in healthy)
        self.worst_deviation = max([self.worst_deviation, *(flight.worst_deviations[k] for k in healthy)])
        self.fastest_landing = max([self.fastest_landing, *(verdict.touchdown_speeds[k] for k in healthy)])
        self.struck_contacts += len(verdict.contacts) - len(innocent)
        self.struck_fastest_landing = max([self.struck_fastest_landing, *(verdict.touchdown_speeds[k] for k in struck)])
        self.healthy_touched += len({other for driven, other in verdict.driven if other != driven} - struck)
        away = _beyond(flight, FLOWN_ASIDE)
        flown = (away - set(flight.unseen) | _beyond(flight, BLIND_ASIDE)) - helpless
        self.fly_aways += len(flown)
        self.adrift += len(away - flown)
        self.contacts += len(verdict.contacts)
        self.runs_with_contact += bool(verdict.contacts)


def _beyond(flight: SimulatedFlight, aside: float) -> set[int]:
    return set(
        np.flatnonzero((flight.scores["max_above"] > FLOWN_UP) | (flight.scores["max_sideways"] > aside)).tolist()
    )


def _struck(faults: tuple[Fault, ...], kinds: tuple[str, ...]) -> set[int]:
    return {index for fault in faults if fault.kind in kinds for index in fault.vehicles}


def _draw_fault(random: np.random.Generator, kind: str, count: int, start: float) -> Fault:
    struck = 0 if kind in SWARM_KINDS else 2 if kind in PAIR_KINDS else 1
    lengths = None if kind in _FOR_GOOD else _LENGTHS[random.integers(4 if kind in ("gust", "hold") else len(_LENGTHS))]
    length = 0.01 if kind == "usb-error" else lengths and round(random.uniform(*lengths), 2)
    vehicles = tuple(random.permutation(count)[:struck].tolist())
    return Fault(kind, vehicles, 0.0 if kind == "crossed" else round(start, 2), length)


def draw_jobs(plans: list[Plan], faults: int, clean: int, seed: int, *, radios: bool = False) -> list[Job]:
    """Every kind equally often on every mission, at any moment from the first thrust to touchdown.

    A third of the runs have a second fault of any kind, half of them within two seconds of the first.
    """
    random, jobs = np.random.default_rng(seed), []
    in_clouds = any(vehicle.markers for plan in plans for vehicle in plan.mission.vehicles)
    every, dongles = KINDS + RADIO_KINDS * radios + ("ghost",) * in_clouds, [dongles_of(plan.mission) for plan in plans]
    for number in range(faults):
        plan = plans[which := number // len(every) % len(plans)]
        count = len(plan.mission.vehicles)
        kinds = [kind for kind in every if count > 1 or kind not in PAIR_KINDS]
        span = (0.0 if plan.mission.airborne else -spool_time(count), plan.duration)
        start = random.uniform(*span)
        drawn = [_draw_fault(random, kinds[number % len(kinds)], count, start)]
        if random.random() < 1 / 3:
            start = np.clip(start + random.uniform(-2, 2), *span) if random.random() < 0.5 else random.uniform(*span)
            drawn.append(_draw_fault(random, kinds[random.integers(len(kinds))], count, float(start)))
        jobs.append(
            (plan, Options(int(random.integers(1 << 31)), faults=on_dongles(drawn, dongles[which]), radios=radios))
        )
    seeds = random.integers(1 << 31, size=clean).tolist()
    return jobs + [(plans[number % len(plans)], Options(each, radios=radios)) for number, each in enumerate(seeds)]


def _lasts_at_most(fault: Fault, seconds: float) -> bool:
    return fault.length is not None and fault.length <= seconds


def _kind(faults: tuple[Fault, ...]) -> str:
    kinds = [BRIEF_LOSS if f.kind == "mocap-loss" and _lasts_at_most(f, BRIEF_GAP) else f.kind for f in faults]
    if len(losses := [fault for fault in faults if fault.kind == "mocap-loss"]) == 2:  # which may run into each other
        first, second = sorted(losses, key=lambda fault: fault.start)
        kinds += ["mocap-loss"] * (second.start <= first.end and second.end - first.start > BRIEF_GAP)
    apart = [kind for kind in ("stop", "mocap-loss") if kind in kinds]
    return apart[0] if apart else TWO_AT_ONCE if len(kinds) > 1 else kinds[0] if kinds else "none"


def tally(jobs: list[Job], flights: list[SimulatedFlight]) -> dict[str, Tally]:
    tallies: dict[str, Tally] = {}
    for (_, options), flight in zip(jobs, flights, strict=True):
        tallies.setdefault(_kind(options.faults), Tally()).add(flight, options.faults)
    return dict(sorted(tallies.items(), key=lambda item: (item[0] in UNSURVIVABLE, item[0])))


def tally_gaps(jobs: list[Job], flights: list[SimulatedFlight], seconds: float) -> Tally:
    """The runs whose only fault is a gap in the mocap, of one body or all, that lasts no longer than this."""
    gaps = Tally()
    for (_, options), flight in zip(jobs, flights, strict=True):
        if len(faults := options.faults) == 1 and faults[0].kind in GAPS and _lasts_at_most(faults[0], seconds):
            gaps.add(flight, faults)
    return gaps


def failures(jobs: list[Job], flights: list[SimulatedFlight]) -> list[str]:
    """The command that repeats each run that broke a promise. A promise on gaps is broken only by too many runs."""
    routine, brief = tally_gaps(jobs, flights, ROUTINE_GAP), tally_gaps(jobs, flights, BRIEF_GAP)
    too_few_complete = routine.completed < ROUTINE_COMPLETE * routine.runs
    too_many_touch = brief.runs - brief.runs_with_contact < BRIEF_UNTOUCHED * brief.runs
    commands = []
    for job, flight in zip(jobs, flights, strict=True):
        (plan, options), own = job, Tally()
        own.add(flight, options.faults)
        kind, own_routine = _kind(options.faults), tally_gaps([job], [flight], ROUTINE_GAP)
        harmed = own.healthy_touched or own.fly_aways
        if not any(fault.kind == "mocap-loss" for fault in options.faults):
            harmed = harmed or own.obstacle_hits or (own.hard_landings and not plan.mission.airborne)
        if (
            (harmed and kind not in UNSURVIVABLE)
            or (kind == "none" and not own.completed)
            or (too_few_complete and own_routine.completed < own_routine.runs)
            or (too_many_touch and tally_gaps([job], [flight], BRIEF_GAP).runs_with_contact)
        ):
            faults = "".join(f" --fault {fault.text(plan.mission.names)}" for fault in options.faults)
            flags = f" --output {plan.mission.control.output}{' --over-radio' * options.radios}"
            commands.append(f"simulate {plan.mission.source} --seed {options.seed}{faults}{flags}")
    return commands
