"""What the estimators promise: calibration, invariance, awkward data and refusals."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import pooled_bayes as pb
from pooled_bayes.clustered import ClusteredData, histospline, smooth
from pooled_bayes.clustered.histosplines import METHODS
from pooled_bayes.clustered.regression import INTERVALS

X, CLUSTER = np.arange(60) / 10, np.arange(60) // 3
LINE = ClusteredData(X, 2 + 3 * X, CLUSTER)


def triples(rng, matrix, n_clusters):
    x = rng.random(3 * n_clusters)
    error = rng.multivariate_normal(np.zeros(3), matrix, n_clusters).ravel()
    return ClusteredData(x, np.sin(4 * x - 2) + error, np.repeat(np.arange(n_clusters), 3))


@pytest.mark.filterwarnings("ignore:.*edge of the search", "ignore:.*passes an end")
@pytest.mark.slow
def test_default_limits_cover_where_independent_ones_fail(make):
    grid, inside = np.linspace(0.2, 0.8, 7), {"independent": [], "default": [], "histospline": []}
    for seed in range(60):
        data = make(seed, n_clusters=20, largest=60)
        fits = smooth(data, grid=grid, interval="independent"), smooth(data, grid=grid)
        for hits, bands in zip(inside.values(), (*fits, histospline(data, grid=grid)), strict=True):
            truth = np.sin(4 * grid - 2)
            hits.append((bands["lower"].data < truth) & (truth < bands["upper"].data))

    assert np.mean(inside["independent"]) < 0.8
    assert 0.9 < np.mean(inside["default"]) < 1
    assert 0.9 < np.mean(inside["histospline"]) < 1


def test_using_the_covariance_gains_efficiency():
    rng, grid, errors = np.random.default_rng(1), np.linspace(0, 1, 41), []
    for _ in range(25):
        data = triples(rng, toeplitz([1, 0.8, 0.5]), 300)
        fits = [histospline(data, kind, grid, bins=20) for kind in ("independent", "unstructured")]
        errors.append([np.mean((fit["estimate"].data - np.sin(4 * grid - 2)) ** 2) for fit in fits])

    assert np.divide(*np.mean(errors, axis=0)) > 1.4


def test_covariances_are_recovered():
    rng = np.random.default_rng(1)
    for structure, row in ("exchangeable", [1, 0.6, 0.6]), ("autoregressive", [1, -0.6, 0.36]):
        found = histospline(triples(rng, toeplitz(row), 2000), structure).attrs["correlation"]
        assert found == pytest.approx(row[1], abs=0.04)
    matrix = toeplitz([1, 0.8, 0.5]) + np.diag([0, 0.3, 0.6])
    found = histospline(triples(rng, matrix, 2000), "unstructured").attrs["covariance_matrix"]
    assert_allclose(found.reshape(3, 3), matrix, atol=0.13)


def test_serial_correlation_is_per_unit_of_uneven_times():
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 20, (600, 4)))
    roots = np.linalg.cholesky(0.8 ** np.abs(times[:, :, None] - times[:, None]))
    y = (roots @ rng.normal(size=(600, 4, 1))).ravel()
    data = ClusteredData(times.ravel(), y, np.arange(2400) // 4, visit=times.ravel())

    assert histospline(data, "autoregressive").attrs["correlation"] == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("estimator", [smooth, histospline, pb.clustered.density])
def test_units_labels_and_order_do_not_matter(make, estimator):
    data, grid = make(), np.array([0.7, 0.3, 0.5])
    labels = pd.Categorical([f"p{c}" for c in data.cluster[::-1]]).add_categories("unused")
    moved = ClusteredData(1.7e9 + 86400 * data.x[::-1], data.response[::-1], labels)

    first, second = estimator(data, grid=grid), estimator(moved, grid=1.7e9 + 86400 * grid)

    factor = 86400 if estimator is pb.clustered.density else 1
    assert_allclose(factor * second.to_dataarray(), first.to_dataarray(), rtol=1e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_line_is_reproduced(degree):
    bands = smooth(LINE, degree, 1.0, [1, 3, 5], kernel="gaussian")
    assert_allclose(bands[["estimate", "lower", "upper"]].to_dataarray(), [[5, 11, 17]] * 3)


def test_heavy_ties_leave_a_bandwidth():
    x = np.r_[np.full(48, 40.0), 41:53]
    with pytest.warns(pb.PooledBayesWarning, match="upper edge"):
        bands = smooth(ClusteredData(x, 2 + 3 * x, CLUSTER), grid=[45])
    assert_allclose(bands["estimate"], 137)


def test_a_gap_is_nan_or_bridged():
    x = X + 20 * (X >= 3)
    data = ClusteredData(x, 2 + 3 * x, CLUSTER)
    for interval in INTERVALS:
        with pytest.warns(pb.PooledBayesWarning, match="NaN at 12"):
            bands = smooth(data, bandwidth=1, grid=[1.5, 12], interval=interval)
        assert_allclose(bands["estimate"], [6.5, np.nan])
    with pytest.warns(pb.PooledBayesWarning, match="NaN at 12"):
        bands = histospline(data, grid=[1.5, 12], method="histogram", bins=26)
    assert_allclose(bands["estimate"], [6.5, np.nan], atol=0.3)
    for method in METHODS[:3]:
        bands = histospline(data, grid=[1.5, 12], method=method, bins=26)
        assert bands.attrs["n_empty_bins"] == 20
        assert_allclose(bands["estimate"], [6.5, 38], atol=0.4)
        assert np.isfinite(bands.to_dataarray()).all()


@pytest.mark.filterwarnings("ignore:.*edge of the search")
@pytest.mark.parametrize("layout", ["singletons", "two clusters", "cluster-level x", "four x"])
def test_extreme_layouts_give_finite_bands(layout):
    rng = np.random.default_rng(1)
    cluster = np.arange(120) // {"singletons": 1, "two clusters": 60}.get(layout, 4)
    x = {"cluster-level x": rng.random(120)[cluster], "four x": np.arange(120) % 4}.get(
        layout, rng.random(120)
    )
    data, grid = ClusteredData(x, x + rng.normal(size=120), cluster), np.quantile(x, [0.2, 0.9])
    fits = [smooth(data, grid=grid, interval=kind) for kind in ("bias-aware", "plain")]
    fits += [histospline(data, kind, grid) for kind in ("exchangeable", "autoregressive")]
    for bands in fits:
        assert np.isfinite(bands.to_dataarray()).all()
        assert (bands["sd"] > 0.05).all()


def test_the_papers_intervals_warn_at_the_ends_of_the_data(make):
    with pytest.warns(pb.PooledBayesWarning, match="too narrow at 0.1, where"):
        smooth(make(), bandwidth=0.2, grid=[0.1, 0.5], interval="jackknife")


def test_a_large_outlying_cluster_leaves_the_normal_covariance_defined():
    rng, cluster = np.random.default_rng(1), np.minimum(np.arange(500) // 4, 100)
    x = rng.normal(size=500) + 4 * (cluster == 100)
    data = ClusteredData(x, rng.normal(size=500), cluster)

    assert smooth(data, bandwidth=1, grid=[0], interval="normal-covariance")["sd"].item() > 0


def test_a_binary_cluster_level_regressor_gives_a_curve_for_each_value(make):
    data = make(n_clusters=60)
    arm = data.cluster % 2
    both = ClusteredData({"x": data.x, "arm": arm}, data.response + arm, data.cluster)
    treated = ClusteredData(data.x[arm == 1], data.response[arm == 1] + 1, data.cluster[arm == 1])

    bands = smooth(both, bandwidth=[0.3, 0.5], grid={"x": [0.3, 0.6]})

    assert both.cluster_level.tolist() == [False, True]
    alone = smooth(treated, bandwidth=0.3, grid=[0.3, 0.6])
    assert_allclose(bands.sel(arm=1).to_dataarray(), alone.to_dataarray())


def test_a_huge_cluster_needs_no_list_of_its_pairs():
    rng = np.random.default_rng(1)
    x = rng.random(30_000)
    data = ClusteredData(
        x, np.sin(4 * x) + rng.normal(size=x.size), np.maximum(np.arange(x.size), 20_000) // 500
    )
    for traced in (False, True):  # the first round compiles
        if traced:
            tracemalloc.start()
        for interval in ("kernel-covariance", "normal-covariance"):
            smooth(data, bandwidth=0.1, grid=[0.5], interval=interval)
        for covariance in ("exchangeable", "autoregressive"):
            histospline(data, covariance, bins=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # its pairs would take 1.6 GB


def test_an_executor_changes_nothing(make):
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_identical(histospline(make(), executor=executor), histospline(make()))


def test_bands_can_be_saved_and_drawn(make, tmp_path):
    data = make(n_clusters=40, covariates=True)
    bands = histospline(data, "unstructured")
    bands.to_netcdf(tmp_path / "bands.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "bands.nc"), bands)
    assert bands["term"].to_numpy().tolist() == ["z", "kind[b]"]

    x, y = pb.clustered.plot_curve(bands, data=data).collections[-1].get_offsets().T
    assert abs(np.mean(y - np.interp(x, bands["x"], bands["estimate"]))) < 0.1


def test_missing_values():
    frame = pd.DataFrame({"age": X, "score": 2 + 3 * X, "school": CLUSTER})
    frame.loc[4, "age"] = np.nan
    columns = {"x": "age", "response": "score", "cluster": "school"}
    with pytest.raises(pb.InputError, match="'age' is missing in row 4"):
        pb.clustered.read_clusters(frame, **columns)
    with pytest.warns(pb.PooledBayesWarning, match="1 row without 'age'"):
        data = pb.clustered.read_clusters(frame, **columns, missing="drop")
    assert (data.n_rows, data.n_rows_dropped) == (59, 1)
    assert data.visit[3:5].tolist() == [1, 3]


def test_the_kernel_estimator_says_that_it_ignores_covariates(make):
    with pytest.warns(pb.PooledBayesWarning, match="ignores `covariates`"):
        smooth(make(covariates=True), bandwidth=0.4)


TWO = ClusteredData(np.c_[X, np.cos(X)], X, CLUSTER)
REFUSALS = {
    "no rows": lambda: ClusteredData([], [], []),
    "only one cluster": lambda: ClusteredData(X, X, 0 * X),
    "Every value of 'x'": lambda: ClusteredData(0 * X, X, CLUSTER),
    "'cluster' is missing in row 1": lambda: ClusteredData([1, 2, 3], [1, 2, 3], ["a", None, "b"]),
    "one entry for each": lambda: ClusteredData(X[1:], X, CLUSTER),
    "60 columns": lambda: ClusteredData(np.array([X, X]), X, CLUSTER),
    "must be a ClusteredData": lambda: smooth(X),
    "`bandwidth`.*got 0": lambda: smooth(LINE, bandwidth=0),
    "`bandwidth`.*got nan": lambda: smooth(LINE, bandwidth=np.nan),
    r"`bandwidth`.*got \[1, 2\]": lambda: smooth(LINE, bandwidth=[1, 2]),
    "`bandwidth`.*got 'thumb'": lambda: smooth(LINE, bandwidth="thumb"),
    "`window` must be": lambda: smooth(LINE, window=3),
    "No row lies inside": lambda: smooth(LINE, window=(4, 2)),
    "degrees 0 and 1": lambda: smooth(LINE, 2, interval="jackknife"),
    "`grid` must be a dict": lambda: smooth(TWO, bandwidth=1, grid=[1, 2]),
    "takes one regressor": lambda: histospline(TWO),
    "`bins`": lambda: histospline(LINE, bins=1),
    "has no `bandwidth`": lambda: histospline(LINE, method="histogram", bandwidth=1),
    "positive definite": lambda: histospline(LINE, np.ones((3, 3))),
    "is 2 by 2": lambda: histospline(LINE, np.eye(2)),
    "no single `correlation`": lambda: histospline(LINE, "independent", correlation=0.5),
    "above -0.5": lambda: histospline(LINE, correlation=-0.6),
    "at most 40": lambda: histospline(ClusteredData(X, X, CLUSTER, visit=X), "unstructured"),
    "repeats within": lambda: histospline(ClusteredData(X, X, CLUSTER, visit=0 * X), np.eye(3)),
    "cannot be told": lambda: histospline(ClusteredData(X, X, CLUSTER, covariates=X**2)),
    "varies within": lambda: histospline(LINE, model="geometric"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(pb.InputError, match=message):
        REFUSALS[message]()
