"""Online estimates of a vehicle's thrust scale, of ground effect, and of the slow parts of its disturbance.

The estimator lumps everything that its model lacks into one disturbance. This module splits that disturbance into
what lasts (an error in the thrust scale, tilted markers, drag, ground effect) and what passes (gusts). The lasting
parts are fed forward, and they carry the estimate through a gap in the poses.
"""

import math

from onboard.maths.compiled import kernel
from onboard.maths.vectors import GRAVITY, Quaternion, Vector, add_scaled, body_z, clip, scale, store, sub, vector
from onboard.records import VehicleRecord

MAX_GROUND_EFFECT = 0.16  # of the thrust; a little above the 14 % that the simulated world has at rest
GROUND_EFFECT_DECAY = 0.035  # m at which a quarter is left, which leaves about a tenth at 8 cm, as in that world
FREE_AIR = 0.15  # m above the ground; here under 4 % of the ground effect is left, so the thrust scale can be adapted
GROUND_EFFECT_STEP = 0.001  # m: the step of a finite difference; small against GROUND_EFFECT_DECAY

# These were tuned in simulation.
ADAPTATION_TIME = 6.0  # s over which the thrust scale is averaged; long enough for gusts to average out
FIRST_ADAPTATION_TIME = 0.2  # s: the same on reaching free air, where the scale from the floor is still far off
SCALE_SETTLING_TIME = 1.0  # s in free air, after which the adapted scale replaces the profile's ground effect
BIAS_TIME = 2 * ADAPTATION_TIME  # s over which the markers' tilt and the gyro's bias are averaged in flight
GUST_SMOOTHING_TIME = 0.12  # s; shorter would take the estimator's noise for a gust
GUST_DURATION = 0.9  # s for which a gust is expected to last once the poses stop
MIN_SCALE_RATIO = 0.6  # of the floor's thrust scale; it bounds what a lasting push or a false pose can teach
MAX_SCALE_RATIO = 1.2  # the same bound from above; it is the nearer one, since ground effect only adds thrust
MARKER_TILT_GAIN = 0.02  # for each pose on the floor, so that the noise of about 50 poses averages out


@kernel
def _ground_effect_share(vehicle: VehicleRecord, z: float) -> float:
    """1 on the ground, and falling to 0 with height."""
    return 1.0 / (1.0 + max(z - vehicle.state.ground_z, 0.0) / GROUND_EFFECT_DECAY) ** 2


@kernel
def measured_ground_effect(vehicle: VehicleRecord, z: float) -> float:
    """Ground effect as an acceleration, from the ratio of the thrust scales on the floor and in free air."""
    on_floor = clip(vehicle.adapted.floor_thrust_scale / vehicle.adapted.thrust_scale - 1.0, 0.0, MAX_GROUND_EFFECT)
    return on_floor * GRAVITY * _ground_effect_share(vehicle, z)


@kernel
def ground_effect(vehicle: VehicleRecord, z: float) -> float:
    """The upward acceleration to expect at this height, beyond what the thrust scale accounts for.

    Until the vehicle has been in free air, its thrust scale is the one that was measured in ground effect. The result
    then comes from the airframe profile, and is negative above the floor.
    """
    own = vehicle.adapted
    in_free_air = own.floor_thrust_scale / own.thrust_scale / (1.0 + vehicle.ground_effect)
    by_profile = GRAVITY * (in_free_air * (1.0 + vehicle.ground_effect * _ground_effect_share(vehicle, z)) - 1.0)
    settled = min(own.free_air_time / SCALE_SETTLING_TIME, 1.0)
    return by_profile + (measured_ground_effect(vehicle, z) - by_profile) * settled


@kernel
def ground_effect_rate(vehicle: VehicleRecord, z: float, climb_rate: float) -> float:
    """How fast the ground effect changes, as a jerk."""
    change = ground_effect(vehicle, z + GROUND_EFFECT_STEP) - ground_effect(vehicle, z)
    return change * climb_rate / GROUND_EFFECT_STEP


@kernel
def calm_air_disturbance(vehicle: VehicleRecord) -> Vector:
    """The disturbance to expect without gusts: the markers' tilt, ground effect and drag."""
    tilt, lift = vehicle.adapted.tilt_acceleration, ground_effect(vehicle, vehicle.estimate.position[2])
    return add_scaled((tilt[0], tilt[1], lift), vector(vehicle.estimate.velocity), -vehicle.drag)


@kernel
def fade_gust(vehicle: VehicleRecord, dt: float) -> Vector:
    """Let the last gust that the poses showed decay for `dt`, and return what is left of it."""
    own = vehicle.adapted
    store(own.gust, scale(vector(own.gust), math.exp(-dt / GUST_DURATION)))
    return vector(own.gust)


@kernel
def split_disturbance(vehicle: VehicleRecord, in_calm_air: Vector, dt: float) -> None:
    """Update the gust, the markers' tilt and the gyro's bias from the estimator's disturbance and rate error."""
    own = vehicle.adapted
    innovation = sub(sub(vector(vehicle.estimate.disturbance), in_calm_air), vector(own.gust))
    store(own.gust, add_scaled(vector(own.gust), innovation, min(1.0, dt / GUST_SMOOTHING_TIME)))
    for axis in range(2):  # a horizontal gust that never ends is an error in the tilt that was measured on the floor
        own.tilt_acceleration[axis] += own.gust[axis] * dt / BIAS_TIME
    bias_error = sub(vector(vehicle.estimate.rate_error), vector(own.gyro_bias))
    store(own.gyro_bias, add_scaled(vector(own.gyro_bias), bias_error, dt / BIAS_TIME))


@kernel
def adapt_thrust_scale(vehicle: VehicleRecord, surplus: float, dt: float) -> float:
    """Move a part of a lasting upward acceleration into the thrust scale, and return that part."""
    own = vehicle.adapted
    own.free_air_time = min(own.free_air_time + dt, ADAPTATION_TIME)
    moved = surplus * dt / (own.free_air_time + FIRST_ADAPTATION_TIME)
    growth = clip(own.thrust_scale * (1.0 + moved / GRAVITY) / own.floor_thrust_scale, MIN_SCALE_RATIO, MAX_SCALE_RATIO)
    growth *= own.floor_thrust_scale / own.thrust_scale
    own.thrust_scale *= growth
    return (growth - 1.0) * GRAVITY


@kernel
def measure_marker_tilt(vehicle: VehicleRecord, attitude: Quaternion) -> None:
    """The vehicle stands level, so any tilt in its measured attitude is the tilt of its markers."""
    tilt = vehicle.adapted.tilt_acceleration
    for axis in range(2):
        tilt[axis] += MARKER_TILT_GAIN * (-GRAVITY * body_z(attitude)[axis] - tilt[axis])


@kernel
def apply_hover_thrust(vehicle: VehicleRecord, ratio: float, ground_effect: float) -> None:
    """The vehicle left the floor at `ratio` times the thrust that was expected. Correct the thrust scale.

    `ground_effect` is the share of extra thrust on the floor that the expectation left out.
    """
    own = vehicle.adapted
    own.thrust_scale = own.floor_thrust_scale = own.thrust_scale / ratio
    # Stronger motors make the rate loop faster, and a lighter vehicle hardly does. The two cannot be told apart, so
    # the square root takes the middle.
    own.rate_gain /= math.sqrt(ratio * (1.0 + ground_effect))


@kernel
def discard_false_adaptation(vehicle: VehicleRecord) -> None:
    """The pose is false, and so is any loss of thrust that it has shown. Undo that loss, or the vehicle would climb."""
    own = vehicle.adapted
    own.thrust_scale = max(own.thrust_scale, own.floor_thrust_scale / (1.0 + vehicle.ground_effect))


def assume_thrust_scale(vehicle: VehicleRecord, scale: float, rate_gain: float) -> None:
    """Set the thrust scale to use until it is measured. `rate_gain` is the rate loop's gain at a scale of 1."""
    own = vehicle.adapted
    own.thrust_scale = own.floor_thrust_scale = own.assumed_thrust_scale = scale
    own.rate_gain = scale * rate_gain


def free_air_thrust_scale(vehicle: VehicleRecord) -> float:
    """The best estimate of the thrust scale out of ground effect, even after a flight that hardly left it."""
    own = vehicle.adapted
    by_profile = own.floor_thrust_scale / (1.0 + vehicle.ground_effect)
    return float(by_profile + (own.thrust_scale - by_profile) * min(own.free_air_time / SCALE_SETTLING_TIME, 1.0))


def restore_thrust_scale(vehicle: VehicleRecord, free_air_scale: float, rate_gain: float) -> None:
    """Set what hover-thrust estimation would find for a vehicle with this thrust scale in free air."""
    own = vehicle.adapted
    own.thrust_scale = own.floor_thrust_scale = free_air_scale * (1.0 + vehicle.ground_effect)
    own.rate_gain = rate_gain * math.sqrt(own.assumed_thrust_scale * free_air_scale)


def marker_tilt_at_rest(vehicle: VehicleRecord) -> tuple[float, float]:
    """The x and y of the markers' up axis in the newest pose, or zeros if the attitude is not measured."""
    if not vehicle.use_attitude:
        return 0.0, 0.0
    x, y, z, w = vehicle.sensed.pose[3:].tolist()
    return 2.0 * (x * z + w * y), 2.0 * (y * z - w * x)  # calling the kernel `body_z` would compile it for Python


def restore_marker_tilt(vehicle: VehicleRecord, tilt: tuple[float, float]) -> None:
    """Start the measurement of the markers' tilt from a result of `marker_tilt_at_rest`."""
    vehicle.adapted.tilt_acceleration[:] = -GRAVITY * tilt[0], -GRAVITY * tilt[1]
