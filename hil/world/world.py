"""The lab world: vehicles drawn from a seed, air, links, a mocap system, and the faults that strike them."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.mission.mission import Mission
from hil.world import battery, imu, link, parameters, physics
from hil.world.clouds import Clouds
from hil.world.conditions import CALIBRATED_SPREAD, LAB, Conditions
from hil.world.faults import GHOST, GUST, TURNED, Fault
from hil.world.people import SimulatedPeople
from hil.world.shapes import TOP, shapes_of, top_below
from hil.world.vehicle_state import AIR, LINK, STEP, VALUES, VEHICLE_STATE, Packet, State
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array

_LONGEST_LEGS = 0.15  # m from a mark to what it stands on
_UNSEEN = math.nan


def draws(draw: Callable[[tuple[int, ...]], Array], *shape: int) -> Iterator[Any]:
    """Endless, and drawn in blocks, since each call of a generator costs more than a few dozen numbers."""
    while True:
        yield from draw((max(1, 4096 // math.prod(shape)), *shape))


class World:
    def __init__(
        self, mission: Mission, seed: int, conditions: Conditions = LAB, faults: tuple[Fault, ...] = ()
    ) -> None:
        self.conditions, self.faults, count = conditions, faults, len(mission.vehicles)
        drawing, air, mocap, self.link_noise, clutter = np.random.default_rng(seed).spawn(5)
        self._air_noise, self._pose_noise = draws(air.standard_normal, count, 9), draws(mocap.standard_normal, count, 6)
        self._frame_chances, self._packet_chances = draws(mocap.random), draws(self.link_noise.random)
        airframes = [vehicle.airframe for vehicle in mission.vehicles]
        self.mocap_latency = min(mission.mocap.latency, *(airframe.latency / 2 for airframe in airframes))
        shapes = shapes_of(mission)
        self._tops, self._floor = shapes[shapes[:, TOP] < mission.room.max[2]], mission.floor
        self.vehicle_states = _draw_crafts(mission, conditions, drawing)
        self.vehicle_states["link_latency"] = [airframe.latency - self.mocap_latency for airframe in airframes]
        self._stock = [parameters.stock_values(airframe) for airframe in airframes]
        self._place(mission, drawing)
        for index in range(count):
            self.power_cycle(index)
        self.addressed = np.arange(count)  # the vehicle that answers to each vehicle's uri
        for fault in (fault for fault in faults if fault.kind == "crossed"):
            self.addressed[list(fault.vehicles)] = self.addressed[list(fault.vehicles[::-1])]
        self.order = np.arange(count)
        self.steps = 0
        self.origin = math.inf  # the world's time at t = 0, which faults count from
        self.links = np.array([(conditions.loss, conditions.jitter, conditions.late)], LINK)
        self._network = np.array([(0.0, conditions.jitter, conditions.late)], LINK)
        self._air = np.array([(conditions.gust, 1.0, conditions.rotor_wash, conditions.imu, conditions.drain)], AIR)
        self._noise = next(self._air_noise)
        self._spreads = (
            conditions.noise * max(airframe.position_noise for airframe in airframes),
            conditions.noise * math.radians(max(airframe.attitude_noise_deg for airframe in airframes)),
        )
        self.gust_headings = drawing.uniform(0, 2 * math.pi, count)
        self._acting: list[Fault] = []
        self._last_poses = np.full((count, 7), _UNSEEN)
        self.in_cloud = np.array([bool(vehicle.markers) for vehicle in mission.vehicles])
        self._clouds = Clouds(mission, conditions, self._spreads[0], clutter) if self.in_cloud.any() else None
        self.others = SimulatedPeople(mission, faults, self._spreads[0], seed)
        self._clutter, self._ghosts = clutter, dict[Fault, Array]()
        for fault in (fault for fault in faults if fault.kind == "turned"):
            turn = Rotation.from_euler("z", TURNED if fault.length is None else fault.length, degrees=True)
            rows = list(fault.vehicles)
            self.vehicle_states["attitude"][rows] = (
                turn * Rotation.from_quat(self.vehicle_states["attitude"][rows])
            ).as_quat()
        self._note_links()
        self._apply_faults()

    def _note_links(self) -> None:
        vehicle_states = self.vehicle_states
        losses = np.maximum(link.LOSSY_LOSS * vehicle_states["lossy"], self.conditions.loss)
        self._losses: list[float] = np.maximum(losses, vehicle_states["unreachable"]).tolist()
        self._latencies: list[float] = (
            vehicle_states["link_latency"] + link.LOSSY_DELAY * vehicle_states["lossy"]
        ).tolist()

    def _place(self, mission: Mission, random: np.random.Generator) -> None:
        vehicle_states, count = self.vehicle_states, len(self.vehicle_states)
        distance = self.conditions.misplacement * np.sqrt(random.random(count))
        bearing = random.uniform(0, 2 * math.pi, count)
        vehicle_states["position"] = mission.nominal_positions
        vehicle_states["attitude"] = Rotation.from_rotvec(
            [(0, 0, vehicle.heading) for vehicle in mission.vehicles]
        ).as_quat()
        vehicle_states["felt"][:, 2] = GRAVITY
        if mission.airborne:
            vehicle_states["rest_height"], vehicle_states["forces"] = (
                mission.floor,
                vehicle_states["mass"][:, None] * GRAVITY / 4,
            )
            return
        vehicle_states["position"][:, :2] += distance[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])
        below = [
            top_below(self._tops, (x, y, z + _LONGEST_LEGS), self._floor)
            for x, y, z in mission.nominal_positions.tolist()
        ]
        vehicle_states["rest_height"], vehicle_states["legs"], vehicle_states["on_floor"] = (
            mission.nominal_positions[:, 2],
            mission.nominal_positions[:, 2] - below,
            1,
        )

    @property
    def now(self) -> float:
        return self.steps * STEP

    def advance(self, steps: int) -> None:
        while steps > 0:
            within = self.steps % physics.AIR_STEPS
            if within == 0:
                self._noise = next(self._air_noise)
                if self.faults:
                    self._apply_faults()
            batch = min(steps, physics.AIR_STEPS - within)
            physics.advance(
                self.vehicle_states, self._air, self.order, self._tops, self._floor, self.steps, batch, self._noise
            )
            self.steps, steps = self.steps + batch, steps - batch

    def capture(self, ago: float = 0.0) -> Array | None:
        """One mocap frame, with NaN for a body not seen; None if the frame is lost.

        The poses of vehicles `in_cloud` are the truth, from which `cloud` makes what the cameras see.
        """
        poses = np.empty((len(self.vehicle_states), 7))
        noise = next(self._pose_noise)
        physics.measure(
            self.vehicle_states, ago, noise * ~self.in_cloud[:, None] if self._clouds else noise, self._spreads, poses
        )
        lost = next(self._frame_chances) < self.conditions.frame_loss
        for fault in self._acting:
            rows = list(fault.vehicles)
            if fault.kind == "occlude":
                poses[rows] = _UNSEEN
            elif fault.kind == "swap":
                poses[rows] = poses[rows[::-1]]
            elif fault.kind == "jump":
                poses[rows, 0] += 0.5
            elif fault.kind == "flip":  # half a turn about the body's x axis
                poses[rows, 3:] = poses[rows][:, [6, 5, 4, 3]] * [1, 1, -1, -1]
            lost |= fault.kind == "mocap-loss"
        for fault in (fault for fault in self._acting if fault.kind == "freeze"):
            poses[list(fault.vehicles)] = self._last_poses[list(fault.vehicles)]
        self._last_poses = poses
        return None if lost else poses

    def cloud(self, poses: Array) -> Array | None:
        """Of a frame from `capture`; None if no vehicle is tracked that way."""
        if self._clouds is None:
            return None
        return self._clouds.frame(poses, self.now, [self._ghosts[f] for f in self._acting if f.kind == "ghost"])

    def frame_delay(self) -> float:
        return link.draw_delay(self._network, 0.0, self.mocap_latency, next(self._frame_chances))

    def loss(self, index: int) -> float:
        """The share of this vehicle's packets that is lost, each way."""
        return self._losses[index]

    def is_lost(self, index: int) -> bool:
        """Draws the fate of one packet on the air."""
        return bool(next(self._packet_chances) < self._losses[index])

    def packet_delay(self, index: int, *, heard: bool = False) -> float:
        """One way over this vehicle's link; infinite if the packet is lost, unless it is known to have been `heard`."""
        loss = 0.0 if heard else self._losses[index]
        if loss == 1:
            return math.inf
        return link.draw_delay(self.links, loss, self._latencies[index], next(self._packet_chances))

    def post(self, index: int, sent: float, kind: Packet, values: tuple[float, ...], heard: bool = False) -> None:
        """Send a decoded packet to one vehicle's firmware."""
        padded = (*map(float, values), *(0.0,) * (VALUES - len(values)))
        link.post_to(self.vehicle_states, index, sent + self.packet_delay(index, heard=heard), kind.value, padded)

    def set_parameters(self, index: int, values: dict[str, float]) -> None:
        """Those that the model does not act on are passed over."""
        was_kalman = self.vehicle_states["estimator"][index] == imu.KALMAN
        parameters.write(self.vehicle_states, index, values)
        if self.vehicle_states["estimator"][index] == imu.KALMAN and (
            values.get("kalman.resetEstimation") or not was_kalman
        ):
            physics.restart_kalman(self.vehicle_states, index)

    def power_cycle(self, index: int) -> None:
        vehicle_state = self.vehicle_states[index]
        (
            vehicle_state["state"],
            vehicle_state["emergency"],
            vehicle_state["arm_requested"],
            vehicle_state["setpoint_kind"],
        ) = State.DISARMED, 0, 0, 0
        vehicle_state["keep_alive_time"], vehicle_state["delivered"], vehicle_state["reports"] = (
            math.nan,
            vehicle_state["posted"],
            math.nan,
        )
        vehicle_state["powered_until"] = vehicle_state["setpoint_time"] = -math.inf
        vehicle_state["believed_attitude"], vehicle_state["believed_angles"] = (0.0, 0.0, 0.0, 1.0), 0.0
        parameters.write(self.vehicle_states, index, self._stock[index])

    def stock_parameters(self, index: int) -> dict[str, float]:
        return dict(self._stock[index])

    def _apply_faults(self) -> None:
        acting = [fault for fault in self.faults if fault.acts_at(self.now - self.origin)]
        if acting == self._acting:
            return
        self._acting, vehicle_states = acting, self.vehicle_states
        switches = {"motor": "dead_motor", "battery": "flat_battery", "lossy": "lossy"}
        switches |= dict.fromkeys(("link-loss", "usb-error", "unplug"), "unreachable")
        for field in ("push", *switches.values()):
            vehicle_states[field] = 0
        for fault in acting:
            rows = list(fault.vehicles)
            if fault.kind == "gust":
                headings = self.gust_headings[rows]
                vehicle_states["push"][rows, :2] = GUST * np.column_stack([np.cos(headings), np.sin(headings)])
            elif fault.kind == "ghost" and fault not in self._ghosts:
                bearings = self._clutter.uniform(0, 2 * math.pi, len(rows))
                aside = GHOST * np.column_stack([np.cos(bearings), np.sin(bearings), np.zeros(len(rows))])
                self._ghosts[fault] = vehicle_states["position"][rows] + aside
            elif fault.kind in switches:
                vehicle_states[switches[fault.kind]][rows] = 1
        self._note_links()


def _draw_crafts(mission: Mission, conditions: Conditions, random: np.random.Generator) -> Array:
    count, airframes = len(mission.vehicles), [vehicle.airframe for vehicle in mission.vehicles]
    vehicle_states = np.zeros(count, VEHICLE_STATE)
    for field in (
        "mass",
        "inertia",
        "lever",
        "min_thrust",
        "max_thrust",
        "torque_per_thrust",
        "motor_lag",
        "needs_arming",
        "battery_sag",
        "marker_offset",
    ):
        vehicle_states[field] = [getattr(airframe, field) for airframe in airframes]
    unknown = np.array([CALIBRATED_SPREAD if airframe.calibrated else 1.0 for airframe in airframes])
    vehicle_states["mass"] *= 1 + unknown * conditions.mass_spread * random.uniform(-1, 1, count)
    vehicle_states["motor_lag"] *= 1 + unknown * (random.uniform(*conditions.lag_range, count) - 1)
    tilts = unknown[:, None] * conditions.marker_tilt_deg * random.uniform(-1, 1, (count, 3))
    tilts[:, :2] += [airframe.marker_tilt_deg or (0, 0) for airframe in airframes]
    vehicle_states["marker"] = Rotation.from_rotvec(tilts, degrees=True).as_quat()
    vehicle_states["drag"] = random.uniform(*conditions.drag, count)
    vehicle_states["accelerometer_bias"] = conditions.imu * imu.ACCELEROMETER_BIAS * random.standard_normal((count, 3))
    vehicle_states["gyro_bias"] = conditions.imu * imu.GYRO_BIAS * random.standard_normal((count, 3))
    vehicle_states["gust"] = conditions.gust * random.standard_normal((count, 3))
    vehicle_states["charge"], vehicle_states["volts"] = 1.0, battery.FULL
    return vehicle_states
