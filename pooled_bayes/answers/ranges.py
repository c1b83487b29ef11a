"""Where the data lie along a variable, for each group that has a curve of its own."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes._types import Bools, Floats
from pooled_bayes.data.dates import as_numbers, format_x, name_points
from pooled_bayes.data.grids import OVERHANG
from pooled_bayes.errors import warn
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.variables import Variable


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


def _rows_beyond(spec: Specification, rows: pd.DataFrame) -> Iterator[tuple[str, Variable, Bools]]:
    """For each curve by level, the rows within the study's range and beyond their own group's."""
    for column, factor in _curves_by_level(spec):
        if {column, *factor.columns} <= set(rows) and spec.is_number(column):
            ranges, x = group_ranges(spec.pools.table, column, factor), as_numbers(rows[column])
            own = ranges.iloc[factor(rows)]
            beyond = np.asarray(np.maximum(own["min"] - x, x - own["max"]) > own["margin"])
            yield column, factor, beyond & (ranges["min"].min() <= x) & (x <= ranges["max"].max())


def beyond_groups(spec: Specification, rows: pd.DataFrame) -> Bools:
    marks = [beyond for _, _, beyond in _rows_beyond(spec, rows)]
    return np.any([np.zeros(len(rows), bool), *marks], axis=0)


def warn_beyond_groups(spec: Specification, rows: pd.DataFrame) -> None:
    """Warn of the first group that has such rows."""
    for column, factor, beyond in _rows_beyond(spec, rows):
        if beyond.any():
            level, axis = factor(rows), spec.axis_name(column)
            first = int(level[beyond][0])
            own = group_ranges(spec.pools.table, column, factor).iloc[first]
            points = np.unique(as_numbers(rows[column])[beyond & (level == first)])
            warn(
                f"For {factor.name} {(factor.levels or ())[first]!r} the data run from "
                f"{format_x(own['min'], axis)} to {format_x(own['max'], axis)}, so the estimate at "
                f"{name_points(points, axis)} is extrapolated. Keep within each group's own data."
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
