"""The columns that belong to a pool, whether they stand beside its people or in their own table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.columns import check_filled, name_labels, per_label
from pooled_bayes.data.labels import BELOW_LIMIT, label_key
from pooled_bayes.data.table import Table
from pooled_bayes.errors import InputError, counted, listing, warn


@dataclass(frozen=True, eq=False)
class PoolRows:
    """A table whose rows are grouped by pool. Its methods return one entry for each pool."""

    table: Table
    codes: Ints
    labels: NDArray[Any]

    @classmethod
    def of(cls, table: Table, pool: str) -> "PoolRows":
        """Group the rows of `table` by the column `pool`."""
        codes, labels = table.rows.labels(pool, table.ids(pool))
        check_filled(table.rows, pool, codes)
        return cls(table, codes, labels)

    def numbers(self, name: str) -> Floats:
        """A column that has one value for each pool."""
        return self._collapse(name, self.table.numbers(name))

    def measured(
        self, response: str, below_limit: str | None, limit: str | float | None
    ) -> tuple[Floats, Bools]:
        """Each pool's value, and whether it is a limit that the true value lies below."""
        values, marked = self.table.measurements(response, limit)
        said = np.where(np.isnan(values), np.nan, marked)
        below = self._collapse(f"{response} below the limit", said) == 1
        value = self._collapse(response, values)
        if below_limit is None:
            return value, below
        flag = self._collapse(below_limit, self.table.flags(below_limit, BELOW_LIMIT))
        if (denied := below & (flag == 0)).any():
            raise InputError(
                f"{response!r} is below a limit in {name_labels(self.labels[denied])}, but "
                f"{below_limit!r} says that it is not. Correct one of them."
            )
        if limit is not None:
            # A flagged value is often a stand-in, such as 0 or the limit over the root of 2.
            limits = self._collapse(str(limit), self.table.limits(limit))
            value = np.where((flag == 1) & ~below & ~np.isnan(limits), limits, value)
        return value, below | (flag == 1)

    def _collapse(self, name: str, numbers: Floats) -> Floats:
        return per_label(self.table.rows, name, numbers, self.codes, self.labels)


def match_pools(people: PoolRows, assays: PoolRows) -> Ints:
    """Each pool of `people` as a position among those of `assays`, or −1. Report the unmatched."""
    ours, theirs = (pd.Index([label_key(label) for label in t.labels]) for t in (people, assays))
    place = theirs.get_indexer(ours)
    unmeasured, unused = place < 0, ~theirs.isin(ours)
    if unmeasured.all():
        raise InputError(
            f"No pool of {people.table.origin} ({listing(people.labels, 3)}) has an assay in "
            f"{assays.table.origin} ({listing(assays.labels, 3)}). Write the labels alike in both."
        )
    padded = ours[unmeasured].str.lstrip("0").isin(theirs[unused].str.lstrip("0")).any()
    hint = " Leading zeros count: '007' is not '7'." if padded else ""
    if unmeasured.any():
        warn(
            f"In {assays.table.origin} there is no assay for "
            f"{counted(int(unmeasured[people.codes].sum()), 'person', 'people')}, in "
            f"{name_labels(people.labels[unmeasured])}.{hint}"
        )
    if unused.any():
        warn(
            f"Left out {counted(int(unused.sum()), 'assay')} with no people in "
            f"{people.table.origin}: {name_labels(assays.labels[unused])}.{hint}"
        )
    return place


def incomplete_pools(people: PoolRows, name: str, stated: Floats, missing: str) -> Bools:
    """Check each pool's stated size against its rows. With missing="drop", mark the short ones."""
    found = np.bincount(people.codes)
    short = (stated > found) & (stated % 1 == 0) & (missing == "drop")
    if (wrong := (np.abs(stated - found) > 0) & ~short).any():
        first = int(np.argmax(wrong))
        raise InputError(
            f"{name!r} does not match the number of people in {name_labels(people.labels[wrong])}: "
            f"it is {stated[first]:g} for {people.table.rows.name(people.codes == first)}. List "
            'each member once, or pass missing="drop" to leave out pools that lack someone.'
        )
    if short.any():
        warn(
            f"The value of {name_labels(people.labels[short])} was set aside, since it includes "
            f"people whom {name!r} counts and {people.table.origin} does not list."
        )
    return short
