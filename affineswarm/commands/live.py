"""A real-time flight as the person at the terminal sees it: the table, the question, progress and Ctrl-C."""

import contextlib
import re
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from msgspec import structs, to_builtins
from rich.text import Text

from affineswarm.commands import common
from affineswarm.commands.terminal import progress, say, show_table
from affineswarm.commands.viewing import Viewer, open_view
from firmware_params.user_files.notes import taking_notes
from groundstation.flight.deployment import deploy
from groundstation.flight.result import FlightResult
from groundstation.flight.session.core import Session
from groundstation.flight.session.goal_server import GoalServer
from groundstation.flight.session.preflight import CHECKS, Preflight
from groundstation.flight.session.preflight.evidence import SKIPPED
from groundstation.flight.session.state_views import measured_positions, recently_seen
from groundstation.flight.subprocesses import Subprocesses
from groundstation.log.writer import LogWriter
from groundstation.mission.mission import Mission, listed
from groundstation.planning.plan import Plan, make_open_plan, make_plan
from hil.bench.launch import Hardware, RunningBench
from hil.world.faults import Fault
from swarmbus.errors import InputError, Refused
from swarmbus.messages import Event

_STYLES = {"ok": "green", "warn": "yellow", "fail": "bold red", "skip": "dim"}
_SIGNS = {"ok": "", "warn": "! ", "fail": "FAIL ", "skip": "-"}


@dataclass(frozen=True)
class BenchChoice:
    hardware: Hardware
    real: list[str] = field(default_factory=list)
    truly: Mission | None = None
    time_scale: float = 1.0

    def with_faults(self, faults: Iterable[Fault]) -> "BenchChoice":
        return replace(self, hardware=structs.replace(self.hardware, faults=list(faults)))


def prepare(
    path: Path,
    without: list[str] | None,
    bench: BenchChoice | None,
    *,
    as_placed: bool,
    listen: bool = False,
    world: str | None = None,
    **control: object,
) -> tuple[Plan, BenchChoice | None]:
    """The plan, and the bench with what its vehicles really are."""
    needs = common.TO_SIMULATE if bench else common.TO_FLY
    if not as_placed:
        if listen:
            plan = make_open_plan(common.get_mission(path, without, needs, to_measure=False, **control))
        else:
            plan = common.get_plan(path, without, needs, **control)
        return plan, bench and replace(bench, truly=common.as_they_really_are(plan.mission, world))
    from affineswarm.commands.surveying import placed_as_seen, record_at_rest

    mission = common.get_mission(path, without, needs, to_measure=True, **control)
    common.check_for_real_time(mission)
    truly = common.as_they_really_are(mission, world) or mission
    say("Looking where the vehicles stand.")
    with taking_notes() as warnings:
        placed = placed_as_seen(
            mission, record_at_rest(mission, bench.hardware if bench else None, truly, frame_is_known=True)
        )
    common.say_warnings(warning for warning in warnings if warning not in mission.warnings)
    return (make_open_plan if listen else make_plan)(placed), bench and replace(bench, truly=truly)


def choose_hardware(seed: int, mocap: str, protocol: int, capacity: float | None = None) -> Hardware:
    if mocap in ("vrpn", "qualisys"):
        return Hardware(seed, mocap="vrpn" if mocap == "vrpn" else "qualisys", protocol=protocol, capacity=capacity)
    if not (match := re.fullmatch(r"natnet-(\d)\.(\d)", mocap)):
        raise InputError(f"--bench-mocap {mocap}: is not known. Use vrpn, qualisys, or natnet-3.0 to natnet-4.3.")
    return Hardware(seed, natnet_version=(int(match[1]), int(match[2])), protocol=protocol, capacity=capacity)


@dataclass(frozen=True)
class Lab:
    """A connected session, and all that goes with it."""

    session: Session
    bench: BenchChoice | None
    running: RunningBench | None
    goal_server: GoalServer | None  # if goals come in flight
    viewer: Viewer | None


@contextlib.contextmanager
def interruption_refuses() -> Iterator[None]:
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # a shell may have left SIGINT ignored
        signal.signal(ending, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        raise Refused("Interrupted before take-off.") from None


@contextlib.contextmanager
def open_lab(plan: Plan, bench: BenchChoice | None, *, reset: bool, view: bool = False) -> Iterator[Lab]:
    mission = plan.mission
    common.check_for_real_time(mission)
    if (
        bench is None
        and mission.control.output != "wrench"
        and (nameless := [v.name for v in mission.vehicles if not v.uri])
    ):
        raise InputError(f"{mission.source}: {listed(nameless)} has no uri. Give each vehicle one, or use --bench.")
    if bench and bench.real and bench.time_scale != 1:
        raise InputError("--real devices keep real time. Leave out --time-scale.")
    with Subprocesses() as subprocesses, contextlib.ExitStack() as extras:
        running = None
        if bench:
            common.say_rehearsed_radios(mission)
            common.say_rehearsed_markers(
                mission.changed(mocap=mission.mocap.model_copy(update={"type": bench.hardware.mocap}))
            )
            running = RunningBench(
                mission, bench.hardware, subprocesses, real=bench.real, truly=bench.truly, time_scale=bench.time_scale
            )
            say("Starting virtual hardware.")
            running.wait_until_ready()
        session = Session(
            plan, running.deployment if running else deploy(mission), subprocesses, reset=reset, viewed=view
        )
        goal_server = extras.enter_context(contextlib.closing(GoalServer(session))) if plan.is_open else None
        viewer = (
            extras.enter_context(open_view(plan, goal_server.goal_client if goal_server else None)) if view else None
        )
        try:
            with session:
                say(f"Connecting to {len(mission.vehicles)} vehicles and the mocap.")
                with progress("Connecting", 1.0) as update:
                    session.connect(update)
                yield Lab(session, bench, running, goal_server, viewer)
        finally:
            for name, why in session.left_changed.items():
                say(f"Warning: {name} may keep this flight's parameters ({why}). Switch it off and on.", "yellow")


def show_preflight(preflight: Preflight) -> None:
    checks = [check for check in CHECKS if any(cells[check] != SKIPPED for cells in preflight.cells.values())]
    rows: list[list[str | Text]] = [
        [
            name,
            *(
                Text(f"{_SIGNS[c.verdict]}{c.value}".strip() or "ok", _STYLES[c.verdict])
                for c in map(cells.__getitem__, checks)
            ),
        ]
        for name, cells in preflight.cells.items()
    ]
    show_table(("", *({"firmware": "fw", "parameters": "params"}.get(check, check) for check in checks)), rows, gap=1)
    common.say_preflight(preflight.summary())


def _confirm_propellers(real: list[str]) -> None:
    say(
        f"{listed(real, len(real))}: real, and will spin up to full thrust. Are the propellers OFF? Type yes to arm:",
        "bold",
    )
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise Refused(f"Not armed. Take the propellers off {listed(real)}, and answer yes.")


def _confirm(count: int) -> None:
    say(
        f"Motors will start on {count} vehicles. Is everyone clear, and someone at `affineswarm console`? Type "
        "yes to arm:",
        "bold",
    )
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise Refused("Not armed. Answer yes, or add --yes.")


@contextlib.contextmanager
def _counted_signals() -> Iterator[list[int]]:
    """Counts signals in a list that the flight loop reads, since sockets must not be used from a handler."""
    presses: list[int] = []
    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    previous = [signal.signal(ending, lambda number, _: presses.append(number)) for ending in endings]
    try:
        yield presses
    finally:
        for ending, handler in zip(endings, previous, strict=True):
            signal.signal(ending, handler)


def fly_live(
    plan: Plan, bench: BenchChoice | None, log_path: Path, *, ask: bool, reset: bool, view: bool
) -> FlightResult:
    with (
        contextlib.ExitStack() as to_the_end,
        interruption_refuses(),
        open_lab(plan, bench, reset=reset, view=view) as lab,
    ):
        session = lab.session
        preflight = session.preflight()
        show_preflight(preflight)
        if preflight.passed and ask:
            if bench and bench.real:
                _confirm_propellers(bench.real)
            else:
                _confirm(len(plan.mission.vehicles))
            if not (preflight := session.preflight()).passed:
                show_preflight(preflight)
        if not preflight.passed:
            return FlightResult("refused", details={"reason": "Preflight failed.", "preflight": preflight.summary()})
        if bench and bench.real and not ask:
            say(f"{listed(bench.real)}: real, and will spin up to full thrust. Propellers must be OFF.", "bold")
        if plan.is_open:
            address = session.flight_info.conductor
            say(f"Send goals to {address.inbox}, and hear the answers at {address.outbox}.")
        say("Arming. Ctrl-C lands; a second Ctrl-C stops all motors.")
        presses, obeyed = to_the_end.enter_context(_counted_signals()), 0
        bar = contextlib.nullcontext(lambda *_: None) if plan.is_open else progress("Flying", 1.0)
        with bar as update:

            def attend() -> None:
                nonlocal obeyed
                if len(presses) > obeyed:
                    obeyed, stop = len(presses), presses.count(signal.SIGINT) > 1
                    session.operator.order("stop" if stop else "land")
                    say("Stopping all motors." if stop else "Landing. Ctrl-C again stops all motors.", "bold yellow")
                if state := session.operator.state:
                    update(state.progress, f"t = {state.t:.0f} s")

            return fly_checked(lab, preflight, log_path, attend)


def fly_checked(
    lab: Lab, preflight: Preflight, log_path: Path, attend: Callable[[], None] = lambda: None
) -> FlightResult:
    """From arming until the log is written. `attend` is called many times a second."""
    session, plan, events = lab.session, lab.session.plan, deque[Event](maxlen=200)

    def each_pass(new: list[Event]) -> None:
        attend()
        if lab.running:
            lab.running.inject(session)
        if lab.goal_server:
            lab.goal_server.serve()
        for event in new:
            if event.action != "note" or event.radio or event.code in ("oscillation", "hold_too_late"):
                common.say_event(event)
        events.extend(new)
        if lab.viewer and lab.viewer.is_due:
            _show(lab.viewer, session, preflight, list(events))

    shares = session.deployment.budget.shares()
    settings = {
        "radio_waits": [shares[k].wait if k in shares else 0.0 for k in range(len(plan.mission.vehicles))],
        "preflight": preflight.summary(),
        "bench": lab.bench and to_builtins(lab.bench.hardware),
    }
    with LogWriter(log_path, plan, session.deployment.control, "bench" if lab.bench else "flown", settings) as log:
        result = session.fly(preflight, log, each_pass)
        session.finish()
        if lab.goal_server:
            result = lab.goal_server.goal_client.with_goals(result)
        if lab.running and (seen := lab.running.finish()):  # it knows of contacts that the mocap may have missed
            details = result.details | {"bench": to_builtins(seen)}
            result = replace(result, collisions=len(seen.verdict.contacts), details=details)
        log.write(result)
    if log.error or log.lost:
        say(f"Warning: {log.error or f'the disk was too slow for {log.lost} records of the log'}.", "yellow")
    if unconfirmed := result.details["unconfirmed_stops"]:
        say(f"{listed(unconfirmed)} DID NOT CONFIRM THE STOP. Keep clear.", "bold red")
    return log.holding(result)


def _show(viewer: Viewer, session: Session, preflight: Preflight, events: list[Event]) -> None:
    operator, now = session.operator, session.clock.now()
    if operator.state:
        positions = measured_positions(operator.statuses.values(), preflight.takeoff_positions, now)
        others = recently_seen(operator.sightings, now)
        viewer.show(now, operator.state, operator.reference, preflight.takeoff_positions, positions, others, events)
