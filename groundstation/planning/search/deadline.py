"""How every loop of the search keeps to its deadline, which is on the monotonic clock."""

import time


class OutOfTime(Exception):
    pass


def is_past(deadline: float) -> bool:
    return time.monotonic() > deadline


def keep(deadline: float) -> None:
    """For work that is of no use half done."""
    if is_past(deadline):
        raise OutOfTime
