import gc
import itertools
import multiprocessing.process
import subprocess
import sys

import pytest
from hypothesis import settings

from swarmbus.internal_errors import InternalErrors

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Compile once, before the workers start, so that no compiler competes with a test of real processes."""
    if not hasattr(session.config, "workerinput"):
        from affineswarm.commands.terminal import TERMINAL
        from affineswarm.runtime.compiling import compile_if_needed

        compile_if_needed(TERMINAL, "planner", "sampling", "flight", "world", "tracker")


def pytest_collection_modifyitems(config, items):
    """Give each worker its share of the tests of real processes first.

    They spend most of their time waiting, so processors would stand idle if they came last. A worker starts with one
    of as many equal slices of the list as there are workers.
    """
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    waiting = [item for item in items if item.get_closest_marker("processes")]
    others = iter([item for item in items if not item.get_closest_marker("processes")])
    ordered = []
    for worker in range(workers):
        share = waiting[worker::workers]
        size = (len(items) - len(ordered)) // (workers - worker)
        ordered += [*share, *itertools.islice(others, max(size - len(share), 0))]
    items[:] = [*ordered, *others]


def pytest_collection_finish():
    """Numba, SciPy and the collected tests hold many objects, which each full garbage collection would visit."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def own_folders(tmp_path, tmp_path_factory, monkeypatch):
    """A stop in one test must not find the flight of another, or of the person running the tests."""
    monkeypatch.setenv("AFFINESWARM_STATE", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
    tables = tmp_path_factory.getbasetemp().parent / "tables"  # shared, since reading them takes seconds
    for folder in (tables, tmp_path / "state"):
        folder.mkdir(exist_ok=True)
    (tmp_path / "state" / "tables").symlink_to(tables)


@pytest.fixture(autouse=True)
def no_hidden_errors(request, monkeypatch):
    """A core turns its own exceptions into events. A test that does not expect one must still fail with it."""
    if not request.node.get_closest_marker("internal_error"):
        monkeypatch.setattr(InternalErrors, "add", lambda _, text, __: pytest.fail(text, pytrace=False))


@pytest.fixture(autouse=True)
def processes_only_where_marked(request, monkeypatch):
    if request.node.get_closest_marker("processes"):
        return
    start = subprocess.Popen.__init__

    def refuse(*_, **__):
        pytest.fail("This test starts a process. Mark it `processes`, which keeps `make quick` quick.")

    def start_unless_python(self, command, *arguments, **options):
        (refuse if command[0] == sys.executable else start)(self, command, *arguments, **options)

    monkeypatch.setattr(subprocess.Popen, "__init__", start_unless_python)
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", refuse)
