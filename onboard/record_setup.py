"""Fill the configuration in the compiled records from the settings that a node is sent."""

from dataclasses import asdict

import numpy as np

from onboard import adaptation, estimator, heading, modes, sensing, takeoff
from onboard.hop_codes import hop_codes, slot_count
from onboard.maths.typed_records import Records, new_records
from onboard.records import Drive, NodeRecord, VehicleRecord, new_vehicles
from onboard.tuning import TUNINGS, poles_for_delay, trim_share
from swarmbus.layouts import LANDING_Z, TAKEOFF_COLUMNS, WEIGHTS
from swarmbus.messages import ControlSettings, LinkReport, Model, TakeoffPositions, VehicleSetup

MAX_LINK_DELAY = 0.3  # s; the table of poles in `tuning` ends there
CALIBRATED_LATENCY_TOLERANCE = 0.015  # s; calibration is surer than an echo, unless the two differ by more than this


def vehicle_records(control: ControlSettings, setups: list[VehicleSetup]) -> Records[VehicleRecord]:
    """One record for each vehicle of the node."""
    vehicles = new_vehicles(len(setups), airborne=control.airborne)
    for vehicle, setup in zip(vehicles, setups, strict=True):
        if max([setup.index] + [neighbour.index for neighbour in setup.neighbours]) >= control.fleet_size:
            raise ValueError(
                f"{setup.name} or one of its neighbours has an index outside the fleet of {control.fleet_size}"
            )
        _copy_model(vehicle, setup.model)
        sends_attitude = control.send_orientation and not setup.position_only
        vehicle.use_attitude = control.output != "full_state" or sends_attitude
        vehicle.often_missed = setup.in_cloud or not vehicle.use_attitude
        vehicle.index, vehicle.hop_code = setup.index, hop_codes(control.fleet_size)[setup.index]
        vehicle.heading, vehicle.formation_weights[WEIGHTS] = setup.heading, setup.alpha
        estimator.assume_heading(vehicle, setup.heading)
        heading.assume_firmware_turn(vehicle, 0.0, landed_at=0.0)
        adaptation.assume_thrust_scale(vehicle, 1.0, setup.model.rate_gain)
        vehicle.neighbour_count = len(setup.neighbours)
        for k, neighbour in enumerate(setup.neighbours):
            vehicle.neighbours[k], vehicle.neighbour_weights[k] = neighbour.index, neighbour.weight
            vehicle.neighbour_formation_weights[k, WEIGHTS] = neighbour.alpha
    return vehicles


def _copy_model(vehicle: VehicleRecord, model: Model) -> None:
    vehicle.mass, vehicle.inertia[:] = model.mass, model.inertia
    vehicle.max_thrust, vehicle.max_torque[:] = model.max_thrust, model.max_torque
    vehicle.motor_lag, vehicle.rate_damping, vehicle.rate_lag = model.motor_lag, model.rate_damping, model.rate_lag
    vehicle.link_latency, vehicle.pose_lead = model.link_latency, model.pose_lead
    vehicle.drag, vehicle.ground_effect = model.drag, model.ground_effect
    vehicle.gains[:], vehicle.battery_limit = model.gains, model.battery_limit


def node_record(control: ControlSettings) -> Records[NodeRecord]:
    """The node's record, in an array of one, because Numba takes an array far more quickly than a single record."""
    nodes = new_records(NodeRecord, 1)
    node = nodes[0]
    node.drive, node.period, node.delta = Drive[control.output.upper()], 1 / control.rate, control.delta
    node.airborne, node.thrust_excitation = control.airborne, control.excitation
    node.spool_time, node.slot_count = takeoff.spool_time(control.fleet_size), slot_count(control.fleet_size)
    node.min_lift_height = max(takeoff.MIN_LIFT_HEIGHT, takeoff.MIN_LIFT_SIGMAS * control.position_noise)
    if control.paper_gains is not None:
        node.paper_law, node.paper_gains[:] = True, control.paper_gains
    node.position_variance, node.attitude_variance = control.position_noise**2, control.attitude_noise**2
    for field, value in asdict(TUNINGS[control.output]).items():
        setattr(node.tuning, field, value)
    sensing.assume_latency(node, control.mocap_latency)
    return nodes


def apply_link_report(vehicle: VehicleRecord, model: Model, report: LinkReport) -> None:
    """Take the link's measured delay, and the thrust scale that goes with the firmware's protocol version."""
    measured = min(report.delay, MAX_LINK_DELAY) + model.radio_wait
    # A delay that was not measured is NaN, and fails this test.
    if abs(measured - model.link_latency) > CALIBRATED_LATENCY_TOLERANCE * model.fitted_latency:
        vehicle.link_latency = measured
    scale = next((scale for newest, scale in sorted(model.older_thrust) if 0 < report.protocol <= newest), 1.0)
    adaptation.assume_thrust_scale(vehicle, scale, model.rate_gain)


def apply_takeoff_positions(vehicle: VehicleRecord, setup: VehicleSetup, measured: TakeoffPositions) -> None:
    """Store where the vehicle and its in-neighbours were measured to stand."""
    vehicle.formation_weights[TAKEOFF_COLUMNS] = measured.takeoff_positions[setup.index]
    vehicle.takeoff_z = vehicle.formation_weights[LANDING_Z]
    modes.set_ground(vehicle, vehicle.takeoff_z)
    for k, neighbour in enumerate(setup.neighbours):
        vehicle.neighbour_formation_weights[k, TAKEOFF_COLUMNS] = measured.takeoff_positions[neighbour.index]


def fit_gains_to_delay(
    vehicles: Records[VehicleRecord], node: NodeRecord, control: ControlSettings, setups: list[VehicleSetup]
) -> None:
    """The gains in the setups are for the delays in the profiles. Scale them for the delays that were measured."""
    pose_latency, half_period = node.mocap.pose_latency, 0.5 / control.rate
    for vehicle, setup in zip(vehicles, setups, strict=True):
        if not setup.model.fixed_gains:
            assumed = poles_for_delay(control.output, control.mocap_latency + setup.model.link_latency + half_period)
            measured = poles_for_delay(control.output, pose_latency + vehicle.link_latency + half_period)
            vehicle.gains[:] = np.array(setup.model.gains) * (measured / assumed) ** np.arange(1, 5)
    tuning, share = TUNINGS[control.output], trim_share(pose_latency + max(each.link_latency for each in vehicles))
    node.tuning.trim_damping[:] = share * np.array(tuning.trim_damping)
    node.tuning.trim_inertia[:] = share * np.array(tuning.trim_inertia)
