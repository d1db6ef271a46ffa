"""The order of a round. The scheduler's tests check the waits that the table predicts."""

from onboard.links.radio.slot_table import PacketKind, Slot
from tests.onboard.links.helpers import each, slot_table


def test_vehicles_whose_addresses_end_in_the_same_byte_get_their_poses_each_by_itself():
    poses = [slot for slot in slot_table([1, 7, 2, 7], output="full_state").slots if slot.kind == PacketKind.POSE]
    assert poses == [Slot(PacketKind.POSE, (0, 2), True), *each(PacketKind.POSE, 1, 3)]
