"""The codes of the identity check: the time slots in which each vehicle of a fleet hops.

No two vehicles have the same code. So wherever radio addresses are mixed up, some vehicle has a slot that the vehicle
which drives its body does not have, and the check fails. `onboard.takeoff` flies the hops.
"""

import functools
import itertools

HOP_SPACING = 3  # slots from one hop of a vehicle to its next, which lets it fall and settle in between
# The hops that one code may have, and the slots that are tried before another hop is allowed. Gusts move a vehicle at
# every hop, so a longer check is better than more hops.
_HOPS_AND_SLOTS = (
    (1, 6),
    (2, 12),
    (3, 62),  # a code must fit in a signed 64-bit integer
)


@functools.cache
def hop_codes(fleet_size: int) -> tuple[int, ...]:
    """Each vehicle's code, with one bit for each slot in which it hops."""
    if fleet_size < 2:  # hover-thrust estimation has already shown that the only address drives the only body
        return (0,) * fleet_size
    for max_hops, max_slots in _HOPS_AND_SLOTS:
        for slots in range(max_slots + 1):
            codes = tuple(
                sum(1 << slot + k * (HOP_SPACING - 1) for k, slot in enumerate(chosen))
                for hops in range(1, max_hops + 1)
                for chosen in itertools.combinations(range(slots - (hops - 1) * (HOP_SPACING - 1)), hops)
            )
            if len(codes) >= fleet_size:
                return codes[:fleet_size]
    raise ValueError(
        f"The identity check can tell at most {len(codes)} vehicles apart, and the fleet has {fleet_size}. "
        "Fly fewer vehicles."
    )


def slot_count(fleet_size: int) -> int:
    """The slots in one round of the check, including one at the end in which the last hops land."""
    return max(hop_codes(fleet_size), default=0).bit_length() + 1
