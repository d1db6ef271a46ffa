"""A model of the Crazyflie firmware's main loop.

In each step it estimates the state, receives packets, runs the supervisor and a controller, and mixes the controller's
output into four motor commands. docs/bench.md says how the model was compared with the real firmware.
"""

import math

from hil.world import controllers, imu, kalman, supervisor
from hil.world.vehicle_state import (
    ARRIVAL,
    FIRST_VALUE,
    FULL_SCALE,
    KIND,
    QUEUE_LENGTH,
    STEP,
    TIME_TOLERANCE,
    Packet,
    State,
    VehicleState,
)
from onboard.maths.compiled import kernel
from onboard.maths.vectors import ZERO, Quaternion, Vector, multiply, quaternion, store, times, vector
from swarmbus.arrays import Array

MELLINGER = 2  # The value of `stabilizer.controller` that selects this controller.


@kernel
def _take_setpoint(vehicle: VehicleState, kind: int, values: Array) -> None:
    """Every packet but RPYT first clears the whole setpoint. RPYT keeps the last position and vertical velocity."""
    vertical_velocity = vehicle.setpoint_velocity[2]
    store(vehicle.setpoint_velocity, ZERO)
    store(vehicle.setpoint_acceleration, ZERO)
    store(vehicle.setpoint_angles, ZERO)
    store(vehicle.setpoint_rates, ZERO)
    is_rpyt = kind in (Packet.RATE, Packet.ANGLE) and values[4] != 0
    if is_rpyt:
        vehicle.setpoint_velocity[2] = vertical_velocity
    else:
        store(vehicle.setpoint_position, ZERO)
    vehicle.setpoint_kind = kind
    vehicle.setpoint_thrust = 0.0 if kind in (Packet.ZERO, Packet.FULL_STATE) else values[0]
    if kind == Packet.FULL_STATE:
        store(vehicle.setpoint_position, vector(values))
        store(vehicle.setpoint_velocity, vector(values[3:]))
        store(vehicle.setpoint_acceleration, vector(values[6:]))
        vehicle.setpoint_angles[2] = values[9]
        store(vehicle.setpoint_rates, vector(values[10:]))
    elif kind == Packet.ANGLE:
        vehicle.setpoint_angles[0], vehicle.setpoint_angles[1] = values[1], values[2]
        vehicle.setpoint_rates[2] = values[3]
    elif kind != Packet.ZERO:
        store(vehicle.setpoint_rates, vector(values[1:]))


@kernel
def _receive_packets(vehicle: VehicleState, now: float) -> None:
    while vehicle.delivered < vehicle.posted:
        packet = vehicle.queue[vehicle.delivered % QUEUE_LENGTH]
        if packet[ARRIVAL] > now + TIME_TOLERANCE:
            return
        kind, values = int(packet[KIND]), packet[FIRST_VALUE:]
        vehicle.delivered += 1
        if kind == Packet.EMERGENCY:
            vehicle.emergency = True
        elif kind == Packet.KEEP_ALIVE:
            vehicle.keep_alive_time = now
        elif kind == Packet.ARM:
            supervisor.request_arming(vehicle, now, values[0] != 0)
        elif kind in (Packet.POSITION, Packet.POSE):
            if vehicle.estimator == imu.KALMAN:
                kalman.correct(vehicle, values, kind == Packet.POSE)
        else:
            vehicle.setpoint_time = now
            _take_setpoint(vehicle, kind, values)


@kernel
def _drive_motors_directly(vehicle: VehicleState, levelling: bool) -> tuple[float, Vector]:
    """Model a motor driver that takes a thrust and torques. To level out, it falls back on the PID controller."""
    counts_per_newton = FULL_SCALE / vehicle.max_thrust
    thrust = vehicle.setpoint_thrust * counts_per_newton / 4
    if levelling:
        _, efforts = controllers.pid(vehicle, Packet.ANGLE.value, True)
        return thrust, efforts
    vehicle.previous_kind = Packet.TORQUE.value
    tilt_scale = counts_per_newton / (2 * vehicle.lever)
    yaw_scale = counts_per_newton / (4 * vehicle.torque_per_thrust)
    return thrust, times(vector(vehicle.setpoint_rates), (tilt_scale, tilt_scale, yaw_scale))


@kernel
def _control(vehicle: VehicleState, may_fly: bool) -> tuple[float, Vector]:
    """Return the thrust and the efforts about the roll, pitch and yaw axes, in counts."""
    kind = vehicle.setpoint_kind if may_fly else Packet.ZERO.value
    levelling = vehicle.state == State.LEVEL_OUT
    if kind == Packet.TORQUE:
        return _drive_motors_directly(vehicle, levelling)
    if vehicle.controller == MELLINGER:
        return controllers.mellinger(vehicle, kind, levelling)
    # The real PID controller could also follow a full state, but the flight code never asks it to.
    return controllers.pid(vehicle, kind, levelling)


@kernel
def _mix(vehicle: VehicleState, now: float, thrust: float, efforts: Vector) -> None:
    """Set the four motors' commands.

    The firmware applies its limit and its idle level to the duty cycle, which is roughly the root of a motor's force.
    """
    roll, pitch, yaw = efforts[0] / 2, efforts[1] / 2, efforts[2]
    # M1 is front right, M2 is rear right, M3 is rear left, and M4 is front left.
    mixed = (-roll - pitch - yaw, -roll + pitch + yaw, roll + pitch - yaw, roll - pitch + yaw)
    newtons_per_count, ceiling = vehicle.max_thrust / FULL_SCALE, vehicle.thrust_ceiling
    highest = (thrust + max(mixed)) * newtons_per_count
    excess = math.sqrt(highest) - math.sqrt(ceiling) if highest > ceiling else 0.0
    idle = ceiling * (vehicle.idle_thrust / FULL_SCALE) ** 2 if vehicle.needs_arming else 0.0
    for motor in range(4):
        force = (thrust + mixed[motor]) * newtons_per_count
        if force < vehicle.min_thrust:
            force = 0.0
        elif excess:  # All motors are reduced alike, so the torque has priority over the thrust.
            force = max(math.sqrt(force) - excess, 0.0) ** 2
        vehicle.commanded_forces[motor] = max(force, idle)
        if force > idle:
            vehicle.powered_until = now


@kernel
def command_motors(vehicle: VehicleState, now: float) -> None:
    """Run everything in one step that comes after the estimator."""
    _receive_packets(vehicle, now)
    supervisor.supervise(vehicle, now)
    may_fly = State.READY <= vehicle.state <= State.LANDED
    thrust, efforts = _control(vehicle, may_fly)
    if may_fly:
        _mix(vehicle, now, thrust, efforts)
    else:
        store(vehicle.commanded_forces, (0.0, 0.0, 0.0, 0.0))


@kernel
def apply_touchdown_rotation(vehicle: VehicleState, rotation: Quaternion) -> None:
    """Update the firmware as if its gyro had measured the rotation with which the vehicle settled on the floor.

    The simulated body settles within one step, so its gyro misses that rotation. A real body takes longer.
    """
    store(vehicle.estimated_attitude, multiply(quaternion(vehicle.estimated_attitude), rotation))
    for axis in range(2):
        vehicle.rate_integral[axis] -= math.degrees(2 * rotation[axis] * math.copysign(1.0, rotation[3]))


@kernel
def run_firmware(vehicle: VehicleState, step: int) -> None:
    """Run one step of the main loop."""
    imu.sense_and_estimate(vehicle, step)
    command_motors(vehicle, step * STEP)
