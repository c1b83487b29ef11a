"""Where the data lie along a variable, for each group that has a curve of its own."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import IN_DAYS, as_numbers, format_x, name_points
from pooled_bayes.data.suspicions import warn_of_strays
from pooled_bayes.errors import warn
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.variables import Variable
from pooled_bayes.validation import OVERHANG


def warn_of_strays_in(spec: Specification) -> None:
    """Warn of a few far values along any smooth, and of any far date."""
    curved = [
        v
        for t in spec.mean.terms[1:]
        if not (t.period or t.grouping)
        for v in t.variables
        if v is not t.slope_of
    ]
    dated = [variable for variable in spec.mean.variables if variable.dated]
    for variable in {v.key: v for v in (*curved, *dated) if v.levels is None}.values():
        warn_of_strays(variable.name + IN_DAYS * variable.dated, variable(spec.pools.table))


def group_ranges(people: pd.DataFrame, column: str, factor: Variable) -> pd.DataFrame:
    """The least and the greatest value of `column` in each level, and the `margin` by which a
    curve may pass them. A small group falls short of its range by chance, so its margin is
    wider."""
    values = as_numbers(people[column])
    ranges = pd.Series(values).groupby(factor(people)).agg(["min", "max", "size"])
    by_chance = 3 * (ranges["max"] - ranges["min"]) / ranges["size"]
    return ranges.assign(margin=np.maximum(OVERHANG * np.ptp(values), by_chance))


def _curves_by_level(spec: Specification) -> Iterator[tuple[str, Variable]]:
    """Each number with each factor whose levels have their own curve or slope in it."""
    for term in spec.mean.terms:
        if term.along and term.by and not term.period:
            yield from ((column, term.by) for column in term.along.columns)
        for part in term.products if isinstance(term, Linear) else ():
            factors = [variable for variable in part.factors if variable.levels]
            yield from ((c, f) for number in part.numbers for c in number.columns for f in factors)


def warn_beyond_groups(spec: Specification, rows: pd.DataFrame) -> None:
    """Warn of a row that lies within the study's range of a number, but beyond its own group's."""
    people = spec.pools.table
    for column, factor in _curves_by_level(spec):
        if not {column, *factor.columns} <= set(rows) or people[column].dtype.kind not in "fM":
            continue
        ranges, level = group_ranges(people, column, factor), factor(rows)
        x, own = as_numbers(rows[column]), ranges.iloc[level]
        beyond = np.maximum(own["min"] - x, x - own["max"]) > own["margin"]
        beyond = beyond.to_numpy() & (ranges["min"].min() <= x) & (x <= ranges["max"].max())
        if beyond.any():
            first = int(level[beyond][0])
            axis = column + IN_DAYS * (people[column].dtype.kind == "M")
            low, high = (format_x(ranges[end].iloc[first], axis) for end in ("min", "max"))
            points = name_points(np.unique(x[beyond & (level == first)]), axis)
            warn(
                f"For {factor.name} {(factor.levels or ())[first]!r} the data run from {low} to "
                f"{high}, so the estimate at {points}"
                " is extrapolated. Keep within each group's own data."
            )
            return


def within_own_ranges(
    bands: xr.Dataset, people: pd.DataFrame, column: str, factor: Variable
) -> xr.Dataset:
    """Bands over `group` and `x`, with NaN where a group's data end well before the others'."""
    ranges, x = group_ranges(people, column, factor), bands["x"].to_numpy()
    low: Floats = np.where(ranges["min"] - x.min() > ranges["margin"], ranges["min"], -np.inf)
    high: Floats = np.where(x.max() - ranges["max"] > ranges["margin"], ranges["max"], np.inf)
    # To the next point outside, so that even a short range has a line.
    step = np.ptp(x) / max(x.size - 1, 1)
    inside = (low[:, None] - step < x) & (x < high[:, None] + step)
    return bands.where(xr.DataArray(inside, dims=("group", "x")))
