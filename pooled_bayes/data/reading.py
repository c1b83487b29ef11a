"""Read a pooled study from one table, or from a table of people and one of assays."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.assays import PoolRows, incomplete_pools, match_pools
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.data.table import ReadOptions, Source, read_table
from pooled_bayes.errors import InputError
from pooled_bayes.validation import several


def read_pools(
    source: Source,
    *,
    x: str,
    response: str,
    pool: str,
    share: str | None = None,
    weight: str | None = None,
    covariates: str | Sequence[str] | None = None,
    group: str | None = None,
    below_limit: str | None = None,
    replicates: str | Sequence[str] | None = None,
    detection_limit: str | float | None = None,
    pool_size: str | None = None,
    totals: bool = False,
    assays: Source | None = None,
    assay_pool: str | None = None,
    assay_sheet: str | int | None = None,
    missing: str = "raise",
    design: str | None = None,
    **options: Unpack[ReadOptions],
) -> PooledData:
    """Read a table with one row for each person.

    Parameters
    ----------
    source : path, open file, "-" or DataFrame
        CSV, TSV, Excel, SAS transport, Stata or Parquet, compressed or not. "-" is the standard
        input. The format is told from the content.
    x, response, pool, share, weight, covariates, group, below_limit, replicates : str
        The columns that hold these arguments of `PooledData`. `covariates` and `replicates` may
        name several. Dates in `x` become days since 1970-01-01. A response such as "<0.5" is below
        the limit.
    detection_limit : float or str, optional
        The limit, or its column, for responses such as "ND" and for those flagged `below_limit`.
    pool_size : str, optional
        A column to check against the number of rows in each pool.
    totals : bool
        Whether the measurements are sums over the members, rather than means.
    assays : path, open file or DataFrame, optional
        A second table with one row for each pool. `response`, `below_limit`, `replicates` and
        `detection_limit` are then its columns, and `pool_size` may be in either table.
    assay_pool, assay_sheet : optional
        That table's column of pool labels, if it is not called `pool` too, and its sheet.
    missing, design
        As in `PooledData`.

    Other Parameters
    ----------------
    sheet : str or int
        A name, or a position from 0. By default, the one sheet that has the columns.
    encoding, separator : str
        Such as "cp1252" and ";".
    decimal : {".", ","}
        The decimal mark, for numbers such as 1,250 that can be read in two ways.
    date_order : {"dmy", "mdy", "ymd"}
        For dates such as 01/02/2024.
    header_row : int
        The row of `source` that holds the column names, counted from 1.
    na_values : list of str or float
        Further codes for a missing value, such as -999. An empty list keeps "NA" as a label.

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"age": [20, 25, 60, 65], "vial": list("aabb")})
    >>> assays = pd.DataFrame({"Vial": ["A", "B"], "pcb": ["<0.5", "1,25"]})
    >>> data = read_pools(people, assays=assays, x="age", response="pcb", pool="vial")
    >>> data.pool_value, data.pool_below_limit
    (array([0.5 , 1.25]), array([ True, False]))
    """
    if totals and share is not None:
        raise InputError(
            "With unequal shares a total can mean several things. Divide each by its pool's "
            "volume, and give those means without `totals`."
        )
    if assays is None and (assay_pool, assay_sheet) != (None, None):
        raise InputError("`assay_pool` and `assay_sheet` describe `assays`. Name that file too.")
    covariates, replicates = several(covariates), several(replicates)
    of_people = [x, pool, share, weight, group, *covariates]
    limit_column = detection_limit if isinstance(detection_limit, str) else None
    of_pools = [response, below_limit, limit_column, *replicates]

    if assays is None:
        table = read_table(source, [*of_people, *of_pools, pool_size], **options)
        people = measured = PoolRows.of(table, pool)
        place = np.arange(people.labels.size)
    else:
        table = read_table(source, of_people, [pool_size], **options)
        people, key = PoolRows.of(table, pool), assay_pool or pool
        of_pools += [key, None if pool_size in table else pool_size]
        options = options | {"sheet": assay_sheet, "header_row": None}
        measured = PoolRows.of(read_table(assays, of_pools, **options), key)
        place = match_pools(people, measured)

    def matched(values: Floats) -> Floats:
        return np.where(place < 0, np.nan, values[place])

    if pool_size is not None:
        sizes = (
            people.numbers(pool_size)
            if pool_size in table
            else matched(measured.numbers(pool_size))
        )
        place = np.where(incomplete_pools(people, pool_size, sizes, missing), -1, place)
    divisor = np.bincount(people.codes) if totals else 1

    def by_person(values: Floats) -> Floats:
        return (matched(values) / divisor)[people.codes]

    value, below = measured.measured(response, below_limit, detection_limit)
    covariate, x_name = table.covariate(x)
    roles: dict[str, str | None] = {"x": x_name, "pool": pool, "response": response}
    roles |= {"share": share, "weight": weight, "group": group, "below_limit": below_limit}
    return PooledData(
        covariate,
        people.labels[people.codes],
        by_person(value),
        share=None if share is None else table.numbers(share),
        weight=None if weight is None else table.numbers(weight),
        covariates={name: table.variable(name) for name in covariates},
        group=None if group is None else table.ids(group),
        below_limit=(below[place] & (place >= 0))[people.codes],
        replicates={name: by_person(measured.numbers(name)) for name in replicates},
        missing=missing,
        design=design,
        names={role: name for role, name in roles.items() if name is not None},
        rows=table.rows.numbers,
    )
