"""Compile a kernel and all that it calls as one piece.

By default, Numba optimises every function and makes machine code for it, and does both again within each of its
callers. Here a "part", which is a kernel that another kernel calls, is only lowered to LLVM code. The "whole", which is
the kernel that Python calls, links its parts and does the rest once. That takes half the time. This module overrides
private methods of Numba, which is why pyproject.toml pins Numba's minor version.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import models, register_model


class _NoMachineCode:
    """Wraps Numba's code generator for a part, which has no machine code whose environment could be set."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: object) -> None:
        pass


class _Whole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # the passes over the whole module do the rest

    def finalize(self) -> None:
        # Callers must come before their callees, since the linker drops whatever nothing refers to yet.
        self._linking_libraries = list(_callees_first(self, set()))[::-1]
        super().finalize()


class _Part(_Whole):
    @property
    def codegen(self) -> Any:
        return _NoMachineCode(self._codegen)

    def finalize(self) -> None:
        self._finalized = True


def _callees_first(library: Any, seen: set[Any]) -> Iterator[Any]:
    for callee in library._linking_libraries:
        if callee not in seen:
            seen.add(callee)
            if isinstance(callee, _Part):
                yield from _callees_first(callee, seen)
            yield callee


class WholeCompiler(Compiler):
    """The compiler for a kernel that Python calls."""

    library_type: Any = _Whole

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class PartCompiler(WholeCompiler):
    """The compiler for a kernel that another kernel calls."""

    library_type = _Part


class PartType(types.Dispatcher):
    """The Numba type of a part. It ignores literal types, or each constant argument would compile the part again."""

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, arguments)), keywords)


register_model(PartType)(models.OpaqueModel)
