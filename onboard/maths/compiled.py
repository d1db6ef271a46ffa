"""The decorator for compiled maths, and the array types that kernels take."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Record = Any  # one element of a structured array; its fields are given by the dtype
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with Numba: cached on disk, GIL released. Kernels call only those of their own folder and swarmbus.

    It may make no array, so it needs no reference counts, which are slow both to compile and to run.
    """
    return _compile(function, counts_references=False)


def allocating_kernel(function: Function) -> Function:
    """A kernel that makes arrays or lists, or calls one that does. None runs in the control loop."""
    return _compile(function, counts_references=True)


def _compile(function: Function, *, counts_references: bool) -> Function:
    default_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(Path(function.__code__.co_filename).parent, default_folder)
    options = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(**options, _nrt=counts_references)(function))
    finally:
        numba.config.CACHE_DIR = default_folder


def record_type(**fields: Any) -> np.dtype[Any]:
    """An aligned structured dtype. A field is a type, or a shape for an array of float64."""
    return np.dtype(
        [(name, "f8", spec) if isinstance(spec, int | tuple) else (name, spec) for name, spec in fields.items()],
        align=True,
    )


@functools.cache
def _cache_folder(folder: Path, chosen_root: str) -> str:
    # Numba notices a change only in a kernel's own file, and would keep flying the old code of what it calls.
    digest = hashlib.sha256()
    for path in sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
        source = path.read_bytes()
        if b"kernel\n" in source or b"record_type(" in source or path.name in ("events.py", "layouts.py"):
            digest.update(source)
    return str(Path(chosen_root or folder / "__pycache__") / f"kernels-{digest.hexdigest()[:12]}")
