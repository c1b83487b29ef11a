"""Theorems 4.1 and 4.2 against simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

pytestmark = pytest.mark.filterwarnings("ignore:The .* estimator is")
GRID = np.array([-0.2, 0.3])
SETTINGS = [
    ("marginal", "random", 3),
    ("average", "random", 3),
    ("product", "random", 2),
    ("average", "homogeneous", 3),
    ("product", "homogeneous", 3),
]


def mean(x):
    return np.exp(1.5 * x)


def sd(x):
    return 1 + x / 2


def theory(method, design, size, **options):
    population = {"mean": mean, "sd": sd, "density": lambda x: (2 + x) / 4, "support": (-1, 1)}
    return pb.Asymptotics(method=method, design=design, size=size, **population | options)


def quantile(p):
    return np.sqrt(1 + 8 * p) - 2


def estimate(data, method, bandwidth, degree=1):
    return pb.smooth(data, method, degree, bandwidth=bandwidth, grid=GRID).estimate.values


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize(("method", "design", "size"), SETTINGS)
def test_bias(method, design, size, degree):
    # Noise adds no bias. Crossing evenly spread x with each other stands for random pools without
    # the chance of who meets whom.
    if design == "homogeneous":
        x = quantile((np.arange(30_000) + 0.5) / 30_000)
    elif size == 2:
        x = np.stack(np.meshgrid(*[quantile((np.arange(400) + 0.5) / 400)] * 2), -1).ravel()
    else:
        x = np.stack(np.meshgrid(*[quantile((np.arange(50) + 0.5) / 50)] * 3), -1).ravel()
    pool = np.arange(x.size) // size
    data = pb.PooledData(x, pool, mean(x).reshape(-1, size).mean(1)[pool], design=design)
    bandwidth = 0.1 if (method, design) == ("average", "random") else 0.4
    expected = theory(method, design, size, degree=degree).bias(GRID, bandwidth=bandwidth)
    actual = estimate(data, method, bandwidth, degree) - mean(GRID)
    assert_allclose(actual, expected, rtol=0.1)


def test_the_average_estimators_bias_lasts_under_random_pools():
    rng = np.random.default_rng(1)
    x = quantile(rng.random(300_000))
    data = pb.form_pools(x, mean(x) + sd(x) * rng.normal(size=x.size), size=3, seed=rng)
    expected = theory("average", "random", 3).bias(GRID, bandwidth=0.02)
    assert (expected > 0.15).all()
    assert_allclose(estimate(data, "average", 0.02) - mean(GRID), expected, atol=0.04)
    assert_allclose(estimate(data, "marginal", 0.1), mean(GRID), atol=0.04)


@pytest.mark.parametrize("given_x", [True, False])
@pytest.mark.parametrize(("method", "design", "size"), SETTINGS)
@pytest.mark.slow
def test_variance(method, design, size, given_x):
    rng = np.random.default_rng(2)
    n_people, estimates = 6000, []
    bandwidth = 0.2 if (method, design) == ("product", "random") else 0.05
    pool = np.arange(n_people) // size
    for replication in range(300):
        if replication == 0 or not given_x:
            x = quantile(rng.random(n_people))
            x = np.sort(x) if design == "homogeneous" else x
        value = (mean(x) + sd(x) * rng.normal(size=n_people)).reshape(-1, size).mean(1)
        data = pb.PooledData(x, pool, value[pool], design=design)
        estimates.append(estimate(data, method, bandwidth))
    expected = theory(method, design, size).variance(
        GRID, bandwidth=bandwidth, n_people=n_people, given_x=given_x
    )
    # Each variance is known to 8%, and the mean of the two to 6%.
    assert_allclose(np.mean(np.var(estimates, axis=0) / expected), 1, atol=0.2)


def test_the_papers_closed_forms():
    h, f, others = 0.3, (2 + GRID) / 4, 1 + 1 / 6 + 1 / 12
    marginal = theory("marginal", "random", 4)
    assert_allclose(marginal.bias(GRID, bandwidth=h), 2.25 * mean(GRID) / 2 * 0.2 * h**2, rtol=1e-6)
    variance = 0.6 * (sd(GRID) ** 2 + 3 * others) / (500 * h * f)
    assert_allclose(marginal.variance(GRID, bandwidth=h, n_people=500), variance, rtol=1e-6)
    overall = np.sinh(1.5) / 1.5 + (1.5 * np.cosh(1.5) - np.sinh(1.5)) / 4.5
    smoothing = 0.2 * h**2 * mean(GRID) * (1.5 / (2 + GRID) + 2.25 / 2)
    constant = theory("average", "random", 4, degree=0).bias(GRID, bandwidth=h)
    assert_allclose(constant, 0.75 * (overall - mean(GRID)) + smoothing / 4, rtol=1e-6)


def test_what_the_theorems_do_not_cover_is_refused():
    with pytest.raises(pb.InputError, match="`method`"):
        theory("marginal", "homogeneous", 2)
    with pytest.raises(pb.InputError, match="integrates to 2"):
        theory("average", "random", 2, density=np.ones_like)
    with pytest.raises(pb.InputError, match="inside `support`"):
        theory("average", "random", 2).bias([1.0], bandwidth=0.1)
