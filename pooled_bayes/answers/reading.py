"""Read the points and the tables at which a user asks about a fit."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.answers.ranges import warn_beyond_groups
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.table import ReadOptions
from pooled_bayes.data.variables import read_rows
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior


def curve_points(
    posterior: Posterior, x: ArrayLike | None, name: str = "grid", copies: int = 1
) -> Floats:
    """Check points along the curve, at which so many `copies` of the draws are wanted.

    None stands for the fit's own grid.
    """
    curve = posterior.curve
    points = curve.grid if x is None else check_grid(x, curve.x, name=name, x_name=curve.names["x"])
    width = max(curve.labels.size, 1) * copies * points.size
    check_memory(len(posterior.draws), width, "points", "Ask for fewer at once.")
    if x is not None:
        warn_beyond_groups(posterior.spec, curve.table(points))
    return points


def is_table(source: Any) -> bool:
    """Whether it is a table or names one. Other text is a date on the curve."""
    if isinstance(source, str):
        return not re.match(r"\d{4}-\d\d(-\d\d)?($|[T ]\d)|[-+.\d]+$", source)
    return isinstance(source, pd.DataFrame | Mapping | os.PathLike) or hasattr(source, "read")


def date_options(spec: Specification) -> ReadOptions:
    """Dates in a question are written as they were in the study."""
    return {"date_order": spec.settings.get("date_order")}


def read_columns(
    spec: Specification,
    source: Any,
    columns: list[str],
    new_levels: Collection[str] = (),
    unbounded: Collection[str] = (),
) -> pd.DataFrame:
    """A user's table with these of the study's columns. Warns of extrapolation, but not in those
    that are `unbounded`."""
    like = spec.columns_as_given[columns].rename(columns=spec.shown_name)
    rows = read_rows(source, like, new_levels, **date_options(spec)).set_axis(columns, axis=1)
    for name in columns:
        if rows[name].dtype.kind == "M" and spec.pools.table[name].dtype.kind == "f":
            rows[name] = as_numbers(rows[name])
    warn_of_extrapolation(spec, rows[[name for name in columns if name not in unbounded]])
    return rows


def warn_of_extrapolation(spec: Specification, rows: pd.DataFrame) -> None:
    warn_beyond_groups(spec, rows)
    for name in filter(spec.is_number, map(str, rows)):
        values, seen = as_numbers(rows[name]), as_numbers(spec.pools.table[name])
        ends = np.unique([values.min(), values.max()])
        check_grid(ends, seen, name=spec.shown_name(name), x_name=spec.axis_name(name))


def as_labels(column: "pd.Series[Any]") -> Any:
    """A column's values as a coordinate can hold them."""
    return column.to_numpy() if column.dtype.kind in "fiubM" else column.to_numpy(dtype=str)
