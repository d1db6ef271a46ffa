"""The lab world: vehicles drawn from a seed, air, a mocap system, and the faults that strike them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.mission.mission import Mission
from hil.world import physics
from hil.world.craft import AIR, CRAFT, STEP, VALUES, Packet, State
from hil.world.faults import GUST, Fault
from swarmbus.compiled import Array, Record
from swarmbus.vectors import GRAVITY

MOCAP_RATE = 100.0
FULL_BATTERY, FLAT_BATTERY = 4.15, 3.0  # V: at rest when charged; under load when a fault strikes
_AIR_STEPS = 5  # physics steps between changes of gust and downwash


@dataclass(frozen=True)
class Conditions:
    """How far the world is from the nominal values that the flight code knows."""

    mass_spread: float = 0.05
    lag_range: tuple[float, float] = (0.8, 1.3)  # times the nominal lag
    marker_tilt_deg: float = 1.0
    misplacement: float = 0.03
    drag: float = 0.2
    gust: float = 0.1
    rotor_wash: float = 1.0  # downwash and ground effect
    noise: float = 1.0  # times the profile's mocap noise
    loss: float = 0.01  # of mocap frames, and of packets
    imu_bias: float = 0.03


LAB = Conditions()
IDEAL = Conditions(0.0, (1.0, 1.0), 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
CALIBRATED_SPREAD = 0.2  # of the lab world's spread in mass, lag and tilt that calibration leaves unknown


def without_delays(mission: Mission) -> Mission:
    """The mission as set up for a world in which nothing is late."""
    vehicles = [
        v.model_copy(update={"airframe": v.airframe.model_copy(update={"latency": 0.0})}) for v in mission.vehicles
    ]
    return mission.changed(vehicles=vehicles, mocap=mission.mocap.model_copy(update={"latency": 0.0}))


class World:
    def __init__(
        self, mission: Mission, seed: int, conditions: Conditions = LAB, faults: tuple[Fault, ...] = ()
    ) -> None:
        self.conditions, self.faults = conditions, faults
        drawing, self._air_noise, self._mocap_noise, self.link_noise = np.random.default_rng(seed).spawn(4)
        self.crafts = _draw_crafts(mission, conditions, drawing)
        self.order = np.arange(len(self.crafts))
        self.steps = 0
        self.origin = math.inf  # the world's time at t = 0, which faults count from
        self.unreachable = np.zeros(len(self.crafts), bool)
        self._air = np.array(
            [(conditions.drag, conditions.gust, 1.0, conditions.rotor_wash, conditions.rotor_wash)], AIR
        )
        self._position_noise = conditions.noise * max(v.airframe.position_noise for v in mission.vehicles)
        self._attitude_noise = conditions.noise * math.radians(
            max(v.airframe.attitude_noise_deg for v in mission.vehicles)
        )
        self._sag = np.array([vehicle.airframe.battery_sag for vehicle in mission.vehicles])
        self._gust_headings = drawing.uniform(0, 2 * math.pi, len(self.crafts))
        self._acting: list[Fault] = []
        self._last_poses = np.full((len(self.crafts), 7), math.nan)
        self.mocap_latency = mission.mocap.latency

    @property
    def now(self) -> float:
        return self.steps * STEP

    def advance(self, steps: int) -> None:
        while steps > 0:
            if self.faults:
                self._apply_faults()
            batch = min(steps, _AIR_STEPS)
            noise = self._air_noise.standard_normal((len(self.crafts), 3))
            physics.advance(self.crafts, self._air, self.order, self.steps, batch, noise)
            self.steps, steps = self.steps + batch, steps - batch

    def capture(self) -> Array | None:
        """One mocap frame, with NaN for a body not seen; None if the frame is lost."""
        poses = np.empty((len(self.crafts), 7))
        noise = self._mocap_noise.standard_normal((len(self.crafts), 6))
        physics.measure(self.crafts, noise, self._position_noise, self._attitude_noise, poses)
        lost = self._mocap_noise.random() < self.conditions.loss
        for fault in self._acting:
            rows = list(fault.vehicles)
            if fault.kind == "occlude":
                poses[rows] = math.nan
            elif fault.kind == "swap":
                poses[rows] = poses[rows[::-1]]
            elif fault.kind == "freeze":
                poses[rows] = self._last_poses[rows]
            elif fault.kind == "jump":
                poses[rows, 0] += 0.5
            elif fault.kind == "flip":  # half a turn about the body's x axis
                poses[rows, 3:] = poses[rows][:, [6, 5, 4, 3]] * [1, 1, -1, -1]
            lost |= fault.kind == "mocap-loss"
        self._last_poses = poses
        return None if lost else poses

    def voltages(self) -> Array:
        load = self.crafts["forces"].sum(axis=1) / (self.crafts["mass"] * GRAVITY)
        volts = FULL_BATTERY - self._sag * load
        for fault in self._acting:
            if fault.kind == "battery":
                volts[list(fault.vehicles)] = FLAT_BATTERY
        return volts

    def post(self, index: int, sent: float, kind: Packet, values: tuple[float, ...]) -> None:
        """Send a decoded packet to one vehicle's firmware."""
        physics.post_to(self.crafts, index, sent, kind.value, (*map(float, values), *(0.0,) * (VALUES - len(values))))

    def power_cycle(self, index: int) -> None:
        _boot(self.crafts[index : index + 1])

    def _apply_faults(self) -> None:
        acting = [fault for fault in self.faults if fault.acts_at(self.now - self.origin)]
        if acting == self._acting:
            return
        self._acting = acting
        self.crafts["push"], self.crafts["dead_motor"], self.unreachable[:] = 0.0, 0, False
        for fault in acting:
            rows = list(fault.vehicles)
            if fault.kind == "gust":
                headings = self._gust_headings[rows]
                self.crafts["push"][rows, :2] = GUST * np.column_stack([np.cos(headings), np.sin(headings)])
            elif fault.kind == "motor":
                self.crafts["dead_motor"][rows] = 1
            elif fault.kind == "link-loss":
                self.unreachable[rows] = True


def _draw_crafts(mission: Mission, conditions: Conditions, random: np.random.Generator) -> Array:
    count, airframes = len(mission.vehicles), [vehicle.airframe for vehicle in mission.vehicles]
    crafts = np.zeros(count, CRAFT)
    for field in (
        "mass",
        "inertia",
        "lever",
        "min_thrust",
        "max_thrust",
        "torque_per_thrust",
        "motor_lag",
        "needs_arming",
    ):
        crafts[field] = [getattr(airframe, field) for airframe in airframes]
    crafts["rate_gains"] = [(airframe.rate_kp, airframe.rate_ki, airframe.rate_kd) for airframe in airframes]
    crafts["link_latency"] = [max(0.0, airframe.latency - mission.mocap.latency) for airframe in airframes]

    unknown = np.array([CALIBRATED_SPREAD if airframe.calibrated else 1.0 for airframe in airframes])
    crafts["mass"] *= 1 + unknown * conditions.mass_spread * random.uniform(-1, 1, count)
    crafts["motor_lag"] *= 1 + unknown * (random.uniform(*conditions.lag_range, count) - 1)
    tilts = unknown[:, None] * conditions.marker_tilt_deg * random.uniform(-1, 1, (count, 3))
    tilts[:, :2] += [airframe.marker_tilt_deg or (0, 0) for airframe in airframes]
    crafts["marker"] = Rotation.from_rotvec(tilts, degrees=True).as_quat()
    crafts["marker_offset"] = [airframe.marker_offset for airframe in airframes]
    crafts["imu_bias"] = conditions.imu_bias * random.standard_normal((count, 3))
    crafts["gust"] = conditions.gust * random.standard_normal((count, 3))
    distance, bearing = conditions.misplacement * np.sqrt(random.random(count)), random.uniform(0, 2 * math.pi, count)

    crafts["position"] = mission.marks
    crafts["attitude"] = Rotation.from_rotvec([(0, 0, vehicle.heading) for vehicle in mission.vehicles]).as_quat()
    _boot(crafts)
    if mission.airborne:
        crafts["rest_height"] = mission.floor
        crafts["forces"] = crafts["mass"][:, None] * GRAVITY / 4
    else:
        crafts["position"][:, :2] += distance[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])
        crafts["rest_height"], crafts["on_floor"] = mission.marks[:, 2], 1
    return crafts


def set_parameters(craft: Record, values: dict[str, float]) -> None:
    """Those firmware parameters that the model acts on; the rest of them take their stock values."""
    craft["mellinger"] = values.get("stabilizer.controller", 1) == 2
    craft["heading_gain"] = values.get("ctrlMel.kR_z", 60000)
    craft["counts_per_newton"] = values.get("ctrlMel.massThrust", 132000)
    craft["believed_mass"] = values.get("ctrlMel.mass", 0.029)


def _boot(crafts: Array) -> None:
    crafts["state"], crafts["emergency"], crafts["arm_requested"], crafts["setpoint_kind"] = State.DISARMED, 0, 0, 0
    crafts["keep_alive_time"], crafts["delivered"] = math.nan, crafts["posted"]
    crafts["powered_until"] = crafts["setpoint_time"] = crafts["position_time"] = -math.inf
