"""A model of the Crazyflie firmware's main loop: packets, supervisor, controller and mixer."""

import math

from hil.world import controllers, imu, kalman
from hil.world.vehicle_state import ARRIVAL, FIRST_VALUE, FULL_SCALE, KIND, QUEUE, STEP, Packet, State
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
def _take_setpoint(vehicle_state: Record, kind: int, v: Array) -> None:
    """Every packet but RPYT first clears the whole setpoint. RPYT keeps the last position and rate of climb."""
    climb = vehicle_state.goal_velocity[2]
    for part in (
        vehicle_state.goal_velocity,
        vehicle_state.goal_acceleration,
        vehicle_state.goal_angles,
        vehicle_state.goal_rates,
    ):
        store(part, ZERO)
    if kind in (Packet.RATE, Packet.ANGLE) and v[4]:
        vehicle_state.goal_velocity[2] = climb
    else:
        store(vehicle_state.goal_position, ZERO)
    vehicle_state.setpoint_kind, vehicle_state.goal_thrust = (
        kind,
        0.0 if kind in (Packet.ZERO, Packet.FULL_STATE) else v[0],
    )
    if kind == Packet.FULL_STATE:
        store(vehicle_state.goal_position, (v[0], v[1], v[2]))
        store(vehicle_state.goal_velocity, (v[3], v[4], v[5]))
        store(vehicle_state.goal_acceleration, (v[6], v[7], v[8]))
        store(vehicle_state.goal_rates, (v[10], v[11], v[12]))
        vehicle_state.goal_angles[2] = v[9]
    elif kind == Packet.ANGLE:
        vehicle_state.goal_angles[0], vehicle_state.goal_angles[1], vehicle_state.goal_rates[2] = v[1], v[2], v[3]
    elif kind != Packet.ZERO:
        store(vehicle_state.goal_rates, (v[1], v[2], v[3]))


@kernel
def _ask_to_arm(vehicle_state: Record, now: float, arm: bool) -> None:
    if vehicle_state.state != State.DISARMED:
        if not arm:
            vehicle_state.arm_requested = -1
    elif not arm:
        vehicle_state.arm_requested = 0
    elif (
        vehicle_state.needs_arming and vehicle_state.arm_requested != 1 and now >= vehicle_state.ready_time
    ):  # else it is refused
        vehicle_state.arm_requested, vehicle_state.ready_time = 1, now + SUPERVISOR_PERIOD + SPIN_CHECK


@kernel
def _receive(vehicle_state: Record, now: float) -> None:
    while (
        vehicle_state.delivered < vehicle_state.posted
        and vehicle_state.queue[vehicle_state.delivered % QUEUE, ARRIVAL] <= now + 1e-9
    ):
        slot = vehicle_state.queue[vehicle_state.delivered % QUEUE]
        kind = int(slot[KIND])
        vehicle_state.delivered += 1
        if kind == Packet.EMERGENCY:
            vehicle_state.emergency = 1
        elif kind == Packet.KEEP_ALIVE:
            vehicle_state.keep_alive_time = now
        elif kind == Packet.ARM:
            _ask_to_arm(vehicle_state, now, slot[FIRST_VALUE] != 0)
        elif kind in (Packet.POSITION, Packet.POSE):
            if vehicle_state.estimator == imu.KALMAN:
                kalman.correct(vehicle_state, slot[FIRST_VALUE:], kind == Packet.POSE)
        else:
            vehicle_state.setpoint_time = now
            _take_setpoint(vehicle_state, kind, slot[FIRST_VALUE:])


@kernel
def _is_tumbled(vehicle_state: Record) -> bool:
    """By the accelerometer, which in the air feels thrust whichever way is up. So a tumble shows only on the floor."""
    x, y, z = vector(vehicle_state.felt)
    if max(abs(x), abs(y), abs(z)) < 0.1 * GRAVITY:  # falling
        vehicle_state.tilted_for = 0.0
    vehicle_state.tilted_for = vehicle_state.tilted_for + SUPERVISOR_PERIOD if z < 0.5 * GRAVITY else 0.0
    since_first_seen = vehicle_state.tilted_for - SUPERVISOR_PERIOD - STEP / 2
    return vehicle_state.checks_tumble != 0 and since_first_seen > (0.1 if z < -0.2 * GRAVITY else 1.0)


@kernel
def _next_state(vehicle_state: Record, now: float, tumbled: bool) -> int:
    state, disarm = vehicle_state.state, vehicle_state.arm_requested < 0
    stop = (
        vehicle_state.emergency or now - vehicle_state.keep_alive_time > KEEP_ALIVE_AGE - STEP / 2
    )  # not while that time is NaN
    flying = now - vehicle_state.powered_until < FLYING_AGE - SUPERVISOR_PERIOD / 2
    silence, age = now - vehicle_state.setpoint_time - STEP / 2, now - vehicle_state.state_since - STEP / 2
    if state == State.LANDED:  # deaf to a stop until it is left
        return State.DISARMED.value if disarm or age > LANDED_AGE else State.FLYING.value if flying else state
    if stop or (state in (State.FLYING, State.LEVEL_OUT) and silence > CUT_AGE):
        return State.LOCKED.value
    if state == State.DISARMED:
        armed = vehicle_state.arm_requested or not vehicle_state.needs_arming
        return State.READY.value if armed and not tumbled and now > vehicle_state.ready_time - STEP / 2 else state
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
def _supervise(vehicle_state: Record, now: float) -> None:
    tumbled = _is_tumbled(vehicle_state)
    state = _next_state(vehicle_state, now, tumbled)
    if state == State.DISARMED and (tumbled or vehicle_state.state != state):
        # The firmware passes through a state in each period: one to reset after a flight, one of checks, two to arm.
        periods = (vehicle_state.state in (State.FLYING, State.LANDED)) + (1 if vehicle_state.needs_arming else 3)
        vehicle_state.arm_requested, vehicle_state.ready_time = 0, now + periods * SUPERVISOR_PERIOD
    if state != vehicle_state.state:
        vehicle_state.state, vehicle_state.state_since = state, now


@kernel
def _control(vehicle_state: Record, may_fly: bool) -> tuple[float, Vector]:
    """Thrust and the three turning efforts, in counts."""
    kind, levelling = (
        vehicle_state.setpoint_kind if may_fly else Packet.ZERO.value,
        vehicle_state.state == State.LEVEL_OUT,
    )
    if kind == Packet.TORQUE:  # a motor driver, which falls back on the PID to level out
        per_newton = FULL_SCALE / vehicle_state.max_thrust
        if levelling:
            return vehicle_state.goal_thrust * per_newton / 4, controllers.pid(vehicle_state, Packet.ANGLE.value, True)[
                1
            ]
        vehicle_state.flown_kind, about = kind, per_newton / (2 * vehicle_state.lever)
        scales = (about, about, per_newton / (4 * vehicle_state.torque_per_thrust))
        return vehicle_state.goal_thrust * per_newton / 4, times(vector(vehicle_state.goal_rates), scales)
    if vehicle_state.controller == MELLINGER:
        return controllers.mellinger(vehicle_state, kind, levelling)
    return controllers.pid(vehicle_state, kind, levelling)  # which would fly a full state too, but is never asked to


@kernel
def _mix(vehicle_state: Record, now: float, thrust: float, efforts: Vector) -> None:
    """The firmware caps and idles in duty cycle, which goes about as the root of a motor's force."""
    roll, pitch, yaw = efforts[0] / 2, efforts[1] / 2, efforts[2]
    # M1 is front right, M2 rear right, M3 rear left, M4 front left.
    mixed = (-roll - pitch - yaw, -roll + pitch + yaw, roll + pitch - yaw, roll - pitch + yaw)
    per_count, ceiling = vehicle_state.max_thrust / FULL_SCALE, vehicle_state.thrust_ceiling
    highest = (thrust + max(mixed)) * per_count
    excess = math.sqrt(highest) - math.sqrt(ceiling) if highest > ceiling else 0.0
    idle = ceiling * (vehicle_state.needs_arming * vehicle_state.idle_thrust / FULL_SCALE) ** 2
    for motor in range(4):
        force = (thrust + mixed[motor]) * per_count
        if force < vehicle_state.min_thrust:
            force = 0.0
        elif excess:  # all give way alike, so torque wins over thrust
            force = max(math.sqrt(force) - excess, 0.0) ** 2
        vehicle_state.asked[motor] = max(force, idle)
        if force > idle:
            vehicle_state.powered_until = now


@kernel
def act(vehicle_state: Record, now: float) -> None:
    """Read packets, supervise, control, and set what is asked of each motor."""
    _receive(vehicle_state, now)
    if now >= vehicle_state.next_supervision:
        vehicle_state.next_supervision = now + SUPERVISOR_PERIOD - STEP / 2
        _supervise(vehicle_state, now)
    may_fly = State.READY <= vehicle_state.state <= State.LANDED
    thrust, efforts = _control(vehicle_state, may_fly)
    if may_fly:
        _mix(vehicle_state, now, thrust, efforts)
    else:
        store(vehicle_state.asked, (0.0, 0.0, 0.0, 0.0))


@kernel
def feel_jolt(vehicle_state: Record, turn: Quaternion) -> None:
    """The floor has turned the body within one step. A real one takes longer, and its gyro follows."""
    store(vehicle_state.believed_attitude, multiply(quaternion(vehicle_state.believed_attitude), turn))
    for axis in range(2):
        vehicle_state.rate_integral[axis] -= math.degrees(2 * turn[axis] * math.copysign(1.0, turn[3]))


@kernel
def run_firmware(vehicle_state: Record, step: int) -> None:
    """One 500 Hz step."""
    imu.sense_and_estimate(vehicle_state, step)
    act(vehicle_state, step * STEP)
