"""Read the results of group testing from a table."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pooled_bayes._types import Bools, Ints
from pooled_bayes.data.columns import CROSS, per_label
from pooled_bayes.data.lab_results import numbered_pools
from pooled_bayes.data.sources import Source, read_table, require_columns
from pooled_bayes.data.table import ReadOptions, Table
from pooled_bayes.errors import InputError, warn
from pooled_bayes.limits import check_limit
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.validation import several

# Summary rows become one entry a pool, and this many take about a gigabyte.
_MOST_POOLS = 10_000_000


def read_tests(
    source: Source,
    *,
    pool_result: str,
    pool: str | Sequence[str] | None = None,
    retest: str | None = None,
    x: str | None = None,
    size: str | int | None = None,
    retest_positives: str | None = None,
    retested: str | None = None,
    n_pools: str | None = None,
    missing: str = "raise",
    **options: Unpack[ReadOptions],
) -> PoolTests:
    """Read a table with one row a specimen, or one row a pool.

    Parameters
    ----------
    source : path or DataFrame
    pool_result : str
        The column of the pools' results: pos/neg, Y/N, TRUE/FALSE, 1/0, detected/not detected.
        Other words are given as in ``codes={"Presumptive": "positive"}``.
    pool : str, optional
        The column of the pools' labels, or several that tell them together. One row a
        specimen needs it.
    retest : str, optional
        For one row a specimen: its own result, blank if it had none.
    x : str, optional
        A covariate, such as age or the date.
    size : str or int, optional
        The column of pool sizes, or the one size. One row a pool needs it.
    retest_positives, retested : str, optional
        For one row a pool: the number of positive retests and, if not all members were retested,
        the number who were.
    n_pools : str, optional
        For rows that each sum up several pools of one size: their number. `pool_result` then
        counts the positive ones.
    missing : {"raise", "drop"}
        "drop" leaves out a pool whose size is 0 or blank, or in which someone lacks `x`.
    **options
        How to read the file, as in `read_pools`.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"tube": list("aabb"), "pcr": ["neg", "neg", "pos", "pos"]})
    >>> read_tests(rows, pool="tube", pool_result="pcr")
    <PoolTests: 4 people in 2 pools of 2; 1 positive pool; no retests>
    """
    require_columns(pool_result=pool_result)
    keys = several(pool)
    roles = {"pool_result": pool_result, "positive": pool_result, "retest": retest}
    roles |= {"x": x, "retest_positives": retest_positives, "retested": retested}
    roles["size"] = size if isinstance(size, str) else None
    table = read_table(source, [*keys, *roles.values(), n_pools], **options)
    names = {role: table.heading(name) for role, name in roles.items() if name is not None}
    names["pool"] = CROSS.join(map(table.heading, keys)) or "pool"
    rows, labels = table.rows.numbers, table.ids(*keys) if keys else None
    sizes: Any = None
    if size is not None:
        sizes = table.numbers(size) if isinstance(size, str) else [size] * rows.size

    values = None
    if x is not None:
        values, names["x"] = table.covariate(x)
    common: dict[str, Any] = {"x": values, "missing": missing, "names": names}
    counts = retest_positives is not None or retested is not None
    if n_pools is not None:
        if size is None or keys or counts or retest is not None:
            raise InputError(
                "With `n_pools`, a row counts pools of one `size`, and `pool_result` the positive "
                "ones. Give `size`, and leave out `pool` and the retests."
            )
        row, positive = _each_pool(table, n_pools, pool_result)
        common["x"] = None if values is None else values[row]
        return PoolTests(np.asarray(sizes)[row], positive, rows=rows[row], **common)
    shared = labels is not None and pd.Series(labels).dropna().duplicated().any()
    if size is not None and retest is None and (counts or not shared):
        return PoolTests(
            sizes,
            table.flags(pool_result),
            None if retest_positives is None else table.numbers(retest_positives),
            retested=None if retested is None else table.numbers(retested),
            pool=labels,
            rows=rows,
            **common,
        )
    if labels is None or counts or (size is not None and not shared):
        raise InputError(
            "The columns named fit neither layout. For one row a specimen give `pool`, with "
            "`retest` if there is one. For one row a pool give `size`, with `retest_positives` "
            "and `retested` if there are such."
        )
    if not shared and rows.size > 1:
        warn(
            f"No two rows share a label in {names['pool']!r}, so each was read as a specimen "
            "tested alone. If each row is a pool, give `size`."
        )
    # Here the columns' names are known, for the advice on pools whose rows disagree.
    results, (codes, found) = table.flags(pool_result), table.rows.labels(names["pool"], labels)
    if (codes >= 0).all():
        per_label(table.rows, names["pool_result"], results, codes, found, keys)
    own = None if retest is None else table.flags(retest)
    return PoolTests.from_specimens(labels, results, own, size=sizes, rows=rows, **common)


def _each_pool(table: Table, n_pools: str, positives: str) -> tuple[Ints, Bools]:
    """For rows that count pools: each pool's row, and its result."""
    count, hits = table.numbers(n_pools), table.numbers(positives)
    if (bad := ~((hits >= 0) & (hits <= count) & (hits % 1 == 0) & (count % 1 == 0))).any():
        raise InputError(
            f"In {table.rows.name(bad)}, {n_pools!r} and {positives!r} must be whole numbers, with "
            "no more positive pools than pools. Correct them."
        )
    check_limit(int(count.sum()), _MOST_POOLS, "pools", f"Check that {n_pools!r} counts pools.")
    row, number = numbered_pools(count)
    return row, number < hits[row]
