"""A one-cell pack that drains and sags with thrust."""

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY

ENDURANCE = 420.0  # s of hover from full to empty
FULL, FLAT = 4.15, 3.0  # V: at rest when charged; under load when a fault strikes
FULL_THRUST_VOLTS = 3.03  # that a motor needs for its full thrust; above that the firmware makes up for the pack
# Volts at rest against charge: a typical LiPo curve, whose top falls as fast as the recorded flight's.
_CHARGES = (0.0, 0.05, 0.15, 0.4, 0.7, 0.9, 1.0)
_VOLTS = (3.0, 3.55, 3.7, 3.8, 3.92, 4.01, FULL)


@kernel
def discharge(vehicle_state: Record, dt: float) -> None:
    load = (vehicle_state.forces[0] + vehicle_state.forces[1] + vehicle_state.forces[2] + vehicle_state.forces[3]) / (
        vehicle_state.mass * GRAVITY
    )
    vehicle_state.charge = max(0.0, vehicle_state.charge - load * dt / ENDURANCE)
    k = len(_CHARGES) - 2
    while vehicle_state.charge < _CHARGES[k]:
        k -= 1
    resting = _VOLTS[k] + (_VOLTS[k + 1] - _VOLTS[k]) * (vehicle_state.charge - _CHARGES[k]) / (
        _CHARGES[k + 1] - _CHARGES[k]
    )
    vehicle_state.volts = FLAT if vehicle_state.flat_battery else resting - vehicle_state.battery_sag * load
    vehicle_state.thrust_ceiling = vehicle_state.max_thrust * min(1.0, vehicle_state.volts / FULL_THRUST_VOLTS) ** 3
