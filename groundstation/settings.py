"""From a mission to what its nodes are told."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from firmware_params.parameters import parameter_set
from groundstation.downlink import downlink
from groundstation.mission.mission import Mission, Vehicle, listed
from groundstation.mocap.frames import Markers, PoseCorrection
from groundstation.planning.topology import Topology
from onboard.tuning import Gains, default_poles, equal_poles
from swarmbus.messages import ControlSettings, Model, Neighbour, Reach, VehicleSetup

DEFAULT_RATE = 100.0
GYRO_DELAY = 0.003  # s
# The rate loop rings, and a model that rings slightly out of tune does more harm than a calm one.
LONGEST_RATE_LAG = 0.065  # s


class LinkShare(NamedTuple):
    """A vehicle's share of its dongle. The default is a link of its own."""

    radio: str = ""
    reach: Reach = "none"
    wait: float = 0.0  # s from a tick until its setpoint is on the air
    pose_lead: float = 0.0


def control_settings(mission: Mission, rate: float | None = None, paper_gains: Gains | None = None) -> ControlSettings:
    """`rate` is what the radios allow."""
    control, airframes = mission.control, [vehicle.airframe for vehicle in mission.vehicles]
    return ControlSettings(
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


def vehicle_gains(mission: Mission, vehicle: Vehicle, control: ControlSettings, radio_wait: float = 0.0) -> Gains:
    airframe = vehicle.airframe
    latency = airframe.latency + radio_wait
    poles = default_poles(control.output, control.rate, latency, airframe.motor_lag, calibrated=airframe.calibrated)
    return equal_poles(mission.control.poles or poles)


def _vehicle_model(mission: Mission, vehicle: Vehicle, control: ControlSettings, share: LinkShare) -> Model:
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
        link_latency=max(0.0, airframe.latency - mission.mocap.latency) + share.wait,
        rate_gain=kp * per_count,
        rate_damping=max(-0.5, kd * per_count - lost_damping),
        rate_lag=rate_lag,
        gains=vehicle_gains(mission, vehicle, control, share.wait),
        battery_limit=battery_limit(vehicle),
        pose_lead=share.pose_lead,
        drag=airframe.drag,
        ground_effect=airframe.ground_effect,
        radio_wait=share.wait,
        fitted_latency=airframe.calibrated,
        fixed_gains=mission.control.poles is not None,
        older_thrust=[(newest, thrust / airframe.max_thrust) for newest, thrust in airframe.older_max_thrust],
    )


def vehicle_setups(
    mission: Mission, topology: Topology, control: ControlSettings, shares: Mapping[int, LinkShare] | None = None
) -> list[VehicleSetup]:
    alpha = [(a, b, c, d) for a, b, c, d in topology.alpha.tolist()]
    setups = []
    for index, vehicle in enumerate(mission.vehicles):
        parameters = parameter_set(control.output, vehicle.airframe, vehicle.parameters)
        weights = topology.weights.get(index, {}) if mission.control.follow else {}
        share, logged = (shares or {}).get(index, LinkShare()), downlink(vehicle, control.rate)
        setups.append(
            VehicleSetup(
                name=vehicle.name,
                index=index,
                uri=vehicle.uri,
                model=_vehicle_model(mission, vehicle, control, share),
                alpha=alpha[index],
                neighbours=[Neighbour(j, weight, alpha[j]) for j, weight in weights.items()],
                heading=vehicle.heading,
                twin_uri=vehicle.twin_uri,
                parameters=parameters.values,
                optional_parameters=parameters.from_fleet,
                radio=share.radio,
                position_only=vehicle.tracking == "single",
                in_cloud=vehicle.tracking != "bodies",
                reach=share.reach,
                telemetry_period=logged.telemetry_period,
                logging=logged.blocks,
            )
        )
    return setups


def gains_set_aside(mission: Mission) -> list[str]:
    """A warning, if the fleet file has gains or weights that the output cannot fly on."""
    output = mission.control.output
    aside = {
        v.name: parameter_set(output, v.airframe, v.parameters).set_aside for v in mission.vehicles if v.parameters
    }
    names = list(dict.fromkeys(name for own in aside.values() for name in own))
    warning = (
        f"the fleet's {listed(names, 10)} would not fly steadily with `{output}`, so for the flight ours are written "
        f"to {listed([name for name in aside if aside[name]])}"
    )
    return [warning] * bool(names)


def pose_correction(mission: Mission) -> PoseCorrection:
    tilts = [vehicle.airframe.marker_tilt_deg or (0.0, 0.0) for vehicle in mission.vehicles]
    offsets = [vehicle.airframe.marker_offset for vehicle in mission.vehicles]
    return PoseCorrection(tilts, offsets) if any(map(any, [*tilts, *offsets])) else PoseCorrection([], [])


def fleet_markers(mission: Mission, *, calibrated: bool = True) -> list[Markers]:
    """`pose_correction` needs an attitude, so a single marker's calibrated offset is taken out by the tracker."""
    fleet = []
    for vehicle in mission.vehicles:
        dx, dy, dz = vehicle.airframe.marker_offset if calibrated and vehicle.tracking == "single" else (0, 0, 0)
        layout = [(x + dx, y + dy, z + dz) for x, y, z in vehicle.markers]
        fleet.append(Markers(layout, vehicle.nominal_position, vehicle.heading))
    return fleet


def tracked_markers(mission: Mission) -> list[Markers]:
    """The fleet's, and then those of the people and props."""
    return fleet_markers(mission) + [
        Markers(other.markers, other.nominal_position, 0.0) for other in mission.tracked_others
    ]


def with_markers_that_can_fly(mission: Mission) -> Mission:
    """For a rehearsal: vehicles that could not fly on their markers are given rigid bodies, with a warning."""
    if mission.mocap.type == "vrpn":
        names, why = [v.name for v in mission.vehicles if v.markers], "VRPN carries no cloud of markers"
    elif mission.control.output != "full_state" or mission.method == "paper":
        output = "wrench" if mission.method == "paper" else mission.control.output
        names = [vehicle.name for vehicle in mission.vehicles if vehicle.tracking == "single"]
        why = f"the `{output}` output needs an attitude, which a single marker does not give"
    else:
        return mission
    warning = f"{why}, so this is rehearsed with rigid bodies for {listed(names)}, and a real flight needs them too"
    return mission.with_bodies(names).changed(warnings=[*mission.warnings, warning]) if names else mission
