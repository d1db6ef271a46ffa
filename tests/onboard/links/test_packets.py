"""Our packets, as the virtual firmware decodes them and in comparison with cflib's own."""

import math
from types import SimpleNamespace

import pytest
from cflib.crazyflie.commander import Commander
from cflib.utils.encoding import decompress_quaternion
from scipy.spatial.transform import Rotation

from hil.bench.crazyflie import VirtualCrazyflie
from hil.world.vehicle_state import Packet
from hil.world.world import World
from onboard.links import packets
from onboard.records import Drive
from tests.onboard.links.helpers import command
from tests.support import mission

STATE = {"position": (1, -2, 0.5), "velocity": (0.125, 0.25, -0.5), "acceleration": (-1, 2, 3), "rates": (0.5, -0.5, 1)}


def decoded(*sent, protocol=12):
    world, received = World(mission(), 0), []
    world.post = lambda index, now, kind, values, _: received.append((kind, values))
    firmware = VirtualCrazyflie(world, 0, protocol)
    firmware.radio_id, firmware.parameters["flightmode.stabModeRoll"] = 7, 0
    for packet in sent:
        firmware.receive(packet, 0.0)
    return received


@pytest.mark.parametrize("protocol", [7, 9, 10, 12])
def test_rates_stops_and_arming_arrive_with_their_signs_and_scale_on_every_protocol(protocol):
    encoder = packets.SetpointEncoder(0.48, protocol)
    flying = encoder.encode(command(Drive.RATES, thrust=0.24, rates=(0.1, 0.2, 0.3)))
    orders = [make(protocol) for make in (packets.stop, packets.keep_alive, packets.arm)]
    _, rates, *rest = decoded(encoder.encode(command(Drive.OFF)), flying, *orders, protocol=protocol)
    assert rates == (Packet.RATE, pytest.approx((32767, 0.1, 0.2, 0.3, protocol < 10)))
    assert rest == [(Packet.EMERGENCY, ()), (Packet.KEEP_ALIVE, ()), (Packet.ARM, (1,))]


@pytest.mark.parametrize("protocol", [7, 9, 10, 12])
def test_only_the_reply_to_disarming_confirms_it(protocol):
    firmware = VirtualCrazyflie(World(mission(), 0), 0, protocol)
    assert decoded(packets.disarm(protocol), protocol=protocol) == [(Packet.ARM, (0,))]
    assert packets.confirms_disarming(firmware.receive(packets.disarm(protocol), 0.0))
    if protocol >= 10:  # Older firmware gives both requests the same reply.
        assert not packets.confirms_disarming(firmware.receive(packets.arm(protocol), 0.0))
    assert not packets.confirms_disarming(firmware.receive(b"\xdd\x00", 0.0))


def test_idling_unlocks_old_firmwares_thrust_however_many_packets_are_lost():
    flying, off = (
        packets.SetpointEncoder(0.48, 7).encode(command(drive, thrust=0.24)) for drive in (Drive.RATES, Drive.OFF)
    )
    assert [values[0] for _, values in decoded(flying, off, flying, protocol=7)] == [0, 0, 32767]


@pytest.mark.parametrize(("protocol", "most"), [(9, 60000), (10, 65535)])
@pytest.mark.parametrize("thrust", [0.48, 0.6])
def test_full_thrust_is_all_that_the_packet_carries(protocol, most, thrust):
    assert (
        most.to_bytes(2, "little")
        in packets.SetpointEncoder(0.48, protocol).encode(command(Drive.RATES, thrust=thrust))[-3:]
    )


def test_a_full_state_is_the_packet_that_cflib_makes():
    sent = []
    Commander(SimpleNamespace(send_packet=sent.append)).send_full_state_setpoint(
        *list(STATE.values())[:3], (0, 0, math.sin(-1), math.cos(-1)), *STATE["rates"]
    )
    ours, theirs = packets.SetpointEncoder(0.48, 12).encode(command(Drive.FULL_STATE, heading=-2.0, **STATE)), sent[0]
    assert (ours[0], ours[1:20], ours[24:]) == (theirs.header, theirs.data[:19], theirs.data[23:])
    values = (1, -2, 0.5, 0.125, 0.25, -0.5, -1, 2, 3, -2, 0.5, -0.5, 1)
    assert decoded(ours) == [(Packet.FULL_STATE, pytest.approx(values, abs=0.004))]


def test_what_cannot_be_sent_is_not():
    encoder = packets.SetpointEncoder(0.48, 12)
    assert encoder.encode(command(Drive.FULL_STATE, position=(40, 0, 0))) is None
    assert encoder.encode(command(Drive.FULL_STATE, velocity=(math.nan, 0, 0))) is None
    assert encoder.encode(command(Drive.RATES, thrust=0.24, rates=(math.nan, 0, 0))) is None
    assert packets.pose(command(Drive.OFF, external_position=(math.nan, 0, 0)), True) is None
    assert packets.packed_poses([(7, command(Drive.OFF, external_position=(33, 0, 0)))], True) is None
    assert decoded(encoder.encode(command(Drive.RATES, thrust=0.01))) == [
        (Packet.ZERO, ())
    ]  # cflib's 0 % would spin the motors.


def test_a_vehicle_picks_its_own_out_of_packed_poses_and_cflib_reads_the_same_attitude():
    for rotation in Rotation.random(50, rng=0):
        own = command(Drive.OFF, external_position=(1.2344, -2, 3), external_attitude=rotation.as_quat())
        packet = packets.packed_poses([(6, command(Drive.OFF, external_attitude=(0, 0, 0, 1))), (7, own)], True)
        ((kind, values),) = decoded(packet)
        assert (kind, values[:3]) == (Packet.POSE, (1.234, -2, 3))
        for attitude in (values[3:], decompress_quaternion(int.from_bytes(packet[-4:], "little"))):
            assert (Rotation.from_quat(attitude) * rotation.inv()).magnitude() < 0.005


def test_without_an_attitude_only_positions_go():
    without_attitude = command(Drive.OFF, external_position=(1, 2, 3), external_attitude=math.nan)
    with_attitude = command(Drive.OFF, external_position=(1, 2, 3), external_attitude=(0, 0, 0, 1))
    four = packets.packed_poses([(number, with_attitude) for number in range(4, 8)], False)
    alone = [
        packets.pose(without_attitude, True),
        packets.pose(with_attitude, False),
        packets.packed_poses([(7, without_attitude)], True),
    ]
    assert decoded(four, *alone) == [(Packet.POSITION, (1, 2, 3))] * 4 and len(four) <= 31
    assert decoded(packets.pose(with_attitude, True)) == [(Packet.POSE, (1, 2, 3, 0, 0, 0, 1))]
