"""Check the points, numbers or dates, at which a user wants an estimate."""

from collections.abc import Sized

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers, format_x, name_points
from pooled_bayes.errors import InputError, warn
from pooled_bayes.limits import check_grid_size

DEFAULT_GRID_SIZE = 101
# A grid may overhang the data by this share of their range before it counts as extrapolation.
OVERHANG = 0.05


def check_points(name: str, grid: ArrayLike) -> Floats:
    """Return `grid` as a flat array of finite numbers. Dates become days since 1970-01-01."""
    if isinstance(grid, Sized) and getattr(grid, "ndim", None) != 0:
        check_grid_size(len(grid), name)
    try:
        points = as_numbers(grid)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be a list of numbers; got {grid!r:.80}.") from None
    if points.ndim != 1 or points.size == 0 or not np.isfinite(points).all():
        raise InputError(
            f"`{name}` must be a flat, non-empty list of finite numbers; got {grid!r:.80}."
        )
    return points


def check_grid(
    grid: ArrayLike | None, x: Floats, *, name: str = "grid", x_name: str = ""
) -> Floats:
    """Return the points to estimate at, in the order given; by default they span `x` evenly."""
    low, high = float(x.min()), float(x.max())
    if grid is None:
        return np.linspace(low, high, DEFAULT_GRID_SIZE)
    points = check_points(name, grid)
    margin = OVERHANG * (high - low)
    outside = points[(points < low - margin) | (points > high + margin)]
    if outside.size:
        warn(
            f"The data run from {format_x(low, x_name)} to {format_x(high, x_name)}, so the "
            f"estimate at {name_points(outside, x_name)} is extrapolated. Keep `{name}` within the "
            "data."
        )
    return points
