"""The package's one error and one warning."""

import math
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_stack

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class MissingColumnError(InputError):
    """A table lacks a column that was named."""


class PooledBayesWarning(UserWarning):
    """A result was produced, but something about it deserves attention."""


def warn(message: str) -> None:
    """Issue a `PooledBayesWarning` that points at the line which called the package. Frames of
    other code, such as a cached property's, can lie between the package's own."""
    frames = enumerate(walk_stack(sys._getframe()), start=1)
    outermost = max(k for k, (frame, _) in frames if frame.f_code.co_filename.startswith(_PACKAGE))
    warnings.warn(message, PooledBayesWarning, stacklevel=outermost + 1)


@contextmanager
def writable_caches() -> Iterator[None]:
    """Give the remedy when PyTensor or ArviZ cannot make its cache, which is in the home folder."""
    try:
        yield
    except (OSError, ValueError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__ or error.__context__
        path = str(getattr(cause, "filename", None) or "")
        cache = re.search(r"[\\/](\.pytensor|\.cache|arviz|numba)([\\/]|$)", path)
        if isinstance(error, InputError) or not (cache or path == os.environ.get("HOME")):
            raise
        raise InputError(
            f"Cannot write to {path!r}, where PyMC's libraries keep their caches. Set the "
            "environment variables HOME and XDG_CACHE_HOME to a folder that you can write to, and "
            "start Python again."
        ) from error


def listing(values: Iterable[object], most: int = 5) -> str:
    """Name the first few values for a message, and count the rest."""
    items = list(values)
    shown = ", ".join(repr(str(v)) if isinstance(v, str) else str(v) for v in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def format_number(value: float, digits: int = 4) -> str:
    """Write a number to `digits` significant digits, but never round its whole part.

    >>> format_number(2017.43, 3), format_number(0.000012345, 3), format_number(1234567.8)
    ('2017', '1.23e-05', '1234568')
    """
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def format_fraction(value: float, decimals: int = 4) -> str:
    """Write a proportion with `decimals` places, or with more if it is close to 0 or to 1.

    >>> format_fraction(0.25), format_fraction(0.0000432), format_fraction(0.99996, 3)
    ('0.2500', '0.0000432', '0.99996')
    """
    # Anything nearer than this to an end is that end, less the optimiser's rounding.
    if 1e-10 < value < 1 - 1e-10:
        decimals = max(
            decimals, 2 - math.floor(math.log10(value)), -math.floor(math.log10(1 - value))
        )
    return f"{value:.{decimals}f}"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Write "1 pool" or "2 pools"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
