"""A model of the firmware's supervisor, which decides whether the motors may run.

A flight passes through DISARMED, READY, FLYING and LANDED. The vehicle may take off again while it is LANDED. After
three seconds in that state it disarms. A brushed vehicle then arms itself again, and a Brushless waits for a request.

The firmware passes through a few short states on its way from LANDED to READY, one in each period. The model stays in
DISARMED for the same time. All constants here are the firmware's defaults.
"""

from hil.world.vehicle_state import STEP, State, VehicleState
from onboard.maths.compiled import kernel
from onboard.maths.vectors import GRAVITY, vector

PERIOD = 0.04  # s. The supervisor runs at 25 Hz, and makes at most one transition each time.
LEVEL_OUT_TIMEOUT = 0.5  # s without a setpoint in flight, after which the vehicle levels out.
LOCK_TIMEOUT = 2.0  # s without a setpoint in flight, after which the motors stop and the vehicle locks.
KEEP_ALIVE_TIMEOUT = 1.0  # s without a KEEP_ALIVE, once one has arrived, after which it locks, even on the ground.
READY_TIMEOUT = 30.0  # s in READY after which the vehicle disarms.
LANDED_TIMEOUT = 3.0  # s in LANDED after which the vehicle disarms. A request to arm does not extend this.
FLYING_MEMORY = 2.0  # s for which the vehicle counts as flying after a motor was last above idle.
SPIN_CHECK_TIME = 0.2  # s for which a vehicle that needs arming checks that its motors idle.

FREE_FALL_FORCE = 0.1 * GRAVITY  # m/s². With less specific force along every axis, the vehicle is falling freely.
TILTED_FORCE = 0.5 * GRAVITY  # m/s². With less along z, it is tilted. At rest this is a tilt of 60°.
UPSIDE_DOWN_FORCE = -0.2 * GRAVITY  # m/s². With less along z, it is upside down.
TILTED_TIMEOUT = 1.0  # s for which it may be tilted before it counts as tumbled.
UPSIDE_DOWN_TIMEOUT = 0.1  # s, the same if it is upside down.

_RESET_PERIODS = 1  # The firmware spends this many periods on its reset after a flight,
_CHECK_PERIODS = 1  # this many on its preflight checks,
_AUTO_ARMING_PERIODS = 2  # and this many on arming itself.
_HALF_STEP = STEP / 2  # Times are whole steps. This offset keeps rounding from moving a transition by one period.


@kernel
def request_arming(vehicle: VehicleState, now: float, arm: bool) -> None:
    """Take a request to arm or to disarm. A request to arm is ignored until the reset and the checks are over."""
    if vehicle.state != State.DISARMED:
        if not arm:
            vehicle.arm_requested = -1
    elif not arm:
        vehicle.arm_requested = 0
    elif vehicle.needs_arming and vehicle.arm_requested != 1 and now >= vehicle.ready_time:
        vehicle.arm_requested = 1
        vehicle.ready_time = now + PERIOD + SPIN_CHECK_TIME


@kernel
def _check_tumble(vehicle: VehicleState) -> bool:
    """Return whether the accelerometer shows a tumble.

    In the air the accelerometer measures the thrust, whichever way is up. So a tumble shows only on the floor.
    """
    x, y, z = vector(vehicle.specific_force)
    if max(abs(x), abs(y), abs(z)) < FREE_FALL_FORCE:
        vehicle.tilted_for = 0.0
    vehicle.tilted_for = vehicle.tilted_for + PERIOD if z < TILTED_FORCE else 0.0
    since_first_seen = vehicle.tilted_for - PERIOD - _HALF_STEP
    timeout = UPSIDE_DOWN_TIMEOUT if z < UPSIDE_DOWN_FORCE else TILTED_TIMEOUT
    return vehicle.checks_tumble != 0 and since_first_seen > timeout


@kernel
def _next_state(vehicle: VehicleState, now: float, tumbled: bool) -> int:
    state, disarm = vehicle.state, vehicle.arm_requested < 0
    # Before the first KEEP_ALIVE, its time is NaN and the comparison is false.
    stop = vehicle.emergency or now - vehicle.keep_alive_time > KEEP_ALIVE_TIMEOUT - _HALF_STEP
    flying = now - vehicle.powered_until < FLYING_MEMORY - PERIOD / 2
    setpoint_age = now - vehicle.setpoint_time - _HALF_STEP
    state_age = now - vehicle.state_since - _HALF_STEP

    if state == State.LANDED:  # The firmware ignores a stop until it has left this state.
        if disarm or state_age > LANDED_TIMEOUT:
            return State.DISARMED.value
        return State.FLYING.value if flying else state
    if stop or (state in (State.FLYING, State.LEVEL_OUT) and setpoint_age > LOCK_TIMEOUT):
        return State.LOCKED.value
    if state == State.DISARMED:
        armed = vehicle.arm_requested != 0 or not vehicle.needs_arming
        return State.READY.value if armed and not tumbled and now > vehicle.ready_time - _HALF_STEP else state
    if state == State.READY:
        if disarm or tumbled or state_age > READY_TIMEOUT:
            return State.DISARMED.value
        return State.FLYING.value if flying else state
    if state == State.LEVEL_OUT:
        if tumbled:
            return State.LOCKED.value
        return state if setpoint_age > LEVEL_OUT_TIMEOUT else State.FLYING.value
    if state == State.FLYING:
        if tumbled:
            return State.CRASHED.value
        if disarm:
            return State.DISARMED.value
        if setpoint_age > LEVEL_OUT_TIMEOUT:
            return State.LEVEL_OUT.value
        return state if flying else State.LANDED.value
    return state


@kernel
def supervise(vehicle: VehicleState, now: float) -> None:
    """Run the supervisor, if its period has passed."""
    if now < vehicle.next_supervision:
        return
    vehicle.next_supervision = now + PERIOD - _HALF_STEP
    tumbled = _check_tumble(vehicle)
    state = _next_state(vehicle, now, tumbled)
    if state == State.DISARMED and (tumbled or vehicle.state != state):
        periods = _CHECK_PERIODS
        if vehicle.state in (State.FLYING, State.LANDED):
            periods += _RESET_PERIODS
        if not vehicle.needs_arming:
            periods += _AUTO_ARMING_PERIODS
        vehicle.arm_requested, vehicle.ready_time = 0, now + periods * PERIOD
    if state != vehicle.state:
        vehicle.state, vehicle.state_since = state, now
