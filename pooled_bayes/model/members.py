"""Sums over the members of each pool, in which people who are alike share one row."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse import csr_array
from scipy.special import log_ndtr

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.model.lookup import normal_score

# If so many rows have hardly any twins, looking for twins among the rest would not repay its time.
_SAMPLE = 5000


def distinct_rows(table: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, Ints]:
    """The distinct rows of `table` in `columns`, and each row's position among them."""
    if not columns:
        return table.iloc[:1], np.zeros(len(table), np.intp)
    some = table.iloc[:: len(table) // _SAMPLE + 1][list(columns)]
    if len(table) > _SAMPLE and some.duplicated().mean() < 0.01:
        return table, np.arange(len(table))
    kind = (
        table.groupby(list(columns), observed=True, sort=False).ngroup().to_numpy().astype(np.intp)
    )
    return table.iloc[np.unique(kind, return_index=True)[1]].reset_index(drop=True), kind


def selection(index: Ints, size: int | None = None) -> csr_array:
    """The matrix that picks these entries of a vector. Its transpose sums by `index`."""
    entries = np.ones(index.size), index, np.arange(index.size + 1)
    return csr_array(entries, (index.size, size or index.max() + 1))


class Convolving(Protocol):
    """A likelihood of each pool that works out its own derivatives.

    Its arguments have draws on the first axis, and on the last one number or one for each entry of
    `pool`. With `gradient`, its second result has the derivatives over (draw, argument, entry).
    """

    @property
    def pool(self) -> Ints: ...

    @property
    def __call__(self) -> Callable[..., tuple[Floats, Floats]]: ...


class Members:
    """The operations that a family's formulas need, on NumPy arrays with rows on the last axis.

    Entry i says that `count[i]` people of row `row[i]` are in pool `pool[i]`, each with `share[i]`.
    The PyMC graphs offer the same operations on tensors, so each formula is written once.
    """

    math: Any = np

    def __init__(
        self, row: Ints, pool: Ints, share: Floats, count: Ints, n_rows: int | None = None
    ) -> None:
        self.row, self.pool, self.share, self.count = row, pool, share, count
        self.shape = (int(pool.max()) + 1, n_rows or int(row.max()) + 1)
        self._matrices: dict[float, csr_array] = {}

    @classmethod
    def of(cls, members: "Members") -> Self:
        """The same `members` with this class's operations."""
        same = cls(members.row, members.pool, members.share, members.count, members.shape[1])
        same._matrices = members._matrices
        return same

    def only(self, pools: Bools) -> "Members":
        """The members of these pools, which are numbered anew. The rows stay as they are."""
        kept = pools[self.pool]
        pool = (np.cumsum(pools) - 1)[self.pool[kept]]
        return Members(self.row[kept], pool, self.share[kept], self.count[kept], self.shape[1])

    def matrix(self, power: float) -> csr_array:
        """Σ share^power over the people of each row in each pool."""
        if power not in self._matrices:
            entries = self.count * self.share**power
            self._matrices[power] = csr_array((entries, (self.pool, self.row)), self.shape)
        return self._matrices[power]

    def total(self, values: Any, power: float = 1) -> Any:
        """Σ share^power × value over each pool."""
        return (self.matrix(power) @ values.T).T

    def product(self, matrix: csr_array, values: Any) -> Any:
        """A matrix of data times the values."""
        return (matrix @ values.T).T

    def parts(self, values: Floats, power: float = 1) -> csr_array:
        """The part of that total which each row gives. Each pool's parts add up to one."""
        parts = self.matrix(power).copy()
        parts.data *= values[parts.indices]
        parts.data /= np.repeat(self.total(values, power), np.diff(parts.indptr))
        return parts

    def one_each(self) -> tuple["Members", Ints]:
        """The same pools with a row for each person, and the row that each of them had."""
        entry = np.repeat(np.arange(self.count.size), self.count)
        ones = np.ones_like(entry)
        people = type(self)(np.arange(entry.size), self.pool[entry], self.share[entry], ones)
        return people, self.row[entry]

    def take(self, values: Any, index: Ints) -> Any:
        """The entries of `values` at `index`, which names the last one at least once."""
        return values[..., index]

    def given(self, values: Any) -> Any:
        """A number or a vector of data."""
        return values

    def scalar(self, values: Any, index: int) -> Any:
        """One entry, in the form that a scalar parameter has."""
        return values[..., index : index + 1]

    def special(self, name: str, values: Any) -> Any:
        """A function of `scipy.special`."""
        return getattr(special, name)(values)

    def softplus(self, values: Any) -> Any:
        """log(1 + exp(values)). NumPy's `logaddexp` takes several times as long."""
        return np.maximum(np.log(1 + np.exp(np.minimum(values, 700.0))), values)

    def log_ndtr(self, score: Any) -> Any:
        """The logarithm of the standard normal distribution function."""
        return log_ndtr(score)

    def normal_score(self, table: Floats, *arguments: Any) -> tuple[Any, Any]:
        """`lookup.normal_score`."""
        return normal_score(table, *arguments)

    def convolve(self, convolution: Convolving, *arguments: Any) -> Any:
        """Its first result."""
        return convolution(*arguments)[0]
