"""What a vehicle learns of its own thrust and surroundings, and what it expects of them while it is unseen."""

import math

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY, Vector, add, add_scaled, clip, scale, store, sub, vector

MOST_CUSHION = 0.16  # of its thrust
CUSHION_HEIGHT = 0.035  # m at which a quarter of that is left
FREE_AIR = 0.15  # m above the ground
MEMORY = 6.0  # s over which gusts average out
RECENT, GUST_TIME = 0.12, 0.9  # s: over which the estimate is smoothed, and for which a gust is expected to last


@kernel
def _nearness(vehicle: Record, z: float) -> float:
    return 1.0 / (1.0 + max(z - vehicle.ground, 0.0) / CUSHION_HEIGHT) ** 2


@kernel
def learnt_cushion(vehicle: Record, z: float) -> float:
    """Ground effect as an acceleration, by its strength on the floor against that in free air."""
    return clip(vehicle.floor_strength / vehicle.strength - 1.0, 0.0, MOST_CUSHION) * GRAVITY * _nearness(vehicle, z)


@kernel
def cushion(vehicle: Record, z: float) -> float:
    """Until it has been in free air it goes by the profile, and its strength is as weighed on the cushion."""
    in_free_air = vehicle.floor_strength / vehicle.strength / (1.0 + vehicle.ground_effect)
    guessed = GRAVITY * (in_free_air * (1.0 + vehicle.ground_effect * _nearness(vehicle, z)) - 1.0)
    return guessed + (learnt_cushion(vehicle, z) - guessed) * min(vehicle.aloft_for, 1.0)


@kernel
def expected(vehicle: Record) -> Vector:
    """The disturbance in calm air."""
    lift = cushion(vehicle, vehicle.position[2])
    return add_scaled((vehicle.lean[0], vehicle.lean[1], lift), vector(vehicle.velocity), -vehicle.drag)


@kernel
def carry(vehicle: Record, before: Vector, unseen: bool, dt: float) -> None:
    """Bring the estimator's disturbance along with its position and velocity. `before` is what was expected then."""
    calm = expected(vehicle)
    if unseen:
        store(vehicle.gust, scale(vector(vehicle.gust), math.exp(-dt / GUST_TIME)))
        store(vehicle.disturbance, add(calm, vector(vehicle.gust)))
        store(vehicle.rate_error, vector(vehicle.gyro_bias))
        return
    store(vehicle.disturbance, add(vector(vehicle.disturbance), sub(calm, before)))
    news = sub(sub(vector(vehicle.disturbance), calm), vector(vehicle.gust))
    store(vehicle.gust, add_scaled(vector(vehicle.gust), news, min(1.0, dt / RECENT)))
    for axis in range(2):  # the markers' tilt, first measured on the floor
        vehicle.lean[axis] += vehicle.gust[axis] * dt / (2 * MEMORY)
    drift = sub(vector(vehicle.rate_error), vector(vehicle.gyro_bias))
    store(vehicle.gyro_bias, add_scaled(vector(vehicle.gyro_bias), drift, dt / (2 * MEMORY)))


@kernel
def learn_strength(vehicle: Record, surplus: float, dt: float) -> float:
    """Move a lasting vertical surplus into the thrust scale. Returns the acceleration so moved."""
    vehicle.aloft_for = min(vehicle.aloft_for + dt, MEMORY)
    moved = surplus * dt / (vehicle.aloft_for + 0.2)
    growth = clip(vehicle.strength * (1.0 + moved / GRAVITY) / vehicle.floor_strength, 0.6, 1.2)
    growth *= vehicle.floor_strength / vehicle.strength
    vehicle.strength *= growth
    return (growth - 1.0) * GRAVITY
