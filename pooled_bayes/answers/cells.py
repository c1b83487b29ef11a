"""The cells of a table, and the people whom each describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.dates import IN_DAYS, as_numbers, from_days
from pooled_bayes.data.grids import check_points
from pooled_bayes.data.periods import PERIODS, period_labels
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import Term
from pooled_bayes.model.variables import interval_labels
from pooled_bayes.validation import check_choice, several

# Kinds of people that are formed by crossing a table with the study's other variables.
MOST_CROSSED = 500_000
FIGURES = ("estimate", "sd", "lower", "upper")
_OWN_COLUMNS = ("statistic", *FIGURES, "n_people", "n_pools")


@dataclass(frozen=True, eq=False)
class People:
    """Kinds of people, each in one `cell`, with their total `weight`.

    `rows` has the model's variables. Kind i takes its weight from entry `sampled[i]` of the
    study's sample, whose entries have the effective numbers of people `size`. `row` is each kind's
    position among the study's distinct rows, if it is one of them. The terms `without` do not
    apply to them. `person` is one of the study's people of each kind, if there is one.
    """

    rows: pd.DataFrame
    cell: Ints
    weight: Floats
    sampled: Ints
    size: Floats
    row: Ints | None = None
    without: Sequence[Term] = ()
    person: Ints | None = None


def kinds(table: pd.DataFrame) -> tuple[Ints, Ints]:
    """Each row's number among the sorted distinct rows, and the first row of each of those."""
    if table.columns.empty:
        return np.zeros(len(table), np.intp), np.zeros(1, np.intp)
    number = table.groupby(list(table), observed=True).ngroup().to_numpy().astype(np.intp)
    return number, np.unique(number, return_index=True)[1]


def gather(keys: pd.DataFrame, weight: Floats, count: Ints) -> tuple[Ints, Floats, Floats]:
    """For each distinct key: its first row, its total weight and its effective number of people."""
    number, first = kinds(keys)
    total = np.bincount(number, weight)
    kept = total > 0
    squares = np.bincount(number, weight**2 / count)[kept]
    return first[kept], total[kept], total[kept] ** 2 / squares


def cross(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """The positions of all pairs whose labels are equal."""
    labels = max(left.max(), right.max()) + 1
    count = int(np.bincount(left, minlength=labels) @ np.bincount(right, minlength=labels))
    if count > MOST_CROSSED:
        raise InputError(
            f"That makes {count:,} kinds of people, and the limit is {MOST_CROSSED:,}. Give "
            "`population` fewer rows, or give it all of the model's variables."
        )
    sides = [pd.DataFrame({"label": v, "at": np.arange(v.size)}) for v in (left, right)]
    pairs = sides[0].merge(sides[1], on="label")
    return pairs["at_x"].to_numpy(), pairs["at_y"].to_numpy()


def shared_numbers(one: pd.DataFrame, other: pd.DataFrame) -> tuple[Ints, Ints]:
    """The rows of two tables of labels, numbered alike."""
    number = kinds(pd.concat([one, other], ignore_index=True))[0]
    return number[: len(one)], number[len(one) :]


@dataclass(frozen=True, eq=False)
class Cells:
    """The `columns` whose values make the cells of a table, and the `cuts` of any numbers."""

    spec: Specification
    columns: list[str]
    cuts: Mapping[str, Any]

    @classmethod
    def checked(cls, spec: Specification, by: Any, bins: Any) -> Self:
        """From the arguments of `Result.table`."""
        if not isinstance(bins, Mapping | None):
            raise InputError(f'`bins` must be such as {{"age": [20, 40, 60]}}; got {bins!r:.60}.')
        known, bins = {spec.shown_name(name): name for name in spec.columns}, bins or {}
        names = list(bins) if by is None else several(by)
        for name in (*names, *bins):
            if not isinstance(name, str) or name not in known:
                raise InputError(
                    f"{name!r:.60} is not a variable of the model, so the fit cannot tell its "
                    "cells apart. Add it to the model and fit again, or choose among its "
                    f"variables: {listing(known, 30) or 'it has none'}."
                )
            if name not in names:
                raise InputError(f"`bins` cuts {name!r}, which is not in `by`. Add it there.")
            if name in _OWN_COLUMNS:
                raise InputError(f"A table has its own column {name!r}. Rename yours, and refit.")
        columns = [known[name] for name in dict.fromkeys(names)]
        own = {"week": "mmwr_week"} if spec.settings.get("date_order") == "mmwr" else {}
        cuts = {known[n]: own.get(v, v) if isinstance(v, str) else v for n, v in bins.items()}
        return cls(spec, columns, cuts)

    def only(self, columns: list[str]) -> Self:
        return replace(self, columns=columns)

    def led_by(self, column: str) -> Self:
        return replace(self, columns=[column, *self.columns])

    def label(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row's cell, as a table shows it."""
        axis = self.spec.axis_name
        shown = {n: _labels(table[n], self.cuts.get(n), axis(n)) for n in self.columns}
        return pd.DataFrame(shown, index=pd.RangeIndex(len(table)))

    def of(self, people: People) -> pd.DataFrame:
        """A row for each cell of `people`."""
        return self.label(people.rows.iloc[np.unique(people.cell, return_index=True)[1]])


def _labels(column: "pd.Series[Any]", cuts: Any, axis: str) -> Any:
    dated, name = axis.endswith(IN_DAYS), axis.removesuffix(IN_DAYS)
    if column.dtype.kind not in "fM":
        if cuts is not None:
            raise InputError(f"{name!r} holds labels, so it cannot be cut. Leave it out of `bins`.")
        return column.to_numpy() if column.dtype.kind == "b" else column.array
    values = as_numbers(column)
    if cuts is None:
        whole = np.all(values % 1 == 0) and np.abs(values).max() < 2**53
        return from_days(values) if dated else values.astype(np.int64) if whole else values
    if isinstance(cuts, str) and not cuts[:1].isdigit():
        if not dated:
            raise InputError(f"{name!r} holds no dates. Cut it at numbers, such as [20, 40, 60].")
        return period_labels(values, check_choice(f"bins[{name!r}]", cuts, PERIODS))
    points = check_points(f"bins[{name!r}]", cuts)
    if np.any(np.diff(points) <= 0):
        raise InputError(f"The cut points of {name!r} must rise, as in [20, 40, 60]; got {cuts!r}.")
    if dated and np.asarray(cuts).dtype.kind in "iuf":
        raise InputError(f'{name!r} holds dates. Cut it at dates, such as ["2024-07-01"].')
    labels = interval_labels(points, dated=dated)
    place = np.searchsorted(points, values, side="right")
    return pd.Categorical.from_codes(place, pd.Index(labels), ordered=True)
