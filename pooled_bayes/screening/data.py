"""The container for the results of group testing."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.columns import Rows, check_filled, missing_error, name_labels, per_label
from pooled_bayes.data.design import detect_design
from pooled_bayes.data.sources import read_table
from pooled_bayes.data.suspicions import warn_of_codes
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.limits import MOST_POOL_SIZE, check_people
from pooled_bayes.screening.cells import Tally
from pooled_bayes.validation import check_choice

_ROLES = ("size", "positive", "retest_positives", "retested", "pool", "pool_result", "retest", "x")


@dataclass(frozen=True, eq=False)
class People:
    """Each person's position in the input, pool, and retest: 0 positive, 1 negative, 2 none."""

    person: Ints
    pool_index: Ints
    state: Ints

    @property
    def retest(self) -> Floats:
        return np.array([1, 0, np.nan])[self.state]


class PoolTests:
    """Each pool's size and result, and what retesting its members found.

    Every array has one entry per pool; `from_specimens` takes one per person. A pool with no
    result is left out, with a warning.

    Parameters
    ----------
    size : int or array_like of int
    positive : array_like
        The pool's result: True or False, 1 or 0, or text such as "pos" and "not detected".
    retest_positives : array_like of int, optional
        How many members retested positive. It is None or NaN for a pool that was not retested,
        and is ignored for a negative pool.
    retested : array_like of int, optional
        How many members were retested, where that was not all of them.
    pool : array_like, optional
        Labels, or a DataFrame of columns that tell them together. Positions from 0 by default.
    x : array_like, optional
        A covariate that a pool's members share, such as the date.
    missing : {"raise", "drop"}
        What to do with a pool whose size is 0 or blank, or whose `x` is blank.
    names, rows : optional
        Column names by argument, and the numbers of the rows, for messages.

    Attributes
    ----------
    size, positive, retested, pool : ndarray
        One entry for each pool that was kept.
    retest_positives : ndarray or None
        None if nobody was retested, and otherwise NaN for the pools that were not.
    x : ndarray or None
        The covariate of each person who was kept, in input order.
    n_people, n_pools, n_pools_dropped, n_tests : int

    Examples
    --------
    >>> PoolTests(size=[5, 5, 4], positive=[0, 1, 1], retest_positives=[None, 2, None])
    <PoolTests: 14 people in 3 pools of 4 to 5; 2 positive pools; 2 of 5 retests positive>
    """

    def __init__(
        self,
        size: ArrayLike,
        positive: ArrayLike,
        retest_positives: ArrayLike | None = None,
        *,
        retested: ArrayLike | None = None,
        pool: ArrayLike | None = None,
        x: ArrayLike | None = None,
        missing: str = "raise",
        names: Mapping[str, str] | None = None,
        rows: ArrayLike | None = None,
    ) -> None:
        self.names = names = _names(names)
        lines = _rows(positive, rows, size, positive, retest_positives, retested, pool, x)
        n_rows = np.size(positive)
        result = _flags(lines, names["positive"], positive)
        self.pool: NDArray[Any] = np.arange(n_rows) if rows is None else lines.numbers
        self._noun = "pool" if pool is not None or rows is None else "row"
        if pool is not None:
            codes, self.pool = _labels(lines, names["pool"], pool)
            if self.pool.size < n_rows:
                raise InputError(
                    f"There are several rows for {self._name(np.bincount(codes) > 1)}. Give one "
                    "row a pool, or one row a specimen with its own `retest` result. If the "
                    "labels start again in each year or survey, give that column in `pool` too."
                )

        def column(role: str, values: Any) -> Floats:
            if values is None:
                return np.full(n_rows, np.nan)
            return lines.numeric(names[role], values if np.ndim(values) else [values] * n_rows)

        sizes = column("size", size)
        values, blank = None if x is None else column("x", x), np.isnan(result)
        lacking = {f"{names['size']!r} is 0 or blank": (sizes == 0) | np.isnan(sizes)}
        lacking |= {} if values is None else {f"{names['x']!r} is blank": np.isnan(values)}
        kept = self._complete(lacking, result, check_choice("missing", missing, ("raise", "drop")))
        result = np.where(kept, result, np.nan)
        self._require_whole("size", sizes, kept, 1, MOST_POOL_SIZE, f"1 to {MOST_POOL_SIZE:,}")
        hits, tried = column("retest_positives", retest_positives), column("retested", retested)
        tried = np.where(np.isnan(tried), np.where(np.isnan(hits), 0, sizes), tried)
        self._require_whole("retested", tried, result == 1, 0, sizes, "0 to the pool's size")
        tried = np.where(result == 1, tried, 0)
        hits = np.where((result != 1) | (np.isnan(hits) & (tried == 0)), 0, hits)
        self._require_whole("retest_positives", hits, kept, 0, tried, "0 to the members retested")
        if not kept.any():
            raise InputError("No pool has a result. Check the column that holds the results.")
        if blank.any():
            warn(
                f"Left out {counted(int(blank.sum()), 'pool')} with no result: {self._name(blank)}."
            )

        self.pool, self.n_pools_dropped = self.pool[kept], int(np.sum(~kept))
        self.size: Ints = sizes[kept].astype(np.intp)
        self.positive: Bools = result[kept] == 1
        self.retested: Ints = tried[kept].astype(np.intp)
        self._hits: Ints = hits[kept].astype(np.intp)
        # A study that would have retested, but had no positive pool, is still a two-stage one.
        two_stage = self.retested.any() or (
            retest_positives is not None and not self.positive.any()
        )
        self.retest_positives = np.where(tried > 0, hits, np.nan)[kept] if two_stage else None
        self.n_pools, self.n_people = int(self.size.size), int(self.size.sum())
        self.n_tests = self.n_pools + int(self.retested.sum())
        self.x: Floats | None = None
        if values is not None:
            warn_of_codes(names["x"], values)
            check_people(self.n_people)
            self.x = np.repeat(values[kept], self.size)
        self._tally = Tally.of(self.size, self.positive, self.retested, self._hits)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @classmethod
    def from_specimens(
        cls,
        pool: ArrayLike,
        pool_result: ArrayLike,
        retest: ArrayLike | None = None,
        *,
        x: ArrayLike | None = None,
        size: ArrayLike | None = None,
        missing: str = "raise",
        names: Mapping[str, str] | None = None,
        rows: ArrayLike | None = None,
    ) -> Self:
        """Gather arrays that have one entry per person.

        Parameters
        ----------
        pool : array_like
            The label of the person's pool.
        pool_result : array_like
            The pool's result, repeated on its members' rows or given on one of them.
        retest : array_like, optional
            The person's own result, blank if there was none. It is ignored in a negative pool.
        x : array_like, optional
            A covariate, along which `fit` lets the prevalence vary.
        size : array_like, optional
            The pool's size, which is checked against its rows.
        missing : {"raise", "drop"}
            What to do when a person lacks `x`. "drop" leaves out that person's whole pool.
        names, rows
            As in `PoolTests`.
        """
        check_choice("missing", missing, ("raise", "drop"))
        names, lines = _names(names), _rows(pool_result, rows, pool, pool_result, retest, x, size)
        codes, labels = _labels(lines, names["pool"], pool)
        flags = _flags(lines, names["pool_result"], pool_result)
        result, sizes = (
            per_label(lines, names["pool_result"], flags, codes, labels),
            np.bincount(codes),
        )
        if size is not None:
            stated = per_label(
                lines, names["size"], lines.numeric(names["size"], size), codes, labels
            )
            if (wrong := (stated != sizes) & ~np.isnan(stated)).any():
                raise InputError(
                    f"{names['size']!r} is {listing(stated[wrong])} for "
                    f"{name_labels(labels[wrong])}, but the rows number {listing(sizes[wrong])}. "
                    "Give every member a row, or each pool just one."
                )
        own = (
            np.full(codes.size, np.nan)
            if retest is None
            else _flags(lines, names["retest"], retest)
        )
        if (stray := (own == 1) & (result[codes] == 0)).any():
            warn(
                f"{names['retest']!r} is positive in {lines.name(stray)}, although the pool is "
                "negative. Retests in negative pools are ignored."
            )
        own = np.where(result[codes] == 1, own, np.nan)
        values = None if x is None else lines.numeric(names["x"], x)
        whole = np.ones(labels.size, dtype=bool)
        if values is not None and (blank := np.isnan(values) & ~np.isnan(result[codes])).any():
            whole[codes[blank]] = False
            tested = ~np.isnan(result)
            if missing == "raise" or not whole[tested].any():
                raise missing_error(
                    f"{names['x']!r} is missing in {lines.name(blank)}",
                    "each such person's whole pool",
                    ~whole[tested],
                    {"positive pool": result[tested] == 1, "negative pool": result[tested] == 0},
                )
            warn(f"Left out {name_labels(labels[~whole])}, where a member lacks {names['x']!r}.")

        tests = cls(
            sizes[whole],
            result[whole],
            None if retest is None else np.bincount(codes, own == 1)[whole],
            retested=np.bincount(codes, ~np.isnan(own))[whole],
            pool=labels[whole],
            names=names,
        )
        tests.n_pools_dropped += int(np.sum(~whole))
        kept = whole & ~np.isnan(result)
        person = np.flatnonzero(kept[codes])
        state = np.nan_to_num(1 - own[person], nan=2).astype(np.intp)
        tests._people = People(person, (np.cumsum(kept) - 1)[codes[person]], state)
        if values is not None:
            warn_of_codes(names["x"], values)
            tests.x = values[person]
            tests.x.flags.writeable = False
        return tests

    @cached_property
    def _people(self) -> People:
        """For one row a pool: pool by pool, the positive retests first and the untested last."""
        check_people(self.n_people)
        members = self._tally.cells.members.T[self._tally.index].astype(np.intp).ravel()
        pool_index, state = np.divmod(np.repeat(np.arange(members.size), members), 3)
        return People(np.arange(self.n_people), pool_index, state)

    @cached_property
    def _random(self) -> bool:
        """Whether the pools were formed without regard to `x`, as far as can be told."""
        if self.x is None or np.ptp(self.x) == 0 or self.n_pools in (1, self.n_people):
            return True
        return detect_design(self.x, self._people.pool_index) == "random"

    def _complete(self, lacking: Mapping[str, Bools], result: Floats, missing: str) -> Bools:
        """The pools that have a result, and for which none of these causes holds."""
        tested = ~np.isnan(result)
        kept, kinds = tested.copy(), {"positive pool": result[tested] == 1}
        for cause, where in lacking.items():
            if not (lost := where & kept).any():
                continue
            kept &= ~lost
            if missing == "raise" or not kept.any():
                cause = f"{cause} in {self._name(lost)}"
                raise missing_error(cause, "such pools", ~kept[tested], kinds, "Correct it")
            warn(f"Left out {counted(int(lost.sum()), 'pool')} whose {cause}: {self._name(lost)}.")
        return kept

    def _name(self, where: Bools) -> str:
        return name_labels(self.pool[where], self._noun)

    def _require_whole(
        self, role: str, values: Floats, used: Bools, low: int, high: Floats | int, allowed: str
    ) -> None:
        bad = used & ~((values >= low) & (values <= high) & (values == np.round(values)))
        if bad.any():
            shown = listing(values[bad]).replace("nan", "blank")
            raise InputError(
                f"{self.names[role]!r} is {shown} in {self._name(bad)}, but must be a whole "
                f"number from {allowed}. Correct it."
            )

    def _describe(self) -> str:
        low, high = self._tally.sizes[0][[0, -1]]
        cells, count = self._tally.cells, self._tally.count
        retests = f"{count @ cells.hits:,.0f} of {count @ cells.retested:,.0f} retests positive"
        return (
            f"{counted(self.n_people, 'person', 'people')} in {counted(self.n_pools, 'pool')} of "
            f"{low if low == high else f'{low} to {high}'}; "
            f"{counted(int(count @ cells.positive), 'positive pool')}; "
            f"{retests if cells.retested.any() else 'no retests'}"
        )

    def __repr__(self) -> str:
        by = "" if self.x is None else f"; by {self.names['x']}"
        return f"<PoolTests: {self._describe()}{by}>"


def _names(given: Mapping[str, str] | None) -> dict[str, str]:
    return {role: str((given or {}).get(role, role)) for role in _ROLES}


def _rows(column: ArrayLike, numbers: ArrayLike | None, *aligned: Any) -> Rows:
    """As many rows as `column` has, in the order of the first pandas input among `aligned`."""
    if np.size(column) == 0:
        raise InputError("There are no rows. Give one row for each pool, or for each specimen.")
    return Rows.of(*aligned, numbers=np.arange(np.size(column)) if numbers is None else numbers)


def _labels(rows: Rows, name: str, values: ArrayLike) -> tuple[Ints, NDArray[Any]]:
    codes, labels = rows.labels(name, values)
    check_filled(rows, name, codes)
    return codes, labels


def _flags(rows: Rows, name: str, values: ArrayLike) -> Floats:
    """Results as 1, 0 or NaN. Words are read as they would be in a file."""
    column = rows.series(name, values)
    if column.dtype.kind not in "biuf":
        # The second column keeps a blank result from being taken for an empty row.
        table = pd.DataFrame({name: column, f"{name} row": rows.numbers})
        return read_table(table).flags(name)
    flags = rows.numeric(name, column.to_numpy())
    if (bad := (flags != 0) & (flags != 1) & ~np.isnan(flags)).any():
        raise InputError(
            f"{name!r} is {listing(column[bad])} in {rows.name(bad)}. Write 1 for a positive "
            "result and 0 for a negative one."
        )
    return flags
