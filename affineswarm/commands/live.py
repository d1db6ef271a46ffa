"""A real-time flight as the person at the terminal sees it: the preflight table, the question, progress and Ctrl-C."""

import contextlib
import functools
import re
import signal
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from rich.text import Text

from affineswarm.commands.terminal import TERMINAL, say, show_table
from affineswarm.runtime import loading
from affineswarm.runtime.announcements import say_preflight
from affineswarm.runtime.real_time import BenchChoice, RealTimeBackend
from groundstation.flight.result import FlightResult
from groundstation.flight.session.preflight import CHECKS, Preflight
from groundstation.flight.session.preflight.evidence import SKIPPED
from groundstation.flight.session.session import PreparedFlight, Session
from groundstation.mission.mission import listed
from groundstation.planning.plan import Plan, make_open_plan, make_plan
from hil.bench.launch import Hardware
from swarmbus.errors import InputError, Refused
from swarmbus.messages import OrderKind

_STYLES = {"ok": "green", "warn": "yellow", "fail": "bold red", "skip": "dim"}
_SIGNS = {"ok": "", "warn": "! ", "fail": "FAIL ", "skip": "-"}
_SHORT_NAMES = {"firmware": "fw", "parameters": "params"}  # so that the table fits into a terminal
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def load_plan_and_bench(
    path: Path,
    without: list[str] | None,
    bench: BenchChoice | None,
    *,
    as_placed: bool,
    listen: bool = False,
    world: str | None = None,
    **control: object,
) -> tuple[Plan, BenchChoice | None]:
    """Return the plan, and the bench with what its vehicles really are."""
    needs = loading.TO_SIMULATE if bench else loading.TO_FLY
    if not (as_placed or listen):
        plan = loading.get_plan(TERMINAL, path, without, needs, **control)
        return plan, bench and replace(bench, truly=loading.true_mission(TERMINAL, plan.mission, world))
    mission = loading.get_mission(TERMINAL, path, without, needs, to_measure=as_placed, **control)
    loading.check_for_real_time(mission)
    mission = mission.changed(goals=[]) if listen else mission
    truly = loading.true_mission(TERMINAL, mission, world) or mission
    if as_placed:
        from affineswarm.runtime.surveying import measured_positions, mission_as_placed

        measure = functools.partial(measured_positions, mission, bench.hardware if bench else None, truly)
        mission = mission_as_placed(TERMINAL, mission, measure)
    return (make_open_plan if listen else make_plan)(mission), bench and replace(bench, truly=truly)


def choose_hardware(seed: int, mocap: str, protocol: int, capacity: float | None = None) -> Hardware:
    if mocap in ("vrpn", "qualisys"):
        return Hardware(seed, mocap="vrpn" if mocap == "vrpn" else "qualisys", protocol=protocol, capacity=capacity)
    if not (match := re.fullmatch(r"natnet-(\d)\.(\d)", mocap)):
        raise InputError(f"--bench-mocap {mocap}: is not known. Use vrpn, qualisys, or natnet-3.0 to natnet-4.3.")
    return Hardware(seed, natnet_version=(int(match[1]), int(match[2])), protocol=protocol, capacity=capacity)


@contextlib.contextmanager
def connected(plan: Plan, bench: BenchChoice | None, *, reset: bool, view: bool = False) -> Iterator[RealTimeBackend]:
    """Until the vehicles are armed, Ctrl-C and the other ending signals refuse the flight."""
    for number in _ENDING_SIGNALS:  # a shell may have left SIGINT ignored
        signal.signal(number, signal.default_int_handler)
    try:
        with contextlib.closing(RealTimeBackend(TERMINAL, plan, bench, reset=reset, view=view)) as backend:
            yield backend
    except KeyboardInterrupt:
        raise Refused("Interrupted before take-off.") from None


def show_preflight(preflight: Preflight) -> None:
    checks = [check for check in CHECKS if any(own[check] != SKIPPED for own in preflight.results.values())]
    rows: list[list[str | Text]] = []
    for name, own in preflight.results.items():
        results = (own[check] for check in checks)
        rows.append(
            [name, *(Text(f"{_SIGNS[r.verdict]}{r.value}".strip() or "ok", _STYLES[r.verdict]) for r in results)]
        )
    show_table(("", *(_SHORT_NAMES.get(check, check) for check in checks)), rows, gap=1)
    say_preflight(TERMINAL, preflight.summary())


def _ask_to_arm(count: int, real: list[str]) -> None:
    if real:
        question = f"{listed(real, len(real))}: real, and will spin up to full thrust. Are the propellers OFF?"
        remedy = f"Take the propellers off {listed(real)}, and answer yes."
    else:
        question = f"Motors will start on {count} vehicles. Is everyone clear, and someone at `affineswarm console`?"
        remedy = "Answer yes, or add --yes."
    say(f"{question} Type yes to arm:", "bold")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise Refused(f"Not armed. {remedy}")


class _SignalOrders:
    """From arming on, the first ending signal lands the swarm, and a second Ctrl-C stops the motors.

    The handler gives the order itself, so it works even while the main thread is blocked on the terminal.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._signals, self._announced = session, list[int](), 0
        for number in _ENDING_SIGNALS:
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, _: object) -> None:
        self._signals.append(number)
        self._session.order(self._order)

    @property
    def _order(self) -> OrderKind:
        return "stop" if self._signals.count(signal.SIGINT) > 1 else "land"

    def announce(self) -> None:
        if len(self._signals) > self._announced:
            self._announced = len(self._signals)
            self._session.order(self._order)  # again, because the signal may have come before there was a flight
            text = "Stopping all motors." if self._order == "stop" else "Landing. Ctrl-C again stops all motors."
            say(text, "bold yellow")


def fly_live(
    plan: Plan, bench: BenchChoice | None, log_path: Path, *, ask: bool, reset: bool, view: bool
) -> FlightResult:
    real = bench.real if bench else []
    with connected(plan, bench, reset=reset, view=view) as backend:
        prepared = backend.session.prepare()
        show_preflight(prepared.preflight)
        if prepared.preflight.passed and ask:
            _ask_to_arm(len(plan.mission.vehicles), real)
            prepared = backend.session.prepare()  # people may have moved things while the question waited
            if not prepared.preflight.passed:
                show_preflight(prepared.preflight)
        if not prepared.preflight.passed:
            details = {"reason": str(prepared.preflight.refusal()), "preflight": prepared.preflight.summary()}
            return FlightResult("refused", details=details)
        if real and not ask:
            say(f"{listed(real)}: real, and will spin up to full thrust. Propellers must be OFF.", "bold")
        if plan.is_open and backend.address:
            say(f"Send goals to {backend.address.inbox}, and read the answers at {backend.address.outbox}.")
        return _arm_and_fly(backend, prepared, log_path)


def _arm_and_fly(backend: RealTimeBackend, prepared: PreparedFlight, log_path: Path) -> FlightResult:
    say("Arming. Ctrl-C lands; a second Ctrl-C stops all motors.")
    signals = _SignalOrders(backend.session)
    running = backend.start_flight(prepared, log_path)
    has_no_end = prepared.plan.is_open
    with contextlib.nullcontext(lambda *_: None) if has_no_end else TERMINAL.progress("Flying", 1.0) as update:
        while not running.is_over:
            signals.announce()
            running.poll()
            if state := running.flight.state:
                update(state.progress, f"t = {state.t:.0f} s")
            running.flight.pass_time()
    backend.session.close()  # first, so that the result says how the vehicles were left
    return running.result()
