"""The simulated world as a process on the in-memory bus. It advances the physics and exposes the cameras' frames."""

from collections.abc import Callable

from hil.world.cameras import Cameras
from hil.world.vehicle_state import STEP, Packet, State
from hil.world.world import World
from swarmbus.messages import Envelope

# Steps of the world between two samples of the truth. At 100 Hz, a vehicle at 1 m/s moves 1 cm from one collision
# check to the next. With a faster control loop, the truth is sampled at that loop's rate.
MAX_SAMPLE_STEPS = 10
_HELD_FIELDS = ("position", "velocity", "attitude", "rates", "estimated_position", "estimated_attitude")


class WorldProcess:
    """Packets carry their times of arrival, so the world need not be advanced to every tick of every node."""

    def __init__(
        self, world: World, loop_rate: float, on_sample: Callable[[], None], on_frame: Callable[[], None]
    ) -> None:
        """`on_sample` is called once a period, and `on_frame` whenever a frame may have been sent."""
        self._world, self._on_sample, self._on_frame = world, on_sample, on_frame
        self.cameras = Cameras(world)
        self._sample_steps = min(MAX_SAMPLE_STEPS, max(1, int(1 / loop_rate / STEP + 1e-6)))
        self.period = self._sample_steps * STEP
        self._next_sample = 0
        self._held: dict[str, object] = {}

    @property
    def next_step(self) -> float:
        return min(self._next_sample, self.cameras.next_step) * STEP

    def receive(self, envelope: Envelope, now: float) -> None:
        """The world subscribes to nothing."""

    def step(self, now: float) -> None:
        world, steps = self._world, min(self._next_sample, self.cameras.next_step)
        world.advance(steps - world.steps)
        if self._held:
            self._restore_held_state()
        if steps == self.cameras.next_step:
            self.cameras.expose()
            self._on_frame()
        if steps == self._next_sample:
            self._next_sample += self._sample_steps
            self._on_sample()

    def hold_in_the_air(self) -> None:
        """For a flight that starts in the air: keep the vehicles hovering exactly where they are until `release`."""
        states = self._world.vehicle_states
        states["state"], states["setpoint_kind"], states["arm_requested"] = State.FLYING, Packet.TORQUE, 1
        states["setpoint_thrust"] = states["forces"].sum(axis=1)
        states["estimated_position"], states["estimated_attitude"] = states["position"], states["attitude"]
        self._held = {name: states[name].copy() for name in _HELD_FIELDS}
        self._restore_held_state()

    def _restore_held_state(self) -> None:
        states = self._world.vehicle_states
        for name, values in self._held.items():
            states[name] = values
        states["setpoint_time"] = states["powered_until"] = self._world.now

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    def release(self) -> None:
        self._held = {}
