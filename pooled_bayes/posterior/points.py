"""Tables of the points at which a model is evaluated."""

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.dates import as_numbers, from_days
from pooled_bayes.data.grids import check_grid
from pooled_bayes.model.expressions import Expression
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.terms.base import Term
from pooled_bayes.model.variables import Variable


def default_points(spec: Specification, column: str) -> Floats:
    """An even grid along a column, or its own values if a factor has a level for each."""
    observed, groups = as_numbers(spec.pools.table[column]), [t.group for t in spec.random_terms]
    factors = [v for v in spec.mean.variables if v.levels and v not in groups]
    itself = Expression(column, column)
    if any(itself in v.expression.arguments and "cuts" not in v.learnt for v in factors):
        return np.unique(observed)
    return check_grid(None, observed)


def points_table(spec: Specification, column: str, x: Floats) -> pd.DataFrame:
    """Numbers as values of a column, which may hold dates."""
    dated = spec.pools.table[column].dtype.kind == "M"
    return pd.DataFrame({column: from_days(x) if dated else x})


def levels_table(spec: Specification, factor: Variable) -> pd.DataFrame:
    """A row for each level of a factor, with the columns that make it."""
    table = spec.pools.table[list(factor.columns)]
    return table.iloc[typical_rows(spec, table, factor(table))].reset_index(drop=True)


def typical_rows(spec: Specification, table: pd.DataFrame, cell: Ints) -> Ints:
    """A row of each cell of the study's `table`. Where cells are classes of a number, it is the
    nearest to their mean."""
    numbers = [as_numbers(table[name]) for name in table if table[name].dtype.kind in "fM"]
    x = numbers[0] if numbers else np.zeros(cell.size)
    mean = np.bincount(cell, spec.weight * x) / np.bincount(cell, spec.weight)
    order = np.argsort(np.abs(x - mean[cell]), kind="stable")
    return order[np.unique(cell[order], return_index=True)[1]]


def groups_along(spec: Specification, table: pd.DataFrame) -> list[Term]:
    """The random effects whose groups are values of a number in `table`, as in year + (1 | year).

    A curve along that number is its trend, and leaves them out.
    """
    numbers = set(filter(spec.is_number, map(str, table)))
    return [term for term in spec.random_terms if numbers & set(term.group.columns)]
