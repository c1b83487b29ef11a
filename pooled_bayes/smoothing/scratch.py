"""For the innermost compiled loops: small work arrays on the stack, and reading ahead.

With loops of a fixed length, the compiler keeps such an array in registers, which it cannot do for
one from ``np.empty``. A function gets a fixed length from the length of a tuple argument.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pooled_bayes._types import Floats

# The Gaussian kernel's 20 terms, for the 14 sums of a cubic.
_CAPACITY = 280
# A loop that visits rows in no order asks for the one this far ahead: about a trip to memory.
AHEAD = 24


@intrinsic
def _scratch(typing_context: Any) -> Any:
    """An unfilled array that ends with the compiled function that asks for it. Never return it."""
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), size=_CAPACITY)
        length, step = (context.get_constant(types.intp, n) for n in (_CAPACITY, 8))
        context.populate_array(
            array, data=data, shape=[length], strides=[step], itemsize=step, meminfo=None
        )
        return array._getvalue()

    return kind(), generate


@intrinsic
def _prefetch(typing_context: Any, table: Any, row: Any) -> Any:
    """Start to bring a row of a matrix into the cache. Any row is safe, as nothing is read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        start = builder.mul(arguments[1], builder.extract_value(array.shape, 1))
        address = builder.bitcast(builder.gep(array.data, [start]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To read, to keep in every cache, and as data.
        builder.call(hint, [address, *(cgutils.int32_t(flag) for flag in (0, 3, 1))])

    return types.none(table, types.intp), generate


scratch = cast(Callable[[], Floats], _scratch)
prefetch = cast(Callable[[Floats, int], None], _prefetch)
