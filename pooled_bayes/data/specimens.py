"""A table with a row for each specimen in each test, as a study of specimens in blocks.

A block holds the specimens that tests link to each other. Blocks are independent, so they take the
place of pools. A block's value is the result of its first test: the largest, and of those the
earliest in the table.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pooled_bayes._types import Bools, Ints
from pooled_bayes.data.columns import frozen, name_labels
from pooled_bayes.data.gathering import Gathering
from pooled_bayes.data.pools import Pools, Tests
from pooled_bayes.errors import InputError, warn

_OF_FIRST_TEST = (
    "pool_labels",
    "pool_value",
    "pool_measurements",
    "pool_below_limit",
    "pool_above_limit",
)


def blocks_of(specimen: Ints, test: Ints) -> Ints:
    """The block of each entry that puts a specimen in a test. All are numbered from 0."""
    first = specimen.max() + 1
    size = first + test.max() + 1
    links = csr_array((np.ones(test.size), (specimen, first + test)), (size, size))
    return connected_components(links, directed=False)[1][specimen].astype(np.intp)


def leave_out_whole_blocks(study: Gathering, specimen: str) -> None:
    """Make a blank count against its whole block. The other tests were done because of the results
    of those that hold it, so they cannot stand alone."""
    number = pd.factorize(study.columns[specimen])[0]
    unnamed = number < 0
    number[unnamed] = number.max() + 1 + np.arange(unnamed.sum())
    block = blocks_of(number, study.codes)
    study.blanks = [(name, np.isin(block, block[blank])) for name, blank in study.blanks]


def in_blocks(entries: Pools, specimen: str, kind: str | None) -> Pools:
    """From a study whose pools are the tests."""
    number, labels = pd.factorize(entries.table[specimen])
    row, test = number.astype(np.intp), entries.pool_index
    first = np.unique(row, return_index=True)[1]
    _require_one_value_each(entries, row, np.asarray(labels), first, kind)
    order = np.lexsort((np.unique(test, return_index=True)[1], -entries.pool_size))
    test = np.argsort(order)[test]
    block = blocks_of(row, test)
    leading = pd.Series(test).groupby(block).min().to_numpy()
    in_leading = np.bincount(row, test == leading[block]) > 0
    own = order[leading]
    if row.size == first.size:
        warn(f"No {specimen!r} is in more than one test. Check that it names the specimens.")
    tests = Tests(
        row=frozen(row),
        test=frozen(test),
        result=frozen(entries.pool_value[order]),
        labels=frozen(entries.pool_labels[order]),
        kind=None if kind is None else frozen(_kinds(entries, kind)[order]),
    )
    first_tests: dict[str, Any] = {n: frozen(getattr(entries, n)[own]) for n in _OF_FIRST_TEST}
    return replace(
        entries,
        table=entries.table.iloc[first].drop(columns=kind or []).reset_index(drop=True),
        person=frozen(entries.person[first]),
        count=frozen(entries.count[first]),
        pool_index=frozen(block[first]),
        share=frozen(in_leading / entries.pool_size[own][block[first]]),
        weight=None if entries.weight is None else frozen(entries.weight[first]),
        pool_size=frozen(np.bincount(block[first])),
        names={**entries.names, "specimen": specimen},
        tests=tests,
        **first_tests,
    )


def _require_one_value_each(
    entries: Pools, row: Ints, labels: Any, first: Ints, kind: str | None
) -> None:
    def named(which: Bools) -> str:
        return name_labels(labels[np.unique(row[which])], "specimen")

    if (twice := pd.DataFrame({"row": row, "test": entries.pool_index}).duplicated()).any():
        raise InputError(
            f"One test lists {named(twice.to_numpy())} twice. If the test was repeated, give each "
            f"run a label of its own in {entries.names['pool']!r}."
        )
    columns: dict[Any, Any] = {name: v for name, v in entries.table.items() if name != kind}
    if entries.weight is not None:
        columns[entries.names["weight"]] = entries.weight
    for name, values in columns.items():
        codes = pd.factorize(values)[0]
        if (differs := codes != codes[first][row]).any():
            raise InputError(
                f"{name!r} differs between the tests of {named(differs)}. It must describe the "
                "specimen, and a label must name only one specimen in the whole table."
            )


def _kinds(entries: Pools, name: str) -> Any:
    each = entries.table[name].to_numpy(str)
    kinds = each[np.unique(entries.pool_index, return_index=True)[1]]
    if (differs := each != kinds[entries.pool_index]).any():
        tests = name_labels(entries.pool_labels[np.unique(entries.pool_index[differs])], "test")
        raise InputError(f"{name!r} differs within {tests}. Give each test one kind.")
    return kinds
