"""The `@kernel` decorator, which compiles a function with Numba and caches the result on disk.

Each top-level package has one cache folder. The folder's name holds a digest of every file that the package's kernels
can depend on, so a change to any of those files compiles the package again.
"""

import functools
import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
from numba.extending import typeof_impl

from onboard.host.folders import cache_folder
from onboard.maths.linking import PartCompiler, PartType, WholeCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
# The files outside onboard/maths whose constants and records a kernel of any package may use.
_SHARED_FILES = ("onboard/records.py", "swarmbus/events.py", "swarmbus/layouts.py")


class Kernel:
    """A compiled function in two forms, each of which is made on first use.

    Python calls `whole`, which is cached on disk, and other kernels call `part`. See `onboard.maths.linking`.
    """

    all: ClassVar[list["Kernel"]] = []
    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], *, counts_references: bool) -> None:
        Kernel.all.append(self)
        functools.update_wrapper(self, function)
        self._options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": counts_references}

    __call__ = property(operator.attrgetter("whole"))  # a method would add a Python call to every call of a kernel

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
    """Compile a function with Numba. The result is cached on disk, and releases the GIL while it runs.

    A kernel may call only the kernels of its own top-level package and of `onboard.maths`. It must not allocate an
    array, because it is compiled without reference counts, which are slow both to compile and to run.
    """
    return cast(Function, Kernel(function, counts_references=False))


def allocating_kernel(function: Function) -> Function:
    """Like `kernel`, for a function that allocates arrays or lists, or calls one that does. It is slower to call."""
    return cast(Function, Kernel(function, counts_references=True))


def skip_type_checks(function: Callable[..., Any]) -> None:
    """From now on in this process, call a kernel without looking at the types of its arguments.

    That look takes about 20 µs when the caches are cold. The kernel must have been called before, and all its calls
    must have the same types.
    """
    compiled = cast(Kernel, function)
    versions = list(getattr(compiled.whole, "overloads", {}).values())  # there are none if this was done before
    if len(versions) == 1:
        compiled.whole = versions[0].entry_point


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether Python's first call of this kernel will find it on disk."""
    return bool(cast(Kernel, function).whole._cache._cache_file._load_index())


@functools.cache
def _cache_folder(package: str, chosen_root: str) -> str:
    # Numba notices a change only in a kernel's own file, so it would keep the old code of the kernel's callees.
    digest, root = hashlib.sha256(), Path(__file__).parents[2]
    shared = [*Path(__file__).parent.glob("*.py"), *(root / name for name in _SHARED_FILES)]
    for path in sorted({*shared, *(root / package).rglob("*.py")}):
        source = path.read_bytes()
        if b"kernel\n" in source or b"(CompiledRecord)" in source or path in shared:
            digest.update(source)
    return str(cache_folder(Path(chosen_root or root / package / "__pycache__") / f"kernels-{digest.hexdigest()[:12]}"))
