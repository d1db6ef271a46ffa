"""Step the real flight cores against the simulated world. The same seed gives the same flight."""

import math
import time
from collections import deque
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from groundstation.flight.conductor import Conductor, stands_of
from groundstation.flight.log import LogWriter
from groundstation.flight.radios import assign_radios, radio_budget
from groundstation.flight.result import EventBook, FlightResult
from groundstation.flight.tracks import Tracks
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan
from groundstation.settings import control_settings, pose_correction, vehicle_setups
from hil.world import wiring
from hil.world.craft import STEP, Packet, State
from hil.world.faults import MAX_HOLD, Fault, operator_orders
from hil.world.referee import Referee, Verdict
from hil.world.world import IDEAL, LAB, MOCAP_RATE, Conditions, World, set_parameters, without_delays
from onboard.core import NodeCore, compile_flight_code
from onboard.links.sender import KEEP_ALIVE_PERIOD
from swarmbus import reference
from swarmbus.arrays import read_reference
from swarmbus.clock import Every
from swarmbus.compiled import Array
from swarmbus.errors import InputError, NoSafePlan
from swarmbus.layouts import KNOT, TRACE, Mode
from swarmbus.messages import Control, OrderKind, Trace, Truth

NODE = "simulated"
PREFLIGHT_FRAMES = 20
TRACED_ROWS = 6000  # vehicle samples a second, for large fleets
TRACED_TOTAL = 1_000_000  # and in all, for long flights
_FRAME_STEPS = round(1 / MOCAP_RATE / STEP)


@dataclass(frozen=True)
class Options:
    seed: int = 0
    conditions: Conditions = LAB
    faults: tuple[Fault, ...] = ()
    trace_rate: float | None = None  # samples a second to keep at the least; None keeps none
    radios: bool = False  # fly at the rate, and with the waits, that the fleet's radios allow
    world: Mission | None = None  # what the vehicles really are, if not what the mission says


@dataclass(frozen=True)
class Flight:
    result: FlightResult
    control: Control
    verdict: Verdict | None = None
    worst_deviations: list[float] = field(default_factory=list)
    worst_predicted: float = 0.0  # by the watchdog
    recording: list[Trace | Truth] = field(default_factory=list)
    radio_turn: float = 0.0

    def tracks(self) -> Tracks:
        traces = [message for message in self.recording if isinstance(message, Trace)]
        return Tracks(
            traces, [message for message in self.recording if isinstance(message, Truth)], self.control.fleet_size
        )


class _Recorder:
    """Every so many ticks, in batches."""

    def __init__(self, count: int, stride: int) -> None:
        self.messages: list[Trace | Truth] = []
        self.stride, self._used = stride, 0
        size = max(1, 5000 // count)
        self._t, self._rows, self._truth = (
            np.zeros(size),
            np.zeros((size, count), TRACE),
            np.zeros((size, count, 6), "<f4"),
        )

    def add(self, core: NodeCore, now: float, t: float, truth: Array) -> None:
        core.trace(now, self._rows[self._used])
        self._t[self._used], self._truth[self._used] = t, truth
        self._used += 1
        if self._used == len(self._t):
            self.flush()

    def flush(self) -> None:
        if used := self._used:
            t, indices = self._t[:used].tobytes(), list(range(self._rows.shape[1]))
            self.messages += [Trace(indices, t, self._rows[:used].tobytes()), Truth(t, self._truth[:used].tobytes())]
        self._used = 0


class Simulation:
    """Making one may raise NoSafePlan, as preflight would: the take-off is certified from where the vehicles stand."""

    def __init__(self, plan: Plan, options: Options, world_type: type[World] = World) -> None:
        mission, self.options = plan.mission, options
        truly = options.world or mission
        if options.conditions == IDEAL:
            mission, truly = without_delays(mission), without_delays(truly)
        self.plan, self.mission = plan, mission
        budget = radio_budget(assign_radios(mission, invent=True)) if options.radios else None
        rate, turn = (budget.rate, budget.turn) if budget else (None, 0.0)
        self.control = control_settings(mission, rate, plan.paper.gains if plan.paper else None)
        setups = vehicle_setups(mission, plan.topology, self.control, turn)
        compile_flight_code(self.control, setups)
        self.core = NodeCore(NODE, self.control, setups)
        self.world = world_type(truly, options.seed, options.conditions, options.faults)
        for craft, setup in zip(self.world.crafts, setups, strict=True):
            set_parameters(craft, setup.parameters)
        self.world.crafts["arm_requested"] = 1
        for radio in budget.radios if budget else ():
            self.world.crafts["radio_turn"][radio.vehicles] = radio.turn
            self.world.crafts["last_turn"][radio.vehicles] = np.arange(len(radio.vehicles)) / radio.capacity
        self.referee, self.events = Referee(truly, self.world), EventBook()
        self._correction = pose_correction(mission)
        self._frames: deque[tuple[int, Array]] = deque()
        self._totals, self._truth = np.zeros((len(setups), 4)), np.zeros((len(setups), 6))
        self._frame = reference.new_frame()
        self._orders = operator_orders(options.faults)
        self._outages = [fault for fault in options.faults if fault.kind == "ground-loss"]
        self._talk, self._watch, self._keep_alive = Every(KNOT), Every(0.01), Every(KEEP_ALIVE_PERIOD)
        self._ticks = 0
        self._recorder = _Recorder(len(setups), self._stride()) if options.trace_rate is not None else None

        path = plan.launch(self._stands())[0]
        self.core.arm(stands_of(path))
        self.conductor = Conductor(plan, path, {NODE: list(range(len(setups)))}, 0.0)
        self.world.origin = self.conductor.origin
        if mission.airborne:
            self._start_in_the_air()

    def _start_in_the_air(self) -> None:
        """Leave the vehicles hovering until the first pose and the first command have had time to arrive."""
        crafts = self.world.crafts
        crafts["state"], crafts["setpoint_kind"], crafts["setpoint_time"] = State.FLYING, Packet.TORQUE, 0.0
        crafts["setpoint"][:, 0], crafts["powered_until"] = crafts["forces"].sum(axis=1), 0.0
        while (poses := self.world.capture()) is None:
            pass
        self.core.observe(-self.control.mocap_latency, self._correction.apply(poses))

    def _stride(self) -> int:
        count = len(self.mission.vehicles)
        affordable = min(TRACED_ROWS / count, TRACED_TOTAL / count / self.plan.duration)
        return max(1, math.floor(self.control.rate / max(affordable, self.options.trace_rate or 0.0, 1.0)))

    def _stands(self) -> Array:
        if self.mission.airborne:
            return np.column_stack([self.mission.starts[:, :2], np.full(len(self.mission.starts), self.mission.floor)])
        frames = [poses for _ in range(PREFLIGHT_FRAMES) if (poses := self.world.capture()) is not None]
        return np.mean([self._correction.apply(poses)[:, :3] for poses in frames], axis=0)

    @property
    def t(self) -> float:
        return self.world.now - self.conductor.origin

    def tick(self) -> None:
        """Run the world up to the next control tick, and make that tick."""
        world, core = self.world, self.core
        tick_step = math.ceil(self._ticks / self.control.rate / STEP - 1e-9)
        while world.steps < tick_step:
            world.advance(min(tick_step - world.steps, _FRAME_STEPS - world.steps % _FRAME_STEPS))
            if world.steps % _FRAME_STEPS == 0:
                self._capture()
        now = world.now
        while self._frames and self._frames[0][0] <= world.steps:
            arrival, poses = self._frames.popleft()
            core.observe(arrival * STEP - self.control.mocap_latency, poses)  # stamped on arrival, as the bridge does
        while self._orders and self._orders[0][0] <= self.t + 1e-9:
            self._give(self._orders.popleft()[1])
        if self._talk.due(now):
            self._exchange(now)

        commands = core.tick(now)
        chances = world.link_noise.random(len(commands))
        watchdog = self.control.stop_watchdog and self.control.output != "wrench" and self._keep_alive.due(now)
        wiring.deliver(
            commands, core.vehicles, world.crafts, now, chances, world.conditions.loss, world.unreachable, watchdog
        )
        self._judge(now)
        self._ticks += 1

    def _capture(self) -> None:
        if (poses := self.world.capture()) is not None:
            self._frames.append(
                (self.world.steps + round(self.world.mocap_latency / STEP), self._correction.apply(poses))
            )

    def _give(self, kind: OrderKind) -> None:
        if kind == "stop":
            self.core.stop(self.world.now)
        elif not self._ground_lost():
            self.conductor.order(kind, self.world.now)

    def _ground_lost(self) -> bool:
        return any(outage.acts_at(self.t) for outage in self._outages)

    def _exchange(self, now: float) -> None:
        """Telemetry, status and reference."""
        world, core = self.world, self.core
        heard = ~world.unreachable if world.faults else slice(None)
        core.hear_telemetry(heard, now, world.voltages()[heard], world.crafts["state"][heard] >= State.CRASHED)
        status = core.status(now)
        self.events.add(status.events)
        if not self._ground_lost():
            self.conductor.hear(status, now)
            core.accept(read_reference(self.conductor.step(now)), now)
            self.events.add(self.conductor.supervisor.events)

    def _judge(self, now: float) -> None:
        held, t = self.core.held, now - self.conductor.origin
        if t < -1e-9 or held is None:
            return
        path = (held.breaks, held.pieces, held.timing)
        wiring.score(
            self.world.crafts, self.core.vehicles, path, t - held.message.start, self._frame, self._totals, self._truth
        )
        if self._watch.due(now):
            self.referee.watch()
        if self._recorder and round(t * self.control.rate) % self._recorder.stride == 0:
            self._recorder.add(self.core, now, t, self._truth)

    def is_over(self) -> bool:
        if not self.core.finished:
            return False
        hovering = self.mission.airborne & (self.core.vehicles["mode"] == Mode.LANDED)
        return bool((hovering | (self.world.crafts["on_floor"] != 0)).all())

    def run(self) -> Flight:
        self.tick()  # which loads or compiles the rest of the kernels
        while self.t < 0.02:
            self.tick()
        started, first = time.perf_counter(), self.t
        per_check = max(1, round(0.05 * self.control.rate))
        overtime = 4 * self.plan.duration + 120 + MAX_HOLD
        while not self.is_over() and self.t < overtime:
            for _ in range(per_check):
                self.tick()
        speed = (self.t - first) / (time.perf_counter() - started)
        self.events.add(self.core.status(self.world.now).events)
        verdict, (worst, total, count, predicted) = self.referee.verdict(), self._totals.T
        result = FlightResult(
            outcome=self.events.outcome() if self.t < overtime else "aborted",
            duration=round(self.t, 3),
            max_deviation=float(worst.max()),
            mean_deviation=float(total.sum() / max(count.sum(), 1)),
            min_separation=verdict.min_separation,
            collisions=len(verdict.contacts),
            events=self.events.in_order(),
            real_time_factor=speed,
            details={"seed": self.options.seed, "max_touchdown_speed": max(verdict.touchdown_speeds)},
        )
        if self._recorder:
            self._recorder.flush()
        recording, turn = (
            self._recorder.messages if self._recorder else [],
            float(self.world.crafts["radio_turn"].max()),
        )
        return Flight(result, self.control, verdict, worst.tolist(), float(predicted.max()), recording, turn)


def simulate(plan: Plan, options: Options) -> Flight:
    try:
        simulation = Simulation(plan, options)
    except NoSafePlan as refusal:
        return Flight(FlightResult("refused", details={"reason": str(refusal)}), control_settings(plan.mission))
    return simulation.run()


def write_log(path: Path, plan: Plan, options: Options, flight: Flight) -> FlightResult:
    faults = [fault.text(plan.mission.names) for fault in options.faults]
    settings = {
        "seed": options.seed,
        "world": asdict(options.conditions),
        "faults": faults,
        "radio_turn": flight.radio_turn,
    }
    with LogWriter(path, plan, flight.control, "simulated", settings, patient=True) as log:
        for record in (*flight.recording, *flight.result.events, flight.result):
            log.write(record)
    if log.error:
        raise InputError(f"{log.error}. Choose another place with --log.")
    return replace(flight.result, log=path)
