"""A pooled study as the density estimators read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.pooled import PooledData

# Shares or weights within this part of their pool's mean are equal ones that were rounded.
_ROUNDING = 0.02
# Effective sizes keep this many binary digits, since the cost grows with the number of distinct
# sizes. One pool's variance is then off by 3% at most, and the errors average out.
_SIZE_DIGITS = 5
# A stratum's own mean absorbs one pool's worth of variance. With this many pools to a stratum on
# average, the standard deviation loses 5% at most.
POOLS_PER_STRATUM = 10


class Rows(NamedTuple):
    """What is smoothed along x: people in random pools, and whole pools in any others."""

    x: Floats
    pool: Ints
    weight: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """`x`, `pool`, `share` and `weight` have an entry for each person, the others for each pool."""

    x: Floats
    pool: Ints
    share: Floats
    weight: Floats
    value: Floats
    repeats: Ints
    stratum: Ints
    #: Whether a pool's members are taken to have one distribution about their own means. False for
    #: pools of one, to which the estimator for random pools applies as it stands.
    homogeneous: bool

    @classmethod
    def of(cls, data: PooledData, design: str, strata: tuple[str, ...] = ()) -> "Study":
        return cls(
            x=data.x,
            pool=data.pool_index,
            share=data.share,
            weight=np.ones(data.n_people) if data.weight is None else data.weight,
            value=data.pool_value,
            repeats=np.sum(~np.isnan(data.pool_measurements), axis=1),
            stratum=_cross(data, strata),
            homogeneous=design != "random" and data.n_pools < data.n_people,
        )

    @cached_property
    def size(self) -> Ints:
        return np.bincount(self.pool)

    @cached_property
    def effective_size(self) -> Floats:
        """The size of the pool with equal shares whose value varies as much: 1 / Σ share²."""
        mantissa, exponent = np.frexp(1 / self.mean(self.share))
        rounded = np.ldexp(np.round(np.ldexp(mantissa, _SIZE_DIGITS)), exponent - _SIZE_DIGITS)
        return np.where(uneven(self.pool, self.share), rounded, self.size)

    @cached_property
    def rows(self) -> Rows:
        weight = np.bincount(self.pool, self.weight) / self.size
        if self.homogeneous:
            return Rows(self.mean(self.x), np.arange(self.value.size), weight)
        # Counted by their shares, members move a pool's total one for one on average.
        by_share = (weight * self.effective_size)[self.pool] * self.share
        unequal = uneven(self.pool, self.share)[self.pool]
        return Rows(self.x, self.pool, np.where(unequal, by_share, self.weight))

    @cached_property
    def kinds(self) -> tuple[Floats, Ints, Ints]:
        """Each kind of pool's effective size and number of measurements, and each pool's kind."""
        sizes, size = np.unique(self.effective_size, return_inverse=True)
        base = int(self.repeats.max()) + 1
        codes, kind = np.unique(size * base + self.repeats, return_inverse=True)
        return sizes[codes // base], codes % base, kind

    @cached_property
    def totals(self) -> Floats:
        """Each pool's value as a sum over its effective size."""
        return self.effective_size * self.value

    def mean(self, individual: Floats) -> Floats:
        """Each pool's share-weighted mean of a person-level quantity."""
        return np.bincount(self.pool, self.share * individual).astype(float, copy=False)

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
            share=self.share[people],
            weight=self.weight[people],
            value=self.value[pools],
            repeats=self.repeats[pools],
            stratum=np.unique(self.stratum[pools], return_inverse=True)[1],
            homogeneous=self.homogeneous,
        )


def traits(data: PooledData) -> dict[str, np.ndarray]:
    """The group and the covariates, by name."""
    columns = {} if data.group is None else {data.names["group"]: data.group}
    if data.covariates is not None:
        columns |= {str(name): column.to_numpy() for name, column in data.covariates.items()}
    return columns


def find_strata(data: PooledData) -> tuple[str, ...]:
    """The traits within which the pools were formed, as far as they leave enough pools to each."""
    strata: tuple[str, ...] = ()
    for name, values in traits(data).items() if data.n_pools < data.n_people else ():
        if not uneven(data.pool_index, pd.factorize(values)[0].astype(float) + 1, 1e-9).any():
            count = _cross(data, (*strata, name)).max() + 1
            strata += (name,) if count * POOLS_PER_STRATUM <= data.n_pools else ()
    return strata


def _cross(data: PooledData, names: tuple[str, ...]) -> Ints:
    """Number each pool's combination of these traits."""
    stratum = np.zeros(data.n_pools, dtype=np.intp)
    for name in names:
        codes = np.empty_like(stratum)
        codes[data.pool_index] = pd.factorize(traits(data)[name])[0]
        stratum = np.unique(stratum * (codes.max() + 1) + codes, return_inverse=True)[1]
    return stratum


def uneven(pool: Ints, values: Floats, tolerance: float = _ROUNDING) -> Bools:
    """For each pool, whether its members differ in these positive values."""
    mean = np.bincount(pool, values) / np.bincount(pool)
    return np.bincount(pool, np.abs(values / mean[pool] - 1) > tolerance) > 0


def spread(values: Floats) -> float:
    """A standard deviation that outliers do not inflate, unless most values are tied."""
    low, high = np.quantile(values, [0.25, 0.75])
    return float((high - low) / 1.349 or values.std())
