"""A model of the Crazyflie firmware's main loop: packets, supervisor, controller and mixer."""

import math

from hil.world import controllers, imu, kalman
from hil.world.craft import ARRIVAL, FIRST_VALUE, FULL_SCALE, KIND, QUEUE, STEP, Packet, State
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY, ZERO, Quaternion, Vector, multiply, quaternion, store, times, vector
from swarmbus.arrays import Array

SUPERVISOR_PERIOD = 0.04  # s
LEVEL_OUT_AGE, CUT_AGE = 0.5, 2.0  # s without a setpoint
KEEP_ALIVE_AGE = 1.0
READY_AGE, LANDED_AGE = 30.0, 3.0  # s on the ground after which it disarms, even if it then arms itself again
FLYING_AGE = 2.0  # s for which it counts as flying after a motor was last above idle
SPIN_CHECK = 0.2  # s for which a vehicle that needs arming watches its motors idle
MELLINGER = 2  # the value of stabilizer.controller


@kernel
def _take_setpoint(craft: Record, kind: int, v: Array) -> None:
    """Every packet but RPYT first clears the whole setpoint. RPYT keeps the last position and rate of climb."""
    climb = craft.goal_velocity[2]
    for part in (craft.goal_velocity, craft.goal_acceleration, craft.goal_angles, craft.goal_rates):
        store(part, ZERO)
    if kind in (Packet.RATE, Packet.ANGLE) and v[4]:
        craft.goal_velocity[2] = climb
    else:
        store(craft.goal_position, ZERO)
    craft.setpoint_kind, craft.goal_thrust = kind, 0.0 if kind in (Packet.ZERO, Packet.FULL_STATE) else v[0]
    if kind == Packet.FULL_STATE:
        store(craft.goal_position, (v[0], v[1], v[2]))
        store(craft.goal_velocity, (v[3], v[4], v[5]))
        store(craft.goal_acceleration, (v[6], v[7], v[8]))
        store(craft.goal_rates, (v[10], v[11], v[12]))
        craft.goal_angles[2] = v[9]
    elif kind == Packet.ANGLE:
        craft.goal_angles[0], craft.goal_angles[1], craft.goal_rates[2] = v[1], v[2], v[3]
    elif kind != Packet.ZERO:
        store(craft.goal_rates, (v[1], v[2], v[3]))


@kernel
def _ask_to_arm(craft: Record, now: float, arm: bool) -> None:
    if craft.state != State.DISARMED:
        if not arm:
            craft.arm_requested = -1
    elif not arm:
        craft.arm_requested = 0
    elif craft.needs_arming and craft.arm_requested != 1 and now >= craft.ready_time:  # else it is refused
        craft.arm_requested, craft.ready_time = 1, now + SUPERVISOR_PERIOD + SPIN_CHECK


@kernel
def _receive(craft: Record, now: float) -> None:
    while craft.delivered < craft.posted and craft.queue[craft.delivered % QUEUE, ARRIVAL] <= now + 1e-9:
        slot = craft.queue[craft.delivered % QUEUE]
        kind = int(slot[KIND])
        craft.delivered += 1
        if kind == Packet.EMERGENCY:
            craft.emergency = 1
        elif kind == Packet.KEEP_ALIVE:
            craft.keep_alive_time = now
        elif kind == Packet.ARM:
            _ask_to_arm(craft, now, slot[FIRST_VALUE] != 0)
        elif kind in (Packet.POSITION, Packet.POSE):
            if craft.estimator == imu.KALMAN:
                kalman.correct(craft, slot[FIRST_VALUE:], kind == Packet.POSE)
        else:
            craft.setpoint_time = now
            _take_setpoint(craft, kind, slot[FIRST_VALUE:])


@kernel
def _is_tumbled(craft: Record) -> bool:
    """By the accelerometer, which in the air feels thrust whichever way is up. So a tumble shows only on the floor."""
    x, y, z = vector(craft.felt)
    if max(abs(x), abs(y), abs(z)) < 0.1 * GRAVITY:  # falling
        craft.tilted_for = 0.0
    craft.tilted_for = craft.tilted_for + SUPERVISOR_PERIOD if z < 0.5 * GRAVITY else 0.0
    since_first_seen = craft.tilted_for - SUPERVISOR_PERIOD - STEP / 2
    return craft.checks_tumble != 0 and since_first_seen > (0.1 if z < -0.2 * GRAVITY else 1.0)


@kernel
def _next_state(craft: Record, now: float, tumbled: bool) -> int:
    state, disarm = craft.state, craft.arm_requested < 0
    stop = craft.emergency or now - craft.keep_alive_time > KEEP_ALIVE_AGE - STEP / 2  # not while that time is NaN
    flying = now - craft.powered_until < FLYING_AGE - SUPERVISOR_PERIOD / 2
    silence, age = now - craft.setpoint_time - STEP / 2, now - craft.state_since - STEP / 2
    if state == State.LANDED:  # deaf to a stop until it is left
        return State.DISARMED.value if disarm or age > LANDED_AGE else State.FLYING.value if flying else state
    if stop or (state in (State.FLYING, State.LEVEL_OUT) and silence > CUT_AGE):
        return State.LOCKED.value
    if state == State.DISARMED:
        armed = craft.arm_requested or not craft.needs_arming
        return State.READY.value if armed and not tumbled and now > craft.ready_time - STEP / 2 else state
    if state == State.READY:
        return State.DISARMED.value if disarm or tumbled or age > READY_AGE else State.FLYING.value if flying else state
    if state == State.LEVEL_OUT:
        return State.LOCKED.value if tumbled else state if silence > LEVEL_OUT_AGE else State.FLYING.value
    if state != State.FLYING:
        return state
    if tumbled or disarm:
        return State.CRASHED.value if tumbled else State.DISARMED.value
    return State.LEVEL_OUT.value if silence > LEVEL_OUT_AGE else state if flying else State.LANDED.value


@kernel
def _supervise(craft: Record, now: float) -> None:
    tumbled = _is_tumbled(craft)
    state = _next_state(craft, now, tumbled)
    if state == State.DISARMED and (tumbled or craft.state != state):
        # The firmware passes through a state in each period: one to reset after a flight, one of checks, two to arm.
        periods = (craft.state in (State.FLYING, State.LANDED)) + (1 if craft.needs_arming else 3)
        craft.arm_requested, craft.ready_time = 0, now + periods * SUPERVISOR_PERIOD
    if state != craft.state:
        craft.state, craft.state_since = state, now


@kernel
def _control(craft: Record, may_fly: bool) -> tuple[float, Vector]:
    """Thrust and the three turning efforts, in counts."""
    kind, levelling = craft.setpoint_kind if may_fly else Packet.ZERO.value, craft.state == State.LEVEL_OUT
    if kind == Packet.TORQUE:  # a motor driver, which falls back on the PID to level out
        per_newton = FULL_SCALE / craft.max_thrust
        if levelling:
            return craft.goal_thrust * per_newton / 4, controllers.pid(craft, Packet.ANGLE.value, True)[1]
        craft.flown_kind, about = kind, per_newton / (2 * craft.lever)
        scales = (about, about, per_newton / (4 * craft.torque_per_thrust))
        return craft.goal_thrust * per_newton / 4, times(vector(craft.goal_rates), scales)
    if craft.controller == MELLINGER:
        return controllers.mellinger(craft, kind, levelling)
    return controllers.pid(craft, kind, levelling)  # which would fly a full state too, but is never asked to


@kernel
def _mix(craft: Record, now: float, thrust: float, efforts: Vector) -> None:
    """The firmware caps and idles in duty cycle, which goes about as the root of a motor's force."""
    roll, pitch, yaw = efforts[0] / 2, efforts[1] / 2, efforts[2]
    # M1 is front right, M2 rear right, M3 rear left, M4 front left.
    mixed = (-roll - pitch - yaw, -roll + pitch + yaw, roll + pitch - yaw, roll - pitch + yaw)
    per_count, ceiling = craft.max_thrust / FULL_SCALE, craft.thrust_ceiling
    highest = (thrust + max(mixed)) * per_count
    excess = math.sqrt(highest) - math.sqrt(ceiling) if highest > ceiling else 0.0
    idle = ceiling * (craft.needs_arming * craft.idle_thrust / FULL_SCALE) ** 2
    for motor in range(4):
        force = (thrust + mixed[motor]) * per_count
        if force < craft.min_thrust:
            force = 0.0
        elif excess:  # all give way alike, so torque wins over thrust
            force = max(math.sqrt(force) - excess, 0.0) ** 2
        craft.asked[motor] = max(force, idle)
        if force > idle:
            craft.powered_until = now


@kernel
def act(craft: Record, now: float) -> None:
    """Read packets, supervise, control, and set what is asked of each motor."""
    _receive(craft, now)
    if now >= craft.next_supervision:
        craft.next_supervision = now + SUPERVISOR_PERIOD - STEP / 2
        _supervise(craft, now)
    may_fly = State.READY <= craft.state <= State.LANDED
    thrust, efforts = _control(craft, may_fly)
    if may_fly:
        _mix(craft, now, thrust, efforts)
    else:
        store(craft.asked, (0.0, 0.0, 0.0, 0.0))


@kernel
def feel_jolt(craft: Record, turn: Quaternion) -> None:
    """The floor has turned the body within one step. A real one takes longer, and its gyro follows."""
    store(craft.believed_attitude, multiply(quaternion(craft.believed_attitude), turn))
    for axis in range(2):
        craft.rate_integral[axis] -= math.degrees(2 * turn[axis] * math.copysign(1.0, turn[3]))


@kernel
def run_firmware(craft: Record, step: int) -> None:
    """One 500 Hz step."""
    imu.sense_and_estimate(craft, step)
    act(craft, step * STEP)
