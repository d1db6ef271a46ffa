import pytest

from onboard import takeoff
from onboard.hop_codes import hop_codes, slot_count


@pytest.mark.parametrize(
    ("size", "slots", "hops"), [(1, 1, 0), (3, 4, 1), (6, 7, 1), (7, 6, 2), (57, 13, 2), (58, 11, 3)]
)
def test_codes_differ_and_leave_three_slots_between_hops(size, slots, hops):
    codes = hop_codes(size)
    assert len(set(codes)) == len(codes) == size
    assert not any(code & code >> 1 or code & code >> 2 for code in codes)
    assert (slot_count(size), max(code.bit_count() for code in codes)) == (slots, hops)
    assert takeoff.spool_time(size) == pytest.approx(3.7 + 0.3 * slots)
