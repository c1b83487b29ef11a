"""The package's one error and one warning."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class PooledBayesWarning(UserWarning):
    """A result was produced, but something about it deserves attention."""


def warn(message: str) -> None:
    """Issue a `PooledBayesWarning` that points at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, PooledBayesWarning, stacklevel=depth)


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


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Write "1 pool" or "2 pools"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
