"""Where a script's messages go."""

import logging
import os
import subprocess
import sys

import pytest

from affineswarm.runtime.reporter import LoggingReporter
from tests.affineswarm.helpers import full_pipe
from tests.support import until


def test_messages_go_to_the_programs_logging_without_control_characters(caplog):
    reporter = LoggingReporter()
    reporter.say("cf1\x1b[2J is low", "warning")
    until(lambda: caplog.records)
    assert caplog.record_tuples == [("affineswarm", logging.WARNING, "cf1?[2J is low")]


@pytest.mark.processes
def test_a_program_that_ends_while_standard_error_is_blocked_keeps_its_messages_and_its_exit_status():
    reader, writer = full_pipe()
    script = (
        "import atexit; from affineswarm.runtime.reporter import LoggingReporter; reporter = LoggingReporter();"
        "reporter.say('first'); reporter.say('last'); reporter.flush(); atexit.register(print, 'ending', flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=writer) as program:
        os.close(writer)
        with open(reader) as pager:
            assert program.stdout.readline() == b"ending\n"
            assert (pager.read().split(), program.wait(60)) == (["first", "last"], 0)
