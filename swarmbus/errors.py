"""The errors that a user can correct. Each message says what is wrong and where, and gives the limit and a remedy."""


class SwarmError(Exception):
    """The base of every error that is reported without a traceback."""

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
    """A script gave a command to a swarm that is landing, or has landed."""
