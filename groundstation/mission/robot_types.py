"""What the name of a lab's robot type says of its airframe."""

import re

OTHER_FRAME = "other"
_AIRFRAMES = (
    (r"bolt|flapper|medium|large|\bbig|upgrade", OTHER_FRAME),
    (r"brushless|(cf|(?<![a-z]))bl(?![a-z])", "cf21bl"),
    (r"2[ .]?1 ?(plus|\+)", "cf21plus"),
    (r"^(default|(cf|crazyflie) ?(2([ .]?[01x])?)?)(?![a-z0-9.])", "cf21"),
)


def airframe_of(type_name: str) -> str | None:
    """A shipped profile, or OTHER_FRAME; None if the name does not say."""
    words = re.sub(r"[_-]|(?<=[a-z0-9])(?=[A-Z])", " ", type_name).lower()
    return next((airframe for pattern, airframe in _AIRFRAMES if re.search(pattern, words)), None)
