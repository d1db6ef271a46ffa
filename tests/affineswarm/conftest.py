"""The command line, run in the test's own process."""

import json
import signal
import sys
from types import SimpleNamespace

import pytest

from affineswarm.__main__ import main


@pytest.fixture
def command(monkeypatch, capsys):
    """As `tests.support.run`, which starts a process. With --json, what the command printed is in `.json`."""
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr("gc.set_threshold", lambda _: None)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["affineswarm", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert ending.value.code == status, err
        return SimpleNamespace(stdout=out, stderr=err, json=json.loads(out) if "--json" in arguments else None)

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)
