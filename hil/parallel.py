"""Run many flights on all cores, or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import sys
import types
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from typing import Any

from groundstation.planning.plan import Plan
from hil.simulation.flight import Options, SimulatedFlight
from hil.simulation.lockstep import simulate
from swarmbus.bus import LOOPBACK
from swarmbus.errors import InputError

Job = tuple[Plan, Options]


@contextlib.contextmanager
def _without_main_module() -> Iterator[None]:
    """A new worker imports the program's main module again. That would run a user's script, which may fly drones."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextlib.contextmanager
def _executor(dask: str | None, jobs: int) -> Iterator[Executor]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if dask is None:
        context, quiet = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
        pool = ProcessPoolExecutor(min(cores, jobs), context, signal.signal, quiet)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--dask needs the `dask` extra. In the checkout, run: pip install '.[dask]'") from error
    local: dict[str, Any] = {"n_workers": cores, "threads_per_worker": 1, "host": LOOPBACK, "dashboard_address": None}
    try:
        client = (
            Client(**local, scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"})
            if dask == "local"
            else Client(dask, timeout=10)
        )
    except (OSError, ValueError) as error:
        raise InputError(f"--dask {dask}: no scheduler answers ({error}). Give its address, or `local`.") from error
    with client:
        yield client.get_executor(pure=False)


def fly_all(jobs: list[Job], dask: str | None, one_done: Callable[[], None]) -> list[SimulatedFlight]:
    """Return the flights in the order of the jobs. The first is flown here, which compiles the workers' kernels."""
    first = simulate(*jobs[0])
    one_done()
    if len(jobs) == 1:
        return [first]
    with _without_main_module(), _executor(dask, len(jobs) - 1) as executor:
        futures = [executor.submit(simulate, *job) for job in jobs[1:]]
        for _ in as_completed(futures):
            one_done()
        return [first, *(future.result() for future in futures)]
