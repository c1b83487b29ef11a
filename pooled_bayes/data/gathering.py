"""Gather a study's rows into pools: the checks that every way of giving pooled data shares."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pooled_bayes import limits
from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data import suspicions
from pooled_bayes.data.columns import Rows, frozen, missing_error, name_labels
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError, counted, listing, warn


class Gathering:
    """The input rows, before any pool is left out. Remembers where a person's values lack.

    `codes` gives each row's pool as a position in `labels`. `count` is the number of people that
    each row stands for, one by default, with NaN where it is blank.
    """

    def __init__(
        self,
        rows: Rows,
        names: Mapping[str, str],
        codes: Ints,
        labels: NDArray[Any],
        count: Floats | None = None,
    ) -> None:
        self.rows, self.names, self.codes, self.labels = rows, dict(names), codes, labels
        self.columns: dict[str, Any] = {}
        self.blanks: list[tuple[str, Bools]] = []
        self.count = np.ones(codes.size, dtype=np.intp)
        if count is not None:
            self.blanks.append((names["size"], np.isnan(count)))
            self.count = np.nan_to_num(count).astype(np.intp)
        self.size = np.bincount(codes, self.count).astype(np.intp)
        limits.check_limit(
            int(self.size.max()),
            limits.MOST_POOL_SIZE,
            f"people in {self.pools(self.size == self.size.max())}",
            f"Check that {names['pool']!r} is the column of pool labels.",
        )

    def pools(self, where: Bools) -> str:
        """Name the pools that are picked."""
        return name_labels(self.labels[where])

    def need(self, key: str, name: str, values: Any) -> None:
        """Add a column, called `name` in messages, that every member must have a value of."""
        if values.dtype.kind == "f":
            suspicions.warn_of_missing_codes(name, values)
        self.columns[key] = values
        self.blanks.append((name, np.asarray(pd.isna(values))))

    def need_labels(self, key: str, name: str, values: Any) -> None:
        """Likewise for labels, which stay numbers if they all are."""
        codes, labels = self.rows.labels(name, values)
        self.columns[key] = labels[codes] if labels.size else np.full(codes.size, "")
        self.blanks.append((name, codes < 0))

    def finish(
        self,
        measurements: Floats,
        below: Bools,
        above: Bools,
        *,
        share: ArrayLike | None,
        weight: ArrayLike | None,
        missing: str,
    ) -> Pools:
        """Leave out the pools that cannot be used. The first three arguments are by pool."""
        if (both := below & above).any():
            raise InputError(
                f"{self.names['response']!r} is both below and above a limit in "
                f"{self.pools(both)}. Correct one of them."
            )
        shares, weights = self._positive("share", share), self._positive("weight", weight)
        usable = self._usable(measurements, below, above, missing)
        limits.check_people(int(self.size[usable].sum()))
        kept = usable[self.codes]
        index, count = (np.cumsum(usable) - 1)[self.codes[kept]], self.count[kept]
        volume = np.ones(index.size) if shares is None else shares[kept]
        columns = {
            key: values[kept].remove_unused_categories()
            if isinstance(values, pd.Categorical)
            else values[kept]
            for key, values in self.columns.items()
        }
        pools = Pools(
            table=pd.DataFrame(columns, index=pd.RangeIndex(index.size)),
            person=frozen(np.flatnonzero(kept)),
            count=frozen(count),
            pool_index=frozen(index),
            share=frozen(volume / np.bincount(index, count * volume)[index]),
            weight=None if weights is None else frozen(weights[kept]),
            pool_labels=frozen(self.labels[usable]),
            pool_size=frozen(self.size[usable]),
            pool_value=frozen(np.nanmean(measurements[usable], axis=1)),
            pool_measurements=frozen(measurements[usable]),
            pool_below_limit=frozen(below[usable]),
            pool_above_limit=frozen(above[usable]),
            n_pools_dropped=int(np.sum(~usable)),
            names=self.names,
        )
        suspicions.warn_of_responses(pools)
        return pools

    def _positive(self, role: str, values: ArrayLike | None) -> Floats | None:
        if values is None:
            return None
        name = self.names[role]
        numbers = self.rows.numeric(name, values)
        if (bad := numbers <= 0).any():
            raise InputError(
                f"{name!r} is {listing(numbers[bad])} in {self.rows.name(bad)}, but a {role} must "
                "be above zero. Correct it, or remove people who were not pooled."
            )
        self.blanks.append((name, np.isnan(numbers)))
        return numbers

    def _usable(self, measurements: Floats, below: Bools, above: Bools, missing: str) -> Bools:
        """Leave out pools with no value and, on request, those with an incomplete member."""
        valued = np.any(~np.isnan(measurements), axis=1)
        response = self.names["response"]
        for flagged, side, limit in ((below, "below", "detection"), (above, "above", "upper")):
            if (limitless := flagged & ~valued).any():
                raise InputError(
                    f"{response!r} is blank in {self.pools(limitless)}, flagged as {side} the "
                    f"limit. Put the {limit} limit there."
                )
        notes = [] if valued.all() else [self._left_out(~valued, f"no value of {response!r}")]
        usable, first = valued.copy(), None
        for name, blank in self.blanks:
            if (lacking := blank & usable[self.codes]).any():
                first = first or f"{name!r} is missing in {self.rows.name(lacking)}"
                incomplete = np.bincount(self.codes[lacking], minlength=usable.size) > 0
                reason = f"a member whose {name!r} is missing, since a pool's value includes them"
                if not self.size[incomplete].any():
                    reason = f"{name!r} 0 or blank"
                notes.append(self._left_out(incomplete, reason))
                usable &= ~incomplete
        if first and missing == "raise":
            kinds = {"pool below the limit": below[valued], "pool above the limit": above[valued]}
            raise missing_error(first, "each such person's whole pool", ~usable[valued], kinds)
        if usable.sum() < 2:
            cause = (
                f"There is {'only one' if usable.any() else 'no'} pool to use, and a curve needs "
                f"several. Check {self.names['pool']!r} and {response!r}."
            )
            raise InputError(" ".join([*notes, cause]))
        for note in notes:
            warn(note)
        return usable

    def _left_out(self, pools: Bools, reason: str) -> str:
        count = int(self.size[pools].sum())
        people = f" ({counted(count, 'person', 'people')})" if count else ""
        return (
            f"Left out {counted(int(pools.sum()), 'pool')}{people} with {reason}: "
            f"{self.pools(pools)}."
        )
