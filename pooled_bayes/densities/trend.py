"""A first estimate of the mean curve, to take out before the density is estimated.

What is left changes slowly with x, so wider windows can be used. In random pools it also spreads
less, so the other members' characteristic function, which is divided out, stays further from zero.
The curve need not be right: the local fit of the residuals makes good what it misses.
"""

from dataclasses import dataclass

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.densities.bandwidth import Validation
from pooled_bayes.densities.study import Study, spread
from pooled_bayes.smoothing.kernels import KERNELS

TREND_KERNEL, TREND_DEGREE = KERNELS["gaussian"], 1
# Each pass over random pools takes out more of the other members' part in a pool's value.
_PASSES = 3


@dataclass(frozen=True, eq=False)
class Trend:
    """Straight lines between `heights` at `knots`, level beyond them. Flat without a bandwidth."""

    knots: Floats
    heights: Floats
    bandwidth: float | None = None

    @classmethod
    def flat(cls, study: Study) -> "Trend":
        return cls(np.zeros(1), np.median(study.value, keepdims=True))

    def __call__(self, x: Floats) -> Floats:
        return np.interp(x, self.knots, self.heights)

    def totals(self, study: Study) -> Floats:
        """Each pool's sum of its members' departures from the curve."""
        return study.size * (study.value - study.mean(self(study.x)))


def fit_trend(study: Study, validation: Validation, bandwidth: float | None = None) -> Trend:
    """A local linear fit; to the two-stage pseudo responses if the pools are random.

    The curve is flat if none can be fitted, or if it would leave no residual to speak of.
    """
    rows, cells = study.rows, validation.cells
    knots = np.r_[study.x.min(), cells.sample.x, study.x.max()]
    trend = flat = Trend.flat(study)
    for _ in range(1 if study.homogeneous or study.size.max() == 1 else _PASSES):
        residual = _tamed(trend.totals(study))
        if study.homogeneous:
            residual = residual / study.size
        else:
            # A common error in the curve enters once for each member, and must count only once.
            residual = residual - (study.size - 1) * residual.sum() / study.x.size
        response = trend(rows.x) + residual[rows.pool]
        width = bandwidth or validation.choose((response - response.mean())[None])
        if width is None:
            return flat
        influence = cells.influence(knots, width, TREND_KERNEL, TREND_DEGREE)
        heights = influence @ validation.means(response)
        if not (known := np.isfinite(heights)).any():
            return flat
        trend = Trend(knots[known], heights[known], width)
    return trend if spread(trend.totals(study)) > 1e-3 * spread(flat.totals(study)) else flat


def _tamed(values: Floats) -> Floats:
    """Pull in the few values that lie far outside the rest."""
    low, high = np.quantile(values, [0.02, 0.98])
    return np.clip(values, low - (high - low) / 2, high + (high - low) / 2)
