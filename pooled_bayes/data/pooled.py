"""The container for a pooled study."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from pooled_bayes import limits
from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.columns import Rows, check_filled, name_labels, per_label
from pooled_bayes.data.design import DESIGNS, detect_design
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.validation import check_choice


class PooledData:
    """A covariate for each person, and one measured value for each pool.

    Every array has one entry per person. A pool with no value is left out, with its people.

    Parameters
    ----------
    x : array_like
        The covariate.
    pool : array_like
        The label of the person's pool.
    response : array_like
        The pool's value, repeated on its members' rows or given on one with NaN on the others.
    share : array_like, optional
        The person's part of the pool, normalised within it, so volumes will do. Equal by default.
    weight : array_like, optional
        Survey weights.
    covariates : DataFrame or mapping of array_like, optional
        Other person-level variables, numeric or categorical.
    group : array_like, optional
        The label of a group that has a curve of its own.
    below_limit : array_like of bool, optional
        Whether the pool fell below the detection limit. `response` then holds the limit.
    replicates : DataFrame or mapping of array_like, optional
        Further measurements of the pools, laid out as `response` is, with NaN where there is none.
        A pool's value is then the mean of its measurements.
    missing : {"raise", "drop"}
        What to do when a person lacks a value. "drop" leaves out that person's whole pool.
    design : {"random", "homogeneous", "mixed"}, optional
        How the pools were formed. Detected by default.
    names : mapping, optional
        Column names by argument, such as ``{"x": "age"}``, for plots and messages.
    rows : array_like of int, optional
        The numbers by which messages name the rows. Positions from 0 by default.

    Attributes
    ----------
    x, pool, response, share, weight, covariates, group, below_limit
        As above, for the people who were kept, in input order. Absent columns are None.
    person : ndarray
        Each kept person's position in the input.
    pool_index : ndarray
        Each person's pool, as a position in the arrays below.
    pool_labels, pool_value, pool_size, pool_below_limit : ndarray
        One entry per pool, in order of first appearance.
    pool_measurements : ndarray of shape (n_pools, n_measurements)
        `response` and the replicates, with NaN where a pool has fewer.
    n_people, n_pools, n_pools_dropped : int
    design : str

    Examples
    --------
    >>> PooledData(x=[20, 25, 60, 65], pool=["a", "a", "b", "b"], response=[1.0, 1.0, 3.0, 3.0])
    <PooledData: 4 people in 2 homogeneous pools of 2; response by x, 20 to 65>
    """

    def __init__(
        self,
        x: ArrayLike,
        pool: ArrayLike,
        response: ArrayLike,
        *,
        share: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        covariates: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        group: ArrayLike | None = None,
        below_limit: ArrayLike | None = None,
        replicates: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        missing: str = "raise",
        design: str | None = None,
        names: Mapping[str, str] | None = None,
        rows: ArrayLike | None = None,
    ) -> None:
        check_choice("missing", missing, ("raise", "drop"))
        self._design = None if design is None else check_choice("design", design, DESIGNS)
        roles = ("x", "pool", "response", "share", "weight", "group", "below_limit")
        self.names = {role: str((names or {}).get(role, role)) for role in roles}
        if np.size(x) == 0:
            raise InputError("There are no rows. Give one row for each person.")
        limits.check_rows(int(np.size(x)))
        table = _Table(np.arange(np.size(x)) if rows is None else rows, self.names, x, pool)

        given = [(self.names["response"], response), *_named("replicates", replicates)]
        measurements = np.column_stack([table.per_pool(name, values) for name, values in given])
        censored = table.flags(below_limit)
        shares, weights = table.positive("share", share), table.positive("weight", weight)
        groups = None if group is None else table.categories(self.names["group"], group)
        others = {name: table.covariate(name, v) for name, v in _named("covariates", covariates)}
        kept_pools = table.usable_pools(measurements, censored, missing)
        kept = kept_pools[table.codes]

        self.person: Ints = np.flatnonzero(kept)
        self.x: Floats = table.x[kept]
        self.pool_index: Ints = (np.cumsum(kept_pools) - 1)[table.codes[kept]]
        self.pool_labels: NDArray[Any] = table.labels[kept_pools]
        self.pool_size: Ints = np.bincount(self.pool_index)
        self.pool_measurements: Floats = measurements[kept_pools]
        self.pool_value: Floats = np.nanmean(self.pool_measurements, axis=1)
        self.pool_below_limit: Bools = censored[kept_pools]
        self.n_pools_dropped = int(np.sum(~kept_pools))
        volume = np.ones(self.x.size) if shares is None else shares[kept]
        self.share: Floats = volume / np.bincount(self.pool_index, volume)[self.pool_index]
        self.weight: Floats | None = None if weights is None else weights[kept]
        self.group: NDArray[Any] | None = None if groups is None else groups[kept]
        self.covariates: pd.DataFrame | None = (
            pd.DataFrame({name: values[kept] for name, values in others.items()})
            if others
            else None
        )
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        if np.ptp(self.x) == 0:
            raise InputError(
                f"Every value of {self.names['x']!r} is {self.x[0]:g}, so there is no curve to "
                "estimate. Choose a covariate that varies."
            )

    @property
    def n_people(self) -> int:
        return int(self.x.size)

    @property
    def n_pools(self) -> int:
        return int(self.pool_size.size)

    @property
    def pool(self) -> NDArray[Any]:
        return self.pool_labels[self.pool_index]

    @property
    def response(self) -> Floats:
        return self.pool_value[self.pool_index]

    @property
    def below_limit(self) -> Bools:
        return self.pool_below_limit[self.pool_index]

    @cached_property
    def design(self) -> str:
        return self._design or detect_design(self.x, self.pool_index)

    def __repr__(self) -> str:
        return (
            f"<PooledData: {describe_pools(self)}; {self.names['response']} by {self.names['x']}, "
            f"{self.x.min():g} to {self.x.max():g}>"
        )


def describe_pools(data: PooledData) -> str:
    """Count the people and the pools, in a phrase."""
    low, high = data.pool_size.min(), data.pool_size.max()
    sizes = f"{low}" if low == high else f"{low} to {high}"
    return f"{data.n_people:,} people in {data.n_pools:,} {data.design} pools of {sizes}"


def with_values(data: PooledData, pool_value: Floats) -> PooledData:
    """The same people and pools with other measured values, such as residuals."""
    other = copy.copy(data)
    other.pool_value, other.pool_measurements = pool_value, pool_value[:, None]
    other.pool_below_limit = np.zeros(data.n_pools, dtype=bool)
    return other


def mix(data: PooledData, individual: Floats) -> Floats:
    """Each pool's share-weighted mean of a person-level quantity, along the last axis."""
    if individual.ndim == 1:
        return np.bincount(data.pool_index, data.share * individual).astype(float, copy=False)
    people = np.arange(data.n_people)
    return individual @ csr_array((data.share, (people, data.pool_index)))


def check_pooled(data: object) -> PooledData:
    """Return `data` if it is a `PooledData`."""
    if not isinstance(data, PooledData):
        raise InputError(
            f"`data` must be a PooledData; got {type(data).__name__}. "
            "Make one with `read_pools`, `PooledData` or `form_pools`."
        )
    return data


def _named(argument: str, columns: Any) -> list[tuple[str, ArrayLike]]:
    if columns is None:
        return []
    if not isinstance(columns, pd.DataFrame | Mapping):
        raise InputError(
            f"`{argument}` must be a DataFrame or a dict of columns; got {type(columns).__name__}."
        )
    return [(str(name), values) for name, values in columns.items()]


class _Table:
    """The input rows, before any pool is left out. Remembers where person-level values lack."""

    def __init__(
        self, rows: ArrayLike, names: Mapping[str, str], x: ArrayLike, pool: ArrayLike
    ) -> None:
        self.rows, self.names = Rows(np.asarray(rows)), names
        self.x = self.rows.numeric(names["x"], x)
        self.blanks: list[tuple[str, Bools]] = [(names["x"], np.isnan(self.x))]
        self.codes, self.labels = self.rows.labels(names["pool"], pool)
        check_filled(self.rows, names["pool"], self.codes)
        size = np.bincount(self.codes)
        limits.check_limit(
            int(size.max()),
            limits.MOST_POOL_SIZE,
            f"people in {self.pools(size == size.max())}",
            f"Check that {names['pool']!r} is the column of pool labels.",
        )

    def pools(self, where: Bools) -> str:
        return name_labels(self.labels[where])

    def per_pool(self, name: str, values: ArrayLike) -> Floats:
        return per_label(self.rows, name, self.rows.numeric(name, values), self.codes, self.labels)

    def flags(self, values: ArrayLike | None) -> Bools:
        if values is None:
            return np.zeros(self.labels.size, dtype=bool)
        flag = self.per_pool(self.names["below_limit"], values)
        bad = ~np.isnan(flag) & (flag != 0) & (flag != 1)
        if bad.any():
            raise InputError(
                f"{self.names['below_limit']!r} is {listing(flag[bad])} in {self.pools(bad)}. "
                "Use 1 or True for a pool below the limit, and 0 or False otherwise."
            )
        return flag == 1

    def positive(self, role: str, values: ArrayLike | None) -> Floats | None:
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

    def categories(self, name: str, values: ArrayLike) -> NDArray[Any]:
        codes, labels = self.rows.labels(name, values)
        self.blanks.append((name, codes < 0))
        return labels[codes] if labels.size else np.full(codes.size, "")

    def covariate(self, name: str, values: ArrayLike) -> NDArray[Any]:
        column = pd.Series(values)  # type: ignore[arg-type]
        if not pd.api.types.is_numeric_dtype(column.infer_objects()):
            return self.categories(name, values).astype(str)
        numbers = self.rows.numeric(name, values)
        self.blanks.append((name, np.isnan(numbers)))
        return numbers

    def usable_pools(self, measurements: Floats, censored: Bools, missing: str) -> Bools:
        """Leave out pools with no value and, on request, those with an incomplete member."""
        usable = np.any(~np.isnan(measurements), axis=1)
        response = self.names["response"]
        if (limitless := censored & ~usable).any():
            raise InputError(
                f"{response!r} is blank in {self.pools(limitless)}, flagged as below the limit. "
                "Put the detection limit there."
            )
        notes = [] if usable.all() else [self._left_out(~usable, f"no value of {response!r}")]
        for name, blank in self.blanks:
            lacking = blank & usable[self.codes]
            if not lacking.any():
                continue
            if missing == "raise":
                raise InputError(
                    f"{name!r} is missing in {self.rows.name(lacking)}. Fill it in, or pass "
                    'missing="drop" to leave out each such person\'s whole pool.'
                )
            incomplete = np.bincount(self.codes[lacking], minlength=usable.size) > 0
            reason = f"a member whose {name!r} is missing, since a pool's value includes them"
            notes.append(self._left_out(incomplete, reason))
            usable &= ~incomplete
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
        people = counted(int(pools[self.codes].sum()), "person", "people")
        return (
            f"Left out {counted(int(pools.sum()), 'pool')} ({people}) with {reason}: "
            f"{self.pools(pools)}."
        )
