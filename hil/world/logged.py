"""The firmware's log variables for which the model has values, in the firmware's units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hil.world.vehicle_state import FULL_SCALE, State
from onboard.maths.vectors import GRAVITY

_DEGREES = 180 / np.pi  # in one radian

# The bits of `supervisor.info`.
_CAN_ARM = 1 << 0
_ARMED = 1 << 1
_ARMS_ITSELF = 1 << 2
_CAN_FLY = 1 << 3
_FLYING = 1 << 4
_TUMBLED = 1 << 5
_LOCKED = 1 << 6
_CRASHED = 1 << 7
_BITS_OF_STATE = {
    State.DISARMED: 0,
    State.READY: _ARMED | _CAN_FLY,
    State.FLYING: _ARMED | _CAN_FLY | _FLYING,
    State.LEVEL_OUT: _ARMED | _CAN_FLY | _FLYING,
    State.LANDED: _ARMED | _CAN_FLY,
    State.CRASHED: _TUMBLED | _CRASHED,
    State.LOCKED: _LOCKED,
}
_STATE_BITS = np.array([_BITS_OF_STATE[state] for state in State])

VariableReader = Callable[[Any], Any]  # It takes one `VehicleState` or an array of them.


def _supervisor_info(vehicles: Any) -> Any:
    """A disarmed vehicle reports that it can arm only once its reset and its checks are over."""
    disarmed, arming = vehicles["state"] == State.DISARMED, vehicles["arm_requested"] == 1
    checks_passed = vehicles["ready_time"] <= vehicles["next_supervision"]
    while_disarmed = np.where(arming, _ARMED, _CAN_ARM * checks_passed)
    return _STATE_BITS[vehicles["state"]] + disarmed * while_disarmed + _ARMS_ITSELF * ~vehicles["needs_arming"]


def _components(names: str, field: str, *factors: float) -> dict[str, VariableReader]:
    """Make a variable of each component of a field. `names` is the group's name, followed by the components' names."""

    def reader(axis: int) -> VariableReader:
        factor = factors[axis % len(factors)]
        return lambda vehicles: factor * vehicles[field].T[axis]

    group, *components = names.split()
    return {f"{group}.{component}": reader(axis) for axis, component in enumerate(components)}


def _duty_cycle(motor: int) -> VariableReader:
    def read(vehicles: Any) -> Any:
        return FULL_SCALE * np.minimum(np.sqrt(vehicles["commanded_forces"].T[motor] / vehicles["max_thrust"]), 1.0)

    return read


VARIABLES: dict[str, VariableReader] = {
    "supervisor.info": _supervisor_info,
    "pm.vbat": lambda vehicles: vehicles["volts"],
    "pm.vbatMV": lambda vehicles: 1000 * vehicles["volts"],
    **_components("stateEstimate x y z", "estimated_position", 1.0),
    **_components("stateEstimate vx vy vz", "estimated_velocity", 1.0),
    # The firmware's pitch is positive when the front goes up, which is the opposite of ours.
    **_components("stateEstimate roll pitch yaw", "estimated_angles", _DEGREES, -_DEGREES, _DEGREES),
    **_components("stabilizer roll pitch yaw", "estimated_angles", _DEGREES, -_DEGREES, _DEGREES),
    **_components("stateEstimate qx qy qz qw", "estimated_attitude", 1.0),
    **_components("ctrltarget x y z", "setpoint_position", 1.0),
    **_components("gyro x y z", "gyro", _DEGREES),
    **_components("acc x y z", "specific_force", 1 / GRAVITY),
    **{f"motor.m{motor + 1}": _duty_cycle(motor) for motor in range(4)},
}
