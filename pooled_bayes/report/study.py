"""The section on the data and the design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.data.dates import as_numbers, format_column
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import counted, format_number
from pooled_bayes.posterior.base import Posterior
from pooled_bayes.posterior.result import Result
from pooled_bayes.report.document import Block, Facts, Table, Text

# A factor with more levels than this takes one row.
MOST_LEVELS = 12


def pool_sizes(pools: Pools) -> str:
    low, high = pools.pool_size.min(), pools.pool_size.max()
    return f"{low:,} to {high:,}" if high > low else f"{low:,}"


def pool_facts(pools: Pools) -> dict[str, Any]:
    even = np.allclose(pools.share * pools.pool_size[pools.pool_index], 1)
    return {
        "Individuals": pools.n_people,
        "Pools": pools.n_pools,
        "Pool size": pool_sizes(pools),
        "Pools' values": _values(pools),
        "Shares of a pool": "equal" if even else "unequal",
        "Survey weights": "none: estimates describe the sample" if pools.weight is None else "used",
        "Pools below the limit": int(pools.pool_below_limit.sum()),
        "Pools above the limit": int(pools.pool_above_limit.sum()),
        "Pools left out": pools.n_pools_dropped,
    }


def study(fit: Posterior) -> Iterator[Block]:
    if not isinstance(fit, Result):
        yield from map(Text, fit._describe()[1:])
        return
    pools = fit._spec.pools
    facts = {"Response": pools.names["response"], **pool_facts(pools)}
    if not fit._spec.observation.reads_mean:
        del facts["Pools' values"], facts["Shares of a pool"]
        facts |= zip(("Results", "Accuracy"), fit._spec.observation.describe(), strict=False)
    yield Facts({label: fact for label, fact in facts.items() if fact})
    if rows := [row for name in pools.table for row in _variable(fit, str(name))]:
        headings = ["Variable", "Values", "Individuals", "Pools", "Within a pool"]
        yield Table.of(
            "Design",
            dict(zip(headings, zip(*rows, strict=True), strict=True)),
            "The variables, and whether the members of a pool differ in them. A pool counts under "
            "each level that one of its members has.",
        )


def _values(pools: Pools) -> str:
    values, counts = np.unique(pools.pool_value, return_counts=True)
    if values.size <= 2:
        pairs = zip(values, counts, strict=True)
        return "; ".join(f"{value:g} in {counted(int(count), 'pool')}" for value, count in pairs)
    low, middle, high = (format_number(q, 3) for q in np.quantile(pools.pool_value, [0, 0.5, 1]))
    return f"median {middle}, from {low} to {high}"


def _variable(fit: Result, name: str) -> Iterator[tuple[Any, ...]]:
    pools, shown = fit._spec.pools, fit._shown_name(name)
    column = pools.table[name]
    varies = column.groupby(pools.pool_index).nunique().max() > 1
    whole = (pools.n_people, pools.n_pools, "varies" if varies else "constant")
    if not isinstance(column.dtype, pd.CategoricalDtype):
        numbers = as_numbers(column)
        low, high = format_column(np.array([numbers.min(), numbers.max()]), fit._axis_name(name))
        yield shown, f"{low} to {high}", *whole
    elif len(levels := column.cat.categories) > MOST_LEVELS:
        yield shown, f"{len(levels):,} levels", *whole
    else:
        for level in levels:
            here = (column == level).to_numpy()
            n_pools = np.unique(pools.pool_index[here]).size
            yield shown, level, int(pools.count[here].sum()), n_pools, whole[-1]
