"""The adaptive curve as a deterministic estimator, for `smooth`."""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.estimators.latent.bands import Moments
from pooled_bayes.estimators.latent.survey import warn_of_weights_within
from pooled_bayes.estimators.smooth import Smoothing
from pooled_bayes.inference.laplace.approximation import Approximation
from pooled_bayes.inference.laplace.averaging import importance_draws
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.laplace.weights import resample
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.smoothing.basis import default_basis
from pooled_bayes.smoothing.dense import small_matrices

_MIXTURE_SIZE = 300


def adaptive_moments(data: PooledData, points: Floats, options: Smoothing) -> Moments:
    """Those of the model whose smoothing varies along x."""
    basis = default_basis(data.x, int(options.degree or 0), options.kernel, options.bandwidth)
    rows = basis(points, options.derivative)
    spec = CurveSpecification(
        data, degree=basis.degree, kernel=basis.kernel, bandwidth=basis.bandwidth
    )
    warn_of_weights_within(spec.pools)
    level = rows @ basis.constant
    free = np.c_[level, rows] @ spec.mean.transform
    # The random numbers only place the nodes of a quadrature, so they are the same every time.
    rng = np.random.default_rng(0)
    draws = importance_draws(Approximation(find_mode(spec)), rng)
    share = resample(draws.weights, _MIXTURE_SIZE, rng) / _MIXTURE_SIZE
    first, second = np.zeros((2, len(rows)))
    with small_matrices():
        origin = free @ draws.conditional(int(np.argmax(share))).mean
        for k in np.flatnonzero(share):
            fit = draws.conditional(k)
            away = free @ fit.mean - origin
            first += share[k] * away
            second += share[k] * (away**2 + fit.variance(free))
    return Moments(spec.units.center * level + origin + first, second - first**2, basis.bandwidth)
