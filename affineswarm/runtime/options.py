"""The ranges of the options that both a command's flags and the Python API take, and the API's checks of them.

This module imports nothing heavy, because `affineswarm stop` loads it with the flags.
"""

import math
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from swarmbus.errors import InputError

OPTION_RANGES: dict[str, tuple[float, float]] = {
    "seed": (0, math.inf),
    "runs": (1, 100_000),  # which takes hours, and whose results still fit in memory
    "csv_rate": (0.01, 1000),  # Hz, up to the rate of the simulated physics
    "rate": (10, 500),  # Hz, of the control loop
    "loss": (0, 0.9),  # of the packets. With more, no link could even connect
    "mocap_rate": (30, 500),  # Hz, which covers every system on the market
    "mocap_burst": (1, 16),  # frames
    "time_scale": (0.05, 1),  # of real time. At the slowest, the countdown alone takes most of a minute
}
_WHOLE_NUMBERS = ("seed", "runs", "mocap_burst")


def check_number(name: str, value: Any) -> float:
    """Return the option's value as a plain Python number, even if NumPy made it. Raises InputError."""
    low, high = OPTION_RANGES[name]
    is_whole = name in _WHOLE_NUMBERS
    if isinstance(value, numbers.Integral if is_whole else numbers.Real):
        number = int(value) if isinstance(value, numbers.Integral) and is_whole else float(value)
        if low <= number <= high:
            return number
    allowed = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
    raise InputError(f"{name} is {value!r}, but must be a {'whole ' * is_whole}number, {allowed}.")


def optional_path(name: str, value: Any) -> Path | None:
    """Raises InputError."""
    if value is not None and not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is {value!r}, but must be a file's path, or None.")
    return None if value is None else Path(value)


def texts_of(name: str, value: Any) -> list[str]:
    """The strings of an option that the command takes repeatedly. One string alone will do. Raises InputError."""
    texts = [] if value is None else [value] if isinstance(value, str) or not isinstance(value, Iterable) else [*value]
    if wrong := [text for text in texts if not isinstance(text, str)]:
        raise InputError(f"{name} holds {wrong[0]!r}, but must be a list of strings. Write each as for the command.")
    return texts
