"""Read a pooled study from one table, or from a table of people and one of assays."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from pooled_bayes._types import Floats
from pooled_bayes.data.columns import CROSS
from pooled_bayes.data.gathering import Gathering
from pooled_bayes.data.groupings import other_groupings
from pooled_bayes.data.lab_results import Testing
from pooled_bayes.data.layout import Layout
from pooled_bayes.data.pooled import PooledData, add_variables, with_members
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.retests import read_retests, with_retests
from pooled_bayes.data.sources import Source, require_columns
from pooled_bayes.data.specimens import in_blocks, leave_out_whole_blocks
from pooled_bayes.data.table import ReadOptions, Table
from pooled_bayes.data.variables import Kind, read_rows, typed, typed_if_possible
from pooled_bayes.errors import InputError
from pooled_bayes.validation import several

__all__ = ["read_pools", "read_rows", "read_study"]


def read_pools(
    source: Source,
    *,
    x: str,
    response: str,
    pool: str | Sequence[str] | None,
    share: str | None = None,
    weight: str | None = None,
    covariates: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    below_limit: str | None = None,
    above_limit: str | None = None,
    replicates: str | Sequence[str] | None = None,
    detection_limit: str | float | None = None,
    pool_size: str | int | None = None,
    totals: bool = False,
    assays: Source | None = None,
    assay_pool: str | Sequence[str] | None = None,
    assay_sheet: str | int | None = None,
    missing: str = "raise",
    design: str | None = None,
    **options: Unpack[ReadOptions],
) -> PooledData:
    """Read a table with one row for each person, or one row for each pool.

    Parameters
    ----------
    source : path, open file, "-" or DataFrame
        CSV, TSV, Excel, SAS, SPSS, Stata, R or Parquet, compressed or not. "-" is the standard
        input. The format is told from the content.
    x, response, pool, share, weight, covariates, group, below_limit, above_limit, replicates : str
        The columns that hold these arguments of `PooledData`. `pool`, `group`, `covariates` and
        `replicates` may name several. `pool` may be None if each row is a pool. Dates in `x`
        become days since 1970-01-01. A response such as "<0.5" or ">100" is beyond that limit.
    detection_limit : float or str, optional
        The limit, or its column, for responses such as "ND" and for those flagged `below_limit`.
    pool_size : str or int, optional
        The column that counts each pool's members, or their one number. If every pool has one row,
        the members share that row's `x`, covariates and weight. Otherwise it is checked against
        the number of rows in each pool.
    totals : bool
        Whether the measurements are sums over the members, rather than means.
    assays : path, open file or DataFrame, optional
        A second table with one row for each pool. `response`, the limits and `replicates` are then
        its columns, and `pool_size` may be in either table.
    assay_pool, assay_sheet : optional
        That table's column of pool labels, if it is not called `pool` too, and its sheet.
    missing, design
        As in `PooledData`.

    Other Parameters
    ----------------
    sheet : str or int
        A name, or a position from 0. By default, the one sheet that has the columns. In an R
        workspace, the data frame.
    encoding, separator : str
        Such as "cp1252" and ";".
    decimal : {".", ","}
        The decimal mark, for numbers such as 1,250 that can be read in two ways.
    date_order : {"dmy", "mdy", "ymd", "yw", "ym", "yq", "yd", "mmwr"}
        For dates such as 01/02/2024, and for codes of a year and a week, month, quarter or day,
        such as 202151. Weeks are those of ISO 8601, or with "mmwr" the CDC's.
    header_row : int
        The row of `source` that holds the column names, counted from 1.
    na_values : list of str or float
        Further codes for a missing value, such as -999. An empty list keeps "NA" as a label.
    codes : dict
        What a laboratory's words mean: "below" or "above" a limit, "measured", "positive",
        "negative" or "missing". For example ``{"D": "below", "Q": "below"}``.
    exact_labels : bool
        Keep labels apart that differ only in case, such as "AA" and "Aa". Otherwise they are
        merged with a warning, unless the column was saved as a category.
    negative_limits : bool
        Read a negative measurement, such as -0.004, as below the limit 0.004.

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"age": [20, 25, 60, 65], "vial": list("aabb")})
    >>> assays = pd.DataFrame({"Vial": ["A", "B"], "pcb": ["<0.5", "1,25"]})
    >>> data = read_pools(people, assays=assays, x="age", response="pcb", pool="vial")
    >>> data.pool_value, data.pool_below_limit
    (array([0.5 , 1.25]), array([ True, False]))
    """
    require_columns(x=x, response=response)
    if pool is None and pool_size is None:
        raise InputError(
            "`pool` is missing. Name the column of pool labels or, if each row is a pool, give "
            "`pool_size`."
        )
    groups, adjusted = several(group), several(covariates)

    def add(table: Table, study: Gathering) -> None:
        crossed = table.ids(*groups) if groups else None
        values, study.names["x"] = table.covariate(x)
        study.names["group"] = CROSS.join(map(str, groups)) or "group"
        add_variables(study, values, crossed, {name: table.variable(name) for name in adjusted})

    layout = Layout(
        responses=[response],
        pool=several(pool),
        size=pool_size,
        size_argument="pool_size",
        share=share,
        weight=weight,
        below_limit=below_limit,
        above_limit=above_limit,
        detection_limit=detection_limit,
        replicates=several(replicates),
        totals=totals,
        assays=assays,
        assay_pool=several(assay_pool),
        assay_sheet=assay_sheet,
        missing=missing,
    )
    pools, count, _ = layout.read(source, [x, *groups, *adjusted], (), add, options)
    return with_members(pools, count, design)


def read_study(
    source: Source,
    *,
    response: str | Sequence[str],
    columns: Sequence[str],
    optional_columns: Sequence[str] = (),
    incomplete: Mapping[str, Callable[[Table], Any]] | None = None,
    kinds: Mapping[str, Kind] | None = None,
    pool: str | Sequence[str] | None = None,
    size: str | int | None = None,
    share: str | None = None,
    weight: str | None = None,
    below_limit: Any = None,
    above_limit: Any = None,
    detection_limit: Any = None,
    replicates: str | Sequence[str] | None = None,
    totals: bool = False,
    assays: Source | None = None,
    assay_pool: str | Sequence[str] | None = None,
    assay_sheet: str | int | None = None,
    missing: str = "raise",
    binary: bool = False,
    retest: str | None = None,
    retest_positives: str | None = None,
    retested: str | None = None,
    n_pools: str | None = None,
    ct_cutoff: float | None = None,
    specimen: str | None = None,
    test_kind: str | None = None,
    **options: Unpack[ReadOptions],
) -> Pools:
    """Read a pooled study with any variables. A row that is a pool stays one row.

    Every member needs a value of each of `columns`. Those of `optional_columns` are kept if they
    exist and can be read without doubt, and may have blanks. So may those of `incomplete`, which
    must exist and come with their readers. `kinds` says what a column is known to hold. Several
    columns in `response` are summed; see `data.sums`. With `binary`, the response is a test's
    result, read as 1 or 0. `size` is the `pool_size` of `read_pools`, which describes the other
    arguments; `Model` has those for yes/no tests.
    """
    testing = Testing(retest, retest_positives, retested, n_pools, ct_cutoff, specimen, test_kind)
    testing.require_suited(binary, several(columns), pool=pool, size=size, assays=assays)
    columns = list(dict.fromkeys([*several(columns), *testing.labels]))
    kind = defaultdict[str, Kind](lambda: "any", dict.fromkeys(testing.labels, "label"))
    kind |= kinds or {}
    optional = [name for name in several(optional_columns) if name not in columns]
    retests: list[Floats | None] = []
    logical = list[str]()

    def add(table: Table, study: Gathering) -> None:
        # Labels first, so that they have no say in the decimal mark of the numbers.
        order = sorted(columns, key=lambda name: kind[name] not in ("label", "factor"))
        found = {name: typed(table, name, kind[name]) for name in order}
        for name in columns:
            study.need(name, name, found[name])
        for name in filter(table.__contains__, optional):
            if (values := typed_if_possible(table, name, kind[name])) is not None:
                study.columns[name] = values
        study.columns |= {name: read(table) for name, read in (incomplete or {}).items()}
        logical.extend(filter(table.holds_truth_values, study.columns))
        retests.append(read_retests(table, study, retest, retest_positives, retested))
        if specimen is not None and missing == "drop":
            leave_out_whole_blocks(study, specimen)

    layout = Layout(
        responses=several(response),
        pool=several(pool),
        size=size,
        size_argument="size",
        share=share,
        weight=weight,
        below_limit=below_limit,
        above_limit=above_limit,
        detection_limit=detection_limit,
        replicates=several(replicates),
        totals=totals,
        assays=assays,
        assay_pool=several(assay_pool),
        assay_sheet=assay_sheet,
        missing=missing,
        binary=binary,
        n_pools=n_pools,
        ct_cutoff=ct_cutoff,
    )
    named = [name for name in (retest, retest_positives, retested, n_pools) if name is not None]
    wanted = [*columns, *named, *(incomplete or ())]
    pools, _, table = layout.read(source, wanted, optional, add, options)
    pools = pools if specimen is None else in_blocks(pools, specimen, test_kind)
    whole = [
        n
        for n, v in pools.table.items()
        if n in logical and v.dtype.kind == "f" and v.notna().all()
    ]
    pools = replace(pools, table=pools.table.astype(dict.fromkeys(whole, bool)))
    pools = replace(pools, groupings=other_groupings(table, pools))
    return pools if retests[0] is None else with_retests(pools, retests[0][pools.person])
