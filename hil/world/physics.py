"""A rigid body with four lagging, saturating motors, in air, above a floor or a top."""

import math

from hil.world import battery, imu, kalman
from hil.world.firmware import feel_jolt, run_firmware
from hil.world.shapes import top_below
from hil.world.vehicle_state import STEP
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    add,
    add_scaled,
    body_z,
    conjugate,
    cross,
    euler,
    multiply,
    norm,
    quaternion,
    rotate,
    scale,
    store,
    sub,
    times,
    turn,
    vector,
)
from swarmbus.arrays import Array

AIR_STEPS = 5  # between changes of gust, downwash and the like
# Downwash: a jet that widens and slows. Straight below, it takes 20 % of the weight at 0.25 m and 9 % at 0.6 m.
JET_STRENGTH, JET_LENGTH, JET_WIDTH, JET_SPREAD, JET_REACH = 0.45, 0.5, 0.04, 0.08, 0.6
# Ground effect, by Cheeseman and Bennett's law with a multirotor's factor: 14 % more thrust at rest, 1 % at 8 cm.
ROTOR_RADIUS, ROTOR_HEIGHT, GROUND_FACTOR = 0.023, 0.03, 3.4


@kernel
def sort_along_x(vehicle_states: Array, order: Array) -> None:
    """By insertion: the order hardly changes from one call to the next."""
    for k in range(1, len(order)):
        moving, at = order[k], k
        while at > 0 and vehicle_states[order[at - 1]].position[0] > vehicle_states[moving].position[0]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = moving


@kernel
def _blow(vehicle_states: Array, order: Array, strength: float) -> None:
    for vehicle_state in vehicle_states:
        vehicle_state.downwash = 0.0
    sort_along_x(vehicle_states, order)
    for first in range(len(order)):
        a = vehicle_states[order[first]]
        for second in range(first + 1, len(order)):
            b = vehicle_states[order[second]]
            x, y, z = sub(vector(b.position), vector(a.position))
            if x > JET_REACH:
                break
            width = JET_WIDTH + JET_SPREAD * abs(z)
            if x * x + y * y < (5 * width) ** 2:
                upper, lower = (b, a) if z > 0 else (a, b)
                thrust = upper.forces[0] + upper.forces[1] + upper.forces[2] + upper.forces[3]
                profile = math.exp(-(x * x + y * y) / (2 * width**2)) / (1 + abs(z) / JET_LENGTH) ** 2
                lower.downwash += strength * JET_STRENGTH * thrust / lower.mass * profile


@kernel
def _move(vehicle_state: Record, air: Record) -> None:
    share = STEP / (vehicle_state.motor_lag + STEP / 2)
    before = quaternion(vehicle_state.forces)
    for motor in range(4):
        asked = 0.0 if vehicle_state.dead_motor and motor == 0 else vehicle_state.asked[motor]
        vehicle_state.forces[motor] += (asked - vehicle_state.forces[motor]) * share
    f1, f2 = (before[0] + vehicle_state.forces[0]) / 2, (before[1] + vehicle_state.forces[1]) / 2
    f3, f4 = (before[2] + vehicle_state.forces[2]) / 2, (before[3] + vehicle_state.forces[3]) / 2

    inertia, rates, velocity = (
        vector(vehicle_state.inertia),
        vector(vehicle_state.rates),
        vector(vehicle_state.velocity),
    )
    torque = (
        vehicle_state.lever * (-f1 - f2 + f3 + f4),
        vehicle_state.lever * (-f1 + f2 + f3 - f4),
        vehicle_state.torque_per_thrust * (-f1 + f2 - f3 + f4),
    )
    x, y, z = sub(torque, cross(rates, times(inertia, rates)))
    spin = (x / inertia[0], y / inertia[1], z / inertia[2])
    attitude = turn(quaternion(vehicle_state.attitude), scale(add_scaled(rates, spin, STEP / 2), STEP))

    rotor_height = vehicle_state.position[2] - vehicle_state.rest_height + ROTOR_HEIGHT
    cushion = 1.0 - air.rotor_wash * GROUND_FACTOR * (ROTOR_RADIUS / (4 * rotor_height)) ** 2
    lift = (f1 + f2 + f3 + f4) / (vehicle_state.mass * cushion)
    acceleration = add_scaled(
        add(vector(vehicle_state.gust), vector(vehicle_state.push)), velocity, -vehicle_state.drag
    )
    acceleration = add_scaled(acceleration, add(body_z(quaternion(vehicle_state.attitude)), body_z(attitude)), lift / 2)
    acceleration = add(acceleration, (0.0, 0.0, -GRAVITY - vehicle_state.downwash))
    position = add_scaled(vector(vehicle_state.position), add_scaled(velocity, acceleration, STEP / 2), STEP)

    if position[2] > vehicle_state.rest_height:
        vehicle_state.on_floor = 0
        store(vehicle_state.position, position)
        store(vehicle_state.velocity, add_scaled(velocity, acceleration, STEP))
        store(vehicle_state.acceleration, acceleration)
        store(vehicle_state.attitude, attitude)
        store(vehicle_state.rates, add_scaled(rates, spin, STEP))
        return
    if not vehicle_state.on_floor:  # it stops dead, and settles on its feet or its back
        vehicle_state.on_floor, vehicle_state.touchdown_speed = 1, max(vehicle_state.touchdown_speed, norm(velocity))
        half = euler(attitude)[2] / 2
        level = (0.0, 0.0, math.sin(half), math.cos(half))
        settled = level if body_z(attitude)[2] > 0.5 else multiply(level, (1.0, 0.0, 0.0, 0.0))
        feel_jolt(vehicle_state, multiply(conjugate(quaternion(vehicle_state.attitude)), settled))
        store(vehicle_state.attitude, settled)
    vehicle_state.position[2] = vehicle_state.rest_height
    store(vehicle_state.acceleration, scale(velocity, -1.0 / STEP))
    store(vehicle_state.velocity, ZERO)
    store(vehicle_state.rates, ZERO)


@kernel
def _change_slowly(vehicle_states: Array, air: Record, order: Array, tops: Array, floor: float, noise: Array) -> None:
    if air.rotor_wash:
        _blow(vehicle_states, order, air.rotor_wash)
    dt = AIR_STEPS * STEP
    memory = math.exp(-dt / air.gust_time)
    fresh = air.gust * math.sqrt(1 - memory**2)
    for k in range(len(vehicle_states)):
        vehicle_state = vehicle_states[k]
        store(vehicle_state.gust, add_scaled(scale(vector(vehicle_state.gust), memory), vector(noise[k]), fresh))
        imu.wander(vehicle_state, air.imu, dt, noise[k, 3:])
        battery.discharge(vehicle_state, air.drain * dt)
        x, y, z = vector(vehicle_state.position)
        vehicle_state.rest_height = top_below(tops, (x, y, z - vehicle_state.legs + 1e-6), floor) + vehicle_state.legs


@kernel
def advance(
    vehicle_states: Array,
    airs: Array,
    order: Array,
    tops: Array,
    floor: float,
    first_step: int,
    steps: int,
    noise: Array,
) -> None:
    """At most up to the next multiple of AIR_STEPS. `noise` has nine standard normal draws for each vehicle."""
    air = airs[0]
    if first_step % AIR_STEPS == 0:
        _change_slowly(vehicle_states, air, order, tops, floor, noise)
    for step in range(first_step, first_step + steps):
        for vehicle_state in vehicle_states:
            run_firmware(vehicle_state, step)
            _move(vehicle_state, air)


@kernel
def restart_kalman(vehicle_states: Array, index: int) -> None:
    kalman.restart(vehicle_states[index])


@kernel
def measure(vehicle_states: Array, ago: float, noise: Array, spreads: tuple[float, float], poses: Array) -> None:
    """As the cameras saw them `ago` seconds back, which is less than a step."""
    for k in range(len(vehicle_states)):
        vehicle_state = vehicle_states[k]
        position = add(
            vector(vehicle_state.position),
            rotate(quaternion(vehicle_state.attitude), vector(vehicle_state.marker_offset)),
        )
        position = add_scaled(add_scaled(position, vector(vehicle_state.velocity), -ago), vector(noise[k]), spreads[0])
        attitude = multiply(quaternion(vehicle_state.attitude), quaternion(vehicle_state.marker))
        attitude = turn(
            attitude, add_scaled(scale(vector(noise[k, 3:]), spreads[1]), vector(vehicle_state.rates), -ago)
        )
        store(poses[k], (*position, *attitude))
