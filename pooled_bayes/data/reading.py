"""Read a pooled study from one table, or from a table of people and one of assays."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.assays import (
    PoolRows,
    check_sizes,
    incomplete_pools,
    match_pools,
    warn_if_rows_are_people,
)
from pooled_bayes.data.codes import ABOVE, BELOW
from pooled_bayes.data.columns import CROSS, frozen
from pooled_bayes.data.gathering import Gathering
from pooled_bayes.data.groupings import other_groupings
from pooled_bayes.data.lab_results import Testing, from_ct_values, one_row_a_pool
from pooled_bayes.data.pooled import PooledData, add_variables, with_members
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.retests import read_retests, with_retests
from pooled_bayes.data.specimens import in_blocks, leave_out_whole_blocks
from pooled_bayes.data.sums import Analyte, analytes_of, read_sum, sum_name
from pooled_bayes.data.table import ReadOptions, Source, Table, read_table, require_columns
from pooled_bayes.data.variables import Kind, read_rows, typed, typed_if_possible
from pooled_bayes.errors import InputError, warn
from pooled_bayes.limits import MOST_POOL_SIZE
from pooled_bayes.validation import check_choice, check_integer, several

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

    layout = _Layout(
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

    layout = _Layout(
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


@dataclass(frozen=True, kw_only=True)
class _Layout:
    """Where a study's pools and their values stand, under the readers' own names."""

    responses: list[str]
    pool: list[str]
    size: str | int | None
    size_argument: str
    share: str | None
    weight: str | None
    below_limit: Any
    above_limit: Any
    detection_limit: Any
    replicates: list[str]
    totals: bool
    assays: Source | None
    assay_pool: list[str]
    assay_sheet: str | int | None
    missing: str
    binary: bool = False
    n_pools: str | None = None
    ct_cutoff: float | None = None

    def __post_init__(self) -> None:
        require_columns(response=next(iter(self.responses), None))
        if len(self.responses) > 1 and (self.replicates or self.binary):
            raise InputError(
                "A sum of analytes takes no `replicates` and no test results. Work out the sum in "
                "a column of its own."
            )
        check_choice("missing", self.missing, ("raise", "drop"))
        if not isinstance(self.size, str | None):
            check_integer(self.size_argument, self.size, 1, MOST_POOL_SIZE)
        if self.totals and self.share is not None:
            raise InputError(
                "With unequal shares a total can mean several things. Divide each by its pool's "
                "volume, and give those means without `totals`."
            )
        if self.assays is None and (self.assay_pool or self.assay_sheet is not None):
            raise InputError(
                "`assay_pool` and `assay_sheet` describe `assays`. Name that file too."
            )
        if self.assays is not None and not 0 < len(self.assay_pool or self.pool) == len(self.pool):
            raise InputError(
                "`assays` is joined by the pools' labels. Name their columns in `pool`, and as "
                "many in `assay_pool` if they are called otherwise there."
            )

    @property
    def analytes(self) -> list[Analyte]:
        limits = {name: getattr(self, name) for name in Analyte._fields[1:]}
        return analytes_of(self.responses, **limits)

    def read(
        self,
        source: Source,
        columns: Sequence[str],
        optional: Sequence[str],
        add: Callable[[Table, Gathering], None],
        options: ReadOptions,
    ) -> tuple[Pools, Ints, Table]:
        """The study, whose variables `add` supplies; the number of people in each input row; and
        the table of those rows."""
        people, measured, place = self._tables(source, columns, optional, options)
        given, origin, response = people.table, np.arange(people.codes.size), self.responses[0]
        if self.n_pools is not None:
            people, origin, value = one_row_a_pool(given, self.n_pools, response)
            measured, place = people, people.codes
        elif self.ct_cutoff is not None:
            value = from_ct_values(measured, response, self.ct_cutoff)
        elif self.binary:
            value = measured.collapse(response, measured.table.flags(response))
        table = people.table

        def matched(values: Floats) -> Floats:
            return np.where(place < 0, np.nan, values[place])

        if self.binary:
            side = half_width = np.zeros(value.size)
        else:
            value, side, half_width = read_sum(measured, self.analytes)
        values = np.column_stack([*map(matched, [value, *map(measured.numbers, self.replicates)])])
        side, names, count = matched(side), self._names(), None
        one_row_each = people.labels.size == people.codes.size
        if self.size is not None:
            if not isinstance(self.size, str):
                stated = np.full(people.labels.size, float(self.size))
            elif self.size in table:
                stated = people.numbers(self.size)
            else:
                stated = matched(measured.numbers(self.size))
            if self.missing == "drop":
                stated = np.where(stated == 0, np.nan, stated)
            stated = check_sizes(people, names["size"], stated, ~np.isnan(values).all(axis=1))
            if one_row_each:
                count = stated
                if not self.pool and self.n_pools is None:
                    warn_if_rows_are_people(names["size"], stated, values[:, 0])
            else:
                short = incomplete_pools(people, names["size"], stated, side, self.missing)
                values[short], side[short] = np.nan, np.nan
        study = Gathering(table.rows, names, people.codes, people.labels, count)
        add(table, study)
        pools = study.finish(
            values / np.maximum(study.size, 1)[:, None] if self.totals else values,
            side == BELOW,
            side == ABOVE,
            share=None if self.share is None else table.numbers(self.share),
            weight=None if self.weight is None else table.numbers(self.weight),
            missing=self.missing,
        )
        kept = pd.Index(people.labels).get_indexer(pd.Index(pools.pool_labels))
        if (half_width := matched(half_width)[kept]).any():
            pools = replace(pools, pool_half_width=half_width / pools.pool_size**self.totals)
        if one_row_each and self.size is None:
            cause = f"No two rows share a label in {names['pool']!r}"
            warn(
                f"{cause if self.pool else 'No `pool` is given'}, so each row was read as one "
                f"person, measured alone. If each row is a pool, give `{self.size_argument}`, the "
                f"column that counts its members. If it is a person, set {self.size_argument}=1."
            )
        return replace(pools, person=frozen(origin[pools.person])), study.count, given

    def _tables(
        self, source: Source, columns: Sequence[str], optional: Sequence[str], options: ReadOptions
    ) -> tuple[PoolRows, PoolRows, Ints]:
        """The people's rows, the assays' rows, and each pool's place among the assays, or −1."""
        size = self.size if isinstance(self.size, str) else None
        of_people = [*columns, *self.pool, self.share, self.weight]
        of_pools: list[str | None] = [name for each in self.analytes for name in each.columns]
        of_pools += self.replicates
        if self.assays is None:
            table = read_table(source, [*of_people, *of_pools, size], optional, **options)
            people = PoolRows.of(table, self.pool)
            return people, people, np.arange(people.labels.size)
        table = read_table(source, of_people, [size, *optional], **options)
        people, keys = PoolRows.of(table, self.pool), self.assay_pool or self.pool
        of_pools += [*keys, None if size in table else size]
        options = options | {"sheet": self.assay_sheet, "header_row": None}
        measured = PoolRows.of(read_table(self.assays, of_pools, **options), keys)
        return people, measured, match_pools(people, measured)

    def _names(self) -> dict[str, str]:
        roles = ("share", "weight", "below_limit", "above_limit")
        names = {"response": sum_name(list(map(str, self.responses)))}
        names |= {role: str(name) for role in roles if (name := getattr(self, role)) is not None}
        if self.size is not None:
            names["size"] = self.size if isinstance(self.size, str) else self.size_argument
        return names | {"pool": CROSS.join(map(str, self.pool)) or "pool"}
