"""The fault campaign: draw seeded faults for many simulated flights, and count what became of every vehicle.

`draw_jobs` chooses the flights, `tally` sums them up by the kind of fault, and `failures` names those that broke a
promise of docs/safety.md. A vehicle is healthy unless a fault of a kind in `DISABLING` names it.
"""

from dataclasses import dataclass, replace

import numpy as np

from groundstation.planning.plan import Plan
from hil.parallel import Job
from hil.simulation.deployment import dongles_of
from hil.simulation.flight import Options, SimulatedFlight
from hil.world.faults import PAIR_KINDS, RADIO_KINDS, SWARM_KINDS, VEHICLE_KINDS, Fault, on_dongles
from onboard.takeoff import spool_time

KINDS = VEHICLE_KINDS + SWARM_KINDS  # Flights over radios add RADIO_KINDS, and flights on unlabelled markers `ghost`.
MOCAP_GAPS = ("occlude", "freeze", "mocap-loss")
DISABLING = tuple(kind for kind in VEHICLE_KINDS + RADIO_KINDS if kind not in ("gust", "battery", "usb-error"))
UNCONTROLLABLE = ("motor", "link-loss", "unplug")  # No command can keep such a vehicle from drifting away.
UNSURVIVABLE = ("mocap-loss", "stop")  # These are reported separately, because no vehicle is under control.
# The rows of the report that are not the name of one kind of fault.
NO_FAULT = "none"
TWO_FAULTS = "two faults"
BRIEF_LOSS = "mocap-gap"  # a `mocap-loss` that lasts no longer than BRIEF_GAP

# The promises that a campaign checks. They are requirements, and were not tuned.
ROUTINE_GAP = 0.5  # s without poses that must not end a mission
ROUTINE_COMPLETE = 0.99  # the share of the runs with such a gap that must complete
BRIEF_GAP = 1.0  # s without poses that must not cause a contact
BRIEF_UNTOUCHED = 0.95  # the share of the runs with such a gap that must have no contact
LANDING_SPEED = 1.2  # m/s, from which a touchdown counts as a hard landing
FLOWN_UP = 0.5  # m above the highest that its reference has been, beyond which a vehicle has flown away
FLOWN_ASIDE = 2.0  # m from its reference as seen from above, beyond which a vehicle has flown away
# The same limit in metres for a vehicle that descends without poses. It is larger, because the descent route leads
# sideways, and the vehicle cannot sense a gust.
FLOWN_ASIDE_WITHOUT_POSES = 4.0

# How faults are drawn.
_SHORTEST_FAULT = 0.02  # s, which is two mocap frames
_LONGEST_PASSING_FAULT = 3.0  # s. By then every time-out of the watchdog has run out
_USB_ERROR_TIME = 0.01  # s, as in the fault's definition
# The ranges from which a fault's length is drawn. Routine gaps come twice, since their promise needs the most runs.
_PASSING_LENGTHS = (
    (_SHORTEST_FAULT, ROUTINE_GAP),
    (_SHORTEST_FAULT, ROUTINE_GAP),
    (ROUTINE_GAP, BRIEF_GAP),
    (BRIEF_GAP, _LONGEST_PASSING_FAULT),
)
_LENGTHS = (*_PASSING_LENGTHS, None, None)  # None lasts to the end of the flight
_ALWAYS_PASSING = ("gust", "hold")
_ALWAYS_LASTING = ("motor", "crossed", "abort", "stop")
_SECOND_FAULT_SHARE = 1 / 3  # of the runs. The others show what each kind does alone
_OVERLAPPING_SHARE = 0.5  # of the second faults, which come while the swarm still reacts to the first
_OVERLAP_TIME = 2.0  # s between two such faults at most
_ONE_NODE_SHARE = 0.5  # of the faults `ground-loss`, which cut off one vehicle's node. The others freeze the conductor
_ONE_NODE_STREAM = 1  # picks that choice's random numbers from the seed, so that it changes no other draw
_SEEDS = 1 << 31


@dataclass
class Tally:
    """The sum of some runs. The names of its fields are keys of `campaign --json`, where "struck" means not healthy."""

    runs: int = 0
    completed: int = 0
    healthy_contacts: int = 0  # between two healthy vehicles
    obstacle_hits: int = 0  # by a healthy vehicle
    hard_landings: int = 0  # of a healthy vehicle. One that never came down counts too
    worst_deviation: float = 0.0  # m, of a healthy vehicle
    fastest_landing: float = 0.0  # m/s, of a healthy vehicle
    struck_contacts: int = 0  # of a vehicle that is not healthy, with anything
    struck_fastest_landing: float = 0.0  # m/s
    healthy_touched: int = 0  # healthy vehicles that were touched by a vehicle that still had power and a link
    fly_aways: int = 0  # of vehicles with a link and four motors
    adrift: int = 0  # the other vehicles that went beyond FLOWN_UP or FLOWN_ASIDE, without poses or without control
    contacts: int = 0  # of any kind, by any vehicle
    runs_with_contact: int = 0
    internal_errors: int = 0  # runs in which affineswarm raised an exception

    def add(self, flight: SimulatedFlight, faults: tuple[Fault, ...]) -> None:
        self.runs += 1
        self.completed += flight.result.outcome == "completed"
        self.internal_errors += any(event.code == "internal_error" for event in flight.result.events)
        if (report := flight.verdict) is None:
            return
        faulty, speeds = _vehicles_named(faults, DISABLING), report.touchdown_speeds
        healthy = [index for index in range(len(speeds)) if index not in faulty]
        among_healthy = [pair for pair in report.contacts if not faulty & set(pair)]
        self.healthy_contacts += sum(first != second for first, second in among_healthy)
        self.obstacle_hits += sum(first == second for first, second in among_healthy)
        self.hard_landings += sum(speeds[k] >= LANDING_SPEED or k in report.aloft for k in healthy)
        self.worst_deviation = max([self.worst_deviation, *(flight.worst_deviations[k] for k in healthy)])
        self.fastest_landing = max([self.fastest_landing, *(speeds[k] for k in healthy)])
        self.struck_contacts += len(report.contacts) - len(among_healthy)
        self.struck_fastest_landing = max([self.struck_fastest_landing, *(speeds[k] for k in faulty)])
        self.healthy_touched += len({other for driven, other in report.driven if other != driven} - faulty)
        far_off = _vehicles_beyond(flight, FLOWN_ASIDE)
        flown_away = (far_off - set(flight.unseen)) | _vehicles_beyond(flight, FLOWN_ASIDE_WITHOUT_POSES)
        flown_away -= _vehicles_named(faults, UNCONTROLLABLE)
        self.fly_aways += len(flown_away)
        self.adrift += len(far_off - flown_away)
        self.contacts += len(report.contacts)
        self.runs_with_contact += bool(report.contacts)


def _vehicles_beyond(flight: SimulatedFlight, sideways: float) -> set[int]:
    scores = flight.scores
    return set(np.flatnonzero((scores["max_above"] > FLOWN_UP) | (scores["max_sideways"] > sideways)).tolist())


def _vehicles_named(faults: tuple[Fault, ...], kinds: tuple[str, ...]) -> set[int]:
    return {index for fault in faults if fault.kind in kinds for index in fault.vehicles}


def _draw_length(random: np.random.Generator, kind: str) -> float | None:
    if kind == "usb-error":
        return _USB_ERROR_TIME
    if kind in _ALWAYS_LASTING:
        return None
    choices = _PASSING_LENGTHS if kind in _ALWAYS_PASSING else _LENGTHS
    bounds = choices[random.integers(len(choices))]
    return None if bounds is None else round(random.uniform(*bounds), 2)


def _draw_fault(random: np.random.Generator, kind: str, fleet_size: int, start: float) -> Fault:
    length, named = _draw_length(random, kind), 0 if kind in SWARM_KINDS else 2 if kind in PAIR_KINDS else 1
    vehicles = tuple(random.permutation(fleet_size)[:named].tolist())
    return Fault(kind, vehicles, 0.0 if kind == "crossed" else round(start, 2), length)


def _draw_faults(random: np.random.Generator, plan: Plan, kinds: tuple[str, ...], number: int) -> list[Fault]:
    """The faults of the run with this number. The kinds of the first faults take turns."""
    count = len(plan.mission.vehicles)
    kinds = tuple(kind for kind in kinds if count > 1 or kind not in PAIR_KINDS)
    span = (0.0 if plan.mission.airborne else -spool_time(count), plan.duration)
    start = random.uniform(*span)
    faults = [_draw_fault(random, kinds[number % len(kinds)], count, start)]
    if random.random() < _SECOND_FAULT_SHARE:
        if random.random() < _OVERLAPPING_SHARE:
            start = float(np.clip(start + random.uniform(-_OVERLAP_TIME, _OVERLAP_TIME), *span))
        else:
            start = random.uniform(*span)
        faults.append(_draw_fault(random, kinds[random.integers(len(kinds))], count, start))
    return faults


def _sometimes_of_one_node(random: np.random.Generator, fault: Fault, plan: Plan) -> Fault:
    if fault.kind != "ground-loss" or random.random() >= _ONE_NODE_SHARE:
        return fault
    return replace(fault, vehicles=(int(random.integers(len(plan.mission.vehicles))),))


def draw_jobs(plans: list[Plan], faults: int, clean: int, seed: int, *, radios: bool = False) -> list[Job]:
    """Draw `faults` runs with one fault or two, and then `clean` runs with none.

    Every kind comes equally often on every mission, at any moment from the first thrust to touchdown.
    """
    random, node_random = np.random.default_rng(seed), np.random.default_rng([seed, _ONE_NODE_STREAM])
    has_markers = any(vehicle.markers for plan in plans for vehicle in plan.mission.vehicles)
    kinds = KINDS + RADIO_KINDS * radios + ("ghost",) * has_markers
    dongles, jobs = [dongles_of(plan.mission) for plan in plans], []
    for number in range(faults):
        plan = plans[which := number // len(kinds) % len(plans)]
        drawn = [_sometimes_of_one_node(node_random, each, plan) for each in _draw_faults(random, plan, kinds, number)]
        options = Options(int(random.integers(_SEEDS)), faults=on_dongles(drawn, dongles[which]), radios=radios)
        jobs.append((plan, options))
    seeds = random.integers(_SEEDS, size=clean).tolist()
    return jobs + [(plans[number % len(plans)], Options(each, radios=radios)) for number, each in enumerate(seeds)]


def _lasts_at_most(fault: Fault, seconds: float) -> bool:
    return fault.length is not None and fault.length <= seconds


def _row_of(faults: tuple[Fault, ...]) -> str:
    """The row of the report in which a run with these faults is counted."""
    kinds = [BRIEF_LOSS if f.kind == "mocap-loss" and _lasts_at_most(f, BRIEF_GAP) else f.kind for f in faults]
    if len(losses := [fault for fault in faults if fault.kind == "mocap-loss"]) == 2:
        first, second = sorted(losses, key=lambda fault: fault.start)
        if second.start <= first.end and second.end - first.start > BRIEF_GAP:  # Two brief losses make one long one.
            kinds.append("mocap-loss")
    for unsurvivable in ("stop", "mocap-loss"):
        if unsurvivable in kinds:
            return unsurvivable
    return TWO_FAULTS if len(kinds) > 1 else kinds[0] if kinds else NO_FAULT


def tally(jobs: list[Job], flights: list[SimulatedFlight]) -> dict[str, Tally]:
    """Sum up the runs by their kind of fault, with the unsurvivable kinds last."""
    tallies: dict[str, Tally] = {}
    for (_, options), flight in zip(jobs, flights, strict=True):
        tallies.setdefault(_row_of(options.faults), Tally()).add(flight, options.faults)
    return dict(sorted(tallies.items(), key=lambda item: (item[0] in UNSURVIVABLE, item[0])))


def _is_one_gap(faults: tuple[Fault, ...], seconds: float) -> bool:
    return len(faults) == 1 and faults[0].kind in MOCAP_GAPS and _lasts_at_most(faults[0], seconds)


def tally_gaps(jobs: list[Job], flights: list[SimulatedFlight], seconds: float) -> Tally:
    """Sum up the runs whose only fault is a gap of at most `seconds` in the poses of one vehicle or of all."""
    gaps = Tally()
    for (_, options), flight in zip(jobs, flights, strict=True):
        if _is_one_gap(options.faults, seconds):
            gaps.add(flight, options.faults)
    return gaps


def _did_harm(plan: Plan, faults: tuple[Fault, ...], run: Tally) -> bool:
    if _row_of(faults) in UNSURVIVABLE:
        return False
    if run.healthy_touched or run.fly_aways:
        return True
    if any(fault.kind == "mocap-loss" for fault in faults):  # Only the promise on brief gaps covers their landings.
        return False
    return bool(run.obstacle_hits or (run.hard_landings and not plan.mission.airborne))


def failures(jobs: list[Job], flights: list[SimulatedFlight]) -> list[str]:
    """Return a command that repeats each failed run.

    A run fails if it did harm, raised an exception, was refused or never ended, or had no fault and did not complete.
    The promises on gaps are shares, so a run with a gap fails them only if too many such runs do.
    """
    routine, brief = tally_gaps(jobs, flights, ROUTINE_GAP), tally_gaps(jobs, flights, BRIEF_GAP)
    too_few_complete = routine.completed < ROUTINE_COMPLETE * routine.runs
    too_many_touch = brief.runs - brief.runs_with_contact < BRIEF_UNTOUCHED * brief.runs
    commands = []
    for (plan, options), flight in zip(jobs, flights, strict=True):
        faults, run = options.faults, Tally()
        run.add(flight, faults)
        must_complete = not faults or (too_few_complete and _is_one_gap(faults, ROUTINE_GAP))
        if (
            _did_harm(plan, faults, run)
            or run.internal_errors
            or flight.result.outcome == "refused"  # An exception before take-off is a refusal too.
            or flight.is_stuck
            or (must_complete and not run.completed)
            or (too_many_touch and _is_one_gap(faults, BRIEF_GAP) and run.contacts)
        ):
            commands.append(_command_for(plan, options))
    return commands


def _command_for(plan: Plan, options: Options) -> str:
    faults = "".join(f" --fault {fault.text(plan.mission.names)}" for fault in options.faults)
    flags = f" --output {plan.mission.control.output}{' --over-radio' * options.radios}"
    return f"simulate {plan.mission.source} --seed {options.seed}{faults}{flags}"
