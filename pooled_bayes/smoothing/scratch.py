"""Small work arrays on the stack, for the innermost compiled loops.

With loops of a fixed length, the compiler keeps such an array in registers, which it cannot do for
one from ``np.empty``. A function gets a fixed length from the length of a tuple argument.
"""

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pooled_bayes._types import Floats

# The Gaussian kernel's 20 terms, for the 14 sums of a cubic.
_CAPACITY = 280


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


scratch = cast(Callable[[], Floats], _scratch)
