"""The records that the compiled flight code works on. SI units; `stamp` and `since` are bus times."""

import math
from enum import IntEnum

import numpy as np

from onboard.maths.compiled import record_type
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.layouts import WEIGHT_COLUMNS

HISTORY = 256  # commands remembered: half a second at the fastest loop


class Drive(IntEnum):
    """What a command asks of the vehicle."""

    OFF = 0
    STOP = 1
    RATES = 2
    WRENCH = 3
    FULL_STATE = 4
    LEVEL = 5  # roll and pitch angles, held on the vehicle's own IMU


COMMAND = record_type(
    drive="i8",
    thrust="f8",  # N
    torque=3,
    rates=3,  # roll and pitch body rates, and the heading rate
    angles=2,
    # The full state, and the external pose that goes with it.
    position=3,
    velocity=3,
    acceleration=3,
    heading="f8",
    tracked="i8",
    external_position=3,
    external_attitude=4,
)

# Each of the records below is written by one module, which is named at it, and read by any.

# sensing: the newest accepted pose, and where the vehicle should have been then.
SIGHT = record_type(pose_stamp="f8", pose=7, pose_reference=3, seen_since="f8")

# estimator: as of `stamp`. Thrust and disturbance are accelerations.
ESTIMATE = record_type(
    stamp="f8",
    position=3,
    velocity=3,
    disturbance=3,
    level_covariance=6,
    vertical_covariance=6,
    attitude=4,
    rates=3,
    spin=3,
    rate_error=3,
    spin_error=3,
    attitude_covariance=6,
    thrust="f8",
    sent="i8",
    # Compiled code cannot hold records in an array inside a record, so each column of the history is its own.
    sent_effective=HISTORY,  # when each command takes effect
    sent_drive=f"{HISTORY}i8",
    sent_thrust=HISTORY,
    sent_values=(HISTORY, 3),  # body rates, angular accelerations or accelerations, as the drive has it
)

# learning
LEARNT = record_type(
    strength="f8",  # the thrust that it gets over the thrust that it commands
    floor_strength="f8",  # the same as weighed, in ground effect
    rate_gain="f8",  # of the firmware's rate loop, at that strength
    aloft_for="f8",
    lean=2,  # the acceleration that its markers' tilt seems to give
    gyro_bias=3,
    gust=3,  # the disturbance beyond what calm air would give
)

# follower: its term is r_id - r_ia.
FOLLOWING = record_type(correction=3, correction_stamp="f8", neighbour_poses=(4, 3))

# controller
CONTROL = record_type(
    thrust_rate="f8",
    errors=(4, 3),  # r_i - r_ia and three derivatives, which the paper's law shares between neighbours
)

# full_state: what the node adds to the firmware's loop.
TRIMMING = record_type(
    trim=3,
    drag_trim="f8",
    seen_velocity=3,  # lately, while the firmware was sent poses
    slip=3,  # how far the firmware's estimate has drifted since, by drag that it does not feel
    slip_velocity=3,
)

# heading: of a vehicle without an attitude.
BEARING = record_type(
    error="f8",  # its true heading less its firmware's, as far as that has been found
    pivot=3,  # the firmware's world is the room, turned about this point, which it has here:
    firmwares_pivot=3,
    since="f8",  # when the newest rocking began
    due="f8",
    answers="i8",
    listening="i8",
    answer=3,
    first_off=3,  # its deviation as that began, and at its newest pose
    last_off=3,
    longest_gap="f8",
    found="f8",  # by the newest rocking, beyond `error`
    known_at="f8",
)

# outputs: the change of velocity that it has asked of its IMU's angles.
LEVELLING = record_type(impulse=3)

# takeoff
SPOOLING = record_type(
    creep="f8",
    weighed="f8",  # the thrust that lifted it, in shares of its believed weight; zero until then
    newest_slot="i8",
    called_slot="i8",  # in which it was last told to hop
    calling="i8",  # and the answer is still to come
    was_up="i8",
    rose_at="f8",
    answered="i8",  # a bit for each slot
    misses="i8",
    hop_lean=3,  # the way that its top leans, in world axes
    lifting="i8",
)

# escape: where it goes alone, as an offset from its reference.
ESCAPING = record_type(offset=3, offset_velocity=3, offset_acceleration=3, pressing_since="f8")

# shaking
OSCILLATION = record_type(
    smoothed=3,  # the states of a low-pass filter, and of two high-pass ones
    slow=(2, 3),
    shake="f8",
    shake_noise="f8",
    shaken_for="f8",
    calming="f8",  # the share of its poles that it flies
)

# watchdog
WATCH = record_type(
    flags="i8",
    raised="i8",  # by poses, since the last tick
    reported="i8",
    liveliness="f8",  # the share of its poses at rest that differed from the one before
    suspect=3,  # the newest pose that was rejected as a jump
    suspect_stamp="f8",
    deviation="f8",
    predicted="f8",
    saturated_for="f8",
    battery="f8",
    battery_good_stamp="f8",
    telemetry_stamp="f8",
    locked="i8",
    imu_tilt="f8",
    lift_readings="i8",  # in a row, in which its accelerometer showed a climb that its pose did not
)

# modes
STATE = record_type(
    mode="i8",
    mode_since="f8",
    cut_at="f8",
    ground="f8",  # its z at rest on what is below it now, as far as it knows
)

VEHICLE = record_type(
    # What it is told. Only the core writes these.
    index="i8",
    mass="f8",
    inertia=3,
    max_thrust="f8",
    max_torque=3,
    motor_lag="f8",
    link_latency="f8",
    rate_damping="f8",
    rate_lag="f8",
    gains=4,
    battery_limit="f8",
    pose_lead="f8",
    drag="f8",
    ground_effect="f8",
    use_attitude="i8",
    blinks="i8",  # its markers are missed for a frame or two many times a minute
    heading="f8",
    heading_rate="f8",
    formation_weights=WEIGHT_COLUMNS,
    stand="f8",  # its z before take-off
    code="i8",  # its hops in the roll call
    neighbour_count="i8",
    neighbours="4i8",
    weights=4,
    neighbour_formation_weights=(4, WEIGHT_COLUMNS),
    has_refuge="i8",
    descent_route=2,
    side_after="f8",
    down_after="f8",
    refuge_rest="f8",
    # What it keeps.
    sight=SIGHT,
    estimate=ESTIMATE,
    learnt=LEARNT,
    following=FOLLOWING,
    control=CONTROL,
    trimming=TRIMMING,
    bearing=BEARING,
    levelling=LEVELLING,
    spooling=SPOOLING,
    escaping=ESCAPING,
    oscillation=OSCILLATION,
    watch=WATCH,
    state=STATE,
)

# sensing
MOCAP = record_type(
    pose_latency="f8",  # the usual age of the newest pose at a tick
    frame_stamp="f8",
    fresh="f8",  # a vehicle whose newest pose is older than this is unseen
    lookback="f8",  # and a pose older than this is of no more use
    stray_stamp="f8",  # when some body last rose further than any hop should
)

NODE = record_type(
    drive="i8",
    period="f8",
    delta="f8",
    airborne="i8",
    excitation="f8",
    spool_time="f8",
    slots="i8",
    lifted="f8",  # the least height that is surely not noise
    # Tuning.
    paper_law="i8",
    paper_gains=4,
    rate_lead="f8",
    snap_share="f8",
    vertical_poles="f8",
    torque_lag="f8",
    position_variance="f8",
    attitude_variance="f8",
    level_wander=3,  # spectral densities of the filters' process noise
    vertical_wander=3,
    attitude_wander=3,
    floor_wander="f8",
    noise_time="f8",
    trim_integral=3,
    trim_stiffness=3,
    trim_damping=3,
    trim_inertia=3,
    drag_learning="f8",
    follow_lag="f8",
    shake_allowance="f8",
    absorbed="f8",
    drag_lead="f8",
    # From the reference it holds.
    origin="f8",
    start="f8",
    end="f8",
    abort="f8",
    transit_start="f8",
    transit_end="f8",
    mocap=MOCAP,
)


def new_vehicles(count: int, *, airborne: bool) -> Array:
    """Told nothing yet, and never seen or heard."""
    vehicles = np.zeros(count, VEHICLE)
    estimate, learnt, watch = vehicles["estimate"], vehicles["learnt"], vehicles["watch"]
    vehicles["sight"]["pose_stamp"] = vehicles["following"]["correction_stamp"] = -math.inf
    watch["suspect_stamp"], watch["telemetry_stamp"], watch["battery"] = -math.inf, -math.inf, math.nan
    vehicles["spooling"]["rose_at"], vehicles["spooling"]["called_slot"] = -math.inf, -1000
    vehicles["bearing"]["since"] = vehicles["bearing"]["due"] = -math.inf
    vehicles["state"]["cut_at"] = vehicles["escaping"]["pressing_since"] = math.inf
    learnt["strength"] = learnt["floor_strength"] = vehicles["oscillation"]["calming"] = 1.0
    estimate["sent"], estimate["sent_effective"][:, 0] = 1, -math.inf  # its motors have been as they are for ever
    if airborne:
        estimate["thrust"] = estimate["sent_thrust"][:, 0] = GRAVITY
        learnt["aloft_for"] = 1.0
    return vehicles
