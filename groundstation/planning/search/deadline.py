"""Lets every loop of the search keep to one deadline, which is a time on the monotonic clock."""

import time


class OutOfTime(Exception):
    """The search has passed its deadline."""


def is_past(deadline: float) -> bool:
    return time.monotonic() > deadline


def check_deadline(deadline: float) -> None:
    """Raise OutOfTime if the deadline has passed. This is for work that is of no use half done."""
    if is_past(deadline):
        raise OutOfTime
