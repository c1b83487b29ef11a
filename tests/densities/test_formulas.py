"""The fast estimators against the dissertation's formulas, written out slowly."""

from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pooled_bayes as pb
from pooled_bayes.densities.cutoff import Continuation, continued
from pooled_bayes.densities.inversion import Distribution

GRID, Y = np.array([0.6, 0.25]), np.array([-1.0, 0.3, 1.1, 2.5])
ERRORS = {
    "normal": lambda t: np.exp(-0.5 * (0.2 * t) ** 2) + 0j,
    "laplace": lambda t: 1 / (1 + 0.5 * (0.2 * t) ** 2) + 0j,
    "skewed": lambda t: 1 / (1 - 0.2j * t),
}


def error_options(name):
    if name == "skewed":
        return {"assay_error": ERRORS[name]}
    return {"assay_error": name, "assay_sd": 0.2}


def local_weights(x, point, h, degree, derivative=0):
    design = np.vander(x - point, degree + 1, increasing=True)
    weighted = design.T * stats.norm.pdf(x, point, h)
    return factorial(derivative) * np.linalg.solve(weighted @ design, weighted)[derivative]


def root(values, c):
    """At each frequency, the c-th root that lies nearest to the one before."""
    found = [values[0] ** (1 / c)]
    for value in values[1:]:
        roots = value ** (1 / c) * np.exp(2j * np.pi * np.arange(c) / c)
        found.append(roots[np.argmin(abs(roots - found[-1]))])
    return np.array(found)


def invert(t, values):
    return np.array([np.trapezoid(np.exp(-1j * t * y) * values, t).real / np.pi for y in Y])


def random_cf(data, point, t, c, error, degree, derivative=0):
    weights = local_weights(data.x, point, 0.2, degree, derivative)
    local = np.exp(1j * c * np.outer(t, data.response)) @ weights
    overall = np.exp(1j * c * np.outer(t, data.pool_value)).mean(axis=1)
    return local / (root(overall, c) ** (c - 1) * root(error(c * t), c))


@pytest.mark.parametrize(
    ("degree", "derivative", "error"),
    [(0, 0, "normal"), (1, 0, "laplace"), (1, 0, "skewed"), (1, 1, "normal"), (2, 2, "normal")],
)
def test_random_pools_follow_2_7_to_2_9(pools, people, degree, derivative, error):
    x, y = people(600)
    # Far from zero, so that the principal root would be the wrong one.
    data, t = pools(x, y + 1, [3], "random"), np.linspace(0, 1 / 1.1, 300)
    expected = [
        invert(t, random_cf(data, p, t, 3, ERRORS[error], degree, derivative)) for p in GRID
    ]

    options = {"degree": degree, "derivative": derivative, **error_options(error)}
    found = pb.density(data, GRID, Y, bandwidth=0.2, y_bandwidth=1.1, raw=True, **options)

    assert_allclose(found["density"], expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.parametrize(("degree", "error"), [(0, "laplace"), (1, "normal"), (1, "skewed")])
def test_homogeneous_pools_follow_3_2(pools, people, degree, error):
    x, y = people(1200)
    data, t = pools(x, y + 1, [3], "homogeneous"), np.linspace(0, 1 / 1.1, 300)
    middle = np.bincount(data.pool_index, data.x) / 3
    waves = np.exp(3j * np.outer(t, data.pool_value))
    expected = [
        invert(t, root(waves @ local_weights(middle, p, 0.2, degree) / ERRORS[error](3 * t), 3))
        for p in GRID
    ]

    options = {"degree": degree, **error_options(error)}
    found = pb.density(data, GRID, Y, bandwidth=0.2, y_bandwidth=1.1, raw=True, **options)

    assert_allclose(found["density"], expected, atol=5e-4)


def test_linton_and_whang_follow_their_three_steps(pools, people):
    data, h = pools(*people(1000), [2], "random"), 0.8
    t, s = np.linspace(0, 1 / 1.5, 60), np.linspace(0, 4.5 / h, 80)
    x_total, y_total = np.bincount(data.pool_index, data.x), 2 * data.pool_value
    expected = np.zeros((GRID.size, t.size), dtype=complex)
    for sign in (1, -1):
        joint = np.exp(1j * sign * np.outer(s, x_total)) @ np.exp(1j * np.outer(y_total, t)) / 500
        start = root(joint[:, 0], 2)
        roots = np.array([root(row / row[0], 2) for row in joint]) * start[:, None]
        for k, point in enumerate(GRID):
            factor = np.exp(-1j * sign * s * point - 0.5 * (s * h) ** 2) / (2 * np.pi)
            inverted = np.trapezoid(factor[:, None] * roots, s, axis=0)
            expected[k] += inverted / stats.norm.pdf(data.x, point, h).mean()

    found = pb.density(data, GRID, Y, method="linton-whang", bandwidth=h, y_bandwidth=1.5, raw=True)

    assert_allclose(found["density"], [invert(t, row) for row in expected], atol=5e-4)


def test_the_empirical_rule_cuts_at_1_2_times_the_first_turning_point(pairs):
    t = np.linspace(0, 4, 400)
    turning = []
    for point in GRID:
        modulus = abs(random_cf(pairs, point, t, 2, np.ones_like, 1))
        turning.append(t[np.argmax(np.diff(modulus) > 0)])

    found = pb.density(pairs, GRID, Y, bandwidth=0.2, y_bandwidth="empirical")

    assert_allclose(1 / found["y_bandwidth"], 1.2 * np.array(turning), rtol=0.03)
    assert found["y_bandwidth"][0] != found["y_bandwidth"][1]


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_pools_of_one_give_the_ordinary_conditional_kernel_density(people, kernel):
    x, y = people(300)
    survey = np.random.default_rng(1).uniform(1, 3, x.size)
    u = (x - GRID[:, None]) / 0.2
    near = survey * (np.exp(-(u**2) / 2) if kernel == "gaussian" else np.maximum(1 - u**2, 0))
    near /= near.sum(axis=1, keepdims=True)
    data = pb.form_pools(x, y, size=1, weight=survey)

    options = {"kernel": kernel, "bandwidth": 0.2, "y_kernel": "gaussian", "y_bandwidth": 0.3}
    found = pb.density(data, GRID, Y, degree=0, **options)

    assert_allclose(found["density"], near @ stats.norm.pdf(Y, y[:, None], 0.3), atol=1e-9)
    assert_allclose(found["cdf"], near @ stats.norm.cdf(Y, y[:, None], 0.3), atol=1e-4)


def test_cells_along_x_change_a_large_sample_by_little(people):
    x, y = people(20_000)
    expected = [local_weights(x, p, 0.05, 1) @ stats.norm.pdf(Y, y[:, None], 0.3) for p in GRID]

    options = {"bandwidth": 0.05, "y_kernel": "gaussian", "y_bandwidth": 0.3, "raw": True}
    found = pb.density(pb.form_pools(x, y, size=1), GRID, Y, **options)

    assert_allclose(found["density"], expected, atol=2e-5)


def test_the_default_is_the_raw_estimate_shifted_down_and_clipped(pairs):
    y = np.linspace(-10, 12, 2201)
    raw, true = (
        pb.density(pairs, [0.5], y, y_bandwidth=0.8, raw=raw)["density"].to_numpy()[0]
        for raw in (True, False)
    )

    assert raw.min() < -0.01
    assert_allclose(true, np.maximum(raw - (raw - true)[np.argmax(true)], 0), atol=1e-9)
    assert np.trapezoid(true, y) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_the_continuation_of_an_inverse_gaussian_law_is_that_law(side):
    t = np.arange(61) / 20
    exact = np.exp(0.7j * t + 3 * (1 - np.sqrt(1 - 2j * side * t / 3)))
    taper = np.exp(-((2 * np.maximum(t - 1, 0) / 15) ** 4))

    assert_allclose(continued(exact[:21], 20, Continuation(0.5))[:61], exact * taper, atol=2e-3)


def test_strata_are_mixed_as_their_densities_are():
    location, scale, parts = np.array([[0.0, 2.0], [0.5, 1.5], [0.3, 0.7]])
    standard = Distribution.invert(np.exp(-0.5 * (np.arange(120) / 15) ** 2) + 0j, 1 / 15)

    mixed = standard.mixed(location, scale, parts)

    law = stats.norm(location, scale)
    assert_allclose(mixed.density(Y), law.pdf(Y[:, None]) @ parts, atol=1e-4)
    assert_allclose(mixed.cdf(Y), law.cdf(Y[:, None]) @ parts, atol=1e-4)
