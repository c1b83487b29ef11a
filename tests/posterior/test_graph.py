"""The compiled operations against dense formulas and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from pooled_bayes.inference.nuts.operations import linear, pm, pt
from pooled_bayes.inference.stack import library
from pooled_bayes.posterior import whitening
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.smoothing.roughness import Roughness


def function(inputs, outputs):
    return library("pytensor").function(inputs, outputs, mode="FAST_COMPILE")


@pytest.mark.parametrize(
    ("degree", "kernel"), [(2, "epanechnikov"), (0, "gaussian"), (3, "uniform")]
)
def test_whitened_curve_has_the_stated_prior_and_its_gradient(degree, kernel):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 1, 50)
    roughness = Roughness(Basis.spanning(x, 0.3, degree, kernel), x, tension=degree == 2)
    size, n_bins = roughness.basis.size, roughness.centres.size
    rows, shift, pull = (
        rng.normal(size=(9, size)),
        rng.normal(size=size),
        rng.normal(size=(4, size)),
    )
    log_stiffness = pt.dvector()
    with pm.Model() as model:
        beta = whitening.curve_coefficients(
            "c",
            roughness,
            log_stiffness,
            unit=50.0,
            polynomial_sd=2.0,
            gram=rows.T @ rows,
            shift=shift,
        )
        outputs = [beta, model["_c_prior"], pt.sin(linear(pull, 1.0)(beta)).sum()]
    beta, prior, other = model.replace_rvs_by_values(outputs)
    inputs = [log_stiffness, model.value_vars[0]]
    values = function(inputs, [beta, prior, prior + other])
    slopes = function(inputs, pt.grad(prior + other, inputs))

    gaps = []
    for point in rng.normal(size=(3, n_bins + size)):
        logs, raw = np.split(point, [n_bins])
        precision = (
            roughness.matrix(50 * np.exp(logs)) + roughness.projection.T @ roughness.projection / 4
        )
        factor = np.linalg.cholesky(precision + rows.T @ rows)
        expected = np.linalg.solve(factor.T, np.linalg.solve(factor, shift) + raw)
        literal = multivariate_normal(cov=np.linalg.inv(precision)).logpdf(expected)
        found = values(logs, raw)
        gaps.append(found[1] - literal + np.log(factor.diagonal()).sum())
        assert_allclose(found[0], expected, rtol=1e-6, atol=1e-7)
        differences = [
            values(*np.split(point + step, [n_bins]))[2]
            - values(*np.split(point - step, [n_bins]))[2]
            for step in 1e-5 * np.eye(point.size)
        ]
        assert_allclose(
            np.concatenate(slopes(logs, raw)), np.array(differences) / 2e-5, atol=1e-4, rtol=1e-5
        )
    assert np.ptp(gaps) < 1e-5
