"""What a vehicle learns of its own thrust and surroundings, and what it expects of them while it is unseen."""

import math

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY, Quaternion, Vector, add_scaled, body_z, clip, scale, store, sub, vector

MOST_CUSHION = 0.16  # of its thrust
CUSHION_HEIGHT = 0.035  # m at which a quarter of that is left
FREE_AIR = 0.15  # m above the ground
MEMORY = 6.0  # s over which gusts average out
RECENT, GUST_TIME = 0.12, 0.9  # s: over which the estimate is smoothed, and for which a gust is expected to last


@kernel
def _nearness(vehicle: Record, z: float) -> float:
    return 1.0 / (1.0 + max(z - vehicle.state.ground, 0.0) / CUSHION_HEIGHT) ** 2


@kernel
def learnt_cushion(vehicle: Record, z: float) -> float:
    """Ground effect as an acceleration, by its strength on the floor against that in free air."""
    return (
        clip(vehicle.learnt.floor_strength / vehicle.learnt.strength - 1.0, 0.0, MOST_CUSHION)
        * GRAVITY
        * _nearness(vehicle, z)
    )


@kernel
def cushion(vehicle: Record, z: float) -> float:
    """Until it has been in free air it goes by the profile, and its strength is as weighed on the cushion."""
    own = vehicle.learnt
    in_free_air = own.floor_strength / own.strength / (1.0 + vehicle.ground_effect)
    guessed = GRAVITY * (in_free_air * (1.0 + vehicle.ground_effect * _nearness(vehicle, z)) - 1.0)
    return guessed + (learnt_cushion(vehicle, z) - guessed) * min(own.aloft_for, 1.0)


@kernel
def cushion_rate(vehicle: Record, z: float, climb: float) -> float:
    """How fast the cushion grows, as a jerk."""
    return (cushion(vehicle, z + 0.001) - cushion(vehicle, z)) * climb / 0.001


@kernel
def expected(vehicle: Record) -> Vector:
    """The disturbance in calm air."""
    lift = cushion(vehicle, vehicle.estimate.position[2])
    return add_scaled(
        (vehicle.learnt.lean[0], vehicle.learnt.lean[1], lift), vector(vehicle.estimate.velocity), -vehicle.drag
    )


@kernel
def fade_gust(vehicle: Record, dt: float) -> Vector:
    """What is expected to be left of the last gust that it was seen in."""
    own = vehicle.learnt
    store(own.gust, scale(vector(own.gust), math.exp(-dt / GUST_TIME)))
    return vector(own.gust)


@kernel
def learn_air(vehicle: Record, calm: Vector, dt: float) -> None:
    """Part the estimator's disturbance and rate error into what passes and what lasts."""
    own = vehicle.learnt
    news = sub(sub(vector(vehicle.estimate.disturbance), calm), vector(own.gust))
    store(own.gust, add_scaled(vector(own.gust), news, min(1.0, dt / RECENT)))
    for axis in range(2):  # the markers' tilt, first measured on the floor
        own.lean[axis] += own.gust[axis] * dt / (2 * MEMORY)
    drift = sub(vector(vehicle.estimate.rate_error), vector(own.gyro_bias))
    store(own.gyro_bias, add_scaled(vector(own.gyro_bias), drift, dt / (2 * MEMORY)))


@kernel
def absorb(vehicle: Record, surplus: float, dt: float) -> float:
    """Move a lasting vertical surplus into the thrust scale. Returns the acceleration so moved."""
    own = vehicle.learnt
    own.aloft_for = min(own.aloft_for + dt, MEMORY)
    moved = surplus * dt / (own.aloft_for + 0.2)
    growth = clip(own.strength * (1.0 + moved / GRAVITY) / own.floor_strength, 0.6, 1.2)
    growth *= own.floor_strength / own.strength
    own.strength *= growth
    return (growth - 1.0) * GRAVITY


@kernel
def learn_markers(vehicle: Record, attitude: Quaternion) -> None:
    """It stands level, so any tilt is its markers'."""
    for axis in range(2):
        vehicle.learnt.lean[axis] += 0.02 * (-GRAVITY * body_z(attitude)[axis] - vehicle.learnt.lean[axis])


@kernel
def take_weight(vehicle: Record, weighed: float) -> None:
    own = vehicle.learnt
    own.strength = own.floor_strength = own.strength / weighed
    # Stronger motors quicken the rate loop, and a lighter vehicle hardly does. Which it is cannot be told.
    own.rate_gain /= math.sqrt(weighed * (1.0 + vehicle.ground_effect))


@kernel
def distrust(vehicle: Record) -> None:
    """Its pose is false, and what it has learnt of its strength in the air came from that pose."""
    own = vehicle.learnt
    own.strength = max(own.strength, own.floor_strength / (1.0 + vehicle.ground_effect))


def assume(vehicle: Record, strength: float, rate_gain: float) -> None:
    """Until it is weighed. `rate_gain` is that at a strength of 1."""
    own = vehicle["learnt"]
    own["strength"], own["floor_strength"], own["rate_gain"] = strength, strength, strength * rate_gain
