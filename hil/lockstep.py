"""Step the real flight cores against the simulated world. The same seed gives the same flight."""

import math
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from groundstation.flight.conductor import Conductor, stands_of
from groundstation.flight.result import EventBook, FlightResult
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan
from groundstation.settings import control_settings, pose_correction, vehicle_setups
from hil.world import wiring
from hil.world.craft import STEP, Packet, State
from hil.world.faults import Fault
from hil.world.referee import Referee, Verdict
from hil.world.world import IDEAL, LAB, MOCAP_RATE, Conditions, World, without_delays
from onboard.core import NodeCore, compile_flight_code
from swarmbus import reference
from swarmbus.arrays import read_reference
from swarmbus.clock import Every
from swarmbus.compiled import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import KNOT, TRACE, Mode
from swarmbus.messages import Control, OrderKind, Trace, Truth

NODE = "simulated"
PREFLIGHT_FRAMES = 20
TRACED_ROWS = 6000  # vehicle samples a second, for large fleets
TRACED_TOTAL = 1_000_000  # and in all, for long flights
MAX_HOLD = 30.0  # s, for a `hold` fault without an end
_FRAME_STEPS = round(1 / MOCAP_RATE / STEP)


@dataclass(frozen=True)
class Options:
    seed: int = 0
    conditions: Conditions = LAB
    faults: tuple[Fault, ...] = ()
    trace_rate: float | None = None  # samples a second to keep at the least; None keeps none
    world: Mission | None = None  # what the vehicles really are, if not what the mission says


@dataclass(frozen=True)
class Flight:
    result: FlightResult
    control: Control
    verdict: Verdict | None = None
    worst_deviations: list[float] = field(default_factory=list)
    recording: list[Trace | Truth] = field(default_factory=list)


class _Recorder:
    """Every so many ticks, in batches."""

    def __init__(self, count: int, stride: int) -> None:
        self.messages: list[Trace | Truth] = []
        self.stride, self._used = stride, 0
        size = max(1, 5000 // count)
        self._t, self._rows, self._truth = np.zeros(size), np.zeros((size, count), TRACE), np.zeros((size, count, 6), "<f4")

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

    def __init__(self, plan: Plan, options: Options) -> None:
        mission, self.options = plan.mission, options
        truly = options.world or mission
        if options.conditions is IDEAL:
            mission, truly = without_delays(mission), without_delays(truly)
        self.plan, self.mission = plan, mission
        self.control = control_settings(mission, paper_gains=plan.paper.gains if plan.paper else None)
        setups = vehicle_setups(mission, plan.topology)
        compile_flight_code(self.control, setups)
        self.core = NodeCore(NODE, self.control, setups)
        self.world = World(truly, options.seed, options.conditions, options.faults)
        self.world.crafts["mellinger"], self.world.crafts["arm_requested"] = self.control.output == "full_state", 1
        self.referee, self.events = Referee(truly, self.world), EventBook()
        self._correction = pose_correction(mission)
        self._frames: deque[tuple[int, Array]] = deque()
        self._totals, self._truth = np.zeros((len(setups), 3)), np.zeros((len(setups), 6))
        self._frame = reference.new_frame()
        self._orders = _operator_orders(options.faults)
        self._outages = [fault for fault in options.faults if fault.kind == "ground-loss"]
        self._talk, self._watch = Every(KNOT), Every(0.01)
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
        watchdog = self.control.stop_watchdog and self.control.output != "wrench"
        wiring.deliver(commands, core.vehicles, world.crafts, now, chances, world.conditions.loss, world.unreachable, watchdog)
        self._judge(now)
        self._ticks += 1

    def _capture(self) -> None:
        if (poses := self.world.capture()) is not None:
            self._frames.append((self.world.steps + round(self.world.mocap_latency / STEP), self._correction.apply(poses)))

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
        wiring.score(self.world.crafts, self.core.vehicles, path, t - held.message.start, self._frame, self._totals, self._truth)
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
        verdict, (worst, total, count) = self.referee.verdict(), self._totals.T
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
        return Flight(result, self.control, verdict, worst.tolist(), self._recorder.messages if self._recorder else [])


def _operator_orders(faults: tuple[Fault, ...]) -> deque[tuple[float, OrderKind]]:
    orders: list[tuple[float, OrderKind]] = []
    for fault in faults:
        if fault.kind == "hold":
            orders += [(fault.start, "hold"), (fault.start + MAX_HOLD, "land") if fault.length is None else (fault.end, "resume")]
        elif fault.kind in ("abort", "stop"):
            orders.append((fault.start, "land" if fault.kind == "abort" else "stop"))
    return deque(sorted(orders))


def simulate(plan: Plan, options: Options) -> Flight:
    try:
        simulation = Simulation(plan, options)
    except NoSafePlan as refusal:
        return Flight(FlightResult("refused", details={"reason": str(refusal)}), control_settings(plan.mission))
    return simulation.run()
