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


def radio_delay(mission: Mission, radio_turn: float) -> float:
    """A setpoint's mean wait on a shared radio: for its turn, behind keep-alives, and behind its external pose."""
    return radio_turn * (1.6 if mission.control.output == "full_state" else 0.7)


def control_settings(
    mission: Mission, rate: float | None = None, radio_turn: float = 0.0, paper_gains: Gains | None = None
) -> Control:
    """`rate` is what the radios allow, and `radio_turn` the time between one vehicle's packets on the busiest."""
    control, airframes = mission.control, [vehicle.airframe for vehicle in mission.vehicles]
    rate = rate or control.rate or DEFAULT_RATE
    output = "wrench" if paper_gains else control.output  # the paper's law acts through torque
    latency = max(airframe.latency for airframe in airframes) + radio_delay(mission, radio_turn)
    return Control(
        output=output,
        rate=rate,
        delta=mission.safety.delta,
        gains=equal_poles(control.poles or default_poles(output, rate, latency)),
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


def vehicle_model(mission: Mission, vehicle: Vehicle, radio_turn: float = 0.0) -> Model:
    airframe = vehicle.airframe
    spread = (airframe.max_thrust - airframe.min_thrust) / 2  # of one motor, about its middle
    per_count = math.degrees(airframe.roll_acceleration_per_count)
    # The rate loop's integral term and the gyro's filter both take away from the damping that its D term gives.
    lost_damping = airframe.rate_ki / airframe.rate_kp * airframe.motor_lag + GYRO_DELAY * airframe.rate_kp * per_count
    return Model(
        mass=airframe.mass,
        inertia=airframe.inertia,
        max_thrust=4 * airframe.max_thrust,
        max_torque=(2 * spread * airframe.lever, 2 * spread * airframe.lever, 2 * spread * airframe.torque_per_thrust),
        motor_lag=airframe.motor_lag,
        link_latency=max(0.0, airframe.latency - mission.mocap.latency) + radio_delay(mission, radio_turn),
        rate_gain=airframe.rate_kp * per_count,
        rate_damping=max(-0.5, airframe.rate_kd * per_count - lost_damping),
        battery_limit=battery_limit(vehicle),
        pose_lead=radio_turn,
    )


def vehicle_setups(mission: Mission, topology: Topology, radio_turn: float = 0.0) -> list[VehicleSetup]:
    alpha = [(a, b, c, d) for a, b, c, d in topology.alpha.tolist()]
    setups = []
    for index, vehicle in enumerate(mission.vehicles):
        parameters = parameter_set(mission.control.output, vehicle.airframe, vehicle.parameters)
        setups.append(
            VehicleSetup(
                name=vehicle.name,
                index=index,
                uri=vehicle.uri,
                model=vehicle_model(mission, vehicle, radio_turn),
                alpha=alpha[index],
                neighbours=[Neighbour(j, weight, alpha[j]) for j, weight in topology.weights.get(index, {}).items()],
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
