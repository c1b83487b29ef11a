"""The one way this package compiles a loop."""

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


@overload
def compiled(function: _Function, /) -> _Function: ...
@overload
def compiled(**options: Any) -> Callable[[_Function], _Function]: ...
def compiled(function: Any = None, /, **options: Any) -> Any:
    """Compile with numba, as ``@compiled`` or with options, as ``@compiled(fastmath=True)``.

    The code is serial and releases the GIL, which is safe under fork, thread pools and Dask, as
    numba's own threads are not. Division by zero follows NumPy. The machine code is cached on disk
    wherever a folder can be written.
    """

    def decorate(source: _Function) -> _Function:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(_Function, numba.njit(cache=True, **settings)(source))
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return cast(_Function, numba.njit(**settings)(source))

    return decorate if function is None else decorate(function)
