"""Individual responses in clusters."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.columns import CROSS, Rows, missing_error
from pooled_bayes.data.covariates import encode
from pooled_bayes.data.dates import format_x
from pooled_bayes.data.sources import Source, read_table, require_columns
from pooled_bayes.data.suspicions import warn_of_codes, warn_of_missing_codes
from pooled_bayes.data.table import ReadOptions
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.limits import check_rows
from pooled_bayes.results.bands import name_attrs
from pooled_bayes.validation import check_choice, several

Columns: TypeAlias = ArrayLike | pd.DataFrame | Mapping[str, ArrayLike]

# A window that spans a fifth of each of five regressors holds one row in 3,000.
MOST_REGRESSORS = 5


class ClusteredData:
    """One row for each observation. Clusters are independent of one another, and of any sizes.

    Parameters
    ----------
    x : array_like, DataFrame or dict of columns
        The regressor, or up to five of them as columns. One that never varies within a cluster is
        recognised as cluster-level.
    response, cluster : array_like
        A row without a response is left out, with a warning. `cluster` may be a DataFrame of
        columns that tell it together. Pandas inputs that share their labels are aligned by them.
    covariates : array_like, DataFrame or dict of columns, optional
        Terms that enter linearly. Text becomes indicators against its first level.
    visit : array_like, optional
        A row's time or number within its cluster, for covariances that depend on order. By default
        the rows of a cluster count as visits 1, 2, … in the order given.
    missing : {"raise", "drop"}
        What to do with a row that lacks a regressor, a covariate or its visit.
    names : dict, optional
        What to call "x", "response", "cluster" and "visit" in messages and plots.
    rows : array_like, optional
        The numbers by which messages name the rows.

    Attributes
    ----------
    x : ndarray of shape (n_rows,), or (n_rows, n_regressors) for several
    regressors : ndarray of shape (n_regressors, n_rows)
    response, cluster, cluster_index : ndarray of shape (n_rows,)
    covariates : ndarray of shape (n_rows, n_covariates)
    regressor_names, covariate_names : list of str
    cluster_labels, cluster_size : ndarray
        One entry for each cluster, in order of first appearance.
    n_rows, n_clusters, n_rows_dropped : int

    Examples
    --------
    >>> ClusteredData(x=[1, 2, 3, 4, 5], response=[2, 1, 4, 3, 5], cluster=list("aabbb"))
    <ClusteredData: 5 rows in 2 clusters of 2 to 3; response by x>
    """

    def __init__(
        self,
        x: Columns,
        response: ArrayLike,
        cluster: Columns,
        *,
        covariates: Columns | None = None,
        visit: ArrayLike | None = None,
        missing: str = "raise",
        names: Mapping[str, str] | None = None,
        rows: ArrayLike | None = None,
    ) -> None:
        check_choice("missing", missing, ("raise", "drop"))
        roles = ("x", "response", "cluster", "visit")
        self.names = {role: str((names or {}).get(role, role)) for role in roles}
        if np.size(response) == 0:
            raise InputError("There are no rows. Give one row for each observation.")
        check_rows(np.size(response))
        numbers = np.arange(np.size(response)) if rows is None else rows
        table = Rows.of(x, response, cluster, covariates, visit, numbers=numbers)
        if x is None:
            raise InputError("`x` is None. Give the regressor, with one entry for each row.")
        regressors = _columns(x, self.names["x"])
        if not 1 <= len(regressors) <= MOST_REGRESSORS:
            raise InputError(
                f"`x` has {len(regressors):,} columns, and must have 1 to {MOST_REGRESSORS}. Give "
                "one row for each observation, and pass linear terms as `covariates`."
            )
        regressors = {name: table.numeric(name, column) for name, column in regressors.items()}
        values = table.numeric(self.names["response"], response)
        codes, labels = table.labels(self.names["cluster"], cluster)
        if (codes < 0).any():
            raise InputError(
                f"{self.names['cluster']!r} is missing in {table.name(codes < 0)}. Fill in the "
                "cluster, or remove those rows."
            )
        terms = {n: _term(table, n, v) for n, v in _columns(covariates, "covariate").items()}
        times = None if visit is None else table.numeric(self.names["visit"], visit)
        needed = [*regressors.items(), *terms.items()]
        needed += [] if times is None else [(self.names["visit"], times)]
        for name, column in [*regressors.items(), (self.names["visit"], times)]:
            if column is not None:
                warn_of_codes(name, column)
        for name, column in [(self.names["response"], values), *terms.items()]:
            if column.dtype.kind == "f":
                warn_of_missing_codes(name, column)
        kept = _usable(table, self.names["response"], values, needed, missing)

        if not kept.any():
            raise InputError(
                f"No row is complete. Check {listing([self.names['response'], *dict(needed)])}."
            )
        self.regressor_names = list(regressors)
        self.names["x"] = ", ".join(regressors)
        self.regressors: Floats = np.array([column[kept] for column in regressors.values()])
        self.response: Floats = values[kept]
        index, present = pd.factorize(codes[kept])
        self.cluster_index: Ints = index.astype(np.intp)
        self.cluster_labels: NDArray[Any] = labels[present]
        self.cluster_size: Ints = np.bincount(index)
        terms = {name: column[kept] for name, column in terms.items()}
        self.covariate_names, self.covariates = encode(terms, self.n_rows)
        self.n_rows_dropped = int(np.sum(~kept))
        # A row that is left out still takes up its place in the order.
        if times is None and self.n_rows_dropped:
            times = _count_within(codes)
        self._visit = None if times is None else times[kept]
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._require_variation()

    def _require_variation(self) -> None:
        if self.n_clusters < 2:
            raise InputError(
                f"There is {'only one' if self.n_clusters else 'no'} cluster to use, and the "
                f"uncertainty comes from comparing several. Check {self.names['cluster']!r} and "
                f"{self.names['response']!r}."
            )
        for name, column in zip(self.regressor_names, self.regressors, strict=True):
            if np.ptp(column) == 0:
                raise InputError(
                    f"Every value of {name!r} is {format_x(column[0], name)}, so there is no curve "
                    "to estimate. Choose a regressor that varies."
                )

    @property
    def x(self) -> Floats:
        return self.regressors[0] if len(self.regressors) == 1 else self.regressors.T

    @property
    def cluster(self) -> NDArray[Any]:
        return self.cluster_labels[self.cluster_index]

    @property
    def n_rows(self) -> int:
        return int(self.response.size)

    @property
    def n_clusters(self) -> int:
        return int(self.cluster_size.size)

    @cached_property
    def visit(self) -> Floats:
        return _count_within(self.cluster_index) if self._visit is None else self._visit

    @cached_property
    def cluster_level(self) -> Bools:
        """Whether each regressor is constant within every cluster."""
        one = np.empty((len(self.regressors), self.n_clusters))
        one[:, self.cluster_index] = self.regressors
        return np.asarray(np.all(one[:, self.cluster_index] == self.regressors, axis=1))

    def __repr__(self) -> str:
        names = self.names
        return f"<ClusteredData: {describe_clusters(self)}; {names['response']} by {names['x']}>"


def read_clusters(
    source: Source,
    *,
    x: str | Sequence[str],
    response: str,
    cluster: str | Sequence[str],
    covariates: str | Sequence[str] | None = None,
    visit: str | None = None,
    missing: str = "raise",
    **options: Unpack[ReadOptions],
) -> ClusteredData:
    """Read a table with one row for each observation.

    Parameters
    ----------
    source : path, open file, "-" or DataFrame
        As in `read_pools`.
    x, response, cluster, covariates, visit : str
        The columns that hold these arguments of `ClusteredData`. `x`, `cluster` and `covariates`
        may name several.
    missing : {"raise", "drop"}
        As in `ClusteredData`.
    **options
        How the file was saved, such as `sheet` and `decimal`, as in `read_pools`.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"age": [6, 7, 8, 9], "score": [3, 4, 6, 7], "school": list("aabb")})
    >>> read_clusters(table, x="age", response="score", cluster="school").n_clusters
    2
    """
    require_columns(x=x, response=response, cluster=cluster)
    x, cluster, covariates = several(x), several(cluster), several(covariates)
    table = read_table(source, [*x, response, *cluster, *covariates, visit], **options)
    labels = table.ids(*cluster)
    return ClusteredData(
        {name: values for values, name in map(table.covariate, x)},
        table.numbers(response),
        labels,
        covariates={name: table.variable(name) for name in covariates},
        visit=None if visit is None else table.covariate(visit)[0],
        missing=missing,
        names={
            "response": response,
            "cluster": CROSS.join(map(str, cluster)),
            "visit": visit or "visit",
        },
        rows=table.rows.numbers,
    )


def _columns(given: Any, name: str) -> dict[str, Any]:
    if given is None:
        return {}
    if isinstance(given, pd.DataFrame | Mapping):
        return {str(heading): column for heading, column in given.items()}
    if np.ndim(given) != 2:
        return {name: given}
    columns = np.asarray(given).T
    return {f"{name}{k + 1 if len(columns) > 1 else ''}": c for k, c in enumerate(columns)}


def _term(table: Rows, name: str, values: Any) -> NDArray[Any]:
    """A covariate as numbers or as text, with NaN or None where it is blank."""
    column = table.series(name, values)
    if pd.api.types.is_numeric_dtype(column.infer_objects()):
        return table.numeric(name, column.to_numpy())
    codes, labels = table.labels(name, column.to_numpy(dtype=object))
    return np.array([*map(str, labels), None])[codes]


def _usable(
    table: Rows, response: str, values: Floats, needed: list[tuple[str, NDArray[Any]]], missing: str
) -> Bools:
    kept = np.ones(values.size, dtype=bool)
    incomplete = np.any([pd.isna(column) for _, column in needed], axis=0)[~np.isnan(values)]
    for number, (name, column) in enumerate([(response, values), *needed]):
        blank = pd.isna(column) & kept
        if not blank.any():
            continue
        if number and missing == "raise":
            cause = f"{name!r} is missing in {table.name(blank)}"
            raise missing_error(cause, "those rows", incomplete)
        warn(f"Left out {counted(int(blank.sum()), 'row')} without {name!r}: {table.name(blank)}.")
        kept &= ~blank
    return kept


def _count_within(codes: Ints) -> Floats:
    return np.asarray(pd.Series(codes).groupby(codes).cumcount() + 1, dtype=float)


def describe_clusters(data: ClusteredData) -> str:
    """Count the rows and the clusters, in a phrase."""
    low, high = data.cluster_size.min(), data.cluster_size.max()
    sizes = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    return f"{data.n_rows:,} rows in {data.n_clusters:,} clusters of {sizes}"


def data_attrs(data: ClusteredData) -> dict[str, Any]:
    """What every result's attributes say of its data."""
    return {
        "n_clusters": data.n_clusters,
        "n_rows_dropped": data.n_rows_dropped,
        **name_attrs(data.names),
    }


def with_response(data: ClusteredData, response: Floats) -> ClusteredData:
    """The same rows with other responses, such as residuals, and without covariates."""
    other = copy.copy(data)
    other.response, other.covariates, other.covariate_names = response, data.covariates[:, :0], []
    return other


def check_clustered(data: object, *, single: str | None = None) -> ClusteredData:
    """Return `data` if it is a `ClusteredData`; with one regressor, if `single` names the need."""
    if not isinstance(data, ClusteredData):
        raise InputError(
            f"`data` must be a ClusteredData; got {type(data).__name__}. "
            "Make one with `clustered.read_clusters` or `clustered.ClusteredData`."
        )
    if single and len(data.regressors) > 1:
        raise InputError(
            f"{single} takes one regressor, and these data have {listing(data.regressor_names)}. "
            "Keep one as `x`, or use `clustered.smooth` with cross-validation."
        )
    return data
