"""The firmware parameters that the model acts on: the field of `VehicleState` that holds each, and its stock value.

The stock values are those of firmware 2026.08 for a brushed Crazyflie 2.1.
"""

from typing import NamedTuple

from firmware_params.airframe import Airframe
from hil.world.vehicle_state import VehicleState
from onboard.maths.typed_records import Records


class Parameter(NamedTuple):
    """Where the model keeps one firmware parameter."""

    field: str  # of `VehicleState`
    position_in_field: tuple[int, ...]  # the indices, if the field is an array
    stock: float  # the value at boot


def _pid(group: str, field: str, tilt: tuple[float, ...], heading: tuple[float, ...]) -> dict[str, Parameter]:
    return {
        f"{group}.{name}_{term}": Parameter(field, (axis, k), (heading if name == "yaw" else tilt)[k])
        for axis, name in enumerate(("roll", "pitch", "yaw"))
        for k, term in enumerate(("kp", "ki", "kd", "kff"))
    }


def _mellinger(
    field: str, terms: str, horizontal: tuple[float, ...], vertical: tuple[float, ...]
) -> dict[str, Parameter]:
    return {
        f"ctrlMel.{term}_{name}": Parameter(field, (axis, k), stock[k])
        for axis, (name, stock) in enumerate((("xy", horizontal), ("z", vertical)))
        for k, term in enumerate(terms.split())
    }


MODELLED: dict[str, Parameter] = {
    "stabilizer.controller": Parameter("controller", (), 1),
    "stabilizer.estimator": Parameter("estimator", (), 1),
    **_pid("pid_rate", "rate_pid", (250, 500, 2.5, 0), (120, 16.7, 0, 0)),
    **_pid("pid_attitude", "angle_pid", (6, 3, 0, 0), (6, 1, 0.35, 0)),
    **_mellinger("position_pid", "kp ki kd i_range", (0.4, 0.05, 0.2, 2), (1.25, 0.05, 0.4, 0.4)),
    **_mellinger("attitude_pid", "kR ki_m kw i_range_m", (70000, 0, 20000, 1), (60000, 500, 12000, 1500)),
    "ctrlMel.kd_omega_rp": Parameter("rate_derivative_gain", (), 200),
    "ctrlMel.massThrust": Parameter("counts_per_newton", (), 132000),
    "ctrlMel.mass": Parameter("assumed_mass", (), 0.029),
    "sensfusion6.kp": Parameter("complementary_gains", (0,), 0.8),
    "sensfusion6.ki": Parameter("complementary_gains", (1,), 0.002),
    "kalman.pNAcc_xy": Parameter("acceleration_noise", (0,), 0.5),
    "kalman.pNAcc_z": Parameter("acceleration_noise", (1,), 1.0),
    "kalman.mNGyro_rollpitch": Parameter("gyro_noise", (0,), 0.1),
    "kalman.mNGyro_yaw": Parameter("gyro_noise", (1,), 0.1),
    "kalman.initialYaw": Parameter("initial_heading", (), 0.0),
    "locSrv.extPosStdDev": Parameter("pose_noise", (0,), 0.01),
    "locSrv.extQuatStdDev": Parameter("pose_noise", (1,), 0.0045),
    "powerDist.idleThrust": Parameter("idle_thrust", (), 0),
    "supervisor.tmblChckEn": Parameter("checks_tumble", (), 1),
}
_BRUSHLESS_STOCK = {"powerDist.idleThrust": 7000, "ctrlMel.mass": 0.0393}
# Parameters that start with these names change no flight. They set lights, sounds, the decoding of packets, or values
# that the first pose or setpoint overwrites.
_WITHOUT_EFFECT = (
    "ring.",
    "led.",
    "sound.",
    "flightmode.stabMode",
    "commander.enHighLevel",
    "kalman.resetEstimation",
    "kalman.initial",
)


def stock_values(airframe: Airframe) -> dict[str, float]:
    """Return the values with which this kind of vehicle boots."""
    rate_loop = {"kp": airframe.rate_kp, "ki": airframe.rate_ki, "kd": airframe.rate_kd}
    return (
        {name: parameter.stock for name, parameter in MODELLED.items()}
        | {f"pid_rate.{axis}_{term}": value for axis in ("roll", "pitch") for term, value in rate_loop.items()}
        | (_BRUSHLESS_STOCK if airframe.needs_arming else {})
    )


def write(vehicles: Records[VehicleState], index: int, values: dict[str, float]) -> None:
    """Store the values of the modelled parameters in one vehicle's record, and ignore the other values."""
    for name in values.keys() & MODELLED.keys():
        parameter = MODELLED[name]
        vehicles[parameter.field][(index, *parameter.position_in_field)] = values[name]


def unmodelled(values: dict[str, float]) -> list[str]:
    """Return the names of the parameters that may change a real flight, but change no simulated one."""
    return [name for name in values if name not in MODELLED and not name.startswith(_WITHOUT_EFFECT)]
