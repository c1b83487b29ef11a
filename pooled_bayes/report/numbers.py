"""Numbers and intervals as a reader sees them."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd

from pooled_bayes.errors import format_number


@dataclass(frozen=True)
class Cell:
    text: str
    limits: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.limits}".strip()


def shown(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        whole = number.is_integer() and abs(number) < 1e15
        return (f"{number:.0f}" if whole else format_number(number, 3)).replace("-", "−")
    return str(value)


def interval(estimate: float, lower: float, upper: float) -> Cell:
    """All three to one decimal place, which gives two digits of the interval's width.

    A positive quantity also keeps two digits of its estimate, and one of its lower limit. Without
    an estimate, it is the one limit that there is.

    >>> interval(1302.4, 1180.2, 1433.9), interval(0.96213, 0.9551, 0.9692).limits
    (Cell(text='1,302', limits='(1,180 to 1,434)'), '(0.955 to 0.969)')
    """
    if math.isnan(estimate):
        ends = {"at least": lower, "at most": upper}.items()
        return Cell(" ".join(f"{side} {shown(end)}" for side, end in ends if not math.isnan(end)))
    wanted = (upper - lower, estimate, 10 * lower) if lower > 0 else (upper - lower,)
    sizes = [size for size in wanted if 0 < size < math.inf] or [abs(estimate) or 1]
    # A limit that only just clears zero must not lengthen the others without end.
    least = max(min(sizes), sizes[0] / 100)
    places = max(1 - math.floor(math.log10(least)), 0) if math.isfinite(least) else 0

    def written(value: float) -> str:
        if math.isinf(value):
            return "∞" if value > 0 else "−∞"
        digits = max(3, places + 1 + math.floor(math.log10(abs(value) or 1)))
        if abs(value) >= 1e9:
            return f"{value:.3g}".replace("-", "−")
        text = f"{value:z,.{places}f}" if places <= 6 else f"{value:.{min(digits, 12)}g}"
        return text.replace("-", "−")

    return Cell(written(estimate), f"({written(lower)} to {written(upper)})")
