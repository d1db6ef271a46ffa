"""How long a command takes to start, with its kernels compiled and without."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from statistics import median

from hil.benchmarks.figures import EXAMPLES, Figure

FLOOR = ("-c", "import numba, scipy.spatial; from pydantic import BaseModel")
FIRST_RUN_TARGET = 22.5  # s, which is half of what release 0.1.0 took


def _seconds(*arguments: object, **environment: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        # As for a user, Python may keep its bytecode.
        settings = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
        command, started = [sys.executable, *map(str, arguments)], time.perf_counter()
        subprocess.run(command, cwd=folder, env=settings, capture_output=True, timeout=900, check=True)
        return time.perf_counter() - started


def startup() -> Iterator[Figure]:
    plan, simulate = (("-m", "affineswarm", command, EXAMPLES / "lab6.yaml") for command in ("plan", "simulate"))
    _seconds(*plan)
    floors, plans = zip(*[(_seconds(*FLOOR), _seconds(*plan)) for _ in range(9)], strict=True)
    floor, warm = median(floors), median(plans)
    beside = f"importing Numba, SciPy and Pydantic {floor:.2f} s"
    yield Figure(
        "A warm `plan` of `lab6`", f"{warm:.2f} s: {warm / floor:.1f} times", beside, "2 times", warm <= 2 * floor
    )
    with tempfile.TemporaryDirectory() as cache:
        first, second = (_seconds(*simulate, NUMBA_CACHE_DIR=cache) for _ in range(2))
    yield Figure(
        "The first `simulate`, which compiles",
        f"{first:.1f} s",
        f"the second {second:.1f} s",
        f"{FIRST_RUN_TARGET:g} s",
        first <= FIRST_RUN_TARGET,
    )
