"""Let a kernel ask the processor for memory that it will soon read."""

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

CACHE_LINE = 64  # bytes that one prefetch loads
_FOR_READING, _INTO_EVERY_CACHE, _AS_DATA = 0, 3, 1  # the arguments of llvm.prefetch


def _prefetch(typing_context: Any, record: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.gep(builder.bitcast(arguments[0], cgutils.voidptr_t), [arguments[1]])
        options = [cgutils.int32_t(each) for each in (_FOR_READING, _INTO_EVERY_CACHE, _AS_DATA)]
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(each.type for each in options)])
        builder.call(
            cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0"), [address, *options]
        )

    return types.void(record, types.intp), generate


# `prefetch(record, offset)` starts to load the bytes at that offset in a record, and does not wait for them.
prefetch: Any = intrinsic(_prefetch)
