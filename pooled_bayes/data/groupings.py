"""Columns outside the model that put the pools in groups, as a site or a date does.

The check tries each as a random effect. Only the column's name and the groups' numbers are kept.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.table import Table
from pooled_bayes.errors import InputError

# Fewer groups are strata, such as age bands, which a formula may leave out on purpose. The check
# factorises a matrix with a row for each group.
_LEAST_LEVELS, MOST_LEVELS = 8, 1000
# A survey's years are no such strata, and are tried from so many on.
_LEAST_YEARS, _YEARS = 3, (1900, 2100)
# With fewer pools in a group, the column is more likely a rounded measurement than a label.
_POOLS_IN_A_GROUP = 4
_MOST_COLUMNS = 100


def other_groupings(table: Table, pools: Pools) -> dict[str, Ints]:
    """Each pool's group in every column that `table` was not asked for, and that can be a label.

    Nothing in those columns can draw an error or a warning.
    """
    most, found = min(pools.n_pools // _POOLS_IN_A_GROUP, MOST_LEVELS), {}
    if most < _LEAST_YEARS:
        return {}
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        for name, cells in list(table.other_columns().items())[:_MOST_COLUMNS]:
            codes = _groups(cells.iloc[pools.person], pools, most)
            if codes is not None:
                found[name] = codes
    return found


def _groups(cells: "pd.Series[Any]", pools: Pools, most: int) -> Ints | None:
    try:
        codes, labels = pd.factorize(cells)
    except TypeError:  # such as lists
        return None
    if not _LEAST_YEARS <= len(labels) <= most or codes.min() < 0 or "" in labels:
        return None
    by_pool = np.zeros(pools.n_pools, np.intp)
    by_pool[pools.pool_index] = codes
    numbers = pd.to_numeric(pd.Series(labels.astype(str)).str.replace(",", "."), errors="coerce")
    is_enough = len(labels) >= _LEAST_LEVELS or numbers.between(*_YEARS).all()
    is_label = is_enough and (numbers.dropna() % 1 == 0).all()
    if not (is_label and np.array_equal(by_pool[pools.pool_index], codes)):
        return None
    return None if _are_classes_of(pools.pool_value, by_pool) else by_pool


def _are_classes_of(values: Floats, group: Ints) -> bool:
    """Whether the groups were made by cutting or rounding these values, as deciles are."""
    ends = pd.Series(values).groupby(group).agg(["min", "max"]).sort_values("max")
    return ends["max"].is_unique and bool(np.all(ends["min"].array[1:] >= ends["max"].array[:-1]))
