"""What `density` returns and what it refuses."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb

DESIGNS = ["random", "homogeneous"]


def test_the_result_has_its_variables_and_survives_a_file(pairs, tmp_path):
    found = pb.density(pairs)
    found.to_netcdf(tmp_path / "density.nc", engine="h5netcdf")

    assert found["density"].dims == found["cdf"].dims == ("x", "y")
    assert found["quantiles"].dims == ("x", "quantile")
    assert (found.attrs["design"], found.attrs["x_name"]) == ("random", "age")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "density.nc", engine="h5netcdf"), found)


@pytest.mark.filterwarnings("ignore:At .* hardly begun")
@given(
    st.integers(0, 1000),
    st.sampled_from(DESIGNS),
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.sampled_from(["auto", "empirical", 0.7]),
    st.sampled_from(["sinc", "gaussian"]),
    st.sampled_from([None, (0, None), (0, 30)]),
)
def test_it_is_a_true_distribution(pools, seed, design, sizes, y_bandwidth, y_kernel, support):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=1200)
    data = pools(x, rng.gamma(3, 1 + x), sizes, design)

    options = {"y_bandwidth": y_bandwidth, "y_kernel": y_kernel, "support": support}
    found = pb.density(data, [0.1, 0.5, 0.9], probabilities=np.arange(1, 20) / 20, **options)

    assert (found["density"] >= 0).all()
    assert_allclose(found["density"].integrate("y"), 1, atol=0.01)
    assert_allclose(found["density"].cumulative_integrate("y"), found["cdf"], atol=0.01)
    assert (found["cdf"].diff("y") >= 0).all()
    assert (found["quantiles"].diff("quantile") > 0).all()
    for cdf, quantiles in zip(found["cdf"], found["quantiles"], strict=True):
        assert_allclose(np.interp(quantiles, found["y"], cdf), found["quantile"], atol=0.005)


def test_support_folds_the_mass_beyond_a_limit_back(pools):
    rng = np.random.default_rng(0)
    data = pools(rng.uniform(size=2000), rng.exponential(size=2000), [3], "random")

    free = pb.density(data, [0.5], [-0.2, 0.2])["density"][0]
    held = pb.density(data, [0.5], [-0.2, 0.2], support=(0, None))

    assert free[0] > 0.01
    assert_allclose(held["density"][0], [0, free.sum()], atol=1e-6)
    assert held["cdf"][0, 0] == 0
    assert (held["quantiles"] > 0).all()


@pytest.mark.parametrize("design", DESIGNS)
def test_short_unsorted_grids_give_the_values_of_wide_ones(pools, people, design):
    data = pools(*people(1500), [3], design)

    wide = pb.density(data, np.arange(11) / 10, np.arange(-200, 200) / 4)
    short = pb.density(data, [0.7, 0.2], [1.5, -0.25, 0.75])

    assert_array_equal(short["y"], [1.5, -0.25, 0.75])
    xr.testing.assert_allclose(short, wide.sel(x=short["x"], y=short["y"]), atol=1e-10)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("bandwidth", ["auto", "reference"])
def test_nothing_depends_on_units_or_the_order_of_rows(pools, people, design, bandwidth):
    data, grid = pools(*people(1500), [2, 3], design), np.array([0.3, 0.6])
    rows = np.random.default_rng(1).permutation(data.n_people)
    x, value = 1.7e9 + 86400 * data.x[rows], 5e-6 + 1e-9 * data.response[rows]
    other = pb.PooledData(x, data.pool[rows], value, design=design)

    plain = pb.density(data, grid, assay_sd=0.1, bandwidth=bandwidth)
    moved = pb.density(other, 1.7e9 + 86400 * grid, assay_sd=1e-10, bandwidth=bandwidth)

    assert_allclose((moved["quantiles"] - 5e-6) / 1e-9, plain["quantiles"], atol=1e-6)
    assert_allclose(moved["density"] * 1e-9, plain["density"], atol=1e-6)


def test_the_design_is_detected_and_can_be_overridden(pools, people):
    known = pools(*people(1000), [2], "homogeneous")
    data = pb.PooledData(known.x, known.pool, known.response)

    detected = pb.density(data, [0.5], [1.0])
    with pytest.warns(pb.PooledBayesWarning, match="look homogeneous"):
        forced = pb.density(data, [0.5], [1.0], design="random")

    assert (detected.attrs["design"], forced.attrs["design"]) == ("homogeneous", "random")
    assert detected["density"] != forced["density"]


def test_an_empty_window_is_nan_with_a_warning():
    x = np.arange(60) / 10 + 20 * (np.arange(60) >= 30)
    data = pb.form_pools(x, 2 + 3 * x, size=3, design="homogeneous")

    with pytest.warns(pb.PooledBayesWarning, match="NaN at 12"):
        found = pb.density(data, [1.5, 12], kernel="epanechnikov", bandwidth=1, probabilities=[0.5])

    assert found["quantiles"][0, 0] == pytest.approx(6.5, abs=0.1)
    assert found.isel(x=1).to_dataarray().isnull().all()


def test_censoring_points_to_the_posterior(people):
    x, y = people(600)

    with pytest.raises(pb.InputError, match=r"limit.*posterior's quantile curves"):
        pb.density(pb.form_pools(x, y, 1, seed=1, below_limit=y < -1))


@pytest.mark.filterwarnings("ignore:.*its lowest value")
def test_what_the_estimator_cannot_use_draws_a_warning(people, pairs):
    x, y = people(600)
    cases = [
        (pb.form_pools(x, y, 2, seed=1, group=x > 0.5), {}, "ignores `group`"),
        (pb.form_pools(x, y, 2, "homogeneous", 1, weight=1 + (y > 1)), {}, "Survey weights differ"),
        (pb.form_pools(x, np.maximum(y, 0.5), 1), {}, "continuous response"),
        (pb.form_pools(x, y, 1), {"bandwidth": 0.001, "degree": 0}, "fewer than 4 pools"),
        (pairs, {"assay_sd": 2}, "hardly begun to fall"),
    ]
    for data, options, message in cases:
        with pytest.warns(pb.PooledBayesWarning, match=message):
            pb.density(data, [0.5], **options)
    with pytest.warns(pb.PooledBayesWarning, match="extrapolated"):
        pb.density(pairs, [1.1], degree=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"bandwidth": bad}, "`bandwidth`") for bad in (0, -1, np.nan, [1, 2], "cv")],
        ({"y_bandwidth": 0}, "`y_bandwidth`"),
        ({"y_bandwidth": 1e-9}, "too fine"),
        ({"y_bandwidth": 0.1, "y_kernel": "gaussian", "assay_sd": 0.5}, "explodes"),
        ({"assay_sd": 1000}, "explodes"),
        ({"y_kernel": "box"}, "`y_kernel`"),
        ({"y_grid": [1, np.inf]}, "`y_grid`"),
        ({"grid": np.linspace(0, 1, 5001)}, "shorter grids"),
        ({"assay_sd": -1}, "`assay_sd`"),
        ({"assay_error": "laplace"}, "needs its size"),
        ({"assay_error": np.cos, "assay_sd": 1}, "Leave `assay_sd` out"),
        ({"assay_error": np.sin}, "must be 1 at t=0"),
        ({"assay_error": np.cosh}, "never above 1"),
        ({"assay_error": lambda t: 1.0}, "shape"),
        ({"assay_error": float}, "failed on an array"),
        ({"probabilities": [50, 95]}, "`probabilities`"),
        ({"design": "mixed"}, "`design`"),
        ({"degree": 0, "derivative": 1}, "no derivative"),
        ({"derivative": 1, "detrend": True}, "without detrending"),
        ({"support": 0}, "`support`"),
        ({"support": (2, 1)}, "`support`"),
        ({"support": (20, None)}, "Hardly any"),
        ({"support": (0, None), "raw": True}, "not the raw estimate"),
        ({"method": "linton-whang", "degree": 1}, "needs degree=0"),
        ({"n_resamples": 5}, "`n_resamples`"),
        ({"n_resamples": 10**9}, "`n_resamples`"),
        ({"executor": 4}, "`executor`"),
    ],
)
def test_bad_options_are_named(pairs, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.density(pairs, **{"grid": [0.5], **options})


def test_data_that_cannot_give_what_is_asked_are_refused(pools, people):
    x, y = people(300)
    cases = [
        (pools(x, y, [2], "homogeneous"), {"derivative": 1}, "random pools only"),
        (pools(x, y, [2], "homogeneous"), {"method": "linton-whang"}, "needs random pools"),
        (pools(x, y, [2, 3], "random"), {"method": "linton-whang"}, "one size"),
        (pb.form_pools(x, y, 2, seed=1, share=1 + x), {"method": "linton-whang"}, "equal shares"),
        (pools(x, 0 * y + 3, [2], "random"), {}, "Every value"),
        (pools(x[:4], y[:4], [2], "homogeneous"), {}, "cross-validated"),
        ({"x": x}, {}, "must be a PooledData"),
    ]
    for data, options, message in cases:
        with pytest.raises(pb.InputError, match=message):
            pb.density(data, **options)
