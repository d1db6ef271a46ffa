"""From a mission to what its nodes are told."""

import math

from firmware_params.parameters import parameter_set
from groundstation.mission.mission import Mission, Vehicle
from groundstation.mocap.frames import PoseCorrection
from groundstation.planning.topology import Topology
from onboard.tuning import Gains, default_poles, equal_poles
from swarmbus.messages import Control, Model, Neighbour, VehicleSetup

DEFAULT_RATE = 100.0
GYRO_DELAY = 0.003  # s
# The rate loop rings, and a model that rings slightly out of tune does more harm than a calm one.
LONGEST_RATE_LAG = 0.065  # s


def radio_delay(mission: Mission, radio_turn: float) -> float:
    """A setpoint's mean wait on a shared radio: for its turn, behind keep-alives, and behind its external pose."""
    return radio_turn * (1.6 if mission.control.output == "full_state" else 0.7)


def control_settings(mission: Mission, rate: float | None = None, paper_gains: Gains | None = None) -> Control:
    """`rate` is what the radios allow."""
    control, airframes = mission.control, [vehicle.airframe for vehicle in mission.vehicles]
    return Control(
        output="wrench" if paper_gains else control.output,  # the paper's law acts through torque
        rate=rate or control.rate or DEFAULT_RATE,
        delta=mission.safety.delta,
        mocap_latency=mission.mocap.latency,
        # Real systems are quieter at rest than any filter should trust in flight.
        position_noise=max(2e-4, *(airframe.position_noise for airframe in airframes)),
        attitude_noise=math.radians(max(0.2, *(airframe.attitude_noise_deg for airframe in airframes))),
        fleet_size=len(airframes),
        paper_gains=paper_gains,
        airborne=mission.airborne,
        send_orientation=control.send_orientation,
        stop_watchdog=control.stop_watchdog,
        excitation=control.excitation,
    )


def battery_limit(vehicle: Vehicle) -> float:
    """In flight. A fleet file's `voltage_critical` is a resting figure, which a good pack passes as it takes load."""
    return max(vehicle.airframe.battery_low, (vehicle.voltage_critical or 0.0) - vehicle.airframe.battery_sag)


def vehicle_gains(mission: Mission, vehicle: Vehicle, control: Control, radio_turn: float = 0.0) -> Gains:
    airframe = vehicle.airframe
    latency = airframe.latency + radio_delay(mission, radio_turn)
    poles = default_poles(control.output, control.rate, latency, airframe.motor_lag, calibrated=airframe.calibrated)
    return equal_poles(mission.control.poles or poles)


def _vehicle_model(mission: Mission, vehicle: Vehicle, control: Control, radio_turn: float) -> Model:
    airframe = vehicle.airframe
    kp, ki, kd = (
        vehicle.parameters.get(f"pid_rate.roll_{term}", getattr(airframe, f"rate_{term}"))
        for term in ("kp", "ki", "kd")
    )
    kp = max(kp, 1.0)
    spread = (airframe.max_thrust - airframe.min_thrust) / 2  # of one motor, about its middle
    per_count = math.degrees(airframe.roll_acceleration_per_count)
    rate_lag = min(airframe.motor_lag, LONGEST_RATE_LAG)
    # The rate loop's integral term and the gyro's filter both take away from the damping that its D term gives.
    lost_damping = ki / kp * airframe.motor_lag + GYRO_DELAY * kp * per_count
    return Model(
        mass=airframe.mass,
        inertia=airframe.inertia,
        max_thrust=4 * airframe.max_thrust,
        max_torque=(2 * spread * airframe.lever, 2 * spread * airframe.lever, 2 * spread * airframe.torque_per_thrust),
        motor_lag=airframe.motor_lag,
        link_latency=max(0.0, airframe.latency - mission.mocap.latency) + radio_delay(mission, radio_turn),
        rate_gain=kp * per_count,
        rate_damping=max(-0.5, kd * per_count - lost_damping),
        rate_lag=rate_lag,
        gains=vehicle_gains(mission, vehicle, control, radio_turn),
        battery_limit=battery_limit(vehicle),
        pose_lead=radio_turn,
        drag=airframe.drag,
        ground_effect=airframe.ground_effect,
        radio_wait=radio_delay(mission, radio_turn),
        fitted_latency=airframe.calibrated,
        fixed_gains=mission.control.poles is not None,
        older_thrust=[(newest, thrust / airframe.max_thrust) for newest, thrust in airframe.older_max_thrust],
    )


def vehicle_setups(
    mission: Mission, topology: Topology, control: Control, radio_turn: float = 0.0
) -> list[VehicleSetup]:
    """`radio_turn` is the time between one vehicle's packets on the busiest radio."""
    alpha = [(a, b, c, d) for a, b, c, d in topology.alpha.tolist()]
    setups = []
    for index, vehicle in enumerate(mission.vehicles):
        parameters = parameter_set(control.output, vehicle.airframe, vehicle.parameters)
        weights = topology.weights.get(index, {}) if mission.control.follow else {}
        setups.append(
            VehicleSetup(
                name=vehicle.name,
                index=index,
                uri=vehicle.uri,
                model=_vehicle_model(mission, vehicle, control, radio_turn),
                alpha=alpha[index],
                neighbours=[Neighbour(j, weight, alpha[j]) for j, weight in weights.items()],
                heading=vehicle.heading,
                twin_uri=vehicle.twin_uri,
                parameters=parameters.values,
                optional_parameters=parameters.from_fleet,
            )
        )
    return setups


def pose_correction(mission: Mission) -> PoseCorrection:
    tilts = [vehicle.airframe.marker_tilt_deg or (0.0, 0.0) for vehicle in mission.vehicles]
    offsets = [vehicle.airframe.marker_offset for vehicle in mission.vehicles]
    return PoseCorrection(tilts, offsets) if any(map(any, [*tilts, *offsets])) else PoseCorrection([], [])
