"""The firmware parameters that the model acts on: where each goes in a craft's record, and its stock value."""

from typing import NamedTuple

from firmware_params.airframe import Airframe
from swarmbus.arrays import Array


class Parameter(NamedTuple):
    field: str
    place: tuple[int, ...]
    stock: float


def _pid(group: str, field: str, tilt: tuple[float, ...], heading: tuple[float, ...]) -> dict[str, Parameter]:
    return {
        f"{group}.{name}_{term}": Parameter(field, (axis, k), (heading if name == "yaw" else tilt)[k])
        for axis, name in enumerate(("roll", "pitch", "yaw"))
        for k, term in enumerate(("kp", "ki", "kd", "kff"))
    }


def _mellinger(field: str, terms: str, level: tuple[float, ...], vertical: tuple[float, ...]) -> dict[str, Parameter]:
    return {
        f"ctrlMel.{term}_{name}": Parameter(field, (axis, k), stock[k])
        for axis, (name, stock) in enumerate((("xy", level), ("z", vertical)))
        for k, term in enumerate(terms.split())
    }


MODELLED: dict[str, Parameter] = {
    "stabilizer.controller": Parameter("controller", (), 1),
    "stabilizer.estimator": Parameter("estimator", (), 1),
    **_pid("pid_rate", "rate_pid", (250, 500, 2.5, 0), (120, 16.7, 0, 0)),
    **_pid("pid_attitude", "angle_pid", (6, 3, 0, 0), (6, 1, 0.35, 0)),
    **_mellinger("position_pid", "kp ki kd i_range", (0.4, 0.05, 0.2, 2), (1.25, 0.05, 0.4, 0.4)),
    **_mellinger("attitude_pid", "kR ki_m kw i_range_m", (70000, 0, 20000, 1), (60000, 500, 12000, 1500)),
    "ctrlMel.kd_omega_rp": Parameter("spin_damping", (), 200),
    "ctrlMel.massThrust": Parameter("counts_per_newton", (), 132000),
    "ctrlMel.mass": Parameter("believed_mass", (), 0.029),
    "sensfusion6.kp": Parameter("level_gains", (0,), 0.8),
    "sensfusion6.ki": Parameter("level_gains", (1,), 0.002),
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
_BRUSHLESS = {"powerDist.idleThrust": 7000, "ctrlMel.mass": 0.0393}
# Lights, sounds, how packets are decoded, and what the first pose or setpoint overwrites.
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
    """As this kind of vehicle boots."""
    rate_loop = {"kp": airframe.rate_kp, "ki": airframe.rate_ki, "kd": airframe.rate_kd}
    return (
        {name: parameter.stock for name, parameter in MODELLED.items()}
        | {f"pid_rate.{axis}_{term}": value for axis in ("roll", "pitch") for term, value in rate_loop.items()}
        | (_BRUSHLESS if airframe.needs_arming else {})
    )


def write(vehicle_states: Array, which: int | list[int], values: dict[str, float]) -> None:
    for name in values.keys() & MODELLED.keys():
        vehicle_states[MODELLED[name].field][(which, *MODELLED[name].place)] = values[name]


def unmodelled(values: dict[str, float]) -> list[str]:
    """Those that may change a real flight, and change no simulated one."""
    return [name for name in values if name not in MODELLED and not name.startswith(_WITHOUT_EFFECT)]
