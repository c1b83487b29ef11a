"""The estimators of Wang, Mou, Li and Huang (2020), each as a sample for the one solver."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.smoothing.holdout import Holdout
from pooled_bayes.smoothing.intervals import Curve, bias_degree, fit_curves
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.sample import Sample, individual_sample, pooled_sample

POOL_METHODS = ("average", "product")
KERNEL_METHODS = (*POOL_METHODS, "marginal", "two-stage", "corrected")


class Pools(NamedTuple):
    """The arrays that the estimators read: `value` by pool, the others by person."""

    x: Floats
    pool: Ints
    share: Floats
    value: Floats
    weight: Floats | None
    homogeneous: bool

    @classmethod
    def of(cls, data: PooledData) -> "Pools":
        weight = None if data.weight is None else data.weight / data.weight.mean()
        homogeneous = data.design == "homogeneous"
        return cls(data.x, data.pool_index, data.share, data.pool_value, weight, homogeneous)


class Rows(NamedTuple):
    """A sample to fit, and the error that its responses share, as `fit_local` takes them."""

    sample: Sample
    shared: tuple[Floats, Floats] | None


@dataclass(frozen=True, eq=False)
class KernelEstimator:
    """One method on one set of pools, ready for any bandwidth."""

    pools: Pools
    method: str
    kernel: Kernel
    degree: int
    derivative: int = 0

    @cached_property
    def size(self) -> Ints:
        return np.bincount(self.pools.pool)

    @cached_property
    def pool_weight(self) -> Floats:
        """The mean survey weight of each pool's members."""
        if self.pools.weight is None:
            return np.ones(self.size.size)
        return np.bincount(self.pools.pool, self.pools.weight) / self.size

    @cached_property
    def sample(self) -> Sample:
        """The rows that the method fits; for the two-stage method, with first-stage responses."""
        x, pool, share, value, weight, _ = self.pools
        if self.method in POOL_METHODS:
            return pooled_sample(
                x,
                pool,
                share,
                value,
                degree=bias_degree(self.degree, self.derivative),
                weight=self.pool_weight,
                product=self.method == "product",
            )
        total = self.size @ value
        if self.method == "corrected":
            others = np.full(value.size, total / x.size)
            weight = share if weight is None else share * weight
        else:
            others = (total - self.size * value) / (x.size - self.size)
        response = others[pool] + (value - others)[pool] / self._own_share
        return individual_sample(x, response, group=pool, weight=weight)

    def rows(self, bandwidth: float) -> Rows:
        """The rows whose local polynomial fit is the estimate."""
        if self.method in POOL_METHODS:
            return Rows(self.sample, None)
        if self.method == "two-stage":
            return self._second_stage(self._first_stage(bandwidth, leave_out=False))
        return self._with_shared_error(self.sample, self.pools.value)

    def centred_rows(self, bandwidth: float) -> Rows:
        """Rows whose responses have the curve as their mean, which the two-stage ones have not.

        Those lose a part of each person's own response through the first stage, and gain its mean
        bias once for every other member. Leaving the pool out and restoring the mean undoes both.
        """
        if self.method != "two-stage":
            return self.rows(bandwidth)
        fitted = self._first_stage(bandwidth, leave_out=True)
        return self._second_stage(fitted + np.average(self._residual(fitted), weights=self.size))

    def curves(self, points: Floats, bandwidth: float, widest: float = 0.0) -> tuple[Curve, Curve]:
        """The estimate and the bias-corrected estimate. Empty windows widen up to `widest`."""

        # The number of sorted pools of c in a stretch of x varies as that of people does, over c.
        def fit(rows: Rows) -> tuple[Curve, Curve]:
            return fit_curves(
                rows.sample,
                points,
                bandwidth,
                kernel=self.kernel,
                degree=self.degree,
                derivative=self.derivative,
                shared=rows.shared,
                misfit=1 / self.size.mean() if self.pools.homogeneous else 1.0,
                widest=widest,
            )

        plain, corrected = fit(self.rows(bandwidth))
        if self.method == "two-stage":
            corrected = fit(self.centred_rows(bandwidth))[1]
        return plain, corrected

    @cached_property
    def _own_share(self) -> Floats:
        """The part of a pool's value that the method credits to each person."""
        share = self.pools.share
        if self.method == "corrected":
            weighted = share if self.pools.weight is None else share * self.pools.weight
            return np.full(share.size, np.average(share, weights=weighted))
        return share

    @cached_property
    def _sorted_share(self) -> Floats:
        return self._own_share[self.sample.order]

    def _with_shared_error(self, sample: Sample, residual: Floats) -> Rows:
        """What is subtracted for the other members errs, in common, by the pools' mean residual."""
        error = self.size * (residual - np.average(residual, weights=self.size)) / sample.x.size
        return Rows(sample, (1 - 1 / self._sorted_share, error))

    def _first_stage(self, bandwidth: float, *, leave_out: bool) -> Floats:
        """The marginal estimate at each source; of a lower degree where the window demands it.

        It stands for the other members as sampled, so survey weights have no part in it.
        """
        sample = self.sample._replace(weight=np.ones(self.pools.x.size))
        fitted = np.full(sample.x.size, np.nan)
        for degree in range(self.degree, -1, -1):
            holdout = Holdout(sample, kernel=self.kernel, degree=degree, leave_out=leave_out)
            fitted = np.where(np.isnan(fitted), holdout.predict(bandwidth), fitted)
            if not np.isnan(fitted).any():
                return fitted
        known = ~np.isnan(fitted)
        if not known.any():
            return np.full(fitted.size, sample.response.mean())
        return np.interp(sample.x, sample.x[known], fitted[known])

    def _residual(self, fitted: Floats) -> Floats:
        return self.pools.value - np.bincount(self.sample.group, self._sorted_share * fitted)

    def _second_stage(self, fitted: Floats) -> Rows:
        residual = self._residual(fitted)
        response = fitted + residual[self.sample.group] / self._sorted_share
        return self._with_shared_error(self.sample._replace(response=response), residual)
