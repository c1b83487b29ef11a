"""A pooled mean of positive values, whose tabulated law is corrected by an exact one.

The table takes a pool for so many like members. Where the members differ in their shares, means or
dispersions, its log-likelihood errs by a few hundredths, which many pools add up. Convolving the
members' own distributions is exact, but several times as slow. So inference replaces the
table only if its error matters.
"""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from pooled_bayes._types import Bools, Floats
from pooled_bayes.model.convolution import LEAST_DENSITY, LEAST_SD, Convolution
from pooled_bayes.model.members import Members, selection
from pooled_bayes.model.observation.base import Observation, Summary, Values
from pooled_bayes.model.observation.law import Part, PositiveLaw
from pooled_bayes.model.observation.mean import PooledMean

# Three Gauss-Hermite nodes over an assay's error, and the share of a pool's variance up to which
# they are accurate. A larger error also blurs what the table gets wrong.
_NODES, _MOST_NOISE = ((-np.sqrt(3), 1 / 6), (0.0, 2 / 3), (np.sqrt(3), 1 / 6)), 0.3
# People times draws in one array.
_AT_ONCE = 200_000


class PositiveMean(PooledMean):
    """Once it is `refined`, some of its pools may be `convolved`."""

    family: PositiveLaw
    lower: PositiveLaw | None = None
    tabulated = True
    convolved: "Convolved | None" = None
    _rest: PooledMean | None = None

    def refined(self, rows: Summary, values: Values) -> tuple[Observation, Floats]:
        which, _, errors = self._compared(rows, values)
        if not which.any():
            return self, errors
        other = copy(self)
        other.convolved = Convolved(self, which)
        other._rest = None if which.all() else self.only(~which)
        return other, errors

    def pointwise(self, rows: Summary, values: Values) -> Floats:
        _, tabulated, errors = self._compared(rows, values)
        return tabulated + errors

    def _compared(self, rows: Summary, values: Values) -> tuple[Bools, Floats, Floats]:
        """The pools that can be convolved at all these draws. Then, over (draw, pool), the
        tabulated log-likelihood and what convolving adds to it."""
        ops = self.members
        pool = self.summarise(ops, rows.location, rows.log_dispersion, values)
        errors, which = np.zeros(pool.location.shape), self._convolvable(pool, values)
        tabulated = self.log_likelihood(ops, pool, values)
        if not which.any():
            return which, tabulated, errors
        convolved, step = Convolved(self, which), _AT_ONCE // self.pools.n_people + 1
        for some in (slice(k, k + step) for k in range(0, len(errors), step)):
            law = Summary(rows.location[some], rows.log_dispersion[some])
            found = convolved.likelihood(ops, law, {k: v[some] for k, v in values.items()})
            errors[some, which] = np.log(np.where(found > 10 * LEAST_DENSITY, found, np.nan))
        errors -= tabulated + self.observed * self.is_exact
        which &= np.isfinite(errors).all(axis=0)
        return which, tabulated, np.where(which, errors, 0.0)

    def _convolvable(self, pool: Summary, values: Values) -> Bools:
        """The pools of unlike members whose law is wide enough for the grid."""
        return self._is_wide(pool, values) & self._has_unlike_members()

    def _is_wide(self, pool: Summary, values: Values) -> Bools:
        variance = self.family.rough_moments(np, pool)[1].mean(axis=0)
        noise = self.noise(self.members, pool, values).mean(axis=0)
        # The grid's errors add up over the members, and fall as the fourth power of the sd.
        wide = variance >= LEAST_SD**2 * np.sqrt(np.maximum(self.pools.pool_size / 8, 1))
        low, high = self.ends
        return wide & (noise <= _MOST_NOISE * variance) & ((high - low) ** 2 <= variance)

    def _has_unlike_members(self) -> Bools:
        """The table is exact for a pool whose members all have one row and one share."""
        unlike = np.diff(self.members.matrix(1).indptr) > 1
        return unlike | (self.members.matrix(2).sum(axis=1) * self.pools.pool_size > 1 + 1e-6)

    def parts(self, math: Any, rows: Summary, values: Values) -> list[Part]:
        """Those of each row's distribution. The first is of its own `family`."""
        return [Part(self.family, None, rows)]

    def total_log_likelihood(self, ops: Any, rows: Summary, values: Values, powers: Floats) -> Any:
        if self.convolved is None:
            return super().total_log_likelihood(ops, rows, values, powers)
        which, rest = self.convolved.which, self._rest
        total = self.convolved.log_likelihood(ops, rows, values) @ ops.given(powers[which])
        if rest is None:
            return total
        return total + rest.total_log_likelihood(ops.of(rest.members), rows, values, powers[~which])


class Convolved:
    """The likelihood of the pools `which`, from each member's own distribution."""

    def __init__(self, whole: PositiveMean, which: Bools) -> None:
        self.which, self._pools = which.copy(), whole.only(which)
        members: Members = self._pools.members
        entry = np.repeat(np.arange(members.count.size), members.count)
        entry = entry[np.argsort(members.pool[entry], kind="stable")]
        self._pool = members.pool[entry]
        self._rows = selection(members.row[entry], members.shape[1])
        self._offset = np.log(members.share[entry]) - self._pools.observed[self._pool]
        # Two Gauss-Legendre nodes integrate over an interval of up to one sd.
        low, high = self._pools.ends
        self._span = np.where(high > low, high - low, 1.0)
        nodes = (low + high) / 2 + np.outer([-1, 1], high - low) / np.sqrt(12)
        self._within = (self._pools.observed - nodes)[:, self._pool]
        starts = np.r_[0, np.cumsum(np.bincount(self._pool))]
        lower = whole.lower.transforms if whole.lower else None
        self._convolution = Convolution(whole.family.transforms, starts, self._pools.side, lower)

    def likelihood(self, ops: Any, rows: Summary, values: Values) -> Any:
        """The density of each reading's logarithm, or beyond a limit its probability."""
        pools, math = self._pools, ops.math
        upper, *lower = pools.parts(math, rows, values)
        by_member, offset = partial(ops.product, self._rows), ops.given(self._offset)
        laws = [(by_member(p.law[0]) + offset, by_member(p.law[1])) for p in (upper, *lower)]
        shares = [p.log_share for p in (upper, *lower) if p.log_share is not None]
        chance = [by_member(math.exp(share)) for share in shares]

        def convolved(shift: Any = None) -> Any:
            first, *rest = laws if shift is None else ((mean + shift, d) for mean, d in laws)
            second = *chance, *(each for law in rest for each in law)
            return ops.convolve(
                self._convolution, *first, pools.family.shape(math, values), *second
            )

        def read(shift: Any = None) -> Any:
            if pools.half_width is None:
                return convolved(shift)
            return sum(
                ops.given(self._span / 2)
                * convolved(ops.given(node) + (0 if shift is None else shift))
                for node in self._within
            )

        if pools.assay.exact:
            return read()
        own = ops.of(pools.members)
        noise = pools.noise(own, pools.summarise(own, *rows[:2], values), values)
        sd = ops.take(math.sqrt(noise), self._pool)
        return sum(weight * read(sd * (node - sd / 2)) for node, weight in _NODES)

    def log_likelihood(self, ops: Any, rows: Summary, values: Values) -> Any:
        """Under `LEAST_DENSITY` it levels off. These pools lie far above that in the posterior."""
        pools, likelihood = self._pools, self.likelihood(ops, rows, values)
        log_jacobian = -pools.observed * pools.is_exact
        floored = ops.math.maximum(likelihood, LEAST_DENSITY / 100)
        return ops.math.log(floored) + ops.given(log_jacobian)
