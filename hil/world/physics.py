"""The motion of the vehicles: rigid bodies with four lagging motors, in moving air, above the floor or a platform.

The bodies and their firmware advance in every step. Gusts, downwash, sensor errors and batteries change more slowly,
and are updated once in AIR_STEPS. A vehicle that meets the surface below it stops at once, but passes through anything
else; `collision_checker.py` reports that.
"""

import math

from hil.world import battery, imu, kalman
from hil.world.firmware import apply_touchdown_rotation, run_firmware
from hil.world.shapes import HEIGHT_TOLERANCE, top_below
from hil.world.vehicle_state import STEP, VehicleState
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import CompiledRecord, Records
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Quaternion,
    Vector,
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

AIR_STEPS = 5  # Slow effects are updated at 100 Hz, which saves time and is still far faster than they change.
GUST_TIME_CONSTANT = 1.0  # s over which gusts are correlated. This is an assumed value.

# Downwash is a jet with a Gaussian profile, which widens and slows with depth. The law is an assumption, not a fit.
# Straight below a vehicle, it takes 20 % of the weight at 0.25 m and 9 % at 0.6 m.
JET_STRENGTH = 0.45  # of the upper vehicle's thrust, at no depth.
JET_LENGTH = 0.5  # m of depth at which the force has fallen to a quarter.
JET_WIDTH = 0.04  # m, the standard deviation of the profile at no depth.
JET_SPREAD = 0.08  # m by which that width grows with each metre of depth.
JET_CUTOFF = 5  # widths from the jet's axis, beyond which its force is negligible.
JET_MAX_DISTANCE = 0.6  # m along x. Vehicles that are further apart are not compared, which keeps large swarms quick.

# Ground effect follows the law of Cheeseman and Bennett. It adds 14 % to the thrust on the floor, and 1 % at 8 cm.
ROTOR_RADIUS = 0.023  # m, as on a Crazyflie.
ROTOR_HEIGHT = 0.03  # m above the surface when the vehicle stands on it.
GROUND_EFFECT_FACTOR = 3.4  # A multirotor has more ground effect than the single rotor of that law. This is assumed.

MIN_UPRIGHT_COSINE = 0.5  # A vehicle that touches down with a tilt of more than 60° is assumed to end on its back.


class AirConditions(CompiledRecord):
    """The part of `Conditions` that the physics needs, for compiled code."""

    gust: float  # m/s² RMS along each axis
    rotor_wash: float  # a factor on the downwash and the ground effect
    imu: float  # a factor on the drift of the gyro's bias and on the vibration
    drain: float  # a factor on the drain of the batteries


@kernel
def sort_along_x(vehicles: Records[VehicleState], x_order: Array) -> None:
    """Sort the indices in `x_order` by x. The order hardly changes between calls, so insertion sort is the quickest."""
    for k in range(1, len(x_order)):
        moving, at = int(x_order[k]), k
        while at > 0 and vehicles[int(x_order[at - 1])].position[0] > vehicles[moving].position[0]:
            x_order[at] = x_order[at - 1]
            at -= 1
        x_order[at] = moving


@kernel
def _update_downwash(vehicles: Records[VehicleState], x_order: Array, factor: float) -> None:
    for vehicle in vehicles:
        vehicle.downwash = 0.0
    sort_along_x(vehicles, x_order)
    for first in range(len(x_order)):
        a = vehicles[int(x_order[first])]
        for second in range(first + 1, len(x_order)):
            b = vehicles[int(x_order[second])]
            x, y, z = sub(vector(b.position), vector(a.position))
            if x > JET_MAX_DISTANCE:
                break
            width = JET_WIDTH + JET_SPREAD * abs(z)
            if x * x + y * y < (JET_CUTOFF * width) ** 2:
                upper, lower = (b, a) if z > 0 else (a, b)
                thrust = upper.forces[0] + upper.forces[1] + upper.forces[2] + upper.forces[3]
                profile = math.exp(-(x * x + y * y) / (2 * width**2)) / (1 + abs(z) / JET_LENGTH) ** 2
                lower.downwash += factor * JET_STRENGTH * thrust / lower.mass * profile


@kernel
def _step_motor(vehicle: VehicleState, motor: int) -> float:
    """Let one motor's force follow its command for one step, and return its mean force in that step."""
    commanded = 0.0 if vehicle.dead_motor and motor == 0 else vehicle.commanded_forces[motor]
    before: float = vehicle.forces[motor]
    after: float = before + (commanded - before) * (STEP / (vehicle.motor_lag + STEP / 2))
    vehicle.forces[motor] = after
    return (before + after) / 2


@kernel
def _stand_on_surface(vehicle: VehicleState, attitude: Quaternion, velocity: Vector) -> None:
    """Stop the vehicle on the surface. If it has just arrived, it settles on its feet or on its back."""
    if not vehicle.on_floor:
        vehicle.on_floor = True
        vehicle.touchdown_speed = max(vehicle.touchdown_speed, norm(velocity))
        half_heading = euler(attitude)[2] / 2
        level = (0.0, 0.0, math.sin(half_heading), math.cos(half_heading))
        settled = level if body_z(attitude)[2] > MIN_UPRIGHT_COSINE else multiply(level, (1.0, 0.0, 0.0, 0.0))
        x, y, z, w = multiply(conjugate(quaternion(vehicle.attitude)), settled)
        # Both signs give the same rotation, but a gyro measures the short way. The long way would flip the sign of the
        # firmware's quaternion, which matters to its pull towards the initial heading.
        apply_touchdown_rotation(vehicle, (x, y, z, w) if w >= 0 else (-x, -y, -z, -w))
        store(vehicle.attitude, settled)
    vehicle.position[2] = vehicle.landing_z
    store(vehicle.acceleration, scale(velocity, -1.0 / STEP))
    store(vehicle.velocity, ZERO)
    store(vehicle.rates, ZERO)


@kernel
def _step_body(vehicle: VehicleState, air: AirConditions) -> None:
    """Integrate the motors and the rigid body over one step, with the forces at the middle of the step."""
    f1, f2, f3, f4 = _step_motor(vehicle, 0), _step_motor(vehicle, 1), _step_motor(vehicle, 2), _step_motor(vehicle, 3)
    inertia, rates, velocity = vector(vehicle.inertia), vector(vehicle.rates), vector(vehicle.velocity)
    torque = (
        vehicle.lever * (-f1 - f2 + f3 + f4),
        vehicle.lever * (-f1 + f2 + f3 - f4),
        vehicle.torque_per_thrust * (-f1 + f2 - f3 + f4),
    )
    x, y, z = sub(torque, cross(rates, times(inertia, rates)))
    angular_acceleration = (x / inertia[0], y / inertia[1], z / inertia[2])
    old_attitude = quaternion(vehicle.attitude)
    attitude = turn(old_attitude, scale(add_scaled(rates, angular_acceleration, STEP / 2), STEP))

    rotor_height = vehicle.position[2] - vehicle.landing_z + ROTOR_HEIGHT
    ground_effect = air.rotor_wash * GROUND_EFFECT_FACTOR * (ROTOR_RADIUS / (4 * rotor_height)) ** 2
    specific_thrust = (f1 + f2 + f3 + f4) / (vehicle.mass * (1.0 - ground_effect))
    acceleration = add_scaled(add(vector(vehicle.gust), vector(vehicle.fault_gust)), velocity, -vehicle.drag)
    acceleration = add_scaled(acceleration, add(body_z(old_attitude), body_z(attitude)), specific_thrust / 2)
    acceleration = add(acceleration, (0.0, 0.0, -GRAVITY - vehicle.downwash))
    position = add_scaled(vector(vehicle.position), add_scaled(velocity, acceleration, STEP / 2), STEP)

    if position[2] > vehicle.landing_z:
        vehicle.on_floor = False
        store(vehicle.position, position)
        store(vehicle.velocity, add_scaled(velocity, acceleration, STEP))
        store(vehicle.acceleration, acceleration)
        store(vehicle.attitude, attitude)
        store(vehicle.rates, add_scaled(rates, angular_acceleration, STEP))
    else:
        _stand_on_surface(vehicle, attitude, velocity)


@kernel
def _update_slow_effects(
    vehicles: Records[VehicleState], air: AirConditions, x_order: Array, platforms: Array, floor: float, noise: Array
) -> None:
    if air.rotor_wash:
        _update_downwash(vehicles, x_order, air.rotor_wash)
    dt = AIR_STEPS * STEP
    decay = math.exp(-dt / GUST_TIME_CONSTANT)
    process_noise = air.gust * math.sqrt(1 - decay**2)
    for k, vehicle in enumerate(vehicles):
        store(vehicle.gust, add_scaled(scale(vector(vehicle.gust), decay), vector(noise[k]), process_noise))
        imu.update_errors(vehicle, air.imu, dt, noise[k, 3:])
        battery.discharge(vehicle, air.drain * dt)
        x, y, z = vector(vehicle.position)
        feet = (x, y, z - vehicle.standing_height + HEIGHT_TOLERANCE)
        vehicle.landing_z = top_below(platforms, feet, floor) + vehicle.standing_height


@kernel
def advance(
    vehicles: Records[VehicleState],
    air_conditions: Records[AirConditions],
    x_order: Array,
    platforms: Array,
    floor: float,
    first_step: int,
    steps: int,
    noise: Array,
) -> None:
    """Advance all vehicles by `steps`, which must not go past the next multiple of AIR_STEPS.

    `noise` has nine standard normal draws for each vehicle: three for the gust and six for the IMU.
    """
    air = air_conditions[0]
    if first_step % AIR_STEPS == 0:
        _update_slow_effects(vehicles, air, x_order, platforms, floor, noise)
    for step in range(first_step, first_step + steps):
        for vehicle in vehicles:
            run_firmware(vehicle, step)
            _step_body(vehicle, air)


@kernel
def reset_kalman_filter(vehicles: Records[VehicleState], index: int) -> None:
    kalman.reset(vehicles[index])


@kernel
def measure_poses(
    vehicles: Records[VehicleState], ago: float, noise: Array, noise_levels: tuple[float, float], poses: Array
) -> None:
    """Fill `poses` with the rigid bodies as the cameras saw them `ago` seconds back, which is less than a step.

    `noise` has six standard normal draws for each vehicle. `noise_levels` scales them to metres and to radians.
    """
    position_noise, attitude_noise = noise_levels
    for k, vehicle in enumerate(vehicles):
        attitude = quaternion(vehicle.attitude)
        position = add(vector(vehicle.position), rotate(attitude, vector(vehicle.marker_offset)))
        position = add_scaled(add_scaled(position, vector(vehicle.velocity), -ago), vector(noise[k]), position_noise)
        rotation = add_scaled(scale(vector(noise[k, 3:]), attitude_noise), vector(vehicle.rates), -ago)
        store(poses[k], (*position, *turn(multiply(attitude, quaternion(vehicle.marker_attitude)), rotation)))
