"""The container for a pooled study."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from pooled_bayes import limits
from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.columns import Rows, check_filled, frozen, per_label
from pooled_bayes.data.dates import (
    IN_DAYS,
    as_numbers,
    describe_range,
    format_x,
    warn_of_calendar_codes,
)
from pooled_bayes.data.design import DESIGNS, detect_design
from pooled_bayes.data.gathering import Gathering
from pooled_bayes.data.pools import COVARIATE, Pools
from pooled_bayes.errors import InputError, listing
from pooled_bayes.validation import check_choice

ROLES = ("x", "pool", "response", "share", "weight", "group", "below_limit", "above_limit")


class PooledData:
    """A covariate for each person, and one measured value for each pool.

    Every array has one entry per person. A pool with no value is left out, with its people.
    Pandas inputs that share their labels are aligned by them, in the order of the first.

    Parameters
    ----------
    x : array_like
        The covariate.
    pool : array_like or DataFrame
        The label of the person's pool, or several columns that tell it together.
    response : array_like
        The pool's value, repeated on its members' rows or given on one with NaN on the others.
    share : array_like, optional
        The person's part of the pool, normalised within it, so volumes will do. Equal by default.
    weight : array_like, optional
        Survey weights.
    covariates : DataFrame or mapping of array_like, optional
        Other person-level variables, numeric or categorical.
    group : array_like or DataFrame, optional
        The label of a group that has a curve of its own. Several columns are crossed.
    below_limit, above_limit : array_like of bool, optional
        Whether the pool fell below the detection limit, or above the assay's range. `response`
        then holds the limit.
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
    x, pool, response, share, weight, covariates, group, below_limit, above_limit
        As above, for the people who were kept, in input order. Absent columns are None.
    person : ndarray
        Each kept person's position in the input. A row that is a pool counts once for each member.
    pool_index : ndarray
        Each person's pool, as a position in the arrays below.
    pool_labels, pool_value, pool_size, pool_below_limit, pool_above_limit : ndarray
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
        pool: ArrayLike | pd.DataFrame,
        response: ArrayLike,
        *,
        share: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        covariates: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        group: ArrayLike | pd.DataFrame | None = None,
        below_limit: ArrayLike | None = None,
        above_limit: ArrayLike | None = None,
        replicates: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
        missing: str = "raise",
        design: str | None = None,
        names: Mapping[str, str] | None = None,
        rows: ArrayLike | None = None,
    ) -> None:
        check_choice("missing", missing, ("raise", "drop"))
        names = {role: str((names or {}).get(role, role)) for role in ROLES}
        if np.size(x) == 0:
            raise InputError("There are no rows. Give one row for each person.")
        limits.check_rows(int(np.size(x)))
        others = (share, weight, covariates, group, below_limit, above_limit, replicates)
        lines = Rows.of(x, pool, response, *others, numbers=rows)
        values = lines.numeric(names["x"], x)
        codes, labels = lines.labels(names["pool"], pool)
        check_filled(lines, names["pool"], codes)
        study = Gathering(lines, names, codes, labels)

        def by_pool(name: str, column: ArrayLike) -> Floats:
            return per_label(lines, name, lines.numeric(name, column), codes, labels)

        def flags(role: str, column: ArrayLike | None) -> Bools:
            flag = np.zeros(labels.size) if column is None else by_pool(names[role], column)
            if (bad := ~np.isnan(flag) & (flag != 0) & (flag != 1)).any():
                raise InputError(
                    f"{names[role]!r} is {listing(flag[bad])} in {study.pools(bad)}. Use 1 or True "
                    f"for a pool {role.removesuffix('_limit')} the limit, and 0 or False otherwise."
                )
            return flag == 1

        given = [(names["response"], response), *_named("replicates", replicates)]
        measurements = np.column_stack([by_pool(name, column) for name, column in given])
        below, above = flags("below_limit", below_limit), flags("above_limit", above_limit)
        add_variables(study, values, group, covariates)
        self._fill(
            study.finish(measurements, below, above, share=share, weight=weight, missing=missing),
            design,
        )

    @classmethod
    def _along(cls, pools: Pools, x: Floats, group: Any, names: Mapping[str, str]) -> "PooledData":
        """The same pools with these values, one for each row, as the covariate and the group."""
        table = pd.DataFrame({"x": x} if group is None else {"x": x, "group": group})
        data = cls.__new__(cls)
        data._fill(
            replace(pools, table=table, names=dict(names)),
            None,
            np.repeat(pools.person, pools.count),
        )
        return data

    def _fill(self, pools: Pools, design: str | None, person: Ints | None = None) -> None:
        """Take the arrays of `pools`, with a row that is a pool repeated for each member."""
        self._design = None if design is None else check_choice("design", design, DESIGNS)
        self.names = {role: pools.names.get(role, role) for role in ROLES}
        row = np.repeat(np.arange(pools.n_rows), pools.count)
        columns = {str(key): frozen(column.to_numpy()[row]) for key, column in pools.table.items()}
        self.person: Ints = pools.person if person is None else frozen(person)
        self.x: Floats = columns.pop("x")
        self.group: NDArray[Any] | None = columns.pop("group", None)
        others = {key.removeprefix(COVARIATE): values for key, values in columns.items()}
        self.covariates: pd.DataFrame | None = pd.DataFrame(others) if others else None
        self.pool_index: Ints = frozen(pools.pool_index[row])
        self.share: Floats = frozen(pools.share[row])
        self.weight: Floats | None = None if pools.weight is None else frozen(pools.weight[row])
        self.pool_labels: NDArray[Any] = pools.pool_labels
        self.pool_size: Ints = pools.pool_size
        self.pool_measurements: Floats = pools.pool_measurements
        self.pool_value: Floats = pools.pool_value
        self.pool_below_limit: Bools = pools.pool_below_limit
        self.pool_above_limit: Bools = pools.pool_above_limit
        self.n_pools_dropped = pools.n_pools_dropped
        if np.ptp(self.x) == 0:
            raise InputError(
                f"Every value of {self.names['x']!r} is {format_x(self.x[0], self.names['x'])}, so "
                "there is no curve to estimate. Choose a covariate that varies."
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

    @property
    def above_limit(self) -> Bools:
        return self.pool_above_limit[self.pool_index]

    @cached_property
    def design(self) -> str:
        return self._design or detect_design(self.x, self.pool_index)

    def __repr__(self) -> str:
        return (
            f"<PooledData: {describe_pools(self)}; {self.names['response']} by "
            f"{describe_range(self.x, self.names['x'])}>"
        )


def add_variables(study: Gathering, x: Floats, group: Any, covariates: Any) -> None:
    """Give `study` the columns that a `PooledData` is made of."""
    warn_of_calendar_codes(study.names["x"], x)
    study.need("x", study.names["x"], x)
    if group is not None:
        study.need_labels("group", study.names["group"], group)
    for name, values in _named("covariates", covariates):
        column, key = study.rows.series(name, values), COVARIATE + name
        if pd.api.types.is_numeric_dtype(column.infer_objects()):
            study.need(key, name, study.rows.numeric(name, column.to_numpy()))
        else:
            study.need_labels(key, name, column.to_numpy(dtype=object))
            study.columns[key] = study.columns[key].astype(str)


def with_members(pools: Pools, count: Ints, design: str | None) -> PooledData:
    """List each member of `pools`. `count` is the number of people in each row of the input."""
    kept = np.zeros(count.size, dtype=bool)
    kept[pools.person] = True
    data = object.__new__(PooledData)
    # Rows that were left out may state any size, so no array is made of their members.
    skipped = np.cumsum(np.where(kept, 0, count))[kept]
    data._fill(pools, design, np.arange(pools.n_people) + np.repeat(skipped, pools.count))
    return data


def describe_pools(data: PooledData) -> str:
    """Count the people and the pools, in a phrase."""
    low, high = data.pool_size.min(), data.pool_size.max()
    sizes = f"{low}" if low == high else f"{low} to {high}"
    return f"{data.n_people:,} people in {data.n_pools:,} {data.design} pools of {sizes}"


def with_values(data: PooledData, pool_value: Floats) -> PooledData:
    """The same people and pools with other measured values, such as residuals."""
    other = copy.copy(data)
    other.pool_value, other.pool_measurements = pool_value, pool_value[:, None]
    other.pool_below_limit = other.pool_above_limit = np.zeros(data.n_pools, dtype=bool)
    return other


def mix(data: PooledData, individual: Floats) -> Floats:
    """Each pool's share-weighted mean of a person-level quantity, along the last axis."""
    if individual.ndim == 1:
        return np.bincount(data.pool_index, data.share * individual).astype(float, copy=False)
    people = np.arange(data.n_people)
    return individual @ csr_array((data.share, (people, data.pool_index)))


def check_pooled(data: object) -> PooledData:
    """Return `data` if it is a `PooledData`, and make one of a fit's `data`."""
    if isinstance(data, Pools):
        return _along_curve(data)
    if not isinstance(data, PooledData):
        raise InputError(
            f"`data` must be a PooledData; got {type(data).__name__}. "
            "Make one with `read_pools`, `PooledData` or `form_pools`."
        )
    return data


def _along_curve(pools: Pools) -> PooledData:
    if pools.along is None:
        raise InputError(
            "This fit has no curve along a known number, so its data have no x. Read the table "
            "with `read_pools`, and name a column in `x`."
        )
    if set(np.unique(pools.pool_value)) <= {0, 1}:
        raise InputError(
            "These pools have yes/no results, and this estimator takes a pool's value for the mean "
            "of its members. Use the fit's `bands`, or `screening.estimate`."
        )
    column = pools.table[pools.along]
    names = {**pools.names, "x": pools.along + IN_DAYS * (column.dtype.kind == "M")}
    return PooledData._along(pools, as_numbers(column), None, names)


def as_pools(data: PooledData) -> Pools:
    """The same study, with the columns "x", "group" and "covariate:NAME"."""
    columns: dict[str, Any] = {"x": data.x}
    if data.group is not None:
        columns["group"] = _categorical(data.group)
    for name, column in ({} if data.covariates is None else data.covariates).items():
        values = column.to_numpy()
        columns[f"{COVARIATE}{name}"] = values if values.dtype.kind == "f" else _categorical(values)
    return Pools(
        table=pd.DataFrame(columns),
        person=data.person,
        count=frozen(np.ones(data.n_people, dtype=np.intp)),
        pool_index=data.pool_index,
        share=data.share,
        weight=data.weight,
        pool_labels=data.pool_labels,
        pool_size=data.pool_size,
        pool_value=data.pool_value,
        pool_measurements=data.pool_measurements,
        pool_below_limit=data.pool_below_limit,
        pool_above_limit=data.pool_above_limit,
        n_pools_dropped=data.n_pools_dropped,
        names=dict(data.names),
    )


def _categorical(values: NDArray[Any]) -> "pd.Categorical[Any]":
    codes, levels = pd.factorize(values, sort=True)
    return pd.Categorical.from_codes(codes, pd.Index([str(level) for level in levels]))


def _named(argument: str, columns: Any) -> list[tuple[str, ArrayLike]]:
    if columns is None:
        return []
    if not isinstance(columns, pd.DataFrame | Mapping):
        raise InputError(
            f"`{argument}` must be a DataFrame or a dict of columns; got {type(columns).__name__}."
        )
    return [(str(name), values) for name, values in columns.items()]
