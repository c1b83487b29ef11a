"""The closed-form references, against a general optimiser and the truth of a simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import pooled_bayes as pb
from pooled_bayes.estimators.set_based import pooled_least_squares, set_based_logistic


def case_control_sums(rng, n_pools):
    """Unit normals that cases have shifted by (0.5, −0.3), which are then the log odds ratios.

    Cases are in smaller pools than controls, so that the offsets matter.
    """
    case = np.arange(n_pools) % 2 == 0
    size = np.where(rng.random(n_pools) < np.where(case, 0.7, 0.2), 2, 5)
    noise = np.sqrt(size)[:, None] * rng.normal(size=(n_pools, 2))
    return size[:, None] * (3 + np.outer(case, [0.5, -0.3])) + noise, case, size


def test_set_based_regression_maximises_the_literal_likelihood():
    sums, case, size = case_control_sums(np.random.default_rng(1), 200)
    offset = [np.log(np.sum(case[size == g]) / np.sum(~case[size == g])) for g in size]

    def loss(p):
        chance = expit(offset + p[0] * size + sums @ p[1:])
        return -np.log(np.where(case, chance, 1 - chance)).sum()

    literal = minimize(loss, np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-8}).x
    assert_allclose(set_based_logistic(sums, case, size)[0], literal[1:], atol=1e-6)


def test_set_based_limits_cover_the_individuals_log_odds_ratios():
    rng = np.random.default_rng(2)
    fits = np.array([set_based_logistic(*case_control_sums(rng, 500)) for _ in range(400)])

    assert_allclose(fits[:, 0].mean(axis=0), [0.5, -0.3], atol=0.015)
    assert_allclose(np.mean(abs(fits[:, 0] - [0.5, -0.3]) < 1.96 * fits[:, 1], 0), 0.95, atol=0.03)


def test_separated_pools_are_refused():
    case = np.arange(20) < 10
    with pytest.raises(pb.InputError, match="separate"):
        set_based_logistic(np.arange(20.0)[:, None], case, np.full(20, 4))


def test_least_squares_is_the_weighted_fit_and_skips_a_redundant_term():
    rng = np.random.default_rng(3)
    x, size = rng.normal(size=50), rng.integers(1, 9, 50)
    y = 2 * x + rng.normal(size=50) / np.sqrt(size)

    estimate, sd = pooled_least_squares(np.c_[x, 3 * x], y, size)

    line, covariance = np.polyfit(x, y, 1, w=np.sqrt(size), cov=True)
    assert_allclose([estimate[0], sd[0] ** 2], [line[0], covariance[0, 0]])
    assert np.isnan(estimate[1])
