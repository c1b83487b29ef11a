"""The fast paths against the literal formulas, on unequal pools, shares and weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from tests.estimators import literal

pytestmark = pytest.mark.filterwarnings("ignore:The .* estimator (is|assumes)")
GRID = [0.3, 5.0, 2.2, 9.9]


def study(design, sizes=(1, 2, 3, 4), repeats=12, tied=False, weighted=True):
    rng = np.random.default_rng(3)
    pool = np.repeat(np.arange(len(sizes) * repeats), np.tile(sizes, repeats))
    x = rng.uniform(0, 10, pool.size)
    x = x.round() if tied else x
    x = np.sort(x) if design == "homogeneous" else x
    share = rng.uniform(0.5, 2, x.size)
    y = np.sin(x) + rng.normal(0, 0.3, x.size)
    value = np.bincount(pool, share * y) / np.bincount(pool, share)
    weight = rng.uniform(1, 5, x.size) if weighted else None
    return pb.PooledData(x, pool, value[pool], share=share, weight=weight)


def criterion(data, method, bandwidth, kernel, degree, trim=0):
    options = {"method": method, "kernel": kernel, "degree": degree, "trim": trim}
    return pb.select_bandwidth(data, candidates=[bandwidth], **options).criterion.item()


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("kernel", literal.SHAPES)
@pytest.mark.parametrize("method", ["average", "product", "marginal", "two-stage"])
def test_estimates_and_derivatives(method, kernel, degree):
    data = study("random", weighted=degree % 2)
    h = 1.5 if kernel == "gaussian" else 3.5
    for derivative in {0, degree // 2, degree}:
        bands = pb.smooth(data, method, degree, kernel, h, GRID, derivative)
        expected = [literal.estimate(data, method, x, h, kernel, degree, derivative) for x in GRID]
        assert np.isfinite(expected).all()
        assert_allclose(bands.estimate, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("kernel", literal.SHAPES)
@pytest.mark.parametrize("method", ["average", "product", "marginal"])
@pytest.mark.parametrize(("design", "tied"), [("random", False), ("homogeneous", True)])
def test_criteria(design, tied, method, kernel, degree):
    data = study(design, tied=tied)
    # A whole number, so that tied people lie exactly on the window's edge.
    h = 2.0 if kernel == "gaussian" else 5.0
    expected = literal.criterion(data, method, h, kernel, degree)
    assert np.isfinite(expected)
    assert_allclose(criterion(data, method, h, kernel, degree), expected, rtol=1e-9)


@pytest.mark.parametrize("kernel", literal.SHAPES)
@pytest.mark.parametrize("method", ["average", "product", "marginal"])
@pytest.mark.parametrize("h", [2.5, 40.0])
def test_criteria_with_large_pools(method, kernel, h):
    data = study("homogeneous", sizes=(2, 3, 1, 4, 25, 2, 3), repeats=6)
    expected = literal.criterion(data, method, h, kernel, 1)
    assert np.isfinite(expected)
    assert_allclose(criterion(data, method, h, kernel, 1), expected, rtol=1e-9)


@pytest.mark.parametrize("method", ["average", "marginal"])
def test_trimming_leaves_the_ends_uncounted(method):
    data = study("homogeneous")
    rank = np.argsort(np.argsort(data.x))
    expected = literal.criterion(data, method, 2.0, "epanechnikov", 1, (rank >= 12) & (rank < 108))
    assert_allclose(criterion(data, method, 2.0, "epanechnikov", 1, 0.1), expected, rtol=1e-9)


def test_corrected_local_constant_is_the_papers():
    data = pb.simulate("D2", size=3, seed=1).data
    options = {"bandwidth": 0.5, "grid": [-1.0, 0.5]}
    average = pb.smooth(data, "average", 0, **options).estimate
    corrected = pb.smooth(data, "corrected", **options).estimate
    assert_allclose(corrected, 3 * average - 2 * data.pool_value.mean(), atol=1e-12)


def test_pools_of_one_give_the_ordinary_estimator_whatever_the_method():
    data = study("random", sizes=(1,), repeats=100)
    expected = [
        literal.individual_fit(data.x, data.response, data.weight, x, 2, "epanechnikov", 1)
        for x in GRID
    ]
    methods = ("average", "product", "marginal", "two-stage")
    results = [pb.smooth(data, method, bandwidth=2, grid=GRID) for method in methods]
    for bands in results:
        assert_allclose(bands.estimate, expected, atol=1e-10)
        assert_allclose(bands.sd, results[0].sd, rtol=1e-9)
