"""A model of the Crazyflie firmware's control loops, mixer and supervisor, from its documented behaviour."""

import math

from hil.world.craft import FULL_SCALE, QUEUE, STEP, VALUES, Packet, State
from swarmbus.compiled import Record, kernel
from swarmbus.vectors import (
    GRAVITY,
    ZERO,
    Vector,
    add,
    add_scaled,
    body_z,
    clip,
    conjugate,
    cross,
    dot,
    euler,
    norm,
    quaternion,
    rotate,
    scale,
    store,
    sub,
    times,
    vector,
    wrap,
)

SUPERVISOR_PERIOD = 0.04  # s
LEVEL_OUT_AGE, CUT_AGE = 0.5, 2.0  # s without a setpoint
KEEP_ALIVE_AGE = 1.0
GYRO_LAG = 0.003  # s, of the sensor's low-pass filter
IDLE = 7000.0  # counts, for an armed brushless motor
_DEGREES = 180.0 / math.pi


@kernel
def post(craft: Record, arrival: float, kind: int, values: tuple[float, ...]) -> None:
    """Send a packet on its way; packets arrive in the order posted."""
    if craft.posted - craft.delivered < QUEUE:
        slot = craft.queue[craft.posted % QUEUE]
        slot[0], slot[1] = arrival, kind
        for k in range(len(values)):
            slot[2 + k] = values[k]
        craft.posted += 1


@kernel
def _receive(craft: Record, now: float) -> None:
    while craft.delivered < craft.posted and craft.queue[craft.delivered % QUEUE, 0] <= now + 1e-9:
        slot = craft.queue[craft.delivered % QUEUE]
        kind = int(slot[1])
        craft.delivered += 1
        if kind == Packet.EMERGENCY:
            craft.emergency = 1
        elif kind == Packet.KEEP_ALIVE:
            craft.keep_alive_time = now
        elif kind == Packet.ARM:
            craft.arm_requested = slot[2] != 0
        elif kind == Packet.POSITION:  # a complementary filter stands in for the Kalman filter
            miss = sub((slot[2], slot[3], slot[4]), vector(craft.believed_position))
            lost = now - craft.position_time > 1.0
            store(craft.believed_position, add_scaled(vector(craft.believed_position), miss, 1.0 if lost else 0.7))
            gain = 0.25 / max(now - craft.position_time, 0.03)
            store(craft.believed_velocity, ZERO if lost else add_scaled(vector(craft.believed_velocity), miss, gain))
            craft.position_time = now
        else:
            craft.setpoint_kind, craft.setpoint_time = kind, now
            for k in range(VALUES):
                craft.setpoint[k] = slot[2 + k]


@kernel
def _supervise(craft: Record, now: float) -> None:
    upright = body_z(quaternion(craft.attitude))[2]
    craft.tilted_for = craft.tilted_for + SUPERVISOR_PERIOD if upright < 0.5 else 0.0
    tumbled = craft.tilted_for > (0.1 if upright < -0.2 else 1.0)
    stop = craft.emergency or now - craft.keep_alive_time > KEEP_ALIVE_AGE  # inactive while that time is NaN
    flying, silence, state = now - craft.powered_until < 2.0, now - craft.setpoint_time, craft.state
    if state == State.LANDED:  # deaf to a stop until it is left
        state = State.FLYING.value if flying else State.DISARMED.value if now - craft.state_since > 3.0 else state
    elif stop or (state == State.LEVEL_OUT and (tumbled or silence > CUT_AGE)):
        state = State.LOCKED.value
    elif state == State.DISARMED and not tumbled and (craft.arm_requested or not craft.needs_arming):
        state = State.READY.value
    elif state == State.READY:
        lapsed = craft.needs_arming and (not craft.arm_requested or now - craft.state_since > 30.0)
        state = State.FLYING.value if flying else State.DISARMED.value if lapsed or tumbled else state
    elif state == State.FLYING and (tumbled or silence > LEVEL_OUT_AGE or not flying):
        state = (
            State.CRASHED.value if tumbled else State.LEVEL_OUT.value if silence > LEVEL_OUT_AGE else State.LANDED.value
        )
    elif state == State.LEVEL_OUT and silence <= LEVEL_OUT_AGE:
        state = State.FLYING.value
    if state != craft.state:
        craft.state, craft.state_since = state, now
        craft.arm_requested = craft.arm_requested and state != State.DISARMED


@kernel
def _pid(craft: Record, kind: int, setpoint: Vector, gyro_change: Vector) -> Vector:
    """The cascade of the default controller; counts about the three axes."""
    (x, y, z, w), gyro = quaternion(craft.attitude), vector(craft.gyro)
    angles = euler((x, y, z, w)) if kind == Packet.ANGLE else ZERO  # too dear to compute unless needed
    craft.heading_goal = wrap(craft.heading_goal + setpoint[2] * STEP)
    heading_error = wrap(craft.heading_goal - math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)))
    craft.angle_integral[2] += heading_error * STEP
    yaw_rate = 6.0 * heading_error + craft.angle_integral[2] - 0.35 * gyro[2]
    craft.rate_integral[2] = clip(craft.rate_integral[2] + (yaw_rate - gyro[2]) * _DEGREES * STEP, -166.7, 166.7)
    yaw = 120.0 * (yaw_rate - gyro[2]) * _DEGREES + 16.7 * craft.rate_integral[2]
    roll = pitch = 0.0
    for axis in range(2):
        rate = setpoint[axis]
        if kind == Packet.ANGLE:
            craft.angle_integral[axis] = clip(craft.angle_integral[axis] + (rate - angles[axis]) * STEP, -0.35, 0.35)
            rate = 6.0 * (rate - angles[axis]) + 3.0 * craft.angle_integral[axis]
        error = (rate - gyro[axis]) * _DEGREES
        craft.rate_integral[axis] = clip(craft.rate_integral[axis] + error * STEP, -33.3, 33.3)
        kp, ki, kd = vector(craft.rate_gains)
        roll, pitch = pitch, kp * error + ki * craft.rate_integral[axis] - kd * gyro_change[axis] * _DEGREES
    return roll, pitch, yaw


@kernel
def _attitude_law(craft: Record, up: Vector, heading: float, rates: Vector, gyro_change: Vector) -> Vector:
    """Mellinger and Kumar's attitude law, with the firmware's gains."""
    left = cross(up, (math.cos(heading), math.sin(heading), 0.0))
    left = scale(left, 1.0 / max(norm(left), 1e-9))
    to_body = conjugate(quaternion(craft.attitude))
    x, y, z = rotate(to_body, cross(left, up)), rotate(to_body, left), rotate(to_body, up)
    counts = times((y[2] - z[1], z[0] - x[2], x[1] - y[0]), (70000.0, 70000.0, craft.heading_gain))
    counts = add(counts, times(sub(rates, vector(craft.gyro)), (20000.0, 20000.0, 12000.0)))
    return add(counts, times(gyro_change, (-200.0, -200.0, 0.0)))


@kernel
def _follow_state(craft: Record, gyro_change: Vector) -> tuple[float, Vector]:
    s = craft.setpoint
    error = sub((s[0], s[1], s[2]), vector(craft.believed_position))
    for axis, limit in enumerate((2.0, 2.0, 0.4)):
        craft.position_integral[axis] = clip(craft.position_integral[axis] + error[axis] * STEP, -limit, limit)
    force = add(scale((s[6], s[7], s[8] + GRAVITY), craft.believed_mass), times(error, (0.4, 0.4, 1.25)))
    force = add(force, times(sub((s[3], s[4], s[5]), vector(craft.believed_velocity)), (0.2, 0.2, 0.4)))
    force = add_scaled(force, vector(craft.position_integral), 0.05)
    thrust = craft.counts_per_newton * dot(force, body_z(quaternion(craft.attitude)))
    up = scale(force, 1.0 / max(norm(force), 1e-9))
    craft.heading_goal = s[9]
    return thrust, _attitude_law(craft, up, s[9], (s[10], s[11], s[12]), gyro_change)


@kernel
def _control(craft: Record, gyro_change: Vector) -> tuple[float, Vector]:
    """Thrust and the three turning efforts, in counts."""
    s, kind = craft.setpoint, craft.setpoint_kind
    per_newton = FULL_SCALE / craft.max_thrust
    thrust, values = s[0] * per_newton / 4 if kind == Packet.TORQUE else s[0], (s[1], s[2], s[3])
    if craft.state == State.LEVEL_OUT and kind != Packet.ZERO:
        thrust = craft.counts_per_newton * craft.believed_mass * GRAVITY if kind == Packet.FULL_STATE else thrust
        kind, values = Packet.ANGLE.value, ZERO
    if (
        kind == Packet.ZERO
        or (kind != Packet.FULL_STATE and thrust <= 0)
        or not State.READY <= craft.state <= State.LANDED
    ):
        for integral in (craft.rate_integral, craft.angle_integral, craft.position_integral):
            store(integral, ZERO)
        craft.heading_goal = euler(quaternion(craft.attitude))[2]
        return 0.0, ZERO
    if kind == Packet.TORQUE:
        craft.heading_goal = math.nan  # taken up afresh if the driver is told to level
        about = per_newton / (2 * craft.lever)
        return thrust, times(values, (about, about, per_newton / (4 * craft.torque_per_thrust)))
    if math.isnan(craft.heading_goal):
        craft.heading_goal = euler(quaternion(craft.attitude))[2]
    if not craft.mellinger:  # which would fly a full state too, but is never asked to
        return (0.0, ZERO) if kind == Packet.FULL_STATE else (thrust, _pid(craft, kind, values, gyro_change))
    if kind == Packet.FULL_STATE:
        return _follow_state(craft, gyro_change)
    roll, pitch = (values[0], values[1]) if kind == Packet.ANGLE else (0.0, 0.0)  # asked for rates, it just levels
    forward, left = math.sin(pitch) * math.cos(roll), -math.sin(roll)
    cos, sin = math.cos(craft.heading_goal), math.sin(craft.heading_goal)
    up = (cos * forward - sin * left, sin * forward + cos * left, math.cos(pitch) * math.cos(roll))
    return thrust, _attitude_law(craft, up, craft.heading_goal, ZERO, gyro_change)


@kernel
def run_firmware(craft: Record, now: float) -> None:
    """One 500 Hz step: read packets, supervise, control, and set what is asked of each motor."""
    _receive(craft, now)
    if now >= craft.next_supervision:
        craft.next_supervision = now + SUPERVISOR_PERIOD - STEP / 2
        _supervise(craft, now)
    gyro_change = scale(sub(vector(craft.rates), vector(craft.gyro)), 1.0 / (GYRO_LAG + STEP / 2))
    store(craft.gyro, add_scaled(vector(craft.gyro), gyro_change, STEP))
    if craft.mellinger:
        felt = add(vector(craft.acceleration), vector(craft.imu_bias))
        store(craft.believed_velocity, add_scaled(vector(craft.believed_velocity), felt, STEP))
        store(
            craft.believed_position, add_scaled(vector(craft.believed_position), vector(craft.believed_velocity), STEP)
        )

    thrust, efforts = _control(craft, gyro_change)
    roll, pitch = clip(efforts[0], -32767.0, 32767.0) / 2, clip(efforts[1], -32767.0, 32767.0) / 2
    yaw = clip(efforts[2], -32767.0, 32767.0)
    # M1 is front right, M2 rear right, M3 rear left, M4 front left. On saturation torque wins over thrust.
    mixed = (-roll - pitch - yaw, -roll + pitch + yaw, roll + pitch - yaw, roll - pitch + yaw)
    thrust = min(thrust, FULL_SCALE - max(mixed))
    idle = IDLE if craft.needs_arming and State.READY <= craft.state <= State.LANDED else 0.0
    for motor in range(4):
        force = max(thrust + mixed[motor], idle) / FULL_SCALE * craft.max_thrust
        craft.asked[motor] = force if force >= craft.min_thrust else 0.0
    if thrust + max(mixed) > idle:
        craft.powered_until = now
