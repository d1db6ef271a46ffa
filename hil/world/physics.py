"""A rigid body with four lagging, saturating motors, in air, above a floor or a top."""

import math

from hil.world import battery, imu, kalman
from hil.world.craft import STEP
from hil.world.firmware import feel_jolt, run_firmware
from hil.world.shapes import top_below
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
def sort_along_x(crafts: Array, order: Array) -> None:
    """By insertion: the order hardly changes from one call to the next."""
    for k in range(1, len(order)):
        moving, at = order[k], k
        while at > 0 and crafts[order[at - 1]].position[0] > crafts[moving].position[0]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = moving


@kernel
def _blow(crafts: Array, order: Array, strength: float) -> None:
    for craft in crafts:
        craft.downwash = 0.0
    sort_along_x(crafts, order)
    for first in range(len(order)):
        a = crafts[order[first]]
        for second in range(first + 1, len(order)):
            b = crafts[order[second]]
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
def _move(craft: Record, air: Record) -> None:
    share = STEP / (craft.motor_lag + STEP / 2)
    before = quaternion(craft.forces)
    for motor in range(4):
        asked = 0.0 if craft.dead_motor and motor == 0 else craft.asked[motor]
        craft.forces[motor] += (asked - craft.forces[motor]) * share
    f1, f2 = (before[0] + craft.forces[0]) / 2, (before[1] + craft.forces[1]) / 2
    f3, f4 = (before[2] + craft.forces[2]) / 2, (before[3] + craft.forces[3]) / 2

    inertia, rates, velocity = vector(craft.inertia), vector(craft.rates), vector(craft.velocity)
    torque = (
        craft.lever * (-f1 - f2 + f3 + f4),
        craft.lever * (-f1 + f2 + f3 - f4),
        craft.torque_per_thrust * (-f1 + f2 - f3 + f4),
    )
    x, y, z = sub(torque, cross(rates, times(inertia, rates)))
    spin = (x / inertia[0], y / inertia[1], z / inertia[2])
    attitude = turn(quaternion(craft.attitude), scale(add_scaled(rates, spin, STEP / 2), STEP))

    rotor_height = craft.position[2] - craft.rest_height + ROTOR_HEIGHT
    cushion = 1.0 - air.rotor_wash * GROUND_FACTOR * (ROTOR_RADIUS / (4 * rotor_height)) ** 2
    lift = (f1 + f2 + f3 + f4) / (craft.mass * cushion)
    acceleration = add_scaled(add(vector(craft.gust), vector(craft.push)), velocity, -craft.drag)
    acceleration = add_scaled(acceleration, add(body_z(quaternion(craft.attitude)), body_z(attitude)), lift / 2)
    acceleration = add(acceleration, (0.0, 0.0, -GRAVITY - craft.downwash))
    position = add_scaled(vector(craft.position), add_scaled(velocity, acceleration, STEP / 2), STEP)

    if position[2] > craft.rest_height:
        craft.on_floor = 0
        store(craft.position, position)
        store(craft.velocity, add_scaled(velocity, acceleration, STEP))
        store(craft.acceleration, acceleration)
        store(craft.attitude, attitude)
        store(craft.rates, add_scaled(rates, spin, STEP))
        return
    if not craft.on_floor:  # it stops dead, and settles on its feet or its back
        craft.on_floor, craft.touchdown_speed = 1, max(craft.touchdown_speed, norm(velocity))
        half = euler(attitude)[2] / 2
        level = (0.0, 0.0, math.sin(half), math.cos(half))
        settled = level if body_z(attitude)[2] > 0.5 else multiply(level, (1.0, 0.0, 0.0, 0.0))
        feel_jolt(craft, multiply(conjugate(quaternion(craft.attitude)), settled))
        store(craft.attitude, settled)
    craft.position[2] = craft.rest_height
    store(craft.acceleration, scale(velocity, -1.0 / STEP))
    store(craft.velocity, ZERO)
    store(craft.rates, ZERO)


@kernel
def _change_slowly(crafts: Array, air: Record, order: Array, tops: Array, floor: float, noise: Array) -> None:
    if air.rotor_wash:
        _blow(crafts, order, air.rotor_wash)
    dt = AIR_STEPS * STEP
    memory = math.exp(-dt / air.gust_time)
    fresh = air.gust * math.sqrt(1 - memory**2)
    for k in range(len(crafts)):
        craft = crafts[k]
        store(craft.gust, add_scaled(scale(vector(craft.gust), memory), vector(noise[k]), fresh))
        imu.wander(craft, air.imu, dt, noise[k, 3:])
        battery.discharge(craft, air.drain * dt)
        x, y, z = vector(craft.position)
        craft.rest_height = top_below(tops, (x, y, z - craft.legs + 1e-6), floor) + craft.legs


@kernel
def advance(
    crafts: Array, airs: Array, order: Array, tops: Array, floor: float, first_step: int, steps: int, noise: Array
) -> None:
    """At most up to the next multiple of AIR_STEPS. `noise` has nine standard normal draws for each vehicle."""
    air = airs[0]
    if first_step % AIR_STEPS == 0:
        _change_slowly(crafts, air, order, tops, floor, noise)
    for step in range(first_step, first_step + steps):
        for craft in crafts:
            run_firmware(craft, step)
            _move(craft, air)


@kernel
def restart_kalman(crafts: Array, index: int) -> None:
    kalman.restart(crafts[index])


@kernel
def measure(crafts: Array, ago: float, noise: Array, spreads: tuple[float, float], poses: Array) -> None:
    """As the cameras saw them `ago` seconds back, which is less than a step."""
    for k in range(len(crafts)):
        craft = crafts[k]
        position = add(vector(craft.position), rotate(quaternion(craft.attitude), vector(craft.marker_offset)))
        position = add_scaled(add_scaled(position, vector(craft.velocity), -ago), vector(noise[k]), spreads[0])
        attitude = multiply(quaternion(craft.attitude), quaternion(craft.marker))
        attitude = turn(attitude, add_scaled(scale(vector(noise[k, 3:]), spreads[1]), vector(craft.rates), -ago))
        store(poses[k], (*position, *attitude))
