"""The time from a flight's first reference to the start of its take-off."""

from onboard.takeoff import spool_time

# Seconds from the first reference to the first thrust. The first half is for the handshake, and the second half lets
# a node that has missed some poses still learn of the commit.
NOTICE = 0.7


def countdown(fleet_size: int, *, airborne: bool, identity_known: bool = False) -> float:
    """A flight that starts in the air has no identity check, as if it had only one vehicle."""
    return NOTICE + spool_time(1 if airborne else fleet_size, identity_known=identity_known)
