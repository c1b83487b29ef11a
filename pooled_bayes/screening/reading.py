"""Read the results of group testing from a table."""

from collections.abc import Sequence
from typing import Any, Unpack

import pandas as pd

from pooled_bayes.data.columns import CROSS, per_label
from pooled_bayes.data.table import ReadOptions, Source, read_table, require_columns
from pooled_bayes.errors import InputError, warn
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.validation import several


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
    retest, x : str, optional
        For one row a specimen: its own result, blank if it had none, and a covariate.
    size : str or int, optional
        The column of pool sizes, or the one size. One row a pool needs it.
    retest_positives, retested : str, optional
        For one row a pool: the number of positive retests and, if not all members were retested,
        the number who were.
    missing : {"raise", "drop"}
        What to do when a person lacks `x`. "drop" leaves out that person's whole pool.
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
    table = read_table(source, [*keys, *roles.values()], **options)
    names = {role: table.heading(name) for role, name in roles.items() if name is not None}
    names["pool"] = CROSS.join(map(table.heading, keys)) or "pool"
    rows, labels = table.rows.numbers, table.ids(*keys) if keys else None
    sizes: Any = None
    if size is not None:
        sizes = table.numbers(size) if isinstance(size, str) else [size] * rows.size

    shared = labels is not None and pd.Series(labels).dropna().duplicated().any()
    counts = retest_positives is not None or retested is not None
    if size is not None and retest is None and x is None and (counts or not shared):
        return PoolTests(
            sizes,
            table.flags(pool_result),
            None if retest_positives is None else table.numbers(retest_positives),
            retested=None if retested is None else table.numbers(retested),
            pool=labels,
            names=names,
            rows=rows,
        )
    if labels is None or counts or (size is not None and not shared):
        raise InputError(
            "The columns named fit neither layout. For one row a specimen give `pool`, with "
            "`retest` and `x` if there are such. For one row a pool give `size`, with "
            "`retest_positives` and `retested` if there are such."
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
    values = None
    if x is not None:
        values, names["x"] = table.covariate(x)
    return PoolTests.from_specimens(
        labels,
        results,
        None if retest is None else table.flags(retest),
        x=values,
        size=sizes,
        missing=missing,
        names=names,
        rows=rows,
    )
