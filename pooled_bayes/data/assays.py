"""The columns that belong to a pool, whether they stand beside its people or in their own table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.codes import ABOVE, ABOVE_LIMIT, BELOW, BELOW_LIMIT, MEASURED
from pooled_bayes.data.columns import (
    CROSS,
    check_filled,
    labels_may_repeat,
    missing_error,
    name_labels,
    per_label,
)
from pooled_bayes.data.labels import exact_key, label_key, match_labels
from pooled_bayes.data.table import Table
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.limits import MOST_POOL_SIZE

EMPTY_POOLS = ', or leave out the pools of size 0 with missing="drop"'


@dataclass(frozen=True, eq=False)
class PoolRows:
    """A table whose rows are grouped by pool. Its methods return one entry for each pool."""

    table: Table
    columns: Sequence[str]
    codes: Ints
    labels: NDArray[Any]

    @classmethod
    def of(cls, table: Table, columns: Sequence[str]) -> "PoolRows":
        """Group the rows by `columns`. With none, each row is a pool, labelled by its number."""
        if not columns:
            return cls(table, columns, np.arange(table.rows.numbers.size), table.rows.numbers)
        name = CROSS.join(map(str, columns))
        codes, labels = table.rows.labels(name, table.ids(*columns))
        check_filled(table.rows, name, codes)
        return cls(table, columns, codes, labels)

    def numbers(self, name: str) -> Floats:
        """A column that has one value for each pool."""
        return self.collapse(name, self.table.numbers(name))

    def measured(
        self,
        response: str,
        below_limit: str | None,
        above_limit: str | None,
        limit: str | float | None,
    ) -> tuple[Floats, Floats]:
        """Each pool's value, and on which side of it the true value lies if it is a limit."""
        values, marked = self.table.measurements(response, limit)
        value = self.collapse(response, values)
        said = np.where(np.isnan(values), np.nan, marked)
        written = side = np.nan_to_num(self.collapse(f"{response} beyond a limit", said))
        for name, words, own in (
            (below_limit, BELOW_LIMIT, BELOW),
            (above_limit, ABOVE_LIMIT, ABOVE),
        ):
            if name is None:
                continue
            flag = self.collapse(name, self.table.flags(name, words))
            if (denied := ((side == own) & (flag == MEASURED)) | (side * flag < 0)).any():
                raise InputError(
                    f"{response!r} is {'below' if side[denied][0] == BELOW else 'above'} a limit "
                    f"in {name_labels(self.labels[denied])}, but {name!r} says that it is not. "
                    "Correct one of them."
                )
            side = np.where(np.abs(flag) == 1, flag, side)
        if limit is not None and (flagged := (side == BELOW) & (written != BELOW)).any():
            # A flagged value is often substituted, such as 0 or the limit over the root of 2.
            limits = self.collapse(str(limit), self.table.limits(limit))
            value = np.where(flagged & ~np.isnan(limits), limits, value)
        return value, side

    def collapse(self, name: str, numbers: Floats) -> Floats:
        """One value for each pool, from one for each row."""
        return per_label(self.table.rows, name, numbers, self.codes, self.labels, self.columns)


def match_pools(people: PoolRows, assays: PoolRows) -> Ints:
    """Each pool of `people` as a position among those of `assays`, or −1. Report the unmatched."""

    exact = (
        people.table.exact_labels or len(set(map(label_key, people.labels))) < people.labels.size
    )

    def loose_key(label: object) -> str:
        if exact:
            return exact_key(label)
        return CROSS.join(map(label_key, str(label).split(CROSS)))

    place = match_labels(people.labels, assays.labels, loose_key)
    unmeasured, unused = place < 0, ~np.isin(np.arange(assays.labels.size), place)
    ours, theirs = (pd.Index(map(loose_key, rows.labels)) for rows in (people, assays))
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


def check_sizes(people: PoolRows, name: str, stated: Floats, valued: Bools) -> Floats:
    """Return the pools' stated sizes. A pool without a value may state any, taken as blank."""
    bad = (stated < 1) | (stated % 1 > 0) | (stated > MOST_POOL_SIZE)
    if (bad & valued).any():
        raise InputError(
            f"{name!r} is {listing(stated[bad & valued])} in "
            f"{name_labels(people.labels[bad & valued])}, but a pool's size must be a whole number "
            f"from 1 to {MOST_POOL_SIZE:,}. Correct it{EMPTY_POOLS if 0 in stated[valued] else ''}."
        )
    return np.where(bad, np.nan, stated)


def warn_if_rows_are_people(name: str, stated: Floats, value: Floats) -> None:
    """Without labels, the sign of one row a person is that a value repeats `stated` times."""
    rows = pd.DataFrame({"size": stated, "value": value})[stated > 1].value_counts()
    whole = rows.to_numpy() % rows.index.get_level_values("size").to_numpy() == 0
    # Yes/no results repeat anyway, so two such values could be chance.
    if whole.sum() > 2 and rows[whole].sum() > 0.9 * rows.sum():
        warn(
            f"Each row was read as a pool, but values repeat on as many rows as {name!r} counts, "
            "as they do with one row a person. If so, name the column of pool labels in `pool`."
        )


def incomplete_pools(
    people: PoolRows, name: str, stated: Floats, side: Floats, missing: str
) -> Bools:
    """Check each pool's stated size against its rows. With missing="drop", mark the short ones."""
    found = np.bincount(people.codes)
    short, long = stated > found, stated < found
    if not (wrong := short | long).any():
        return short
    first = int(np.argmax(long if long.any() else short))
    cause = (
        f"{name!r} does not match the number of people in {name_labels(people.labels[wrong])}: "
        f"it is {stated[first]:g} for {people.table.rows.name(people.codes == first)}"
    )
    if 2 * np.sum(short & (found == 1)) > np.sum(stated > 1) or short.all():
        raise InputError(
            f"{cause}. Give each member a row, or each pool just one: there are several rows for "
            f"{name_labels(people.labels[found > 1])}. {labels_may_repeat(people.columns)}"
        )
    if long.any():
        raise InputError(f"{cause}. List each member once. {labels_may_repeat(people.columns)}")
    if missing == "raise":
        kinds = {"pool below the limit": side == BELOW, "pool above the limit": side == ABOVE}
        raise missing_error(cause, "pools that lack someone", short, kinds, "List each member")
    warn(
        f"The value of {name_labels(people.labels[short])} was set aside, since it includes "
        f"people whom {name!r} counts and {people.table.origin} does not list."
    )
    return short
