"""The section on the data and the design."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pooled_bayes.data.dates import as_numbers, format_column
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import counted
from pooled_bayes.model.specification import Specification
from pooled_bayes.report.document import Block, Facts, Table, Text
from pooled_bayes.report.subject import Subject

# A factor with more levels than this takes one row.
MOST_LEVELS = 12


def pool_sizes(pools: Pools) -> str:
    low, high = pools.pool_size.min(), pools.pool_size.max()
    return f"{low:,} to {high:,}" if high > low else f"{low:,}"


def measurements(pools: Pools) -> str:
    """Their number. Where specimens are in several tests, a pool is a block of those."""
    if pools.tests is None:
        return counted(pools.n_pools, "pool")
    return f"{pools.tests.result.size:,} tests, which form {counted(pools.n_pools, 'block')}"


def pool_facts(spec: Specification) -> dict[str, Any]:
    pools, kind = spec.pools, "Pool" if spec.pools.tests is None else "Block"
    return {
        "Individuals": pools.n_people,
        f"{kind}s": pools.n_pools,
        f"{kind} size": pool_sizes(pools),
        **spec.observation.facts(),
        "Survey weights": "none: estimates describe the sample" if pools.weight is None else "used",
        "Pools below the limit": int(pools.pool_below_limit.sum()),
        "Pools above the limit": int(pools.pool_above_limit.sum()),
        "Pools left out": pools.n_pools_dropped,
    }


def study(fit: Subject) -> Iterator[Block]:
    if fit.posterior is None:
        yield from map(Text, fit.printout.lines)
        return
    spec = fit.posterior.spec
    facts = {"Response": spec.pools.captions.axis(spec.pools.names["response"]), **pool_facts(spec)}
    yield Facts({label: fact for label, fact in facts.items() if fact})
    if rows := [row for name in spec.columns for row in _variable(spec, name)]:
        headings = ["Variable", "Values", "Individuals", "Pools", "Within a pool"]
        yield Table.of(
            "Design",
            dict(zip(headings, zip(*rows, strict=True), strict=True)),
            "The variables, and whether the members of a pool differ in them. A pool counts under "
            "each level that one of its members has.",
            shown={row[0]: spec.pools.captions.axis(row[0]) for row in rows},
        )


def _variable(spec: Specification, name: str) -> Iterator[tuple[Any, ...]]:
    pools, shown = spec.pools, spec.shown_name(name)
    column = pools.table[name]
    varies = column.groupby(pools.pool_index).nunique().max() > 1
    whole = (pools.n_people, pools.n_pools, "varies" if varies else "constant")
    if spec.is_number(name):
        numbers = as_numbers(column)
        low, high = format_column(np.array([numbers.min(), numbers.max()]), spec.axis_name(name))
        yield shown, f"{low} to {high}", *whole
    elif len(levels := column.astype("category").cat.categories) > MOST_LEVELS:
        yield shown, f"{len(levels):,} levels", *whole
    else:
        for level in levels:
            here = (column == level).to_numpy()
            n_pools = np.unique(pools.pool_index[here]).size
            yield shown, str(level), int(pools.count[here].sum()), n_pools, whole[-1]
