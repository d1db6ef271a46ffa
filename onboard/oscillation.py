"""Detect a vehicle that oscillates, and lower its gains.

The motion that the reference did not ask for goes through a band-pass filter. If the power in that band stays above a
threshold, the poles of the position loop are lowered step by step. If the lowest gains do not help, the swarm lands.
"""

import math

from onboard.maths.compiled import kernel
from onboard.maths.vectors import GRAVITY, Vector, add_scaled, attitude_of, body_z, dot, scale, store, sub, vector
from onboard.records import NodeRecord, VehicleRecord
from swarmbus.events import Code
from swarmbus.layouts import Mode

# Values with no other reason beside them were tuned in simulation.
HIGH_PASS_CORNER = 18.0  # rad/s: faster than any plan tilts a vehicle
LOW_PASS_CORNER = 45.0  # rad/s: slower than most of the mocap's noise
THRESHOLD = GRAVITY * math.radians(0.45)  # m/s² RMS after the filter; from 2 to 4 Hz that is a body rate of about 21°/s
MAX_POWER = 4 * THRESHOLD**2  # m²/s⁴ that one pose can add, so that one bump is not taken for a lasting oscillation
MAX_NOISE = GRAVITY * math.radians(2)  # m/s² RMS; a bump on the floor must not pass for more noise than this
POSITION_WEIGHT = 25.0  # 1/s², which turns a swing in position into an acceleration that compares with a tilt
AVERAGING_TIME = 0.3  # s over which the power is averaged, which is about one cycle
MAX_STEP = 0.04  # s that one pose may count for, which keeps the filters stable after a gap
STEP_DOWN_AFTER = 1.0  # s of oscillation before each step down, so that the last step has had time to act
STEP_DOWN_FACTOR = 0.85  # on the poles, at each step
MIN_GAIN_SCALE = 0.55  # lower poles would track too loosely; four steps reach this
LAND_AFTER = 4.0  # s of oscillation at the lowest gains


@kernel
def on_pose(vehicle: VehicleRecord, node: NodeRecord, planned_acceleration: Vector, dt: float) -> None:
    """Filter the newest pose. `planned_acceleration` is that of the reference at the pose's stamp."""
    own, sensed = vehicle.oscillation, vehicle.sensed
    unplanned = scale(sub(vector(sensed.pose), vector(sensed.pose_reference)), POSITION_WEIGHT)
    if vehicle.use_attitude:
        x, y, _ = sub(scale(body_z(attitude_of(sensed.pose)), GRAVITY), planned_acceleration)
        unplanned = (x, y, unplanned[2])
    low_pass = vector(own.low_pass)
    filtered = add_scaled(low_pass, sub(unplanned, low_pass), dt / (1 / LOW_PASS_CORNER + dt / 2))
    store(own.low_pass, filtered)
    for stage in own.high_pass:
        filtered = scale(sub(filtered, vector(stage)), 1.0 / (1.0 + HIGH_PASS_CORNER * dt / 2))
        store(stage, add_scaled(vector(stage), filtered, HIGH_PASS_CORNER * dt))
    power, share = dot(filtered, filtered), min(1.0, dt / AVERAGING_TIME)
    if vehicle.state.mode == Mode.SPOOL and vehicle.takeoff.hover_thrust_ratio == 0:
        # The vehicle has not left the floor yet, so this is the mocap's noise.
        own.noise_power += (min(power, MAX_NOISE**2) - own.noise_power) * share
    elif vehicle.state.mode == Mode.FLYING:
        power = (power - own.noise_power) / node.tuning.oscillation_allowance**2
        own.power += (min(power, MAX_POWER) - own.power) * share


@kernel
def adjust_gains(vehicle: VehicleRecord, dt: float) -> int:
    """Lower the gains if the oscillation has lasted. Returns the event flags that this raises."""
    own = vehicle.oscillation
    own.oscillating_for = own.oscillating_for + dt if own.power > THRESHOLD**2 else max(0.0, own.oscillating_for - dt)
    if own.oscillating_for > STEP_DOWN_AFTER and own.gain_scale > MIN_GAIN_SCALE:
        own.gain_scale, own.oscillating_for = max(MIN_GAIN_SCALE, own.gain_scale * STEP_DOWN_FACTOR), 0.0
    lasting = own.oscillating_for > LAND_AFTER
    return (own.gain_scale < 1.0) << Code.OSCILLATION.value | lasting << Code.OSCILLATION_LASTING.value


def restore_gains(vehicle: VehicleRecord, factor: float) -> None:
    """Start with the gains that an earlier flight ended with."""
    vehicle.oscillation.gain_scale = min(max(factor, MIN_GAIN_SCALE), 1.0)
