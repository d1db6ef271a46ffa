"""The child processes of a flight. They are ended by id, and none outlives the block that started it."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from typing import IO, Self

import msgspec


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
            process.wait(10)
            self._errors[name].close()
            if process.stdout:
                process.stdout.close()

    def start(
        self, name: str, module: str, job: object, *, answers: bool = False, sockets: Sequence[int] = ()
    ) -> subprocess.Popen[bytes]:
        """In a session of its own, so that Ctrl-C reaches only the parent, which lands the swarm first."""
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

    def last_words(self, name: str) -> str:
        errors, status = self._errors[name], self.processes[name].returncode
        errors.seek(0)
        lines = errors.read().decode(errors="replace").strip().splitlines()
        ending = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        return f"the {name} process {ending}{': ' + lines[-1] if lines else ''}"
