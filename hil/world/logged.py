"""The firmware's log variables that the model has values for, in the firmware's units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hil.world.vehicle_state import FULL_SCALE
from onboard.maths.vectors import GRAVITY

_DEGREES = 180 / np.pi
# For each State. Bit 0 is can arm, 1 armed, 2 arms itself, 3 can fly, 4 flying, 5 tumbled, 6 locked, 7 crashed.
_INFO = np.array([0b1, 0b1010, 0b11010, 0b11010, 0b1010, 0b10100000, 0b1000000])

Reader = Callable[[Any], Any]  # of one craft's record, or of an array of them


def _parts(names: str, field: str, *factors: float) -> dict[str, Reader]:
    def reader(axis: int) -> Reader:
        factor = factors[axis % len(factors)]
        return lambda vehicle_states: factor * vehicle_states[field].T[axis]

    group, *parts = names.split()
    return {f"{group}.{part}": reader(axis) for axis, part in enumerate(parts)}


def _duty(motor: int) -> Reader:
    return lambda vehicle_states: (
        FULL_SCALE * np.minimum(np.sqrt(vehicle_states["asked"].T[motor] / vehicle_states["max_thrust"]), 1.0)
    )


VARIABLES: dict[str, Reader] = {
    "supervisor.info": lambda vehicle_states: _INFO[vehicle_states["state"]] + 4 * (1 - vehicle_states["needs_arming"]),
    "pm.vbat": lambda vehicle_states: vehicle_states["volts"],
    "pm.vbatMV": lambda vehicle_states: 1000 * vehicle_states["volts"],
    **_parts("stateEstimate x y z", "believed_position", 1.0),
    **_parts("stateEstimate vx vy vz", "believed_velocity", 1.0),
    **_parts("stateEstimate roll pitch yaw", "believed_angles", _DEGREES, -_DEGREES, _DEGREES),  # pitch is nose up
    **_parts("stabilizer roll pitch yaw", "believed_angles", _DEGREES, -_DEGREES, _DEGREES),
    **_parts("stateEstimate qx qy qz qw", "believed_attitude", 1.0),
    **_parts("ctrltarget x y z", "goal_position", 1.0),
    **_parts("gyro x y z", "gyro", _DEGREES),
    **_parts("acc x y z", "felt", 1 / GRAVITY),
    **{f"motor.m{motor + 1}": _duty(motor) for motor in range(4)},
}
