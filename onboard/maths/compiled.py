"""The decorator for compiled maths, and the array types that kernels take."""

import functools
import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np
from numba.extending import typeof_impl

from onboard.host.folders import cache_folder
from onboard.maths.linking import PartCompiler, PartType, WholeCompiler

Record = Any  # one element of a structured array; its fields are given by the dtype
Function = TypeVar("Function", bound=Callable[..., Any])
_CONSTANTS = ("onboard/records.py", "swarmbus/events.py", "swarmbus/layouts.py")  # that kernels anywhere may read


class Kernel:
    """A function as Python calls it, cached on disk, and as other kernels call it. Each is made on first use."""

    all: ClassVar[list["Kernel"]] = []
    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], *, counts_references: bool) -> None:
        Kernel.all.append(self)
        functools.update_wrapper(self, function)
        self._options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": counts_references}

    __call__ = property(operator.attrgetter("whole"))  # a method would add a Python call to each of the loop's

    @functools.cached_property
    def whole(self) -> Any:
        default_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = _cache_folder(self.__module__.partition(".")[0], default_folder)
        try:
            return numba.njit(**self._options, cache=True, pipeline_class=WholeCompiler)(self.__wrapped__)
        finally:
            numba.config.CACHE_DIR = default_folder

    @functools.cached_property
    def part(self) -> Any:
        return numba.njit(**self._options, no_cpython_wrapper=True, pipeline_class=PartCompiler)(self.__wrapped__)


@typeof_impl.register(Kernel)
def _as_numba_sees_it(kernel: Kernel, _: object) -> Any:
    return PartType(kernel.part)


def kernel(function: Function) -> Function:
    """Compile with Numba: cached on disk, GIL released. Kernels call only those of their own top folder, and maths.

    It may make no array, so it needs no reference counts, which are slow both to compile and to run.
    """
    return cast(Function, Kernel(function, counts_references=False))


def allocating_kernel(function: Function) -> Function:
    """A kernel that makes arrays or lists, or calls one that does. None runs in the control loop."""
    return cast(Function, Kernel(function, counts_references=True))


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether Python's first call of this kernel will find it on disk."""
    return bool(cast(Kernel, function).whole._cache._cache_file._load_index())


def record_type(**fields: Any) -> np.dtype[Any]:
    """An aligned structured dtype. A field is a type, or a shape for an array of float64."""
    return np.dtype(
        [(name, "f8", spec) if isinstance(spec, int | tuple) else (name, spec) for name, spec in fields.items()],
        align=True,
    )


@functools.cache
def _cache_folder(package: str, chosen_root: str) -> str:
    # Numba notices a change only in a kernel's own file, and would keep flying the old code of what it calls.
    digest, root = hashlib.sha256(), Path(__file__).parents[2]
    shared = [*Path(__file__).parent.glob("*.py"), *(root / name for name in _CONSTANTS)]
    for path in sorted({*shared, *(root / package).rglob("*.py")}):
        source = path.read_bytes()
        if b"kernel\n" in source or b"record_type(" in source or b"(CompiledRecord)" in source or path in shared:
            digest.update(source)
    return str(cache_folder(Path(chosen_root or root / package / "__pycache__") / f"kernels-{digest.hexdigest()[:12]}"))
