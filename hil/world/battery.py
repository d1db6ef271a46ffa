"""A one-cell LiPo battery that drains and sags in proportion to the thrust."""

from hil.world.vehicle_state import VehicleState
from onboard.maths.compiled import kernel
from onboard.maths.vectors import GRAVITY

ENDURANCE = 420.0  # s of hover from full to empty, which is a Crazyflie's nominal seven minutes.
FULL_VOLTS = 4.15  # V at rest when charged. The vehicle of the recorded flight had 4.13 V.
FLAT_VOLTS = 3.0  # V under load during the fault `battery`, which is the voltage of an empty cell.
# A motor needs this much for its full thrust. Above it, the firmware compensates for the battery's voltage.
FULL_THRUST_VOLTS = 3.03  # V
# The voltage at rest against the charge. It is a typical LiPo curve, whose top falls as fast as in the recorded flight.
_CHARGES = (0.0, 0.05, 0.15, 0.4, 0.7, 0.9, 1.0)
_VOLTS = (3.0, 3.55, 3.7, 3.8, 3.92, 4.01, FULL_VOLTS)


@kernel
def discharge(vehicle: VehicleState, dt: float) -> None:
    """Drain the battery for `dt` seconds, and update its voltage and the thrust that this voltage allows."""
    forces = vehicle.forces
    load = (forces[0] + forces[1] + forces[2] + forces[3]) / (vehicle.mass * GRAVITY)  # 1 in a hover
    charge = vehicle.charge = max(0.0, vehicle.charge - load * dt / ENDURANCE)
    k = len(_CHARGES) - 2
    while charge < _CHARGES[k]:
        k -= 1
    at_rest = _VOLTS[k] + (_VOLTS[k + 1] - _VOLTS[k]) * (charge - _CHARGES[k]) / (_CHARGES[k + 1] - _CHARGES[k])
    vehicle.volts = FLAT_VOLTS if vehicle.flat_battery else at_rest - vehicle.battery_sag * load
    vehicle.thrust_ceiling = vehicle.max_thrust * min(1.0, vehicle.volts / FULL_THRUST_VOLTS) ** 3
