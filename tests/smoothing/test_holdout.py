"""Running sums and the solver against plain least squares, for groups of any size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pooled_bayes.smoothing.holdout import Holdout
from pooled_bayes.smoothing.kernels import KERNELS
from pooled_bayes.smoothing.sample import individual_sample, pooled_sample
from pooled_bayes.smoothing.solver import fit_local, fit_window
from tests.estimators.literal import individual_fit

EPANECHNIKOV = KERNELS["epanechnikov"]


def clusters(n, seed=0):
    """A third of the rows in one group, some in middling ones, and a group-level x for others."""
    rng = np.random.default_rng(seed)
    group = np.concatenate([np.zeros(n // 3, int), rng.geometric(30 / n, n - n // 3)])
    x = np.where(group % 3 == 1, rng.normal(size=group.max() + 1)[group], rng.normal(size=n))
    return x, np.sin(2 * x) + rng.normal(size=n), group, rng.uniform(0.1, 3, n)


@pytest.mark.parametrize("leave_out", [True, False])
@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("kernel", KERNELS)
def test_predictions_match_least_squares(kernel, degree, leave_out):
    x, y, group, weight = clusters(3000)
    sample = individual_sample(x, y, group=group, weight=weight)
    holdout = Holdout(sample, kernel=KERNELS[kernel], degree=degree, leave_out=leave_out)
    checked = np.arange(15, 2990, 99)
    expected = [
        individual_fit(
            x, y, weight * (1 - leave_out * (group == group[i])), x[i], 0.4, kernel, degree
        )
        for i in sample.order[checked]
    ]
    assert_allclose(holdout.predict(0.4)[checked], expected, rtol=1e-9, atol=1e-9)


def test_nearly_empty_windows_are_exact_and_empty_ones_nan():
    x, y, group, weight = clusters(300)
    sample = individual_sample(x, y, group=group, weight=weight)
    expected = [
        individual_fit(x, y, weight * (group != group[i]), x[i], 0.1, "epanechnikov", 1)
        for i in sample.order
    ]
    assert 0 < np.isnan(expected).sum() < 100
    actual = Holdout(sample, kernel=EPANECHNIKOV, degree=1).predict(0.1)
    assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def test_running_sums_keep_their_digits_in_a_long_sample():
    rng = np.random.default_rng(1)
    x, y = 1.7e9 + 1e5 * rng.random(200_000), rng.normal(size=200_000)
    sample = individual_sample(x, y)
    fitted = Holdout(sample, kernel=EPANECHNIKOV, degree=2, leave_out=False).predict(3e4)
    checked = [0, 77_777, 199_999]
    expected = [individual_fit(x, y, 1, sample.x[i], 3e4, "epanechnikov", 2) for i in checked]
    assert_allclose(fitted[checked], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("size", [3, 40])
def test_interpolated_product_weights_match_the_solver(kernel, size):
    rng = np.random.default_rng(2)
    x, pool = np.sort(rng.random(6000)), np.arange(6000) // size
    value = rng.normal(size=pool[-1] + 1)
    sample = pooled_sample(x, pool, np.full(6000, 1 / size), value, degree=1, product=True)
    holdout = Holdout(sample, kernel=KERNELS[kernel], degree=1, leave_out=False)
    expected = fit_local(sample, holdout.x[::59], 0.3, kernel=KERNELS[kernel], degrees=[1])[
        0
    ].estimate
    assert_allclose(holdout.predict(0.3)[::59], expected, rtol=0, atol=1e-9)


def test_a_very_large_pool_is_thinned_with_little_loss():
    rng = np.random.default_rng(3)
    x = np.sort(np.concatenate([rng.random(300), 0.5 + 0.002 * rng.random(3000)]))
    pool = np.unique(
        np.where(abs(x - 0.501) < 0.001, -1, np.arange(3300) // 3), return_inverse=True
    )[1]
    value = rng.normal(size=pool.max() + 1)
    sample = pooled_sample(x, pool, 1 / np.bincount(pool)[pool], value, degree=1, product=True)
    holdout = Holdout(sample, kernel=EPANECHNIKOV, degree=1, leave_out=False)
    expected = fit_local(sample, holdout.x[::20], 0.3, kernel=EPANECHNIKOV, degrees=[1])[0].estimate
    assert_allclose(holdout.predict(0.3)[::20], expected, rtol=0, atol=1e-5)


def test_sandwich_and_window_match_the_matrix_formulas():
    x, y, group, weight = clusters(300)
    design, kernel = np.vander(x - 0.3, 3, True), weight * EPANECHNIKOV(x - 0.3)
    solver = np.linalg.solve(design.T @ (kernel[:, None] * design), design.T * kernel)
    residual, leverage = y - design @ solver @ y, np.diag(design @ solver)

    sample = individual_sample(x, y, group=group, weight=weight)
    options = {"kernel": EPANECHNIKOV, "derivative": 2}
    (fit,) = fit_local(sample, np.array([0.3]), 1.0, degrees=[2], **options)
    window = fit_window(sample, 0.3, 1.0, degree=2, **options)

    assert_allclose(fit.sandwich, np.sum(np.bincount(group, 2 * solver[2] * residual) ** 2))
    assert_allclose(fit.shortfall, np.sum((2 * solver[2]) ** 2 * leverage))
    assert fit.n_groups == np.unique(group[kernel > 0]).size
    rows = sample.order[window.sources]
    assert_allclose(window.influence, 2 * solver[2, rows], atol=1e-12)
    assert_allclose(window.residual, residual[rows])
    assert_allclose(window.leverage, leverage[rows])
    assert fit_window(sample, 30, 1.0, degree=2, **options) is None


def test_an_isolated_person_is_predicted_from_a_wider_window():
    x = np.append(np.linspace(0, 1, 50), 1.22)
    holdout = Holdout(individual_sample(x, x**2), kernel=EPANECHNIKOV, degree=1)
    plain, widened = holdout.predict(0.2), holdout.predict(0.2, np.ones(51, dtype=bool))
    assert np.isnan(plain[-1])
    assert_allclose(widened[:-1], plain[:-1])
    assert_allclose(
        widened[-1], individual_fit(x[:-1], x[:-1] ** 2, 1, 1.22, 0.26, "epanechnikov", 1)
    )
    assert np.isnan(holdout.predict(0.01, np.ones(51, dtype=bool))).all()
