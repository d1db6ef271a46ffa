"""The records that the compiled flight code works on. SI units; `stamp` and `since` are bus times."""

from enum import IntEnum

from swarmbus.compiled import record_type
from swarmbus.layouts import PLACE_COLUMNS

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

VEHICLE = record_type(
    # What it is told.
    index="i8",
    mass="f8",
    inertia=3,
    max_thrust="f8",
    max_torque=3,
    motor_lag="f8",
    link_latency="f8",
    rate_gain="f8",
    rate_damping="f8",
    rate_lag="f8",
    gains=4,
    battery_limit="f8",
    pose_lead="f8",
    heading="f8",
    place=PLACE_COLUMNS,
    neighbour_count="i8",
    neighbours="4i8",
    weights=4,
    neighbour_places=(4, PLACE_COLUMNS),
    # The estimate, as of `stamp`. Thrust and disturbance are accelerations.
    stamp="f8",
    position=3,
    velocity=3,
    disturbance=3,
    position_covariance=6,
    attitude=4,
    rates=3,
    spin=3,
    rate_error=3,
    spin_error=3,
    attitude_covariance=6,
    thrust="f8",
    hover_thrust="f8",
    hover_time="f8",
    # The newest accepted pose, and where the vehicle should have been then.
    pose_stamp="f8",
    pose=7,
    pose_reference=3,
    # The follower's term: r_id - r_ia.
    correction=3,
    correction_stamp="f8",
    # The controller's own states.
    thrust_rate="f8",
    trim=3,
    drag="f8",
    errors=(4, 3),  # r_i - r_ia and three derivatives, which the paper's law shares between neighbours
    # The watchdog.
    mode="i8",
    mode_since="f8",
    cut_at="f8",
    flags="i8",
    raised="i8",  # by poses, since the last tick
    reported="i8",
    deviation="f8",
    predicted="f8",
    saturated_for="f8",
    battery="f8",
    battery_good_stamp="f8",
    telemetry_stamp="f8",
    locked="i8",
    # Commands sent: when each takes effect, its Drive, and four values.
    sent="i8",
    history=(HISTORY, 6),
)

NODE = record_type(
    drive="i8",
    period="f8",
    delta="f8",
    airborne="i8",
    excitation="f8",
    use_attitude="i8",
    lookback="f8",  # a pose older than this is of no more use
    # Tuning.
    paper_law="i8",
    paper_gains=4,
    rate_lead="f8",
    snap_share="f8",
    torque_lag="f8",
    position_variance="f8",
    attitude_variance="f8",
    position_wander=3,  # spectral densities of the two filters' process noise
    attitude_wander=3,
    floor_wander="f8",
    trim_gains=6,
    # From the reference it holds.
    origin="f8",
    start="f8",
    end="f8",
    abort="f8",
    transit=2,
)
