"""Standard errors and intervals for a local polynomial fit, sparse windows included."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtrit

from pooled_bayes._types import Bools, Floats
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.sample import Sample
from pooled_bayes.smoothing.solver import LocalFit, fit_local
from pooled_bayes.smoothing.windows import GROWTH

# A variance on fewer degrees of freedom is too unsteady: t's own has no fourth moment.
_SPARE_ROWS = 4
_NO_ROWS = 1e-6
# The widest kernel that is local enough to show a bias: its sd over the range of x.
_LOCAL = 0.125


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """Estimates at some points, with standard errors and the bandwidth used at each."""

    estimate: Floats
    sd: Floats
    dof: Floats
    bandwidth: Floats


def fit_curves(
    sample: Sample,
    points: Floats,
    bandwidth: float,
    *,
    kernel: Kernel,
    degree: int,
    derivative: int = 0,
    shared: tuple[Floats, Floats] | None = None,
    misfit: float = 1.0,
    widest: float = 0.0,
) -> tuple[Curve, Curve]:
    """The plain curve and the one of `bias_degree`, with sandwich standard errors over the groups.

    A window that cannot determine the plain polynomial is widened, up to the bandwidth `widest`.
    One with few rows to spare takes its noise and its bias-corrected fit from a wider one, whatever
    `widest` is. A window that spans most of the data hides its own bias, so the bias-corrected fit
    then takes a narrower one. The other arguments are those of `fit_local`.
    """
    degrees = degree, bias_degree(degree, derivative)
    fit = partial(
        fit_local,
        sample,
        kernel=kernel,
        degrees=degrees,
        derivative=derivative,
        shared=shared,
        misfit=misfit,
    )
    widths = np.full(points.size, float(bandwidth))
    low, high = fit(points, widths)

    def widen(lacking: Callable[[], Bools], limit: float) -> None:
        while (where := lacking() & (widths < limit)).any():
            widths[where] = np.minimum(GROWTH * widths[where], limit)
            wider = fit(points[where], widths[where])
            for old, new in zip((low, high), wider, strict=True):
                for field in fields(LocalFit):
                    getattr(old, field.name)[where] = getattr(new, field.name)

    widen(lambda: np.isnan(low.estimate), widest)
    plain, plain_widths = deepcopy(low), widths.copy()
    known = ~np.isnan(plain.estimate)
    if bandwidth > (local := _LOCAL * sample.span / np.sqrt(kernel.moment(2))):
        widths[:] = local
        low, high = fit(points, widths)
    enough = _SPARE_ROWS - _NO_ROWS  # the uniform kernel spares whole rows, give or take rounding
    widen(lambda: known & ~((high.spare >= enough) & (high.n_groups > 2)), 2 * sample.span)
    noise = np.where(
        high.spare > _NO_ROWS, high.noise, np.where(low.spare > _NO_ROWS, low.noise, np.nan)
    )
    return _curve(plain, noise, plain_widths), _curve(high, noise, widths)


def _curve(fit: LocalFit, noise: Floats, bandwidth: Floats) -> Curve:
    # The borrowed noise lends its degrees of freedom to a window that has hardly any.
    dof = np.maximum(np.minimum(fit.dof, fit.n_groups - 1), _SPARE_ROWS)
    sd = np.sqrt(fit.sandwich + fit.shortfall * noise)
    return Curve(estimate=fit.estimate, sd=sd, dof=dof, bandwidth=bandwidth)


def bias_degree(degree: int, derivative: int) -> int:
    """The lowest degree whose smoothing bias is of a smaller order than that of `degree`."""
    return degree + 2 - (degree - derivative) % 2


def bias_aware_limits(plain: Curve, corrected: Curve, level: float) -> tuple[Floats, Floats]:
    """Limits that span the plain interval and the robust bias-corrected one.

    Estimating the bias with the estimate's own bandwidth, and counting that in the variance, comes
    to fitting a polynomial of `bias_degree` [1]_. That fit is `corrected`.

    References
    ----------
    .. [1] Calonico, Cattaneo and Farrell (2018). On the effect of bias estimation on coverage
       accuracy in nonparametric inference.
    """
    half = ndtri(0.5 + level / 2) * plain.sd
    wide = stdtrit(corrected.dof, 0.5 + level / 2) * corrected.sd
    missing = np.isnan(half)
    return (
        np.where(missing, np.nan, np.fmin(plain.estimate - half, corrected.estimate - wide)),
        np.where(missing, np.nan, np.fmax(plain.estimate + half, corrected.estimate + wide)),
    )
