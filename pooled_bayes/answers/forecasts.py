"""The mean at a time to come, among people like those who were sampled last."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pooled_bayes.answers.cells import Cells, People, gather, kinds
from pooled_bayes.answers.reading import read_columns
from pooled_bayes.answers.tables import CellAnswer, TableOptions, tabulated
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.errors import InputError, warn
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.points import points_table
from pooled_bayes.validation import check_positive, several

# In days: the default lead, and how far back the people are taken from.
_WEEK, _RECENT = 7.0, 28.0
# Beyond eight weeks, no departure of the last weeks is left, and a smooth has levelled off.
_FAR = 56.0


def forecast(
    posterior: Posterior, dates: Any, by: Any, per: float | None, threshold: float | None
) -> CellAnswer:
    """A table by date, without the study's counts. The `threshold` is only checked here."""
    spec, table = posterior.spec, posterior.spec.pools.table
    is_prevalence = threshold is not None and spec.observation.wording.per is not None
    if is_prevalence and check_positive("threshold", threshold) >= check_positive("per", per or 1):
        raise InputError(
            f"No prevalence can pass threshold={threshold:g}, which is in the units of the table. "
            "For a threshold per 1,000, give per=1000 too."
        )
    column = _date_column(posterior)
    seen = as_numbers(table[column])
    recent = np.flatnonzero(seen > seen.max() - _RECENT)
    others = table.iloc[recent][[name for name in spec.columns if name != column]]
    _require_steady(spec, column, others)
    future = points_table(spec, column, seen.max(keepdims=True) + _WEEK)
    if dates is not None:
        future = read_columns(spec, {column: dates}, [column], unbounded=[column]).drop_duplicates()
    if (lead := as_numbers(future[column]).max() - seen.max()) > _FAR:
        warn(
            f"That date is {lead:,.0f} days after the last pool. So far ahead, a forecast comes "
            "mostly from the prior, above all for a time of year that was never sampled."
        )
    cells = Cells.checked(spec, [column, *several(by)], None)
    first, weight, size = gather(others, spec.weight[recent], spec.pools.count[recent])
    rows, sampled = (
        future.merge(others.iloc[first], how="cross"),
        np.tile(np.arange(first.size), len(future)),
    )
    people = People(rows, kinds(cells.label(rows))[0], weight[sampled], sampled, size)
    options = TableOptions(statistics="mean", per=per, discrepancy=False)
    whole = tabulated(posterior, cells, people, options)
    return replace(whole, counts=whole.counts[[]])


def with_probability_above(answer: CellAnswer, threshold: float | None) -> pd.DataFrame:
    """Its table, with the share of each cell's draws that pass the `threshold`."""
    table = answer.frame().drop(columns="statistic")
    if threshold is not None:
        above = answer.answer.draws.to_numpy() > check_positive("threshold", threshold)
        table["probability_above"] = above.mean(axis=(0, 1, 2))
    return table


def draws_of(answer: CellAnswer, threshold: float | None) -> xr.DataArray:
    """Its draws, or whether each passes the `threshold`."""
    draws = answer.draws().squeeze("statistic", drop=True)
    if threshold is None:
        return draws
    return (draws > check_positive("threshold", threshold)).where(draws.notnull())


def date_columns(spec: Specification) -> list[str]:
    """Those of the mean."""
    return [name for name in spec.mean.columns if spec.pools.table[name].dtype.kind == "M"]


def _date_column(posterior: Posterior) -> str:
    dated = date_columns(posterior.spec)
    if len(dated) != 1 or posterior.joint:
        raise InputError(
            f"A forecast needs one column of dates in the formula, as in s(date) + ar(date), and "
            f"no pooled exposure. This one has {len(dated)}. Use `predict` on a table instead."
        )
    return dated[0]


def _require_steady(spec: Specification, column: str, others: pd.DataFrame) -> None:
    """Refuse variables that move with the date, and whose next values are unknown. A site that is
    visited now and again is not one."""
    table = spec.pools.table.sort_values(column)
    for term in (term for term in spec.random_terms if column in term.group.columns):
        raise InputError(
            f"{term.name} changes with {column!r}, so a forecast would need its next values. Give "
            f"them to `predict` in a table. For departures that last, write ar({column}) instead."
        )
    for name in map(str, others):
        follows = table.groupby(column)[name].nunique().max() == 1 and others[name].nunique() > 1
        returns = table[name].ne(table[name].shift()).sum() > table[name].nunique()
        if follows and (spec.is_number(name) or not returns):
            raise InputError(
                f"{name!r} changes with {column!r}, so a forecast would need its next values. Give "
                "them to `predict` in a table."
            )
