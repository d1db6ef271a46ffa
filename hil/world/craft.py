"""The record of one simulated vehicle: body, motors and firmware. Angles are radians, right-handed."""

from enum import IntEnum

from swarmbus.compiled import record_type

STEP = 0.002  # s: physics and the firmware's loops run at 500 Hz
FULL_SCALE = 65535.0
QUEUE = 128  # packets on their way to one vehicle
VALUES = 16


class Packet(IntEnum):
    """What reaches the firmware, already decoded. Thrust is in counts, except in TORQUE."""

    ZERO = 0
    RATE = 1  # thrust, roll rate, pitch rate, heading rate
    ANGLE = 2  # thrust, roll, pitch, heading rate
    FULL_STATE = 3  # position, velocity, acceleration, heading, body rates
    TORQUE = 4  # newtons, and newton metres about three axes; for a motor driver
    POSITION = 5  # from the mocap
    EMERGENCY = 6
    KEEP_ALIVE = 7
    ARM = 8


class State(IntEnum):
    DISARMED = 0
    READY = 1
    FLYING = 2
    LEVEL_OUT = 3
    LANDED = 4
    CRASHED = 5
    LOCKED = 6


CRAFT = record_type(
    # What it is.
    mass="f8",
    inertia=3,
    lever="f8",
    min_thrust="f8",
    max_thrust="f8",
    torque_per_thrust="f8",
    motor_lag="f8",
    marker=4,  # the attitude of the marker frame in the body's
    marker_offset=3,
    imu_bias=3,
    link_latency="f8",
    radio_turn="f8",  # s between its turns on a shared radio; zero for a link of its own
    last_turn="f8",
    needs_arming="i8",
    rest_height="f8",
    # Its body.
    position=3,
    velocity=3,
    acceleration=3,
    attitude=4,
    rates=3,
    forces=4,  # of motors M1 to M4, and what is asked of them
    asked=4,
    gust=3,
    downwash="f8",
    on_floor="i8",
    touchdown_speed="f8",
    powered_until="f8",
    # Faults.
    push=3,
    dead_motor="i8",
    # Its firmware.
    rate_gains=3,
    mellinger="i8",
    heading_gain="f8",
    counts_per_newton="f8",
    believed_mass="f8",
    state="i8",
    state_since="f8",
    next_supervision="f8",
    arm_requested="i8",
    emergency="i8",
    keep_alive_time="f8",
    tilted_for="f8",
    setpoint_kind="i8",
    setpoint=VALUES,
    setpoint_time="f8",
    gyro=3,
    rate_integral=3,
    angle_integral=3,
    heading_goal="f8",
    believed_position=3,
    believed_velocity=3,
    position_time="f8",
    position_integral=3,
    posted="i8",
    delivered="i8",
    queue=(QUEUE, 2 + VALUES),  # arrival time, Packet, values
)

AIR = record_type(drag="f8", gust="f8", gust_time="f8", downwash="f8", ground_effect="f8")
