"""Child processes that are ended by their ids, and never outlive the `with` block that started them."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from typing import IO, Self

import msgspec

from swarmbus.internal_errors import MAX_TRACEBACK_LENGTH

_EXIT_TIME = 10.0  # wall seconds for a killed process to end. It takes that long only if it is stuck in a driver
_CRASH_SIGNS = ("Traceback (most recent call last)", "Fatal Python error")


class Subprocesses:
    def __init__(self) -> None:
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._errors: dict[str, IO[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes.values():
            process.kill()
        for name, process in self.processes.items():
            process.wait(_EXIT_TIME)
            self._errors[name].close()
            if process.stdout:
                process.stdout.close()

    def start(
        self, name: str, module: str, job: object, *, answers: bool = False, sockets: Sequence[int] = ()
    ) -> subprocess.Popen[bytes]:
        """Run a module, with `job` on its standard input. With `answers`, its standard output is a pipe.

        It runs in a process session of its own. So Ctrl-C reaches only the parent, which lands the swarm first.
        """
        self._errors[name] = tempfile.TemporaryFile()  # noqa: SIM115 - closed on exit
        with tempfile.TemporaryFile() as given:
            given.write(msgspec.msgpack.encode(job))
            given.seek(0)
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-P", "-m", module],
                stdin=given,
                stdout=subprocess.PIPE if answers else subprocess.DEVNULL,
                stderr=self._errors[name],
                pass_fds=sockets,
                start_new_session=True,
                env=os.environ | {"AFFINESWARM_PARENT": str(os.getpid()), "OPENBLAS_NUM_THREADS": "1"},
            )
        return self.processes[name]

    def has_ended(self, name: str) -> bool:
        return name in self.processes and self.processes[name].poll() is not None

    def _error_output(self, name: str) -> str:
        self._errors[name].seek(0)
        return self._errors[name].read().decode(errors="replace").strip()

    def traceback(self, name: str) -> str:
        """The traceback that a process left when it crashed, or nothing if it did not crash."""
        output = self._error_output(name)
        starts = [output.index(sign) for sign in _CRASH_SIGNS if sign in output]
        return output[min(starts) :][-MAX_TRACEBACK_LENGTH:] if starts and self.processes[name].returncode else ""

    def describe_exit(self, name: str) -> str:
        """How a process ended, with the last line that it wrote to standard error."""
        status, lines = self.processes[name].returncode, self._error_output(name).splitlines()
        ending = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        return f"the {name} process {ending}{': ' + lines[-1] if lines else ''}"
