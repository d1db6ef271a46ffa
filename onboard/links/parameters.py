"""One vehicle's firmware parameters: read as found, written and read back, and put back afterwards."""

import math
import threading
from collections.abc import Callable
from typing import Any

from swarmbus.messages import VehicleSetup

SELF_TEST, RESET_ESTIMATOR, INITIAL_YAW = "system.selftestPassed", "kalman.resetEstimation", "kalman.initialYaw"
ANGLE_MODES = ("flightmode.stabModeRoll", "flightmode.stabModePitch")

Await = Callable[[threading.Event, str], None]  # raises LinkFailure, saying what it was doing


def needed(setup: VehicleSetup, with_estimator: bool) -> list[str]:
    own = [SELF_TEST, *ANGLE_MODES, *([RESET_ESTIMATOR, INITIAL_YAW] if with_estimator else [])]
    return [*own, *setup.parameters, *setup.optional_parameters]


class Parameters:
    def __init__(self, crazyflie: Any, wait: Await) -> None:
        """Reads all that are in cflib's table."""
        self._param, self._wait, self._asked_for_angles = crazyflie.param, wait, False
        self._changed: set[str] = set()
        self._answered, self._awaited = threading.Event(), ""
        self._param.add_update_callback(cb=lambda name, _: self._answered.set() if name == self._awaited else None)
        read = threading.Event()
        self._param.all_updated.add_callback(read.set)
        self._param.request_update_of_all_params()
        wait(read, "reading its parameters")
        self._found = {
            f"{group}.{name}": float(text)
            for group, values in self._param.values.items()
            for name, text in values.items()
        }

    @property
    def passed_self_test(self) -> bool:
        return self._found.get(SELF_TEST, 1) != 0

    def _value(self, name: str) -> float:
        return float(self._param.get_value(name))

    def write(self, name: str, value: float) -> str:
        """Returns what went wrong, if anything. The answer to a write only echoes it, so it is asked for afresh."""
        if name not in self._found:
            return f"the firmware has no {name}"
        if name != RESET_ESTIMATOR and math.isclose(self._value(name), value, rel_tol=1e-6):
            return ""
        try:
            self._answered.clear()
            self._awaited = name
            self._param.set_value(name, value)
        except Exception as error:  # cflib's and struct's
            return f"{name} cannot be set to {value:g} ({error})"
        self._changed.add(name)
        self._wait(self._answered, f"writing {name}")
        if name == RESET_ESTIMATOR:  # which clears itself
            return ""
        self._answered.clear()
        self._param.request_param_update(name)
        self._wait(self._answered, f"reading {name} back")
        if math.isclose(self._value(name), value, rel_tol=1e-3, abs_tol=1e-9):
            return ""
        return f"{name} reads back as {self._param.get_value(name)}, not {value:g}"

    def configure(self, setup: VehicleSetup) -> tuple[list[str], list[str]]:
        """The errors, and the fleet's own parameters that this firmware lacks."""
        absent = [name for name in setup.optional_parameters if name not in self._found]
        wanted = setup.optional_parameters | setup.parameters
        outcomes = [self.write(name, value) for name, value in wanted.items() if name not in absent]
        return list(filter(None, outcomes)), absent

    def takes_angles(self) -> bool:
        """Whether RPYT now holds angles. It never waits: the first call asks for them."""
        if all(self._value(name) == 1 for name in ANGLE_MODES):
            return True
        if not self._asked_for_angles:
            self._asked_for_angles = True
            self._changed.update(ANGLE_MODES)
            for name in ANGLE_MODES:
                self._param.set_value(name, 1)
        return False

    def restore(self) -> list[str]:
        """Returns what went wrong."""
        names = sorted(self._changed - {RESET_ESTIMATOR})
        return list(filter(None, [self.write(name, self._found[name]) for name in names]))
