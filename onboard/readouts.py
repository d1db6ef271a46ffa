"""What a node reports about its vehicles: a trace of each tick for the log, and their health for the ground station."""

from onboard.maths.compiled import kernel
from onboard.maths.reference import DESCENT, PATH_TIME
from onboard.maths.typed_records import Records
from onboard.maths.vectors import add_scaled, attitude_of, clip, store, vector
from onboard.records import NodeRecord, VehicleCommand, VehicleRecord
from onboard.watchdog import POSE_TIMEOUT
from swarmbus.arrays import Array
from swarmbus.layouts import DROPPED_OUT, FINISHED, MOTORS_OFF, Phase


@kernel
def _phase(vehicle: VehicleRecord, node: NodeRecord, sample: Array, t: float) -> int:
    path_time = sample[0, PATH_TIME]
    if vehicle.state.mode in DROPPED_OUT:
        return Phase.DOWN.value
    if sample[0, DESCENT] > 0 or (path_time > node.transit_end and not node.airborne):
        return Phase.LAND.value
    if t >= node.abort:
        return Phase.BRAKE.value
    return Phase.TAKEOFF.value if path_time < node.transit_start and not node.airborne else Phase.TRANSIT.value


@kernel
def trace_all(
    vehicles: Records[VehicleRecord],
    nodes: Records[NodeRecord],
    sample: Array,
    now: float,
    commands: Records[VehicleCommand],
    rows: Array,
) -> None:
    """Describe the last tick in `rows`, which are laid out as TRACE."""
    for k in range(len(vehicles)):
        vehicle, command, row = vehicles[k], commands[k], rows[k]
        store(row.measured, vector(vehicle.sensed.pose))
        store(row.attitude, attitude_of(vehicle.sensed.pose))
        store(row.reference, vector(vehicle.sensed.pose_reference))
        store(row.torque, vector(command.torque))
        store(row.rates, vector(command.rates))
        row.pose_age, row.thrust, row.mode = now - vehicle.sensed.pose_stamp, command.thrust, vehicle.state.mode
        row.phase = _phase(vehicle, nodes[0], sample, now - nodes[0].origin)


@kernel
def health_all(vehicles: Records[VehicleRecord], now: float, rows: Array) -> None:
    """Describe each vehicle in `rows`, which are laid out as HEALTH. Positions are extrapolated to `now`."""
    for k in range(len(vehicles)):
        vehicle, row = vehicles[k], rows[k]
        estimate, checks = vehicle.estimate, vehicle.watchdog
        row.index, row.mode, row.flags = vehicle.index, vehicle.state.mode, checks.flags
        ahead = clip(now - estimate.stamp, 0.0, POSE_TIMEOUT) if vehicle.state.mode not in MOTORS_OFF else 0.0
        store(row.position, add_scaled(vector(estimate.position), vector(estimate.velocity), ahead))
        store(row.velocity, vector(estimate.velocity))
        row.deviation, row.predicted, row.battery = checks.deviation, checks.predicted, checks.battery
        row.link_age, row.pose_age = now - checks.telemetry_stamp, now - vehicle.sensed.pose_stamp


@kernel
def all_finished(vehicles: Records[VehicleRecord]) -> bool:
    """Whether every motor is off for the rest of the flight."""
    finished = True
    for vehicle in vehicles:
        finished &= vehicle.state.mode in FINISHED
    return finished
