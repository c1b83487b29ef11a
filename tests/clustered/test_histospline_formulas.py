"""The histosplines against generalised least squares with whole matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_interp_spline
from scipy.linalg import toeplitz
from scipy.optimize import least_squares

import pooled_bayes as pb

GRID = np.array([0.9, 0.2, 0.47, 0.6])
MATRIX = toeplitz(0.8 ** np.sqrt(np.arange(9))) + np.diag(np.arange(9) / 4)
COVARIANCES = {
    "independent": ({"covariance": "independent"}, lambda s, t: 1.0 * (s == t)),
    "exchangeable": ({"correlation": 0.6}, lambda s, t: np.where(s == t, 1, 0.6)),
    "negative": ({"correlation": -0.1}, lambda s, t: np.where(s == t, 1, -0.1)),
    "autoregressive": (
        {"covariance": "autoregressive", "correlation": -0.7},
        lambda s, t: (-0.7) ** abs(s - t),
    ),
    "matrix": ({"covariance": MATRIX}, lambda s, t: MATRIX[s, t]),
}


def with_gaps(data):
    """The rows at visits that skip some, in no order."""
    rng, visit = np.random.default_rng(2), np.zeros(data.n_rows, int)
    for label, size in zip(data.cluster_labels, data.cluster_size, strict=True):
        visit[data.cluster == label] = rng.permutation(9)[:size]
    covariates = data.covariates if data.covariate_names else None
    return pb.clustered.ClusteredData(
        data.x, data.response, data.cluster, visit=visit, covariates=covariates
    )


def indicators(x, data, count, shift=0.0):
    width = np.ptp(data.x) / count
    edges = data.x.min() + width * (np.arange(1, count + (shift > 0)) - shift)
    return np.eye(edges.size + 1)[np.searchsorted(edges, x)]


def solve(data, count, covariance, keep, shift=0.0):
    visit, same = data.visit.astype(int), data.cluster[:, None] == data.cluster
    inverse = np.linalg.inv((same * covariance(visit[:, None], visit))[np.ix_(keep, keep)])
    design = np.c_[indicators(data.x, data, count, shift), data.covariates][keep]
    return np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ data.response[keep])


def curve(data, method, count, covariance, keep, x=GRID):
    """The estimate at x, followed by β."""
    centres = data.x.min() + np.ptp(data.x) * (np.arange(count) + 0.5) / count
    if method == "shifted":
        shifts = np.arange(8) / 8
        parts = [
            indicators(x, data, count, s) @ solve(data, count, covariance, keep, s) for s in shifts
        ]
        return np.mean(parts, axis=0)
    heights, beta = np.split(solve(data, count, covariance, keep), [count])
    if method == "histogram":
        return np.r_[indicators(x, data, count) @ heights, beta]
    if method == "interpolant":
        return np.r_[make_interp_spline(centres, heights, k=1)(x), beta]
    roots = np.sqrt(np.clip(1 - ((centres - x[:, None]) / 0.4) ** 2, 0, None))
    lines = [np.polyfit(centres - at, heights, 1, w=w)[1] for at, w in zip(x, roots, strict=True)]
    return np.r_[lines, beta]


def compare(data, method, name, count=5):
    options, covariance = COVARIANCES[name]
    options = options | ({"bandwidth": 0.4} if method == "two-stage" else {})
    bands = pb.clustered.histospline(data, grid=GRID, method=method, bins=count, **options)
    whole = curve(data, method, count, covariance, np.ones(data.n_rows, bool))
    without = [
        curve(data, method, count, covariance, data.cluster != c) for c in data.cluster_labels
    ]
    assert_allclose(np.r_[bands["estimate"], bands.get("coefficient", [])], whole, atol=1e-6)
    sd = np.r_[bands["sd"], bands.get("coefficient_sd", [])]
    assert_allclose(sd, np.linalg.norm(without - whole, axis=0), rtol=1e-5)


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("name", COVARIANCES)
def test_each_covariance(make, name, covariates):
    compare(with_gaps(make(covariates=covariates)), "interpolant", name)


@pytest.mark.parametrize(("method", "count"), [("histogram", 5), ("two-stage", 6), ("shifted", 2)])
def test_each_method(make, method, count):
    compare(make(n_clusters=40), method, "exchangeable", count)


@pytest.mark.parametrize("method", ["histogram", "interpolant"])
def test_bins_minimise_the_error_of_leaving_out_a_cluster(make, method):
    data, (options, covariance), errors = make(), COVARIANCES["exchangeable"], {}
    for count in range(2, 9):
        errors[count] = 0
        for label in data.cluster_labels:
            own = data.cluster == label
            error = data.response[own] - curve(data, method, count, covariance, ~own, data.x[own])
            matrix = covariance(data.visit[own, None], data.visit[own])
            errors[count] += error @ np.linalg.solve(matrix, error)

    while len(errors) > 1:
        bands = pb.clustered.histospline(data, method=method, bins=list(errors), **options)
        assert bands.attrs["bins"] == min(errors, key=errors.get)
        del errors[bands.attrs["bins"]]


@pytest.mark.parametrize("ratio", [0.6, -0.5, 1.3])
def test_geometric_sum_matches_nonlinear_least_squares(ratio):
    rng = np.random.default_rng(1)
    cluster = np.repeat(np.arange(200), rng.integers(1, 5, 200))
    x, power = rng.random(cluster.size), np.arange(cluster.size) - np.searchsorted(cluster, cluster)
    y = np.bincount(cluster, ratio**power * np.sin(4 * x - 2)) + 0.2 * rng.normal(size=200)
    data = pb.clustered.ClusteredData(x[::-1], y[cluster][::-1], cluster[::-1], visit=power[::-1])
    design = indicators(x, data, 6)

    def errors(p):
        return y - np.bincount(cluster, p[-1] ** power * (design @ p[:-1]))

    best = least_squares(errors, np.r_[np.linspace(-1, 1, 6), ratio], xtol=1e-12)
    slopes = best.jac @ np.linalg.inv(best.jac.T @ best.jac)
    deleted = slopes[:, -1] * best.fun / (1 - np.sum(slopes * best.jac, axis=1))

    bands = pb.clustered.histospline(data, grid=GRID, model="geometric", method="histogram", bins=6)

    assert_allclose(bands["estimate"], indicators(GRID, data, 6) @ best.x[:-1], atol=1e-4)
    assert_allclose(bands["coefficient"], best.x[-1], atol=1e-4)
    assert_allclose(bands["coefficient_sd"], np.linalg.norm(deleted), rtol=1e-3)
