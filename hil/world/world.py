"""The simulated lab: vehicles whose properties are drawn from a seed, air, links, a mocap system, and faults.

`World` owns the vehicles' records and all random streams, so the same seed and the same calls give the same flight.
Its callers advance it step by step, send packets to its vehicles, and capture mocap frames from it.
"""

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
from hil.world.vehicle_state import PACKET_VALUES, STEP, Packet, State, VehicleState
from onboard.maths.typed_records import Records, new_records
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array

JUMP = 0.5  # m along x by which the fault `jump` displaces a pose. This is far beyond any real motion in one frame.
# A vehicle stands on the highest surface that is at most this far above its nominal position. So a mission that gives
# the position a little too low still puts the vehicle on its platform.
_MAX_PLATFORM_ABOVE = 0.15  # m
_DRAW_BLOCK = 4096  # random numbers at once. A change of this value may change what a seed gives.

# These fields of `VehicleState` start at the values of the airframe's attributes of the same names.
_AIRFRAME_FIELDS = (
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
)
# The field of `VehicleState` that is true while a fault of each kind acts.
_FAULT_FLAGS = {
    "motor": "dead_motor",
    "battery": "flat_battery",
    "lossy": "lossy",
    "link-loss": "unreachable",
    "usb-error": "unreachable",
    "unplug": "unreachable",
}


def draws(draw: Callable[[tuple[int, ...]], Array], *shape: int) -> Iterator[Any]:
    """Yield random arrays of this shape for ever. They are drawn in blocks, because each call of `draw` is slow."""
    while True:
        yield from draw((max(1, _DRAW_BLOCK // math.prod(shape)), *shape))


class World:
    """The truth of one simulation. Vehicles are in the mission's order, and times are seconds from its start."""

    def __init__(
        self, mission: Mission, seed: int, conditions: Conditions = LAB, faults: tuple[Fault, ...] = ()
    ) -> None:
        self.conditions, self.faults = conditions, faults
        self.steps = 0
        self.origin = math.inf  # the world's time at the flight's t = 0, from which the times of faults count
        count, airframes = len(mission.vehicles), [vehicle.airframe for vehicle in mission.vehicles]

        # Each part has a random stream of its own, so that a change to one does not alter the others.
        streams = np.random.default_rng(seed).spawn(5)
        fleet_random, air_random, mocap_random, self.link_noise, self._cloud_random = streams
        self._air_noises = draws(air_random.standard_normal, count, 9)
        self._pose_noises = draws(mocap_random.standard_normal, count, 6)
        self._frame_chances = draws(mocap_random.random)
        self._packet_chances = draws(self.link_noise.random)

        shapes = shapes_of(mission)
        self._platforms, self._floor = shapes[shapes[:, TOP] < mission.room.max[2]], mission.floor
        self._air, self._air_noise = _air_conditions(conditions), next(self._air_noises)

        self.vehicle_states = _draw_vehicles(mission, conditions, fleet_random)
        self.x_order = np.arange(count)  # the vehicles' indices, which the kernels keep sorted by x
        self._stock_parameters = [parameters.stock_values(airframe) for airframe in airframes]
        self._place_vehicles(mission, fleet_random)
        for index in range(count):
            self.power_cycle(index)
        self.gust_headings = fleet_random.uniform(0, 2 * math.pi, count)  # rad, where the fault `gust` pushes each

        # An airframe's latency is that of the whole loop. The mocap system has at most half, and the link the rest.
        self.mocap_latency = min(mission.mocap.latency, *(airframe.latency / 2 for airframe in airframes))
        self.vehicle_states["link_latency"] = [airframe.latency - self.mocap_latency for airframe in airframes]
        self.addressed = np.arange(count)  # for each vehicle's URI, the vehicle that really answers to it
        self.links = _link_conditions(conditions, conditions.loss)
        self._mocap_network = _link_conditions(conditions, 0.0)

        position_noise = conditions.noise * max(airframe.position_noise for airframe in airframes)
        attitude_noise = conditions.noise * math.radians(max(airframe.attitude_noise_deg for airframe in airframes))
        self._noise_levels = position_noise, attitude_noise
        self._last_poses = np.full((count, 7), math.nan)
        self.in_cloud = np.array([bool(vehicle.markers) for vehicle in mission.vehicles])  # seen as unlabelled markers
        self._clouds = Clouds(mission, conditions, position_noise, self._cloud_random) if self.in_cloud.any() else None
        self.others = SimulatedPeople(mission, faults, position_noise, seed)

        self._active_faults: list[Fault] = []
        self._fault_reflections: dict[Fault, Array] = {}  # the points of each `ghost` fault that has begun
        self._inject_setup_faults()
        self._cache_link_properties()
        self._inject_faults()

    def _place_vehicles(self, mission: Mission, random: np.random.Generator) -> None:
        """Stand the vehicles near their nominal positions, or let them hover there if the mission starts in the air."""
        vehicles, nominal = self.vehicle_states, mission.nominal_positions
        distances = self.conditions.misplacement * np.sqrt(random.random(len(vehicles)))
        directions = random.uniform(0, 2 * math.pi, len(vehicles))
        vehicles["position"] = nominal
        vehicles["attitude"] = Rotation.from_rotvec([(0, 0, each.heading) for each in mission.vehicles]).as_quat()
        vehicles["specific_force"][:, 2] = GRAVITY
        if mission.airborne:
            vehicles["landing_z"] = mission.floor
            vehicles["forces"] = vehicles["mass"][:, None] * GRAVITY / 4
            return
        vehicles["position"] += distances[:, None] * _horizontal(directions)
        surfaces = [
            top_below(self._platforms, (x, y, z + _MAX_PLATFORM_ABOVE), self._floor) for x, y, z in nominal.tolist()
        ]
        vehicles["landing_z"] = nominal[:, 2]
        vehicles["standing_height"] = nominal[:, 2] - surfaces
        vehicles["on_floor"] = True

    @property
    def now(self) -> float:
        return self.steps * STEP

    def advance(self, steps: int) -> None:
        """Advance the vehicles and their firmware, and begin or end the faults whose time has come."""
        while steps > 0:
            since_air_update = self.steps % physics.AIR_STEPS
            if since_air_update == 0:
                self._air_noise = next(self._air_noises)
                if self.faults:
                    self._inject_faults()
            batch = min(steps, physics.AIR_STEPS - since_air_update)
            physics.advance(
                self.vehicle_states,
                self._air,
                self.x_order,
                self._platforms,
                self._floor,
                self.steps,
                batch,
                self._air_noise,
            )
            self.steps, steps = self.steps + batch, steps - batch

    def capture(self, ago: float = 0.0) -> Array | None:
        """Return the poses of one mocap frame, with NaN for a vehicle that is not seen, or None if the frame is lost.

        The poses of the vehicles `in_cloud` have no noise. The method `cloud` makes their markers from those poses.
        """
        poses, noise = np.empty((len(self.vehicle_states), 7)), next(self._pose_noises)
        if self._clouds:
            noise = noise * ~self.in_cloud[:, None]
        physics.measure_poses(self.vehicle_states, ago, noise, self._noise_levels, poses)
        lost = next(self._frame_chances) < self.conditions.frame_loss
        for fault in self._active_faults:
            rows = list(fault.vehicles)
            if fault.kind == "occlude":
                poses[rows] = math.nan
            elif fault.kind == "swap":
                poses[rows] = poses[rows[::-1]]
            elif fault.kind == "jump":
                poses[rows, 0] += JUMP
            elif fault.kind == "flip":  # This is half a turn about the body's x axis.
                poses[rows, 3:] = poses[rows][:, [6, 5, 4, 3]] * [1, 1, -1, -1]
            lost |= fault.kind == "mocap-loss"
        for fault in self._active_faults:
            if fault.kind == "freeze":
                poses[list(fault.vehicles)] = self._last_poses[list(fault.vehicles)]
        self._last_poses = poses
        return None if lost else poses

    def cloud(self, poses: Array) -> Array | None:
        """Return the unlabelled markers for the poses from `capture`, or None if no vehicle is tracked that way."""
        if self._clouds is None:
            return None
        reflections = [self._fault_reflections[fault] for fault in self._active_faults if fault.kind == "ghost"]
        return self._clouds.frame(poses, self.now, reflections)

    def frame_delay(self) -> float:
        """Draw the time from a frame's exposure to its arrival."""
        return link.draw_delay(self._mocap_network, 0.0, self.mocap_latency, next(self._frame_chances))

    def loss(self, index: int) -> float:
        """Return the fraction of this vehicle's packets that is lost, each way."""
        return self._losses[index]

    def is_lost(self, index: int) -> bool:
        """Draw whether one radio packet to or from this vehicle is lost."""
        return bool(next(self._packet_chances) < self._losses[index])

    def packet_delay(self, index: int, *, received: bool = False) -> float:
        """Draw the delay of one packet over this vehicle's link, which is infinite if the packet is lost.

        `received` says that the caller has already decided, with `is_lost`, that the packet is not lost.
        """
        loss = 0.0 if received else self._losses[index]
        if loss == 1:
            return math.inf
        return link.draw_delay(self.links, loss, self._latencies[index], next(self._packet_chances))

    def post(self, index: int, sent: float, kind: Packet, values: tuple[float, ...], received: bool = False) -> None:
        """Send a decoded packet to one vehicle's firmware. `received` is as in `packet_delay`."""
        padded = (*map(float, values), *(0.0,) * (PACKET_VALUES - len(values)))  # One length compiles only once.
        link.post_to(self.vehicle_states, index, sent + self.packet_delay(index, received=received), kind.value, padded)

    def set_parameters(self, index: int, values: dict[str, float]) -> None:
        """Write firmware parameters to one vehicle. Those that the model does not act on are ignored."""
        vehicle = self.vehicle_states[index]
        was_kalman = vehicle.estimator == imu.KALMAN
        parameters.write(self.vehicle_states, index, values)
        if vehicle.estimator == imu.KALMAN and (values.get("kalman.resetEstimation") or not was_kalman):
            physics.reset_kalman_filter(self.vehicle_states, index)

    def power_cycle(self, index: int) -> None:
        """Restart one vehicle's firmware with its stock parameters. Packets that are on their way are lost."""
        vehicle = self.vehicle_states[index]
        vehicle.state, vehicle.emergency, vehicle.arm_requested = State.DISARMED, False, 0
        vehicle.setpoint_kind = Packet.ZERO
        vehicle.powered_until = vehicle.setpoint_time = -math.inf
        vehicle.keep_alive_time = math.nan
        vehicle.delivered = vehicle.posted
        vehicle.telemetry[:] = math.nan
        vehicle.estimated_attitude[:] = 0.0, 0.0, 0.0, 1.0
        vehicle.estimated_angles[:] = 0.0
        parameters.write(self.vehicle_states, index, self._stock_parameters[index])

    def stock_parameters(self, index: int) -> dict[str, float]:
        """Return the values with which this vehicle's firmware boots, for the parameters that the model acts on."""
        return dict(self._stock_parameters[index])

    def _cache_link_properties(self) -> None:
        """Keep each link's loss and latency in plain lists, which Python reads much faster than the records."""
        vehicles = self.vehicle_states
        losses = np.maximum(link.LOSSY_LOSS * vehicles["lossy"], self.conditions.loss)
        self._losses: list[float] = np.maximum(losses, vehicles["unreachable"]).tolist()
        self._latencies: list[float] = (vehicles["link_latency"] + link.LOSSY_DELAY * vehicles["lossy"]).tolist()

    def _inject_setup_faults(self) -> None:
        """Inject the faults that stand for mistakes before the flight, whatever their times."""
        attitudes = self.vehicle_states["attitude"]
        for fault in self.faults:
            rows = list(fault.vehicles)
            if fault.kind == "crossed":
                self.addressed[rows] = self.addressed[rows[::-1]]
            elif fault.kind == "turned":
                rotation = Rotation.from_euler("z", TURNED if fault.length is None else fault.length, degrees=True)
                attitudes[rows] = (rotation * Rotation.from_quat(attitudes[rows])).as_quat()

    def _inject_faults(self) -> None:
        """Bring the vehicles' records up to date with the faults that act now. `capture` injects the mocap faults."""
        active = [fault for fault in self.faults if fault.acts_at(self.now - self.origin)]
        if active == self._active_faults:
            return
        self._active_faults, vehicles = active, self.vehicle_states
        for field in ("fault_gust", *_FAULT_FLAGS.values()):
            vehicles[field] = 0
        for fault in active:
            rows = list(fault.vehicles)
            if fault.kind == "gust":
                vehicles["fault_gust"][rows] = GUST * _horizontal(self.gust_headings[rows])
            elif fault.kind == "ghost" and fault not in self._fault_reflections:
                directions = self._cloud_random.uniform(0, 2 * math.pi, len(rows))
                self._fault_reflections[fault] = vehicles["position"][rows] + GHOST * _horizontal(directions)
            elif fault.kind in _FAULT_FLAGS:
                vehicles[_FAULT_FLAGS[fault.kind]][rows] = True
        self._cache_link_properties()


def _horizontal(directions: Array) -> Array:
    """Return the horizontal unit vectors at these angles from the x axis."""
    return np.column_stack([np.cos(directions), np.sin(directions), np.zeros(len(directions))])


def _air_conditions(conditions: Conditions) -> Records[physics.AirConditions]:
    records = new_records(physics.AirConditions, 1)
    air = records[0]
    air.gust, air.rotor_wash = conditions.gust, conditions.rotor_wash
    air.imu, air.drain = conditions.imu, conditions.drain
    return records


def _link_conditions(conditions: Conditions, loss: float) -> Records[link.LinkConditions]:
    records = new_records(link.LinkConditions, 1)
    records[0].loss, records[0].jitter, records[0].late = loss, conditions.jitter, conditions.late
    return records


def _draw_vehicles(mission: Mission, conditions: Conditions, random: np.random.Generator) -> Records[VehicleState]:
    """Make the vehicles' records from their airframes, with the random differences that `conditions` allows."""
    count, airframes = len(mission.vehicles), [vehicle.airframe for vehicle in mission.vehicles]
    vehicles = new_records(VehicleState, count)
    for field in _AIRFRAME_FIELDS:
        vehicles[field] = [getattr(airframe, field) for airframe in airframes]
    spread = np.array([CALIBRATED_SPREAD if airframe.calibrated else 1.0 for airframe in airframes])
    vehicles["mass"] *= 1 + spread * conditions.mass_spread * random.uniform(-1, 1, count)
    vehicles["motor_lag"] *= 1 + spread * (random.uniform(*conditions.lag_range, count) - 1)
    tilts = spread[:, None] * conditions.marker_tilt_deg * random.uniform(-1, 1, (count, 3))
    tilts[:, :2] += [airframe.marker_tilt_deg or (0, 0) for airframe in airframes]
    vehicles["marker_attitude"] = Rotation.from_rotvec(tilts, degrees=True).as_quat()
    vehicles["drag"] = random.uniform(*conditions.drag, count)
    vehicles["accelerometer_bias"] = conditions.imu * imu.ACCELEROMETER_BIAS * random.standard_normal((count, 3))
    vehicles["gyro_bias"] = conditions.imu * imu.INITIAL_GYRO_BIAS * random.standard_normal((count, 3))
    vehicles["gust"] = conditions.gust * random.standard_normal((count, 3))
    vehicles["charge"], vehicles["volts"] = 1.0, battery.FULL_VOLTS
    return vehicles
