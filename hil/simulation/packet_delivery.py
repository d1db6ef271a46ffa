"""Turn a node's commands into the packets that the simulated firmware receives, without encoding them as bytes."""

from hil.world.link import LinkConditions, send
from hil.world.vehicle_state import FULL_SCALE, Packet, VehicleState
from onboard.links.radio.slot_table import PacketKind
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
from onboard.maths.vectors import quaternion, vector
from onboard.records import Drive, VehicleCommand
from swarmbus.arrays import Array

PACKED_POSE = -1  # a kind of packet beside those of `PacketKind`: a broadcast pose, which has whole millimetres
_NO_VALUES = (0.0, 0.0, 0.0, 0.0, 0.0)


@kernel
def _send_pose(
    vehicle: VehicleState,
    link: LinkConditions,
    command: VehicleCommand,
    now: float,
    chance: float,
    received: bool,
    with_attitude: bool,
    packed: bool,
) -> None:
    x, y, z = vector(command.external_position)
    if packed:
        x, y, z = round(1e3 * x) / 1e3, round(1e3 * y) / 1e3, round(1e3 * z) / 1e3
    has_attitude = with_attitude and abs(command.external_attitude[3]) <= 1.1  # that is False for NaN
    kind = Packet.POSE.value if has_attitude else Packet.POSITION.value
    send(vehicle, link, now, chance, received, kind, (x, y, z, *quaternion(command.external_attitude)))


@kernel
def _send_setpoint(
    vehicle: VehicleState,
    link: LinkConditions,
    c: VehicleCommand,
    max_thrust: float,
    now: float,
    chance: float,
    received: bool,
) -> None:
    counts = min(FULL_SCALE * c.thrust / max_thrust, FULL_SCALE)
    if c.drive == Drive.RATES:
        send(vehicle, link, now, chance, received, Packet.RATE.value, (counts, *vector(c.rates), 0.0))
    elif c.drive == Drive.LEVEL:
        send(vehicle, link, now, chance, received, Packet.ANGLE.value, (counts, c.angles[0], c.angles[1], 0.0, 0.0))
    elif c.drive == Drive.WRENCH:
        send(vehicle, link, now, chance, received, Packet.TORQUE.value, (c.thrust, *vector(c.torque), 0.0))
    elif c.drive == Drive.FULL_STATE:
        state = (*vector(c.position), *vector(c.velocity), *vector(c.acceleration), c.heading, *vector(c.rates))
        send(vehicle, link, now, chance, received, Packet.FULL_STATE.value, state)
    else:
        send(vehicle, link, now, chance, received, Packet.ZERO.value, _NO_VALUES)


@kernel
def deliver_commands(
    commands: Records[VehicleCommand],
    max_thrusts: Array,
    vehicles: Records[VehicleState],
    addresses: Array,
    links: Records[LinkConditions],
    now: float,
    chances: Array,
    with_attitude: bool,
    keep_alive: bool,
) -> None:
    """Send each command over a link of its own. `chances` has three random numbers for each command.

    `addresses` gives, for each command, the vehicle of the world that answers to its uri.
    """
    link = links[0]
    for k in range(len(commands)):
        command, vehicle = commands[k], vehicles[int(addresses[k])]
        if command.tracked:
            _send_pose(vehicle, link, command, now, chances[k, 1], False, with_attitude, False)
        if command.drive == Drive.STOP:
            send(vehicle, link, now, chances[k, 2], False, Packet.EMERGENCY.value, _NO_VALUES)
        _send_setpoint(vehicle, link, command, max_thrusts[k], now, chances[k, 0], False)
        if keep_alive and command.drive != Drive.STOP:
            send(vehicle, link, now, chances[k, 2], False, Packet.KEEP_ALIVE.value, _NO_VALUES)


@kernel
def deliver_radio_packets(
    commands: Records[VehicleCommand],
    max_thrusts: Array,
    vehicles: Records[VehicleState],
    addresses: Array,
    links: Records[LinkConditions],
    packets: Array,
    with_attitude: bool,
) -> None:
    """Deliver what a `RadioModel` says was received. Each row of `packets` is a `ReceivedPacket`."""
    link = links[0]
    for packet in packets:
        k, now, kind, chance = int(packet[0]), packet[1], int(packet[2]), packet[3]
        vehicle = vehicles[int(addresses[k])]
        if kind == PacketKind.SETPOINT:
            _send_setpoint(vehicle, link, commands[k], max_thrusts[k], now, chance, True)
        elif kind in (PacketKind.POSE.value, PACKED_POSE):
            _send_pose(vehicle, link, commands[k], now, chance, True, with_attitude, kind == PACKED_POSE)
        elif kind == PacketKind.KEEP_ALIVE:
            send(vehicle, link, now, chance, True, Packet.KEEP_ALIVE.value, _NO_VALUES)
        elif kind == PacketKind.STOP:
            send(vehicle, link, now, chance, True, Packet.EMERGENCY.value, _NO_VALUES)
        elif kind == PacketKind.ZERO:
            send(vehicle, link, now, chance, True, Packet.ZERO.value, _NO_VALUES)
