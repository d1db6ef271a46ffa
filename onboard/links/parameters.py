"""One vehicle's firmware parameters: read what they are, write and verify ours, and restore them afterwards."""

import math
import threading
from collections.abc import Callable
from typing import Any

from onboard.links.errors import ErrorCollector
from swarmbus.messages import VehicleSetup

SELF_TEST = "system.selftestPassed"
RESET_ESTIMATOR = "kalman.resetEstimation"
INITIAL_YAW = "kalman.initialYaw"
ANGLE_MODES = ("flightmode.stabModeRoll", "flightmode.stabModePitch")  # 1 if the RPYT packet holds angles, 0 if rates

UNCHANGED_TOLERANCE = 1e-6  # relative. A value this close is the same 32-bit float, and need not be written.
READ_BACK_TOLERANCE = 1e-3  # relative. It allows for a parameter that the firmware keeps in half precision.
READ_BACK_ZERO = 1e-9  # absolute, because a relative tolerance accepts nothing round zero

WaitForReply = Callable[[threading.Event, str], None]  # It raises a LinkFailure that names the given activity.


def needed_parameters(setup: VehicleSetup, with_estimator: bool) -> list[str]:
    """Return the names of all the parameters that a flight of this vehicle reads or writes."""
    own = [SELF_TEST, *ANGLE_MODES, *([RESET_ESTIMATOR, INITIAL_YAW] if with_estimator else [])]
    return [*own, *setup.parameters, *setup.optional_parameters]


class FirmwareParameters:
    """Only the methods about the angle mode return at once. The others wait for the vehicle."""

    def __init__(self, crazyflie: Any, wait: WaitForReply, errors: ErrorCollector) -> None:
        """Read every parameter that is in cflib's table."""
        self._param, self._wait = crazyflie.param, wait
        self._changed: set[str] = set()
        self._answered, self._awaited = threading.Event(), ""
        self._modes_before_angles: dict[str, float] = {}  # not empty from `enter_angle_mode` to `leave_angle_mode`
        self._unanswered_modes: dict[str, float] = {}  # what `leave_angle_mode` has written, until it is echoed
        self._param.add_update_callback(cb=errors.guard(self._on_update))
        all_read = threading.Event()
        self._param.all_updated.add_callback(all_read.set)
        self._param.request_update_of_all_params()
        wait(all_read, "reading its parameters")
        self._found = {
            f"{group}.{name}": float(text)
            for group, values in self._param.values.items()
            for name, text in values.items()
        }

    def _on_update(self, name: str, text: str) -> None:
        if self._unanswered_modes.get(name) == float(text):
            del self._unanswered_modes[name]
        if name == self._awaited:
            self._answered.set()

    @property
    def passed_self_test(self) -> bool:
        return self._found.get(SELF_TEST, 1) != 0

    def _value(self, name: str) -> float:
        return float(self._param.get_value(name))

    def write(self, name: str, value: float) -> str:
        """Write one parameter, and return what went wrong, if anything.

        The reply to a write only echoes the request, so the value is then read back.
        """
        if name not in self._found:
            return f"the firmware has no {name}"
        if name != RESET_ESTIMATOR and math.isclose(self._value(name), value, rel_tol=UNCHANGED_TOLERANCE):
            return ""
        self._answered.clear()
        self._awaited = name
        try:
            self._param.set_value(name, value)
        except Exception as error:  # cflib and struct refuse a value with many kinds of exception.
            return f"{name} cannot be set to {value:g} ({error})"
        self._changed.add(name)
        self._wait(self._answered, f"writing {name}")
        if name == RESET_ESTIMATOR:  # The firmware clears this one itself.
            return ""
        self._answered.clear()
        self._param.request_param_update(name)
        self._wait(self._answered, f"reading {name} back")
        if math.isclose(self._value(name), value, rel_tol=READ_BACK_TOLERANCE, abs_tol=READ_BACK_ZERO):
            return ""
        return f"{name} reads back as {self._param.get_value(name)}, not {value:g}"

    def configure(self, setup: VehicleSetup) -> tuple[list[str], list[str]]:
        """Write a flight's parameters. Returns the errors, and the optional parameters that this firmware lacks."""
        absent = [name for name in setup.optional_parameters if name not in self._found]
        wanted = setup.optional_parameters | setup.parameters
        outcomes = [self.write(name, value) for name, value in wanted.items() if name not in absent]
        return list(filter(None, outcomes)), absent

    def enter_angle_mode(self) -> bool:
        """Return whether the firmware reads the RPYT packet as angles. If it does not, the first call asks it to."""
        modes = {name: self._value(name) for name in ANGLE_MODES}
        if all(mode == 1 for mode in modes.values()):
            return True
        if not self._modes_before_angles:
            self._modes_before_angles = modes
            self._changed.update(ANGLE_MODES)
            for name in ANGLE_MODES:
                self._param.set_value(name, 1)
        return False

    def leave_angle_mode(self) -> None:
        """Undo `enter_angle_mode`, since the next flight's rates would otherwise be read as angles."""
        modes, self._modes_before_angles = self._modes_before_angles, {}
        self._unanswered_modes.update(modes)
        for name, mode in modes.items():
            self._param.set_value(name, int(mode))

    @property
    def is_leaving_angle_mode(self) -> bool:
        return bool(self._unanswered_modes)

    def restore(self) -> list[str]:
        """Write back the values that were found, and return what went wrong."""
        names = sorted(self._changed - {RESET_ESTIMATOR})
        return list(filter(None, [self.write(name, self._found[name]) for name in names]))
