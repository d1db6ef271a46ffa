"""Compile a kernel and all that it calls as one piece.

Left to itself, Numba optimises and makes machine code of every function, and again within each of its callers. Here
a function that is called by others is only lowered, and the one that Python calls does the rest, once. That takes
half the time. It overrides private methods of Numba, which is why pyproject.toml pins its minor version.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import models, register_model


class _NoMachineCode:
    """The code generator, for a library that it never gets to see."""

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
        # Callers before callees, since the linker drops what nothing refers to yet.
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
    """For a kernel that Python calls."""

    library_type: Any = _Whole

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class PartCompiler(WholeCompiler):
    """For a kernel that another calls."""

    library_type = _Part


class PartType(types.Dispatcher):
    """Else each constant that a kernel is called with would have it compiled again."""

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, arguments)), keywords)


register_model(PartType)(models.OpaqueModel)
