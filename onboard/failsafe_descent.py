"""The way of a vehicle that leaves the formation, and back: a smooth offset from its own reference.

The ground chooses a refuge for it, clear of the others: how far aside, and when to go aside and down.
"""

import math

import numpy as np

from onboard.controller import Setpoint
from onboard.maths.compiled import Record, allocating_kernel, kernel
from onboard.maths.vectors import ZERO, Vector, add, add_scaled, clip, norm, scale, shorten, store, sub, vector
from swarmbus.arrays import Array

DESCENT_SPEED = 0.65  # m/s
SIDE_SPEED, CLIMB_SPEED = 0.8, 0.35
DOWN = 0.02  # m above the ground
PATIENCE = 0.2  # s for which it waits to be told a refuge, before it goes straight down
_PULL, _DAMPING, _SMOOTHING = 1.8, 5.5, 16.0  # 1/s: from offset to velocity, to acceleration, to jerk
_MOST_ACCELERATION, _MOST_LIFT = 2.2, 1.5  # m/s²
_NEAR, _HOME = 0.08, 0.02  # m


@kernel
def _wanted_velocity(offset: Vector, aside: Vector, vertical: float) -> Vector:
    x, y, _ = shorten((_PULL * (aside[0] - offset[0]), _PULL * (aside[1] - offset[1]), 0.0), SIDE_SPEED)
    return x, y, vertical


@kernel
def _jerk(velocity: Vector, acceleration: Vector, wanted: Vector, lead: float) -> Vector:
    x, y, z = scale(sub(wanted, velocity), _DAMPING)
    x, y, _ = shorten((x, y, 0.0), _MOST_ACCELERATION)
    return scale(sub((x, y, clip(z + lead, -_MOST_ACCELERATION, _MOST_LIFT)), acceleration), _SMOOTHING)


@allocating_kernel
def preview(aside: float, side_after: float, down_after: float, step: float, count: int) -> Array:
    """The offsets that a refuge `aside` metres along x gives while the swarm hovers: [time, 3]."""
    offsets, offset, velocity, acceleration = np.zeros((count, 3)), ZERO, ZERO, ZERO
    for k in range(10 * count):
        if k % 10 == 0:
            store(offsets[k // 10], offset)
        t, dt = k * step / 10, step / 10
        wanted = _wanted_velocity(offset, (aside * (t >= side_after), 0.0, 0.0), -DESCENT_SPEED * (t >= down_after))
        acceleration = add_scaled(acceleration, _jerk(velocity, acceleration, wanted, 0.0), dt)
        offset, velocity = add_scaled(offset, velocity, dt), add_scaled(velocity, acceleration, dt)
    return offsets


@kernel
def anchor(vehicle: Record, error: Vector, drift: Vector) -> None:
    """Go on from where the vehicle is."""
    own = vehicle.escaping
    store(own.offset, error)
    store(own.offset_velocity, drift)
    store(own.offset_acceleration, ZERO)


@kernel
def _steer(vehicle: Record, goal: Setpoint, wanted: Vector, lead: float, dt: float) -> Setpoint:
    own = vehicle.escaping
    velocity, acceleration = vector(own.offset_velocity), vector(own.offset_acceleration)
    jerk, offset = _jerk(velocity, acceleration, wanted, lead), vector(own.offset)
    store(own.offset_acceleration, add_scaled(acceleration, jerk, min(dt, 1.0 / _SMOOTHING)))
    store(own.offset_velocity, add_scaled(velocity, add(acceleration, vector(own.offset_acceleration)), dt / 2))
    store(own.offset, add_scaled(offset, add(velocity, vector(own.offset_velocity)), dt / 2))
    return Setpoint(
        add(goal.position, offset),
        add(goal.velocity, velocity),
        add(goal.acceleration, acceleration),
        add(goal.jerk, jerk),
        goal.snap,
    )


@kernel
def wait_before_descent(vehicle: Record) -> float:
    return vehicle.down_after if vehicle.has_refuge else PATIENCE


@kernel
def going_down(vehicle: Record, goal: Setpoint, elapsed: float, dt: float) -> Setpoint:
    """It keeps its place beside the braking swarm, but sinks at its own speed whatever the swarm does."""
    offset = vector(vehicle.escaping.offset)
    aside = (
        (vehicle.descent_route[0], vehicle.descent_route[1], 0.0)
        if vehicle.has_refuge and elapsed >= vehicle.side_after
        else ZERO
    )
    if elapsed < wait_before_descent(vehicle):
        level = clip(-_PULL * offset[2], -DESCENT_SPEED, CLIMB_SPEED)
        return _steer(vehicle, goal, _wanted_velocity(offset, aside, level), 0.0, dt)
    sinking = _wanted_velocity(offset, aside, -DESCENT_SPEED - goal.velocity[2])
    return _steer(vehicle, goal, sinking, -goal.acceleration[2], dt)


@kernel
def note_touchdown(vehicle: Record, z: float, now: float) -> None:
    if z <= vehicle.state.ground + DOWN and vehicle.escaping.pressing_since == math.inf:
        vehicle.escaping.pressing_since = now


@kernel
def _goes_aside(vehicle: Record) -> bool:
    return vehicle.descent_route[0] != 0 or vehicle.descent_route[1] != 0


@kernel
def coming_back(vehicle: Record, goal: Setpoint, dt: float) -> Setpoint:
    """By the way it left: what it did last, aside or down, it undoes first."""
    offset = vector(vehicle.escaping.offset)
    aside, level = ZERO, clip(-_PULL * offset[2], -DESCENT_SPEED, CLIMB_SPEED)
    went_aside = vehicle.has_refuge and _goes_aside(vehicle)
    if went_aside and vehicle.side_after == vehicle.down_after:  # on a slope, which may pass below a neighbour
        reach = SIDE_SPEED / DESCENT_SPEED * max(-offset[2], 0.0)
        aside = shorten((offset[0], offset[1], 0.0), reach)
        if math.hypot(offset[0], offset[1]) > reach + 2 * _NEAR:
            level = min(level, 0.0)
    elif went_aside and vehicle.side_after < vehicle.down_after:
        aside = offset if offset[2] < -_NEAR else ZERO
    elif math.hypot(offset[0], offset[1]) > _NEAR:
        level = min(level, 0.0)
    above = goal.position[2] + offset[2] - vehicle.state.ground
    level = max(level, -_PULL * above - goal.velocity[2])  # the swarm may be landing meanwhile
    return _steer(vehicle, goal, _wanted_velocity(offset, aside, level), 0.0, dt)


@kernel
def is_home(vehicle: Record) -> bool:
    return norm(vector(vehicle.escaping.offset)) < _HOME and norm(vector(vehicle.escaping.offset_velocity)) < 4 * _HOME
