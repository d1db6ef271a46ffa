"""The path of a vehicle that leaves the formation to come down alone, and its path back if it is tracked again.

The path is a smooth offset from the vehicle's own reference. The ground station chooses a descent route that keeps it
clear of the others: how far to go sideways, when to go sideways, and when to sink. Three nested proportional loops,
from offset to velocity to acceleration to jerk, make the offset follow that route.
"""

import math

import numpy as np

from onboard.controller import Setpoint
from onboard.maths.compiled import allocating_kernel, kernel
from onboard.maths.vectors import ZERO, Vector, add, add_scaled, clip, norm, scale, shorten, store, sub, vector
from onboard.records import VehicleRecord
from swarmbus.arrays import Array

# These were tuned in simulation.
DESCENT_SPEED = 0.65  # m/s; slower leaves an untracked vehicle more time to drift, and faster lands harder
SIDE_SPEED = 0.8  # m/s at which it moves clear of the vehicles below it
CLIMB_SPEED = 0.35  # m/s at which it returns; there is no hurry, since the swarm waits
MAX_ACCELERATION = 2.2  # m/s² sideways and downwards; sideways this is a tilt of about 13°
MAX_UPWARD_ACCELERATION = 1.5  # m/s²; lower, because the motors have little thrust to spare
POSITION_GAIN = 1.8  # 1/s, from the offset's error to its velocity
VELOCITY_GAIN = 5.5  # 1/s, from velocity to acceleration; each loop is three times as fast as the one around it
ACCELERATION_GAIN = 16.0  # 1/s, from acceleration to jerk

TOUCHDOWN_HEIGHT = 0.02  # m above the ground within which it counts as down; a fall from there does no harm
ROUTE_WAIT = 0.2  # s for which it waits to be sent a route before it sinks straight down; two rounds of the conductor
LEG_TOLERANCE = 0.08  # m from the end of one leg of the return at which the next leg begins, so that it need not stop
REJOIN_DISTANCE = 0.02  # m: the offset that is dropped on rejoining; it must be a small part of δ
REJOIN_SPEED = 0.08  # m/s: the same for the offset's velocity
PREVIEW_SUBSTEPS = 10  # Euler steps for each sample of a preview, which keeps them short against ACCELERATION_GAIN


@kernel
def _wanted_velocity(offset: Vector, target: Vector, vertical: float) -> Vector:
    """Horizontally towards the offset `target`, and vertically at the given speed."""
    towards = (POSITION_GAIN * (target[0] - offset[0]), POSITION_GAIN * (target[1] - offset[1]), 0.0)
    x, y, _ = shorten(towards, SIDE_SPEED)
    return x, y, vertical


@kernel
def _jerk(velocity: Vector, acceleration: Vector, wanted_velocity: Vector, vertical_feed_forward: float) -> Vector:
    x, y, z = scale(sub(wanted_velocity, velocity), VELOCITY_GAIN)
    x, y, _ = shorten((x, y, 0.0), MAX_ACCELERATION)
    z = clip(z + vertical_feed_forward, -MAX_ACCELERATION, MAX_UPWARD_ACCELERATION)
    return scale(sub((x, y, z), acceleration), ACCELERATION_GAIN)


@allocating_kernel
def preview(distance: float, side_after: float, down_after: float, step: float, count: int) -> Array:
    """The offsets, as [time, 3], along a route that leads `distance` metres along x while the swarm hovers."""
    offsets, offset, velocity, acceleration = np.zeros((count, 3)), ZERO, ZERO, ZERO
    for k in range(PREVIEW_SUBSTEPS * count):
        if k % PREVIEW_SUBSTEPS == 0:
            store(offsets[k // PREVIEW_SUBSTEPS], offset)
        t, dt = k * step / PREVIEW_SUBSTEPS, step / PREVIEW_SUBSTEPS
        wanted = _wanted_velocity(offset, (distance * (t >= side_after), 0.0, 0.0), -DESCENT_SPEED * (t >= down_after))
        acceleration = add_scaled(acceleration, _jerk(velocity, acceleration, wanted, 0.0), dt)
        offset, velocity = add_scaled(offset, velocity, dt), add_scaled(velocity, acceleration, dt)
    return offsets


@kernel
def start_from(vehicle: VehicleRecord, position_error: Vector, velocity_error: Vector) -> None:
    """Let the path go on from where the vehicle is, relative to its reference."""
    own = vehicle.descent
    store(own.offset, position_error)
    store(own.offset_velocity, velocity_error)
    store(own.offset_acceleration, ZERO)


@kernel
def _advance(
    vehicle: VehicleRecord, goal: Setpoint, wanted_velocity: Vector, vertical_feed_forward: float, dt: float
) -> Setpoint:
    """Return the reference plus the offset, and advance the offset by `dt`."""
    own = vehicle.descent
    offset, velocity, acceleration = vector(own.offset), vector(own.offset_velocity), vector(own.offset_acceleration)
    jerk = _jerk(velocity, acceleration, wanted_velocity, vertical_feed_forward)
    store(own.offset_acceleration, add_scaled(acceleration, jerk, min(dt, 1.0 / ACCELERATION_GAIN)))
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
def _speed_to_reference_height(offset: Vector) -> float:
    return clip(-POSITION_GAIN * offset[2], -DESCENT_SPEED, CLIMB_SPEED)


@kernel
def wait_before_descent(vehicle: VehicleRecord) -> float:
    """Seconds from leaving the formation until the vehicle starts to sink."""
    return vehicle.route_down_after if vehicle.has_descent_route else ROUTE_WAIT


@kernel
def descent_goal(vehicle: VehicleRecord, goal: Setpoint, elapsed: float, dt: float) -> Setpoint:
    """The next setpoint of the descent, `elapsed` seconds after it began.

    Horizontally the vehicle stays beside the braking swarm, but it sinks at its own speed whatever the swarm does.
    """
    offset, target = vector(vehicle.descent.offset), ZERO
    if vehicle.has_descent_route and elapsed >= vehicle.route_side_after:
        target = (vehicle.route_offset[0], vehicle.route_offset[1], 0.0)
    if elapsed < wait_before_descent(vehicle):
        return _advance(vehicle, goal, _wanted_velocity(offset, target, _speed_to_reference_height(offset)), 0.0, dt)
    sinking = _wanted_velocity(offset, target, -DESCENT_SPEED - goal.velocity[2])
    return _advance(vehicle, goal, sinking, -goal.acceleration[2], dt)


@kernel
def detect_touchdown(vehicle: VehicleRecord, z: float, now: float) -> None:
    """Store the first time at which the estimated height `z` reaches the ground."""
    if z <= vehicle.state.ground_z + TOUCHDOWN_HEIGHT and vehicle.descent.touchdown_at == math.inf:
        vehicle.descent.touchdown_at = now


@kernel
def return_goal(vehicle: VehicleRecord, goal: Setpoint, dt: float) -> Setpoint:
    """The next setpoint of the return. It retraces the descent route, which is known to be clear of the others."""
    offset = vector(vehicle.descent.offset)
    target, vertical = ZERO, _speed_to_reference_height(offset)
    went_sideways = vehicle.has_descent_route and (vehicle.route_offset[0] != 0 or vehicle.route_offset[1] != 0)
    if went_sideways and vehicle.route_side_after == vehicle.route_down_after:
        # The route was a slope, which may pass below a neighbour.
        on_slope = SIDE_SPEED / DESCENT_SPEED * max(-offset[2], 0.0)
        target = shorten((offset[0], offset[1], 0.0), on_slope)
        if math.hypot(offset[0], offset[1]) > on_slope + 2 * LEG_TOLERANCE:
            vertical = min(vertical, 0.0)
    elif went_sideways and vehicle.route_side_after < vehicle.route_down_after:  # climb first
        target = offset if offset[2] < -LEG_TOLERANCE else ZERO
    elif math.hypot(offset[0], offset[1]) > LEG_TOLERANCE:  # climb last
        vertical = min(vertical, 0.0)
    height = goal.position[2] + offset[2] - vehicle.state.ground_z
    vertical = max(vertical, -POSITION_GAIN * height - goal.velocity[2])  # the swarm may be landing meanwhile
    return _advance(vehicle, goal, _wanted_velocity(offset, target, vertical), 0.0, dt)


@kernel
def has_returned(vehicle: VehicleRecord) -> bool:
    """Whether the offset is small and slow enough for the vehicle to rejoin the formation."""
    own = vehicle.descent
    return norm(vector(own.offset)) < REJOIN_DISTANCE and norm(vector(own.offset_velocity)) < REJOIN_SPEED
