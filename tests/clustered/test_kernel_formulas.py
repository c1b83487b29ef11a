"""Shimizu's estimators against his formulas, written out slowly."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import pooled_bayes as pb

SHAPES = [(), ("own",), ("shared",), ("own", "shared")]


def kernel(distance):
    return np.prod(0.75 * np.clip(1 - distance**2, 0, None), axis=-1)


def local_fit(data, point, h, degree=1, keep=slice(None)):
    away, y = data.regressors.T[keep] - point, data.response[keep]
    design = np.c_[np.ones(y.size), away][:, : 1 + degree * away.shape[1]]
    weighted = design.T * kernel(away / h)
    return np.linalg.solve(weighted @ design, weighted @ y)[0]


def prediction_errors(data, h, labels, degree=1):
    return data.response - [
        local_fit(
            data,
            point,
            h,
            degree,
            np.ones(data.n_rows, bool) if labels is None else labels != labels[i],
        )
        for i, point in enumerate(data.regressors.T)
    ]


def pairs(data):
    everyone = combinations(range(data.n_rows), 2)
    return np.array([(j, k) for j, k in everyone if data.cluster[j] == data.cluster[k]]).T


def quartics(data, leave_out=True):
    """Each row's additive quartic, fitted without its cluster: residuals and coefficients."""
    design = np.c_[np.ones(data.n_rows), *(x**p for x in data.regressors for p in range(1, 5))]
    keeps = [(data.cluster != own) | (not leave_out) for own in data.cluster]
    fits = np.array([np.linalg.lstsq(design[keep], data.response[keep])[0] for keep in keeps])
    return data.response - np.sum(design * fits, axis=1), fits


def setting(make, extra):
    data = make(extra=extra)
    points = np.array([[0.35, 0.5, 0.6], [0.6, 0.4, 0.45]])[:, : 1 + len(extra)]
    h = np.array([0.9, 1.0, 1.1])[: 1 + len(extra)] * (1 if extra else 0.4)
    options = (
        {"grid": points, "bandwidth": h} if extra else {"grid": points[:, 0], "bandwidth": h[0]}
    )
    return data, points, h, options


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("extra", SHAPES)
def test_estimate_and_sandwich_match_deleting_each_cluster(make, extra, degree):
    data, points, h, options = setting(make, extra)

    bands = pb.clustered.smooth(data, degree, interval="plain", **options)

    whole = np.array([local_fit(data, point, h, degree) for point in points])
    without = [
        [local_fit(data, point, h, degree, data.cluster != label) for point in points]
        for label in data.cluster_labels
    ]
    assert_allclose(bands["estimate"], whole, rtol=1e-9)
    assert_allclose(bands["sd"], np.linalg.norm(without - whole, axis=0), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*passes an end")
@pytest.mark.parametrize("extra", SHAPES)
def test_the_papers_standard_errors(make, extra):
    data, points, h, options = setting(make, extra)
    x, n, d = data.regressors.T, data.n_rows, h.size
    own = np.array([name != "shared" for name in data.regressor_names])
    constant = 4 * (0.6 * 2 * np.sqrt(np.pi)) ** d / (d + 2) / 0.2**2
    b = x.std(axis=0, ddof=1) * (constant / n) ** (1 / (d + 4))
    plain, jackknife = (prediction_errors(data, h, labels) for labels in (None, data.cluster))
    (j, k), rough = pairs(data), quartics(data)[0]
    overlap = np.sum(data.cluster_size**2) / n * h[own].prod() * 0.6 ** np.sum(~own)
    mean = x[np.r_[j, k]].mean(axis=0)
    centred = (x - mean)[:, own]
    single = (centred[j].T @ centred[j] + centred[k].T @ centred[k]) / (2 * j.size)
    joint = (centred[j].T @ centred[k] + centred[k].T @ centred[j]) / (2 * j.size)
    expected = {}
    for point in points:
        weight = kernel((x - point) / b)
        density = weight.mean() / b.prod()
        first, second = (
            0.6**d * np.average(e**2, weights=weight) / density for e in (plain, jackknife)
        )
        both = weight[j] * kernel(((x[k] - point) / b)[:, own]) / b.prod() / b[own].prod()
        at = (point - mean)[own]
        partner = multivariate_normal.pdf(
            np.r_[at, at], cov=np.block([[single, joint], [joint, single]])
        ) / multivariate_normal.pdf(at, cov=single)
        variances = {
            "independent": first,
            "jackknife": second,
            "kernel-covariance": second
            + overlap * np.mean(both * jackknife[j] * jackknife[k]) / density**2,
            "normal-covariance": second
            + overlap * np.mean(rough[j] * rough[k]) * partner / density,
        }
        for name, variance in variances.items():
            expected.setdefault(name, []).append(np.sqrt(variance / n / h.prod()))

    for interval, sd in expected.items():
        bands = pb.clustered.smooth(data, interval=interval, **options)
        assert_allclose(bands["sd"], sd, rtol=1e-6, err_msg=interval)
        assert_allclose(bands["upper"] - bands["estimate"], 1.959964 * bands["sd"], rtol=1e-6)


@pytest.mark.parametrize("extra", SHAPES[:3])
def test_density_and_its_jackknife(make, extra):
    data, points, h, options = setting(make, extra)

    bands = pb.clustered.density(data, **options)

    terms = np.array([kernel((data.regressors.T - point) / h) / h.prod() for point in points]).T
    without = [terms[data.cluster != label].mean(axis=0) for label in data.cluster_labels]
    assert_allclose(bands["estimate"], terms.mean(axis=0))
    assert_allclose(bands["sd"], np.linalg.norm(without - terms.mean(axis=0), axis=0))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("clustered", [True, False])
def test_cross_validation_criterion(make, clustered, degree):
    data, widths = make(), [0.25, 0.5]
    labels = data.cluster if clustered else np.arange(data.n_rows)

    choice = pb.clustered.select_bandwidth(
        data, degree=degree, window=(0.2, 0.7), clustered=clustered, candidates=widths
    )

    inside = (data.x >= 0.2) & (data.x <= 0.7)
    expected = [np.mean(prediction_errors(data, h, labels, degree)[inside] ** 2) for h in widths]
    assert_allclose(choice.criterion, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*upper edge")
def test_several_bandwidths_minimise_the_criterion(make):
    data = make(n_clusters=40, extra=("own",))
    inside = np.all((data.x >= 0.2) & (data.x <= 0.8), axis=1)

    def criterion(h):
        rows = zip(data.x[inside], data.response[inside], data.cluster[inside], strict=True)
        return np.mean([(y - local_fit(data, x, h, 1, data.cluster != c)) ** 2 for x, y, c in rows])

    best = np.array(pb.clustered.smooth(data, window=[(0.2, 0.8)] * 2).attrs["bandwidth"])

    assert criterion(best) < min(criterion(best * [0.6, 1]), criterion(best * [1.7, 1]))
    assert best[1] > best[0]  # the second regressor has no effect


@pytest.mark.parametrize("clustered", [True, False])
def test_rule_of_thumb(make, clustered):
    data = make()
    (errors, a), x = quartics(data, clustered), data.x
    bend = np.mean((a[:, 2] + 3 * a[:, 3] * x + 6 * a[:, 4] * x**2) ** 2 * (abs(x - 0.5) <= 0.3))
    # (32) is for the kernel of unit variance, whose half-width is √5.
    unit = (0.6 / np.sqrt(5) * np.mean(errors**2) * 0.6 / (4 * bend) / x.size) ** 0.2

    found = pb.clustered.rule_of_thumb(data, window=(0.2, 0.8), clustered=clustered)

    assert_allclose(found, np.sqrt(5) * unit, rtol=1e-6)
    rule = "rule-of-thumb" if clustered else "independent-rule-of-thumb"
    bands = pb.clustered.smooth(data, bandwidth=rule, window=(0.2, 0.8), undersmooth=True)
    assert_allclose(bands.attrs["bandwidth"], found * x.size ** (1 / 5) * x.size ** (-2 / 7))
