"""A pooled study with any number of variables, as a formula needs it."""

import json
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data import dates
from pooled_bayes.data.captions import Captions
from pooled_bayes.data.columns import frozen

# Precedes the name of a covariate of `PooledData`, which may itself be "x" or "group".
COVARIATE = "covariate:"
_DIMS = {
    **dict.fromkeys(("person", "count", "pool_index", "share", "weight"), ("row",)),
    **dict.fromkeys(("pool_labels", "pool_size", "pool_value"), ("pool",)),
    **dict.fromkeys(("pool_below_limit", "pool_above_limit", "pool_half_width"), ("pool",)),
    "pool_measurements": ("pool", "measurement"),
    "retests": ("row", "retest_result"),
}


_TEST_DIMS = {"row": "entry", "test": "entry", "result": "test", "labels": "test", "kind": "test"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Tests:
    """Yes/no tests that share specimens, from the largest to the smallest.

    Entry i puts the specimen of `row[i]` in `test[i]`. The other arrays run over the tests.
    """

    row: Ints
    test: Ints
    result: Floats
    labels: NDArray[Any]
    kind: NDArray[Any] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Pools:
    """People's variables, and one measured value for each pool. `read_study` makes one.

    Attributes
    ----------
    table : DataFrame
        One row for each person, or for each set of people who are alike. A column holds floats,
        dates, booleans, or a Categorical of text without unused levels.
    person, count, pool_index : ndarray
        Each row's position in the input, the number of people it stands for, and its pool.
    share, weight : ndarray
        Those of each one of the row's people, so ``count * share`` sums to 1 in a pool. `weight`
        may be None.
    pool_labels, pool_size, pool_value, pool_below_limit, pool_above_limit : ndarray
        One entry for each pool. Beyond a limit, the value is the limit.
    pool_measurements : ndarray of shape (n_pools, n_measurements)
        The response and its replicates, with NaN where a pool has fewer.
    pool_half_width : ndarray or None
        For a sum of analytes: how far the pool may lie from its value, because of the parts that
        were below their limits.
    retests : ndarray of shape (n_rows, 2) or None
        How many of each row's people tested positive alone, and how many negative.
    tests : Tests or None
        With these, a row is a specimen and a pool is a block of them; see `data.specimens`.
    names : dict
        The column that plays each role, such as "response".
    groupings : dict
        Each pool's group in some columns that the model does not read; see `data.groupings`.
    captions : Captions
    along : str or None
        In a fit's `data`, the column that its curve runs along.
    """

    table: pd.DataFrame
    person: Ints
    count: Ints
    pool_index: Ints
    share: Floats
    weight: Floats | None
    pool_labels: NDArray[Any]
    pool_size: Ints
    pool_value: Floats
    pool_measurements: Floats
    pool_below_limit: Bools
    pool_above_limit: Bools
    n_pools_dropped: int
    names: dict[str, str]
    pool_half_width: Floats | None = None
    retests: Ints | None = None
    tests: Tests | None = None
    groupings: dict[str, Ints] = field(default_factory=dict)
    captions: Captions = field(default_factory=Captions)
    along: str | None = None

    @property
    def n_rows(self) -> int:
        return int(self.count.size)

    @property
    def n_people(self) -> int:
        return int(self.count.sum())

    @property
    def has_equal_shares(self) -> bool:
        return np.allclose(self.share * self.pool_size[self.pool_index], 1)

    @property
    def uncensored_values(self) -> Floats:
        return self.pool_value[~self.pool_below_limit & ~self.pool_above_limit]

    @property
    def n_pools(self) -> int:
        return int(self.pool_size.size)

    @property
    def measured_count(self) -> Ints:
        """Those of each row's people who are in their pool's value. In a block, not all are."""
        return self.count if self.tests is None else self.count * (self.share > 0)

    @property
    def measured_size(self) -> Ints:
        """Their number in each pool."""
        return np.bincount(self.pool_index, self.measured_count).astype(np.intp)

    def __repr__(self) -> str:
        return f"<Pools: {self.n_people:,} people in {self.n_pools:,} pools>"

    def to_dataset(self) -> xr.Dataset:
        """Lay out the study over the dimensions `row`, `pool` and `measurement`, for netCDF."""
        arrays = {name: (dims, getattr(self, name)) for name, dims in _DIMS.items()}
        if self.tests:
            arrays |= {f"tests_{k}": ((_TEST_DIMS[k],), v) for k, v in vars(self.tests).items()}
        variables = {name: entry for name, entry in arrays.items() if entry[1] is not None}
        described = []
        # Numbered, because netCDF refuses names such as "mg/dL".
        for number, (name, column) in enumerate(self.table.items()):
            about: dict[str, Any] = {"name": name, "kind": "number"}
            values: NDArray[Any]
            if isinstance(column.dtype, pd.CategoricalDtype):
                about |= {"kind": "category", "levels": list(column.cat.categories)}
                values = column.cat.codes.to_numpy(dtype=np.int32)
            elif column.dtype.kind == "M":
                about["kind"], values = "date", dates.to_days(column)
            elif column.dtype.kind == "b":
                about["kind"], values = "logical", column.to_numpy(dtype=np.int8)
            else:
                values = column.to_numpy()
            variables[f"column_{number}"] = (("row",), values)
            described.append(about)
        for number, codes in enumerate(self.groupings.values()):
            variables[f"grouping_{number}"] = (("pool",), codes.astype(np.int32))
        attrs = {
            "groupings": json.dumps(list(self.groupings)),
            "columns": json.dumps(described),
            "names": json.dumps(self.names),
            "captions": json.dumps(vars(self.captions)),
            "n_pools_dropped": self.n_pools_dropped,
        }
        return xr.Dataset(variables, attrs=attrs)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Restore what `to_dataset` laid out, without checking or normalising it again."""
        columns, described = {}, json.loads(dataset.attrs["columns"])
        for number, about in enumerate(described):
            values: Any = dataset[f"column_{number}"].to_numpy()
            if about["kind"] == "category":
                values = pd.Categorical.from_codes(values, about["levels"])
            elif about["kind"] == "date":
                values = dates.from_days(values)
            elif about["kind"] == "logical":
                values = values.astype(bool)
            columns[about["name"]] = values
        arrays: dict[str, Any] = {
            name: frozen(dataset[name].to_numpy()) if name in dataset else None for name in _DIMS
        }
        groupings = enumerate(json.loads(dataset.attrs.get("groupings", "[]")))
        names = [name for name in _TEST_DIMS if f"tests_{name}" in dataset]
        tests = {name: frozen(dataset[f"tests_{name}"].to_numpy()) for name in names}
        return cls(
            tests=Tests(**tests) if tests else None,
            groupings={
                n: dataset[f"grouping_{k}"].to_numpy().astype(np.intp) for k, n in groupings
            },
            table=pd.DataFrame(columns, index=pd.RangeIndex(dataset.sizes["row"])),
            n_pools_dropped=int(dataset.attrs["n_pools_dropped"]),
            names=json.loads(dataset.attrs["names"]),
            captions=Captions(**json.loads(dataset.attrs.get("captions", "{}"))),
            **arrays,
        )
