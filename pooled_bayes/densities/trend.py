"""A first estimate of the mean, to take out before the density is estimated.

What is left changes slowly with x, so wider windows can be used. In random pools it also spreads
less, so the other members' characteristic function, which is divided out, stays further from zero.
The curve need not be right: the local fit of the residuals makes good what it misses.

On the log scale the residual is a response over its mean. A pool's value over its own mean is then
an average of such residuals, with shares in proportion to the members' shares times their means.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from pooled_bayes._types import Floats
from pooled_bayes.densities.bandwidth import Validation
from pooled_bayes.densities.study import Study, spread
from pooled_bayes.smoothing.kernels import KERNELS

TREND_KERNEL, TREND_DEGREE = KERNELS["gaussian"], 1
# Each pass takes out more of the other members' part in a pool's value, and of the strata's part in
# the curve. What three leave is small enough for the local fit of the residuals.
_PASSES = 3
# Residuals under this part of the values' spread are the curve's own error, with no noise in them.
_NO_RESIDUAL = 1e-3


@dataclass(frozen=True, eq=False)
class Trend:
    """Straight lines between `heights` at `knots`, level beyond them. Flat without a bandwidth."""

    knots: Floats
    heights: Floats
    bandwidth: float | None = None
    #: Added to the curve in each stratum.
    offsets: Floats = field(default_factory=lambda: np.zeros(1))
    #: Whether `heights` and `offsets` are those of the mean's logarithm.
    log: bool = False

    @classmethod
    def flat(cls, study: Study, log: bool = False) -> "Trend":
        level = np.median(np.log(study.value) if log else study.value, keepdims=True)
        return cls(np.zeros(1), level, None, np.zeros(study.stratum.max() + 1), log)

    def __call__(self, x: Floats) -> Floats:
        return np.interp(x, self.knots, self.heights)

    def residuals(self, study: Study) -> Study:
        """The same pools, with each value as its departure from the mean: relative, if `log`."""
        level = self(study.x) + self.offsets[study.stratum][study.pool]
        if not self.log:
            return replace(study, value=study.value - study.mean(level))
        mean = study.mean(np.exp(level))
        share = study.share * np.exp(level) / mean[study.pool]
        return replace(study, value=study.value / mean - 1, share=share)

    def strata_at(self, study: Study, point: float) -> tuple[Floats, Floats, Floats]:
        """By stratum: a, b and its part of the people at `point`; a response is a + b residual."""
        level, parts = self(np.array(point)) + self.offsets, np.ones(1)
        if level.size > 1:
            near = softmax(-0.5 * ((study.x - point) / (self.bandwidth or np.inf)) ** 2)
            parts = np.bincount(study.stratum[study.pool], near * study.weight)
        location = np.exp(level) if self.log else level
        return location, location if self.log else np.ones(level.size), parts / parts.sum()


def fit_trend(
    study: Study, validation: Validation, log: bool, bandwidth: float | None = None
) -> Trend:
    """A local linear fit; to the two-stage pseudo responses if the pools are random.

    The curve is flat if none can be fitted, or if it would leave no residual to speak of.
    """
    rows, cells, size = study.rows, validation.cells, study.effective_size
    knots = np.r_[study.x.min(), cells.sample.x, study.x.max()]
    # A pool that stands at its members' mean x shows no detail finer than their spread about it.
    finest = float(np.std(study.x - rows.x[study.pool])) if study.homogeneous else 0.0
    trend = flat = Trend.flat(study, log)
    for _ in range(1 if study.size.max() == 1 else _PASSES):
        residual = trend.residuals(study).value
        residual = _tamed(size * (np.log1p(residual) if log else residual))
        if study.homogeneous:
            residual = residual / size
        else:
            # A common error in the curve enters once for each member, and must count only once.
            residual = residual - (size - 1) * residual.sum() / size.sum()
        response = trend(rows.x) + residual[rows.pool]
        width = bandwidth or validation.choose((response - response.mean())[None])
        if width is None:
            return flat
        width = max(width, finest)
        influence = cells.influence(knots, width, TREND_KERNEL, TREND_DEGREE)
        heights = influence @ validation.means(response)
        if not (known := np.isfinite(heights)).any():
            return flat
        trend = replace(trend, knots=knots[known], heights=heights[known], bandwidth=width)
        trend = _centred(trend, study)
    left, whole = (spread(curve.residuals(study).value) for curve in (trend, flat))
    return trend if left > _NO_RESIDUAL * whole else flat


def _centred(trend: Trend, study: Study) -> Trend:
    """Move the offsets so that the residuals average zero in each stratum."""
    residual = _tamed(trend.residuals(study).value)
    size = study.effective_size
    mean = np.bincount(study.stratum, size * residual) / np.bincount(study.stratum, size)
    return replace(trend, offsets=trend.offsets + (np.log1p(mean) if trend.log else mean))


def _tamed(values: Floats) -> Floats:
    """Pull in the few values that lie far outside the rest: for normal ones, beyond 4 sd."""
    low, high = np.quantile(values, [0.02, 0.98])
    return np.clip(values, low - (high - low) / 2, high + (high - low) / 2)
