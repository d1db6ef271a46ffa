"""Guesses a vehicle's airframe from the name of its robot type in a lab's fleet file."""

import re

OTHER_FRAME = "other"  # not a stock Crazyflie
# The first pattern that matches the words of the name decides.
_AIRFRAMES = (
    (r"bolt|flapper|medium|large|\bbig|upgrade", OTHER_FRAME),
    (r"brushless|(cf|(?<![a-z]))bl(?![a-z])", "cf21bl"),
    (r"2[ .]?1 ?(plus|\+)", "cf21plus"),
    (r"^(default|(cf|crazyflie) ?(2([ .]?[01x])?)?)(?![a-z0-9.])", "cf21"),
)


def airframe_of(type_name: str) -> str | None:
    """Return the name of a shipped profile, or OTHER_FRAME, or None if the type's name does not say."""
    words = re.sub(r"[_-]|(?<=[a-z0-9])(?=[A-Z])", " ", type_name).lower()
    return next((airframe for pattern, airframe in _AIRFRAMES if re.search(pattern, words)), None)
