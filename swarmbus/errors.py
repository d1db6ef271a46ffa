"""The failures that a user can mend. Each message says what, where, the limit and the remedy."""


class SwarmError(Exception):
    """Base of every error that is reported without a traceback."""

    exit_status = 1


class InputError(SwarmError):
    """A file, flag or argument is wrong."""

    exit_status = 2


class NoSafePlan(SwarmError):
    """The mission is well formed, but no plan for it could be certified."""

    exit_status = 3


class Refused(SwarmError):
    """The flight did not start."""


class FlightEnded(SwarmError):
    """A script asked something of a swarm that is landing, or is down."""
