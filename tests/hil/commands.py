"""Run a command in the test's own process, which saves starting Python and loading the kernels."""

import json
from types import SimpleNamespace

from typer.testing import CliRunner

from affineswarm.cli import app


def run_in_process(*arguments, status=0):
    """With --json, what the command printed is in `.json`."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return SimpleNamespace(stderr=done.stderr, json=json.loads(done.stdout) if "--json" in arguments else None)
