"""Standard errors and intervals for a local polynomial fit, sparse windows included."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import ndtri, stdtrit

from pooled_bayes._types import Bools, Floats
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.sample import Sample
from pooled_bayes.smoothing.solver import LocalFit, fit_local

_GROWTH = 1.3
# With fewer spare rows than this, a window borrows its noise from a wider one.
_SPARE_ROWS = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """Estimates at some points, with standard errors and the bandwidth used at each."""

    estimate: Floats
    sd: Floats
    dof: Floats
    bandwidth: Floats


def fit_curve(
    sample: Sample,
    points: Floats,
    bandwidth: float | Floats,
    *,
    kernel: Kernel,
    degree: int,
    derivative: int = 0,
    shared: tuple[Floats, Floats] | None = None,
    widest: float = 0.0,
    spare: float = 0.0,
) -> Curve:
    """Local polynomial estimates, with sandwich standard errors over the groups.

    A window that cannot determine the polynomial with `spare` rows left over is widened, up to the
    bandwidth `widest`. The other arguments are those of `fit_local`.
    """

    def fit(where: Bools, widths: Floats) -> LocalFit:
        return fit_local(
            sample,
            points[where],
            widths[where],
            kernel=kernel,
            degree=degree,
            derivative=derivative,
            shared=shared,
        )

    def lacks_noise(fits: LocalFit) -> Bools:
        return ~np.isnan(estimate) & ~((fits.spare >= _SPARE_ROWS) & (fits.n_groups > degree + 1))

    widths = np.broadcast_to(bandwidth, points.shape).astype(float)
    fits = fit(np.ones(points.size, dtype=bool), widths)
    widths = _widen(fit, fits, widths, widest, lambda fits: ~(fits.spare >= spare - 1e-9))
    estimate, sandwich, shortfall, dof, n_groups = np.array(
        [fits.estimate, fits.sandwich, fits.shortfall, fits.dof, fits.n_groups]
    )
    _widen(fit, fits, widths, 4 * sample.span, lacks_noise)
    noise = np.where(fits.spare > 1e-6, fits.noise, np.nan)
    return Curve(
        estimate=estimate,
        sd=np.sqrt(sandwich + shortfall * noise),
        dof=np.maximum(np.minimum(dof, n_groups - 1), _SPARE_ROWS),
        bandwidth=widths,
    )


def _widen(
    fit: Callable[[Bools, Floats], LocalFit],
    fits: LocalFit,
    widths: Floats,
    widest: float,
    lacking: Callable[[LocalFit], Bools],
) -> Floats:
    """Overwrite the `lacking` fits with ever wider ones, and return the bandwidths reached."""
    while (where := lacking(fits) & (widths < widest)).any():
        widths = np.where(where, np.minimum(_GROWTH * widths, widest), widths)
        wider = fit(where, widths)
        for field in fields(LocalFit):
            getattr(fits, field.name)[where] = getattr(wider, field.name)
    return widths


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
