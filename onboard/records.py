"""The records that the compiled flight code works on.

Units are SI. Vectors are in the room's axes unless a comment says "body axes", and quaternions are xyzw. A time is on
the bus clock, except for flight time t, which counts from take-off, and path time s. "Specific thrust" is thrust
divided by mass, in m/s².

`VehicleRecord` holds a vehicle's configuration and then one part for each module. Only the module that a part's
docstring names may write to that part, and any module may read it. tests/onboard/test_records.py enforces this.
"""

import math
from enum import IntEnum
from typing import Annotated

from onboard.maths.typed_records import CompiledRecord, Float2, Float3, Float4, IntArray, Records, dtype_of, new_records
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.layouts import WEIGHT_COLUMNS

HISTORY = 256  # commands that the estimator remembers; this is half a second at the fastest loop rate, 500 Hz
MAX_NEIGHBOURS = 4  # in-neighbours of a follower; a tetrahedron, which contains a follower in 3-D, has four corners

Covariance = Annotated[Array, 6]  # the upper triangle of a symmetric 3 x 3 matrix: 00, 01, 02, 11, 12, 22


class Drive(IntEnum):
    """What a command asks of the vehicle."""

    OFF = 0  # zero thrust
    STOP = 1  # an emergency stop, which locks the firmware
    RATES = 2  # thrust and body rates
    WRENCH = 3  # thrust and torque
    FULL_STATE = 4  # position, velocity, acceleration, heading and body rates, for the firmware's own controller
    LEVEL = 5  # thrust, and roll and pitch angles that the vehicle holds on its own IMU


class VehicleCommand(CompiledRecord):
    """What one vehicle is sent at one tick. The drive decides which of the fields go on the wire."""

    drive: int  # a Drive
    thrust: float  # N
    torque: Float3  # N m, in body axes
    rates: Float3  # rad/s: the roll and pitch body rates, and the heading rate
    angles: Float2  # rad: roll and pitch
    position: Float3  # m: the full-state setpoint, in the firmware's axes
    velocity: Float3  # m/s: likewise
    acceleration: Float3  # m/s²: likewise
    heading: float  # rad: likewise
    tracked: int  # 1 if the external pose is fresh and is to be sent
    external_position: Float3  # m: the position for the firmware's estimator, in the firmware's axes
    external_attitude: Float4  # the attitude for the firmware's estimator; NaN if it is sent positions only


COMMAND = dtype_of(VehicleCommand)


class SensedPose(CompiledRecord):
    """The newest accepted pose. Written by `sensing`."""

    pose_stamp: float = -math.inf  # s: when the cameras measured it
    pose: Annotated[Array, 7]  # the position in m, and then the attitude
    pose_reference: Float3  # m: where the vehicle should have been at that time
    tracked_since: float  # s: the stamp of the first pose after the last gap


class StateEstimate(CompiledRecord):
    """The estimated state at the time `stamp`, and the commands that were sent lately. Written by `estimator`."""

    stamp: float  # s
    position: Float3  # m
    velocity: Float3  # m/s
    disturbance: Float3  # m/s²: the acceleration that the model does not explain
    horizontal_covariance: Covariance  # of position, velocity and disturbance; x and y share it
    vertical_covariance: Covariance  # the same for z
    attitude: Float4  # from body axes to the room's axes
    rates: Float3  # rad/s in body axes, as the model predicts them
    angular_acceleration: Float3  # rad/s² in body axes, as the model predicts it
    rate_error: Float3  # rad/s: the true body rates minus the modelled ones
    angular_acceleration_error: Float3  # rad/s²: the same for the angular acceleration
    attitude_covariance: Covariance  # of angle, rate and angular acceleration; all axes share it
    thrust: float  # m/s²: the specific thrust that the lagging motors give
    # The command history is a ring buffer. Numba cannot nest an array of records, so each column is its own field.
    sent_count: int = 1  # the first entry says what the motors did before any command
    sent_acts_at: Annotated[Array, HISTORY]  # s: when each command takes effect
    sent_drive: Annotated[IntArray, HISTORY]  # a Drive
    sent_thrust: Annotated[Array, HISTORY]  # m/s²
    sent_values: Annotated[Array, (HISTORY, 3)]  # body rates, angular accelerations or accelerations, by the drive


class AdaptedModel(CompiledRecord):
    """The parameters of the vehicle and of the air that are estimated online. Written by `adaptation`."""

    thrust_scale: float = 1.0  # the thrust that the vehicle gets, divided by the thrust that it is commanded
    floor_thrust_scale: float = 1.0  # the same as it was measured on the floor, in ground effect
    assumed_thrust_scale: float = 1.0  # the same as it was assumed before any measurement
    rate_gain: float  # 1/s: the gain of the firmware's rate loop, which grows with the thrust scale
    free_air_time: float  # s for which the thrust scale has been adapted in free air
    tilt_acceleration: Float2  # m/s²: the horizontal acceleration that corrects for the tilt of the markers
    gyro_bias: Float3  # rad/s: the slow part of the estimator's rate error
    gust: Float3  # m/s²: the disturbance minus the one that calm air would give


class FollowerState(CompiledRecord):
    """The term by which the in-neighbours move a follower's goal. Written by `follower`."""

    correction: Float3  # m: r_id - r_ia
    correction_stamp: float = -math.inf  # s: the last frame in which every in-neighbour could be trusted
    neighbour_positions: Annotated[Array, (MAX_NEIGHBOURS, 3)]  # m: in the last frame, to detect a frozen pose


class ControllerState(CompiledRecord):
    """Written by `controller`."""

    thrust_rate: float  # m/s³: the rate of the specific thrust, which is a state of the extended system
    errors: Annotated[Array, (4, 3)]  # r_i - r_ia and three derivatives, which the paper's law shares with neighbours


class FullStateTrim(CompiledRecord):
    """What the node adds to the firmware's own position loop. Written by `full_state`."""

    trim: Float3  # m/s²: the integral of the position error, times its gain
    drag_trim: float  # 1/s: the drag coefficient that is needed beyond the profile's
    recent_velocity: Float3  # m/s: the reference's velocity, low-pass filtered while the firmware was sent poses
    firmware_drift: Float3  # m: how far unmeasured drag has moved the vehicle from the firmware's estimate since then
    firmware_drift_velocity: Float3  # m/s


class HeadingEstimate(CompiledRecord):
    """The heading error of a vehicle whose attitude is not measured. Written by `heading`."""

    error: float  # rad: the true heading minus the firmware's, as far as it has been estimated
    pivot: Float3  # m: the firmware's axes are the room's axes, turned by `error` about this point
    firmware_pivot: Float3  # m: the same point in the firmware's axes
    turn_offset: float  # rad: add the reference heading to get how far the firmware has turned from its initial one
    reverted_until: float  # s: the time up to which the firmware's reversion on the ground has been allowed for
    excitation_start: float = -math.inf  # s: when the newest excitation began
    due: float = -math.inf  # s: when the next excitation may begin
    response_count: int  # excitations that gave a valid response
    measuring: bool  # whether the response to an excitation is being accumulated
    response: Float3  # the vehicle's motion, as a multiple of the excitation along x
    first_deviation: Float3  # m: the position minus the reference when the excitation began
    last_deviation: Float3  # m: the same at the newest pose
    longest_gap: float  # s between two poses during the excitation
    residual: float  # rad: the error that the newest excitation showed, on top of `error`
    known_at: float  # s: when the last valid response ended


class LevellingState(CompiledRecord):
    """Written by `outputs`."""

    velocity_change: Float3  # m/s: the integral of the horizontal acceleration that was commanded as IMU angles


class TakeoffState(CompiledRecord):
    """Hover-thrust estimation, the identity check and lift-off. Written by `takeoff`."""

    ramp_thrust: float  # m/s²: how far the thrust ramp has risen
    hover_thrust_ratio: float  # the thrust that lifted the vehicle over its assumed weight; zero until that is known
    newest_slot: int  # the slot of the identity check in which the last tick fell
    commanded_slot: int = -1000  # the slot in which a hop was last commanded; at first, long before the first slot
    awaiting_hop: bool  # whether that hop has yet to be seen
    was_up: bool  # whether the body was off the floor, or may have been, at the last tick
    rose_at: float = -math.inf  # s: when the body was last seen to leave the floor
    confirmed_slots: int  # one bit for each slot whose hop was seen
    misses: int  # hops that were commanded and not seen; a hop that was not commanded counts as the maximum
    hop_tilt: Float3  # rad: the horizontal direction in which the top of the vehicle tilts during a hop
    lifting: bool  # whether the thrust is rising for lift-off


class FailsafeDescentState(CompiledRecord):
    """The path of a vehicle that comes down alone. Written by `failsafe_descent`."""

    offset: Float3  # m from the vehicle's reference
    offset_velocity: Float3  # m/s
    offset_acceleration: Float3  # m/s²
    touchdown_at: float = math.inf  # s: when the estimate reached the ground


class OscillationState(CompiledRecord):
    """The oscillation detector. Written by `oscillation`."""

    low_pass: Float3  # m/s²: the state of the low-pass filter
    high_pass: Annotated[Array, (2, 3)]  # m/s²: the states of the two high-pass filters
    power: float  # m²/s⁴: the mean square of the filtered signal in flight, without the mocap's noise
    noise_power: float  # m²/s⁴: its mean square at rest, which is the mocap's noise
    oscillating_for: float  # s; it counts down again while the vehicle is steady
    gain_scale: float = 1.0  # the factor on the poles of the position loop


class PoseCheckState(CompiledRecord):
    """What is needed to reject frozen and jumping poses. Written by `pose_checks`."""

    scatter_share: float  # the share of the poses at rest that differed from the pose before
    suspect_position: Float3  # m: the newest position that was rejected as a jump
    suspect_stamp: float = -math.inf  # s: the stamp of that position


class WatchdogState(CompiledRecord):
    """The event flags, with one bit for each `Code`, and the inputs of the checks. Written by `watchdog`."""

    flags: int  # raised at the last tick
    pending_flags: int  # raised by poses since the last tick
    reported_flags: int  # raised when the core last made events of them
    deviation: float  # m from the reference
    predicted: float  # m: the deviation that is expected shortly, or the present one if that is larger
    saturated_for: float  # s; it counts down again while thrust and tilt are within their limits
    battery: float = math.nan  # V
    battery_good_stamp: float  # s: when the voltage was last above its limit
    telemetry_stamp: float = -math.inf  # s: when the newest telemetry arrived
    locked: bool  # whether the firmware reports that it has locked the motors
    imu_tilt: float  # rad from upright, by the vehicle's own IMU
    lift_readings: int  # consecutive accelerometer readings that showed a climb which the poses did not show


class ModeState(CompiledRecord):
    """Written by `modes`."""

    mode: int  # a Mode
    mode_since: float  # s
    cut_at: float = math.inf  # s: when a touchdown or a failsafe descent turns the motors off
    ground_z: float  # m: the z at which the vehicle would rest on what is below it now, as far as it knows
    has_flown: bool  # whether it has left the floor in this flight


class VehicleRecord(CompiledRecord):
    """Everything that the flight code knows about one vehicle."""

    # The configuration, which only `core` and `record_setup` write.
    index: int  # in the fleet
    mass: float  # kg
    inertia: Float3  # kg m², about the body axes
    max_thrust: float  # N, of all four motors
    max_torque: Float3  # N m, about the body axes
    motor_lag: float  # s: the time constant of the motors
    link_latency: float  # s from a tick until its command takes effect
    rate_damping: float  # the gain of the firmware's rate loop on angular acceleration; it has no unit
    rate_lag: float  # s: the time constant of the motors within that loop
    gains: Float4  # k1 to k4 of the position loop, in 1/s to 1/s⁴
    battery_limit: float  # V under load
    pose_lead: float  # s by which an external pose arrives before the setpoint that is sent with it
    drag: float  # 1/s: deceleration divided by speed
    ground_effect: float  # the share of extra thrust at rest on the floor, by the airframe profile
    use_attitude: bool  # whether the attitude from the mocap is used
    often_missed: bool  # whether the mocap misses its markers for a frame or two many times a minute
    heading: float  # rad: the reference heading
    heading_rate: float  # rad/s
    formation_weights: Annotated[Array, WEIGHT_COLUMNS]  # four anchor weights, the take-off offset and landing_z
    takeoff_z: float  # m: the z of its take-off position
    hop_code: int  # one bit for each slot of the identity check in which it hops
    neighbour_count: int  # zero for a leader
    neighbours: Annotated[IntArray, MAX_NEIGHBOURS]  # the fleet index of each in-neighbour
    neighbour_weights: Annotated[Array, MAX_NEIGHBOURS]  # w_ij
    neighbour_formation_weights: Annotated[Array, (MAX_NEIGHBOURS, WEIGHT_COLUMNS)]  # those of each in-neighbour
    has_descent_route: bool  # whether the ground station has sent the next four fields
    route_offset: Float2  # m: how far from its reference a failsafe descent takes it sideways
    route_side_after: float  # s from the start of that descent until it moves sideways
    route_down_after: float  # s from the start of that descent until it sinks
    route_landing_z: float  # m: its z at the end of that descent

    # The state.
    sensed: SensedPose
    estimate: StateEstimate
    adapted: AdaptedModel
    follower: FollowerState
    control: ControllerState
    trimming: FullStateTrim
    heading_estimate: HeadingEstimate
    levelling: LevellingState
    takeoff: TakeoffState
    descent: FailsafeDescentState
    oscillation: OscillationState
    pose_check: PoseCheckState
    watchdog: WatchdogState
    state: ModeState


class MocapTiming(CompiledRecord):
    """What a node knows about the mocap stream as a whole. Written by `sensing`."""

    pose_latency: float  # s: the usual age of the newest pose at a tick
    frame_stamp: float = -math.inf  # s: the stamp of the newest frame
    max_fresh_age: float  # s: a vehicle whose newest pose is older than this is untracked
    max_useful_age: float  # s for which the estimates wait for a late pose, while frames come with their usual delay
    delay: float  # s: the age of the newest frame at the first tick after it came
    delay_stamp: float = -math.inf  # s: the stamp of the frame on which `delay` was measured
    pose_wait: float  # s for which the estimates wait now. It grows beyond `max_useful_age` while all frames are late
    high_rise_stamp: float = -math.inf  # s: when any body of the fleet was last higher than a hop goes, before take-off


class TuningRecord(CompiledRecord):
    """A copy of an `onboard.tuning.Tuning` for compiled code. That class explains each field."""

    horizontal_process_noise: Float3  # m²/s, m²/s³, m²/s⁵
    vertical_process_noise: Float3  # m²/s, m²/s³, m²/s⁵
    attitude_process_noise: Float3  # rad²/s, rad²/s³, rad²/s⁵
    floor_noise_factor: float  # no unit
    noise_correlation_time: float  # s
    rate_lead: float  # s
    snap_share: float  # no unit
    torque_lag: float  # s
    vertical_pole_factor: float  # no unit
    follow_lag: float  # s
    oscillation_allowance: float  # no unit
    trim_integral: Float3  # 1/s³
    trim_stiffness: Float3  # 1/s²
    trim_damping: Float3  # 1/s
    trim_inertia: Float3  # no unit
    drag_trim_gain: float  # 1/(m² s)
    drag_absorption_time: float  # s
    drag_lead: float  # no unit


class NodeRecord(CompiledRecord):
    """What all the vehicles of a node share. Only `core` and `record_setup` write it, except for `mocap`."""

    drive: int  # the Drive of the mission's output
    period: float  # s between ticks
    delta: float  # m: δ, the deviation that the plan is certified for
    airborne: bool  # whether the flight begins and ends in the air
    thrust_excitation: float  # m/s²: the amplitude of the signal that is added to the thrust for calibration
    identity_known: bool  # whether the take-off is the short one, without an identity check
    spool_time: float  # s from the first thrust to take-off
    slot_count: int  # slots in one round of the identity check
    min_lift_height: float  # m: the smallest rise that is surely not the mocap's noise
    paper_law: bool  # whether the transit is flown with the paper's control law
    paper_gains: Float4  # k1 to k4 of that law, in 1/s to 1/s⁴
    position_variance: float  # m²: the mocap's noise
    attitude_variance: float  # rad²: likewise
    tuning: TuningRecord
    # From the reference that the node holds.
    origin: float = 1e12  # s: the time of take-off. Until it is known it is far away, but finite so that t is too
    start: float  # t at which the reference's timing begins
    end: float = math.inf  # t at which the reference ends
    abort: float = math.inf  # t at which the reference leaves the planned schedule to brake and land
    transit_start: float  # path time at which the climb ends
    transit_end: float  # path time at which the landing begins
    mocap: MocapTiming


def new_vehicles(count: int, *, airborne: bool) -> Records[VehicleRecord]:
    """Records for vehicles that have no configuration yet, and from which no pose or telemetry has come."""
    vehicles = new_records(VehicleRecord, count)
    for vehicle in vehicles:
        vehicle.estimate.sent_acts_at[0] = -math.inf  # the motors have always been as they are now
        if airborne:
            vehicle.estimate.thrust = vehicle.estimate.sent_thrust[0] = GRAVITY
            vehicle.adapted.free_air_time = 1.0
    return vehicles
