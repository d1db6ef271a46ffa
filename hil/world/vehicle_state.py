"""The record of one simulated vehicle: body, motors, link and firmware. Angles are radians, right-handed."""

from enum import IntEnum

from onboard.maths.compiled import record_type

STEP = 0.002  # s: physics and the firmware's loops run at 500 Hz
FULL_SCALE = 65535.0
QUEUE = 64  # packets on their way to one vehicle
REPORTS = 6  # and telemetry on its way back
VALUES = 13
ARRIVAL, KIND, FIRST_VALUE = range(3)  # columns of a packet on its way to a vehicle
VOLTS, IS_LOCKED, LIFT, TILT = range(1, 5)  # and after ARRIVAL, of a report on its way back


class Packet(IntEnum):
    """What reaches the firmware, already decoded. Thrust is in counts, except in TORQUE."""

    ZERO = 0
    RATE = 1  # thrust, roll rate, pitch rate, heading rate; then 1 if it came as RPYT
    ANGLE = 2  # thrust, roll, pitch, heading rate; likewise
    FULL_STATE = 3  # position, velocity, acceleration, heading, body rates
    TORQUE = 4  # newtons, and newton metres about three axes; for a motor driver
    POSITION = 5  # from the mocap
    EMERGENCY = 6
    KEEP_ALIVE = 7
    ARM = 8
    POSE = 9  # position and quaternion from the mocap


class State(IntEnum):
    DISARMED = 0
    READY = 1
    FLYING = 2
    LEVEL_OUT = 3
    LANDED = 4
    CRASHED = 5
    LOCKED = 6


VEHICLE_STATE = record_type(
    # What it is.
    mass="f8",
    inertia=3,
    lever="f8",
    min_thrust="f8",
    max_thrust="f8",
    torque_per_thrust="f8",
    motor_lag="f8",
    drag="f8",
    battery_sag="f8",
    marker=4,  # the attitude of the marker frame in the body's
    marker_offset=3,
    needs_arming="i8",
    legs="f8",  # from what it stands on to the point that the mocap tracks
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
    rest_height="f8",  # on whatever is below it now
    on_floor="i8",
    touchdown_speed="f8",
    powered_until="f8",
    charge="f8",  # 1 when full
    volts="f8",
    thrust_ceiling="f8",  # of one motor, at those volts
    # Faults.
    push=3,
    dead_motor="i8",
    flat_battery="i8",
    unreachable="i8",
    lossy="i8",
    # Its IMU.
    accelerometer_bias=3,
    gyro_bias=3,
    vibration=3,
    gyro=3,
    felt=3,  # the accelerometer, in m/s²
    # Its parameters; hil.world.parameters has the firmware's names for them.
    controller="f8",
    estimator="f8",
    rate_pid=(3, 4),  # for each axis: kp, ki, kd, kff
    angle_pid=(3, 4),
    position_pid=(2, 4),  # Mellinger's, level and vertical: kp, ki, kd, and the integral's range
    attitude_pid=(2, 4),  # tilt and heading, likewise
    spin_damping="f8",
    counts_per_newton="f8",
    believed_mass="f8",
    level_gains=2,  # the complementary filter's proportional and integral gains, doubled
    acceleration_noise=2,  # the Kalman filter's, level and vertical
    gyro_noise=2,  # tilt and heading
    pose_noise=2,  # position and attitude
    initial_heading="f8",
    idle_thrust="f8",
    checks_tumble="f8",
    # Its supervisor.
    state="i8",
    state_since="f8",
    next_supervision="f8",
    arm_requested="i8",  # 1 to arm, -1 to disarm
    ready_time="f8",  # before which it cannot be through its checks and armed
    emergency="i8",
    keep_alive_time="f8",
    tilted_for="f8",
    # Its setpoint.
    setpoint_kind="i8",
    setpoint_time="f8",
    goal_thrust="f8",
    goal_position=3,
    goal_velocity=3,
    goal_acceleration=3,
    goal_angles=3,
    goal_rates=3,  # or torques, for a motor driver
    # Its controllers.
    flown_kind="i8",
    heading_goal="f8",
    rate_integral=3,
    angle_integral=3,
    position_integral=3,
    last_angles=3,
    last_rates=3,  # PID: the gyro; Mellinger: the rates' error
    # Its estimate.
    believed_position=3,
    believed_velocity=3,
    believed_attitude=4,
    believed_angles=3,
    level_integral=3,
    body_velocity=3,
    gyro_sum=3,
    felt_sum=3,
    covariance=(9, 9),
    # Its link.
    link_latency="f8",
    reply_wait="f8",  # s for which its telemetry waits for an acknowledgement to ride on
    posted="i8",
    delivered="i8",
    reported="i8",
    reports=(REPORTS, TILT + 1),
    queue=(QUEUE, FIRST_VALUE + VALUES),
)

AIR = record_type(gust="f8", gust_time="f8", rotor_wash="f8", imu="f8", drain="f8")
LINK = record_type(loss="f8", jitter="f8", late="f8")
