"""Turn a mission into the settings that its nodes and its mocap bridge are given.

A node never sees the mission or the profiles. It gets the control settings that all vehicles share, and for each of its
vehicles a model, the gains and the firmware parameters.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from firmware_params.parameters import parameter_set
from groundstation.downlink import downlink
from groundstation.mission.mission import Mission, Vehicle, listed
from groundstation.mocap.frames import Markers, PoseCorrection
from groundstation.planning.topology import Topology
from onboard.tuning import Gains, default_poles, equal_poles
from swarmbus.messages import BroadcastScope, ControlSettings, Model, Neighbour, VehicleSetup

DEFAULT_RATE = 100.0  # Hz, of the control loop if the radios allow it. It is the usual rate of a mocap system
GYRO_DELAY = 0.003  # s by which the firmware's low-pass filter delays the gyro's signal
# Seconds: the longest motor lag in the model of the firmware's rate loop. With slower motors that loop oscillates, and
# a model that oscillates at a slightly wrong frequency does more harm than one that does not oscillate.
LONGEST_RATE_LAG = 0.065
MIN_RATE_DAMPING = -0.5  # of that model. Gains that give less would make the model itself oscillate
MIN_RATE_KP = 1.0  # the least P gain of the rate loop in that model, which divides by it
# The least noise that the state estimator assumes. A mocap system is quieter at rest than it is in flight.
MIN_POSITION_NOISE = 2e-4  # m
MIN_ATTITUDE_NOISE_DEG = 0.2


class LinkShare(NamedTuple):
    """A vehicle's share of its dongle. The default is a link of its own."""

    radio: str = ""  # the dongle's name
    broadcast_scope: BroadcastScope = "none"  # which packets may be broadcast on its channel
    wait: float = 0.0  # s from a tick until its setpoint is transmitted
    pose_lead: float = 0.0  # s by which its external pose is transmitted before its setpoint


def control_settings(mission: Mission, rate: float | None = None, paper_gains: Gains | None = None) -> ControlSettings:
    """The settings that all vehicles share. `rate` is the loop rate that the radios allow."""
    control, airframes = mission.control, [vehicle.airframe for vehicle in mission.vehicles]
    return ControlSettings(
        output="wrench" if paper_gains else control.output,  # the paper's law acts through torque
        rate=rate or control.rate or DEFAULT_RATE,
        delta=mission.safety.delta,
        mocap_latency=mission.mocap.latency,
        position_noise=max(MIN_POSITION_NOISE, *(airframe.position_noise for airframe in airframes)),
        attitude_noise=math.radians(
            max(MIN_ATTITUDE_NOISE_DEG, *(airframe.attitude_noise_deg for airframe in airframes))
        ),
        fleet_size=len(airframes),
        paper_gains=paper_gains,
        airborne=mission.airborne,
        send_orientation=control.send_orientation,
        stop_watchdog=control.stop_watchdog,
        excitation=control.excitation,
    )


def battery_limit(vehicle: Vehicle) -> float:
    """The voltage in flight below which the swarm lands.

    A fleet file's `voltage_critical` is a voltage at rest, and even a good battery falls below it under load.
    """
    return max(vehicle.airframe.battery_low, (vehicle.voltage_critical or 0.0) - vehicle.airframe.battery_sag)


def vehicle_gains(mission: Mission, vehicle: Vehicle, control: ControlSettings, radio_wait: float = 0.0) -> Gains:
    """The gains from the mission's own poles, or else from those that suit the vehicle's delays."""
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
    kp = max(kp, MIN_RATE_KP)
    half_range = (airframe.max_thrust - airframe.min_thrust) / 2  # of one motor's thrust
    tilt_torque, yaw_torque = 2 * half_range * airframe.lever, 2 * half_range * airframe.torque_per_thrust
    per_count = math.degrees(airframe.roll_acceleration_per_count)
    rate_lag = min(airframe.motor_lag, LONGEST_RATE_LAG)
    # The rate loop's integral term and the gyro's filter both take away from the damping that its D term gives.
    lost_damping = ki / kp * airframe.motor_lag + GYRO_DELAY * kp * per_count
    return Model(
        mass=airframe.mass,
        inertia=airframe.inertia,
        max_thrust=4 * airframe.max_thrust,
        max_torque=(tilt_torque, tilt_torque, yaw_torque),
        motor_lag=airframe.motor_lag,
        link_latency=max(0.0, airframe.latency - mission.mocap.latency) + share.wait,
        rate_gain=kp * per_count,
        rate_damping=max(MIN_RATE_DAMPING, kd * per_count - lost_damping),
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
    """What a node must know about each vehicle. `shares` has the vehicles that share a dongle, by index."""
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
                broadcast_scope=share.broadcast_scope,
                telemetry_period=logged.telemetry_period,
                logging=logged.blocks,
            )
        )
    return setups


def ignored_gains_warnings(mission: Mission) -> list[str]:
    """A warning if firmware gains of the fleet file are ignored, because this output cannot fly steadily on them."""
    output = mission.control.output
    ignored = {
        v.name: parameter_set(output, v.airframe, v.parameters).set_aside for v in mission.vehicles if v.parameters
    }
    names = list(dict.fromkeys(name for own in ignored.values() for name in own))
    warning = (
        f"the fleet's {listed(names, 10)} would not fly steadily with `{output}`, so for this flight affineswarm's own "
        f"values are written to {listed([name for name in ignored if ignored[name]])}"
    )
    return [warning] if names else []


def pose_correction(mission: Mission) -> PoseCorrection:
    """The calibrated tilts and offsets of the vehicles' markers, which the bridge takes out of every pose."""
    tilts = [vehicle.airframe.marker_tilt_deg or (0.0, 0.0) for vehicle in mission.vehicles]
    offsets = [vehicle.airframe.marker_offset for vehicle in mission.vehicles]
    return PoseCorrection(tilts, offsets) if any(map(any, [*tilts, *offsets])) else PoseCorrection([], [])


def fleet_markers(mission: Mission, *, calibrated: bool = True) -> list[Markers]:
    """Each vehicle's markers, for the tracker.

    `pose_correction` needs an attitude, so the calibrated offset of a single marker is included here instead.
    """
    fleet = []
    for vehicle in mission.vehicles:
        dx, dy, dz = vehicle.airframe.marker_offset if calibrated and vehicle.tracking == "single" else (0, 0, 0)
        layout = [(x + dx, y + dy, z + dz) for x, y, z in vehicle.markers]
        fleet.append(Markers(layout, vehicle.nominal_position, vehicle.heading))
    return fleet


def tracked_markers(mission: Mission) -> list[Markers]:
    """The markers of the vehicles, and then those of the people and props."""
    return fleet_markers(mission) + [
        Markers(other.markers, other.nominal_position, 0.0) for other in mission.tracked_others
    ]


def with_markers_that_can_fly(mission: Mission) -> Mission:
    """For a simulation: vehicles that could not fly on their markers are given rigid bodies, with a warning."""
    if mission.mocap.type == "vrpn":
        names, why = [v.name for v in mission.vehicles if v.markers], "VRPN carries no cloud of markers"
    elif mission.control.output != "full_state" or mission.method == "paper":
        output = "wrench" if mission.method == "paper" else mission.control.output
        names = [vehicle.name for vehicle in mission.vehicles if vehicle.tracking == "single"]
        why = f"the `{output}` output needs an attitude, which a single marker does not give"
    else:
        return mission
    warning = f"{why}, so this is simulated with rigid bodies for {listed(names)}, and a real flight needs them too"
    return mission.with_bodies(names).changed(warnings=[*mission.warnings, warning]) if names else mission
