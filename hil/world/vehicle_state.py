"""The compiled record of one simulated vehicle: its body, motors, sensors, firmware and link.

Angles are in radians and right-handed, and quaternions are xyzw, unless a field says otherwise. Counts are the
firmware's unit of thrust, from zero to FULL_SCALE for one motor.
"""

from enum import IntEnum
from typing import Annotated

from onboard.maths.typed_records import CompiledRecord, Float2, Float3, Float4
from swarmbus.arrays import Array

STEP = 0.002  # s. The physics runs at 500 Hz, which is the rate of the firmware's attitude loop.
TIME_TOLERANCE = 1e-9  # s. Times that differ by less are the same, whatever rounding did to them.
FULL_SCALE = 65535.0  # counts. The firmware's commands have 16 bits.

QUEUE_LENGTH = 64  # The number of packets that can be on their way to one vehicle. Further packets are dropped.
TELEMETRY_SLOTS = 6  # The same for telemetry on its way back. At 20 Hz, this is longer than any simulated delay.
PACKET_VALUES = 13  # The number of values in the longest packet, which is a full state.

# The columns of a packet on its way to a vehicle.
ARRIVAL = 0
KIND = 1
FIRST_VALUE = 2
# The columns of telemetry on its way back, which also starts with ARRIVAL.
VOLTS = 1
IS_LOCKED = 2
LIFT = 3
TILT = 4


class Packet(IntEnum):
    """The kinds of packet that reach the firmware, and their values after decoding. Thrust is in counts."""

    ZERO = 0  # The motors stop.
    RATE = 1  # thrust, roll rate, pitch rate and heading rate; then 1 if it came as the firmware's RPYT packet
    ANGLE = 2  # thrust, roll, pitch and heading rate; then 1 if it came as the firmware's RPYT packet
    FULL_STATE = 3  # position, velocity, acceleration, heading and body rates
    TORQUE = 4  # thrust in N, and torques in N m about three axes; only a motor driver takes this, not a Crazyflie
    POSITION = 5  # a position from the mocap system
    EMERGENCY = 6  # The emergency stop.
    KEEP_ALIVE = 7  # It starts or feeds the emergency-stop watchdog.
    ARM = 8  # 1 to arm, or 0 to disarm
    POSE = 9  # a position and a quaternion from the mocap system


class State(IntEnum):
    """The states of the firmware's supervisor. The motors may run from READY to LANDED."""

    DISARMED = 0  # This also stands for the firmware's short states of reset, preflight checks and arming.
    READY = 1
    FLYING = 2
    LEVEL_OUT = 3  # Setpoints have stopped coming, so it holds a level attitude.
    LANDED = 4
    CRASHED = 5
    LOCKED = 6  # Only a power cycle ends this.


class VehicleState(CompiledRecord):
    """The truth about one simulated vehicle, and everything that its firmware remembers."""

    # The properties of the vehicle, which do not change.
    mass: float  # kg
    inertia: Float3  # kg m², about the body's axes
    lever: float  # m from the roll or the pitch axis to each motor
    min_thrust: float  # N of one motor, below which it stops
    max_thrust: float  # N of one motor
    torque_per_thrust: float  # m, a motor's yaw torque divided by its thrust
    motor_lag: float  # s, the time constant of a motor
    drag: float  # 1/s, the deceleration divided by the speed
    battery_sag: float  # V by which the battery drops under the load of a hover
    marker_attitude: Float4  # the attitude of the mocap system's rigid body in the vehicle's axes
    marker_offset: Float3  # m, the origin of that rigid body in the vehicle's axes
    needs_arming: bool  # whether it waits for an arming request, as a Brushless does
    standing_height: float  # m from the surface that it stands on to its centre

    # The state of the body.
    position: Float3  # m
    velocity: Float3  # m/s
    acceleration: Float3  # m/s²
    attitude: Float4  # a quaternion, from the body's axes to the room's
    rates: Float3  # rad/s, about the body's axes
    forces: Float4  # N of the motors M1 to M4
    commanded_forces: Float4  # N that the firmware asks of those motors
    gust: Float3  # m/s² caused by the room's air
    downwash: float  # m/s² downwards, caused by the vehicles above it
    landing_z: float  # m, the z at which it would stand on the surface that is below it now
    on_floor: bool  # whether it stands on that surface
    touchdown_speed: float  # m/s, the highest speed at which it has met a surface
    powered_until: float  # s, the last time at which a motor was commanded above idle
    charge: float  # of the battery, from 0 to 1
    volts: float  # V of the battery under its present load
    thrust_ceiling: float  # N, the most that one motor gives at that voltage

    # The faults that act on it now.
    fault_gust: Float3  # m/s² caused by the fault `gust`
    dead_motor: bool  # whether motor M1 has stopped
    flat_battery: bool  # whether its battery has collapsed
    unreachable: bool  # whether its link loses every packet
    lossy: bool  # whether its link has the loss and the delay of the fault `lossy`

    # The IMU. All of it is in the body's axes.
    accelerometer_bias: Float3  # m/s²
    gyro_bias: Float3  # rad/s
    vibration: Float3  # m/s² that the motors add to the accelerometer
    gyro: Float3  # rad/s, after the low-pass filter
    specific_force: Float3  # m/s², the accelerometer's specific force after the low-pass filter

    # The firmware's parameters, in its own units. `parameters.py` has the firmware's names for them.
    controller: float  # which controller runs
    estimator: float  # which estimator runs
    rate_pid: Annotated[Array, (3, 4)]  # the PID controller's kp, ki, kd and kff for the rate about each axis
    angle_pid: Annotated[Array, (3, 4)]  # the same for the angle about each axis
    position_pid: Annotated[Array, (2, 4)]  # Mellinger's kp, ki, kd and integral limit, horizontal and vertical
    attitude_pid: Annotated[Array, (2, 4)]  # the same for tilt and for heading
    rate_derivative_gain: float  # Mellinger's gain on the derivative of the roll and pitch rate errors
    counts_per_newton: float  # Mellinger's scale from the total thrust to counts
    assumed_mass: float  # kg, in Mellinger's feed-forward
    complementary_gains: Float2  # twice the proportional and the integral gain of the complementary filter
    acceleration_noise: Float2  # m/s², the Kalman filter's process noise, horizontal and vertical
    gyro_noise: Float2  # rad/s, the Kalman filter's process noise for tilt and for heading
    pose_noise: Float2  # the Kalman filter's measurement noise: m for a position and rad for an attitude
    initial_heading: float  # rad, at which the Kalman filter will start when it is next reset
    idle_thrust: float  # the duty cycle, out of FULL_SCALE, at which armed motors idle
    checks_tumble: float  # 1 if the supervisor reacts to a tumble

    # The firmware's supervisor.
    state: int  # a `State`
    state_since: float  # s, when it entered that state
    next_supervision: float  # s, when the supervisor runs next
    arm_requested: int  # 1 after an accepted request to arm, -1 after one to disarm, and otherwise 0
    ready_time: float  # s. While it is DISARMED, its reset, checks or arming go on until this time.
    emergency: bool  # whether an emergency stop has arrived
    keep_alive_time: float  # s, when the last KEEP_ALIVE arrived; NaN until the first one does
    tilted_for: float  # s for which the accelerometer has shown a large tilt

    # The firmware's setpoint.
    setpoint_kind: int  # the `Packet` that set it
    setpoint_time: float  # s, when that packet arrived
    setpoint_thrust: float  # counts, or N after a TORQUE packet
    setpoint_position: Float3  # m
    setpoint_velocity: Float3  # m/s
    setpoint_acceleration: Float3  # m/s²
    setpoint_angles: Float3  # rad of roll, pitch and heading
    setpoint_rates: Float3  # rad/s, or N m after a TORQUE packet

    # The firmware's controllers. The PID controller works in degrees, and Mellinger's in radians.
    previous_kind: int  # the `Packet` that was followed in the previous step
    held_heading: float  # rad, the heading that the PID controller holds
    rate_integral: Float3  # degrees, the integral of the PID controller's rate error
    angle_integral: Float3  # the integral of the attitude error, in either controller
    position_integral: Float3  # m s, the integral of Mellinger's position error
    last_angles: Float3  # rad, the estimated angles in the previous step
    last_rates: Float3  # from the previous step: the gyro for the PID controller, or the rate error for Mellinger's

    # The firmware's estimators.
    estimated_position: Float3  # m
    estimated_velocity: Float3  # m/s, in the room's axes
    estimated_attitude: Float4  # a quaternion
    estimated_angles: Float3  # rad of roll, pitch and heading
    complementary_integral: Float3  # rad/s that the complementary filter adds to the gyro
    body_velocity: Float3  # m/s, the Kalman filter's velocity in the body's axes
    mean_gyro: Float3  # rad/s, accumulated for the Kalman filter's next prediction
    mean_specific_force: Float3  # m/s², accumulated likewise
    covariance: Annotated[Array, (9, 9)]  # of the Kalman filter's position, body velocity and attitude error
    reset_heading: float  # rad, the value that `initial_heading` had when the Kalman filter was last reset

    # The link. Both queues are rings, which are indexed by a count modulo their length.
    link_latency: float  # s, one way
    reply_wait: float  # s for which telemetry waits for a radio acknowledgement to carry it
    posted: int  # the number of packets that have been put in `queue`
    delivered: int  # the number of those that the firmware has received
    telemetry_sent: int  # the number of rows that have been put in `telemetry`
    telemetry: Annotated[Array, (TELEMETRY_SLOTS, TILT + 1)]  # what is on its way back
    queue: Annotated[Array, (QUEUE_LENGTH, FIRST_VALUE + PACKET_VALUES)]  # the packets on their way to the vehicle
