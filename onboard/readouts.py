"""What a node tells of its vehicles: a trace of each tick, and their health."""

from onboard.maths.compiled import Record, kernel
from onboard.maths.reference import DESCENT, PROGRESS
from onboard.maths.vectors import add_scaled, attitude_of, clip, store, vector
from onboard.watchdog import POSE_TIMEOUT
from swarmbus.arrays import Array
from swarmbus.layouts import DROPPED_OUT, MOTORS_OFF, Phase


@kernel
def _phase(vehicle: Record, node: Record, frame: Array, t: float) -> int:
    if vehicle.state.mode in DROPPED_OUT:
        return Phase.DOWN.value
    if frame[0, DESCENT] > 0 or (frame[0, PROGRESS] > node.transit_end and not node.airborne):
        return Phase.LAND.value
    if t >= node.abort:
        return Phase.BRAKE.value
    return Phase.TAKEOFF.value if frame[0, PROGRESS] < node.transit_start and not node.airborne else Phase.TRANSIT.value


@kernel
def trace_all(vehicles: Array, nodes: Array, frame: Array, now: float, commands: Array, rows: Array) -> None:
    """Describe the tick just made."""
    for k in range(len(vehicles)):
        vehicle, command, row = vehicles[k], commands[k], rows[k]
        store(row.measured, vector(vehicle.sight.pose))
        store(row.attitude, attitude_of(vehicle.sight.pose))
        store(row.reference, vector(vehicle.sight.pose_reference))
        store(row.torque, vector(command.torque))
        store(row.rates, vector(command.rates))
        row.pose_age, row.thrust, row.mode = now - vehicle.sight.pose_stamp, command.thrust, vehicle.state.mode
        row.phase = _phase(vehicle, nodes[0], frame, now - nodes[0].origin)


@kernel
def health_all(vehicles: Array, now: float, rows: Array) -> None:
    for k in range(len(vehicles)):
        vehicle, row = vehicles[k], rows[k]
        row.index, row.mode, row.flags = vehicle.index, vehicle.state.mode, vehicle.watch.flags
        ahead = clip(now - vehicle.estimate.stamp, 0.0, POSE_TIMEOUT) if vehicle.state.mode not in MOTORS_OFF else 0.0
        store(row.position, add_scaled(vector(vehicle.estimate.position), vector(vehicle.estimate.velocity), ahead))
        store(row.velocity, vector(vehicle.estimate.velocity))
        row.deviation, row.predicted, row.battery = (
            vehicle.watch.deviation,
            vehicle.watch.predicted,
            vehicle.watch.battery,
        )
        row.link_age, row.pose_age = now - vehicle.watch.telemetry_stamp, now - vehicle.sight.pose_stamp
