"""Where a study's pools and their values stand in its tables, and how they are gathered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
from pooled_bayes.data.lab_results import from_ct_values, one_row_a_pool
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.sources import Source, read_table, require_columns
from pooled_bayes.data.sums import Analyte, analytes_of, read_sum, sum_name, warn_of_units
from pooled_bayes.data.table import ReadOptions, Table
from pooled_bayes.errors import InputError, warn
from pooled_bayes.limits import MOST_POOL_SIZE
from pooled_bayes.validation import check_choice, check_integer


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Its fields have the names of the readers' arguments."""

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
        captions = given.captions | measured.table.captions
        warn_of_units(self.analytes, captions.units)
        pools = replace(pools, person=frozen(origin[pools.person]), captions=captions)
        return pools, study.count, given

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
