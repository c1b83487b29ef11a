"""A pooled study as the density estimators read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pooled import PooledData


class Rows(NamedTuple):
    """What is smoothed along x: people in random pools, and whole pools in homogeneous ones."""

    x: Floats
    pool: Ints
    weight: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """`x`, `pool` and `weight` have an entry for each person, the others for each pool."""

    x: Floats
    pool: Ints
    weight: Floats
    value: Floats
    repeats: Ints
    #: False for pools of one, to which the estimator for random pools applies as it stands.
    homogeneous: bool

    @classmethod
    def of(cls, data: PooledData, design: str) -> "Study":
        return cls(
            x=data.x,
            pool=data.pool_index,
            weight=np.ones(data.n_people) if data.weight is None else data.weight,
            value=data.pool_value,
            repeats=np.sum(~np.isnan(data.pool_measurements), axis=1),
            homogeneous=design == "homogeneous" and data.n_pools < data.n_people,
        )

    @cached_property
    def size(self) -> Ints:
        return np.bincount(self.pool)

    @cached_property
    def rows(self) -> Rows:
        if not self.homogeneous:
            return Rows(self.x, self.pool, self.weight)
        return Rows(self.mean(self.x), np.arange(self.value.size), self.mean(self.weight))

    @cached_property
    def kinds(self) -> tuple[Ints, Ints, Ints]:
        """The size and the number of measurements of each kind of pool, and each pool's kind."""
        base = int(self.repeats.max()) + 1
        codes, kind = np.unique(self.size * base + self.repeats, return_inverse=True)
        return codes // base, codes % base, kind

    def mean(self, individual: Floats) -> Floats:
        """Each pool's mean of a person-level quantity."""
        return np.bincount(self.pool, individual) / self.size

    def take(self, pools: Ints) -> "Study":
        """The study made of these pools, which may repeat."""
        size = self.size[pools]
        pool = np.repeat(np.arange(pools.size), size)
        place = np.arange(pool.size) - (np.cumsum(size) - size)[pool]
        first = np.cumsum(self.size) - self.size
        people = np.argsort(self.pool, kind="stable")[first[pools][pool] + place]
        return Study(
            x=self.x[people],
            pool=pool,
            weight=self.weight[people],
            value=self.value[pools],
            repeats=self.repeats[pools],
            homogeneous=self.homogeneous,
        )


def spread(values: Floats) -> float:
    """A standard deviation that outliers do not inflate, unless most values are tied."""
    low, high = np.quantile(values, [0.25, 0.75])
    return float((high - low) / 1.349 or values.std())
