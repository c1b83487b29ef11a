"""`smooth` as a user meets it: defaults, awkward inputs, warnings and errors."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pooled_bayes as pb

STEPS = np.arange(60)
X = STEPS / 10


def line(x=X, y=None, **columns):
    pool = STEPS // 3
    value = np.bincount(pool, 2 + 3 * x if y is None else y) / 3
    return pb.PooledData(x, pool, value[pool], **columns)


@pytest.mark.parametrize("method", ["average", "product"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1.7e9, 86400)])
def test_a_line_is_recovered_in_any_units(method, degree, origin, unit):
    grid = origin + unit * np.array([1, 3, 5])
    bands = pb.smooth(line(origin + unit * X, 2 + 3 * X), method, degree, "gaussian", unit, grid)
    for name in ("estimate", "lower", "upper"):
        assert_allclose(bands[name], [5, 11, 17], atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "product"])
def test_mostly_tied_x_gets_a_bandwidth(method):
    with pytest.warns(pb.PooledBayesWarning, match="edge"):
        bands = pb.smooth(line(np.maximum(STEPS - 7.0, 40)), method, grid=[45])
    assert bands.attrs["bandwidth"] > 0
    assert_allclose(bands.estimate, 137)


@pytest.mark.parametrize("method", ["average", "product"])
def test_an_empty_window_is_nan_with_a_warning(method):
    with pytest.warns(pb.PooledBayesWarning, match="NaN at 12.0"):
        bands = pb.smooth(line(X + 20 * (STEPS >= 30)), method, bandwidth=1, grid=[1.5, 12])
    assert_allclose(bands.estimate[0], 6.5)
    assert np.isnan(bands.isel(x=1).to_dataarray()).all()


def test_an_automatic_bandwidth_widens_in_sparse_tails():
    study = pb.simulate("D3", size=5, design="homogeneous", seed=2)
    bands = pb.smooth(study.data)
    assert np.isfinite(bands.to_dataarray()).all()
    with pytest.warns(pb.PooledBayesWarning, match="NaN"):
        fixed = pb.smooth(study.data, bandwidth=bands.attrs["bandwidth"])
    known = np.isfinite(fixed.estimate)
    assert bands.attrs["n_points_widened"] == np.sum(~known.values) > 0
    assert_allclose(bands.estimate[known], fixed.estimate[known])


def test_a_fit_through_every_pool_has_no_standard_error():
    data = pb.PooledData([1, 2, 3, 4], [0, 0, 1, 1], [1, 1, 3, 3])
    with pytest.warns(pb.PooledBayesWarning, match="standard error is NaN"):
        bands = pb.smooth(data, "average", bandwidth=9, grid=[2.5])
    assert_allclose(bands.estimate, 2)
    with pytest.raises(pb.InputError, match="cross-validated"):
        pb.smooth(data, "average")


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *[("bandwidth", bad) for bad in (0, -1, np.nan, np.inf, [1, 2], "cv", None, True)],
        ("degree", 4),
        ("degree", 1.5),
        ("derivative", -1),
        ("kernel", "gauss"),
        ("method", "mean"),
        ("level", 95),
        ("grid", []),
        ("interval", "robust"),
    ],
)
def test_a_bad_option_is_named(option, value):
    with pytest.raises(pb.InputError, match=f"`{option}`"):
        pb.smooth(line(), **{option: value})


def test_a_derivative_needs_a_degree_to_match():
    with pytest.raises(pb.InputError, match="at least 2"):
        pb.smooth(line(), degree=1, derivative=2)
    with pytest.raises(pb.InputError, match="local constant"):
        pb.smooth(pb.simulate(seed=1).data, "corrected", degree=1)
    assert_allclose(pb.smooth(line(y=X**2), bandwidth=2, derivative=2).estimate, 2)


def test_extrapolation_warns():
    with pytest.warns(pb.PooledBayesWarning, match="extrapolated"):
        pb.smooth(line(), kernel="gaussian", bandwidth=2, grid=[9])


@pytest.mark.parametrize(("design", "method"), [("random", "marginal"), ("homogeneous", "average")])
def test_defaults_follow_the_design(design, method):
    study = pb.simulate("D2", design=design, seed=1)
    bands = pb.smooth(study.data, grid=[1.5, -1.5, 0])
    assert (bands.attrs["method"], bands.attrs["degree"]) == (method, 1)
    assert bands.attrs["bandwidth"] == pb.select_bandwidth(study.data).bandwidth
    assert bands.x.values.tolist() == [1.5, -1.5, 0]
    assert_allclose(bands.estimate, study.truth(bands.x), atol=1)
    assert ((bands.lower < bands.estimate) & (bands.estimate < bands.upper)).all()


@pytest.mark.parametrize(
    ("design", "method", "message"),
    [
        ("random", "average", "inconsistent"),
        ("random", "product", "unreliable"),
        ("homogeneous", "marginal", "assumes random"),
        ("homogeneous", "two-stage", "assumes random"),
        ("homogeneous", "corrected", "assumes random"),
    ],
)
def test_a_method_that_does_not_suit_the_design_warns(design, method, message):
    with pytest.warns(pb.PooledBayesWarning, match=message):
        pb.smooth(pb.simulate(design=design, seed=1).data, method, bandwidth=3)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"below_limit": STEPS < 3}, "detection limit"),
        ({"group": STEPS % 2}, "ignores `group`"),
        ({"covariates": {"bmi": X**2}}, "ignores `covariates`"),
    ],
)
def test_what_is_ignored_is_said(columns, message):
    with pytest.warns(pb.PooledBayesWarning, match=message):
        pb.smooth(line(**columns), bandwidth=1)


def test_pools_left_out_are_counted():
    with pytest.warns(pb.PooledBayesWarning, match="Left out 1 pool"):
        data = line(y=np.where(STEPS == 7, np.nan, X))
    assert pb.smooth(data, bandwidth=2).attrs["n_pools_dropped"] == 1


@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.sampled_from(["marginal", "two-stage"]))
def test_units_row_order_and_labels_do_not_matter(scale, shift, method):
    data = pb.simulate("D1", n_people=300, size=2, seed=4).data
    order = np.random.default_rng(0).permutation(data.n_people)
    labels = np.char.add("p", data.pool.astype(str))
    other = pb.PooledData(scale * (data.x[order] + shift), labels[order], 7 * data.response[order])
    grid = np.array([-1.5, 0.2, 1.0])
    bands, moved = (
        pb.smooth(data, method, grid=grid),
        pb.smooth(other, method, grid=scale * (grid + shift)),
    )
    assert_allclose(moved.attrs["bandwidth"], scale * bands.attrs["bandwidth"], rtol=1e-9)
    assert_allclose(moved.to_dataarray(), 7 * bands.to_dataarray(), atol=1e-7)


def test_smoothing_loads_neither_pymc_nor_arviz():
    script = (
        "import sys, pooled_bayes as pb; pb.smooth(pb.simulate(seed=1).data);"
        "print(sorted({'pymc', 'arviz', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_individuals_are_pools_of_one():
    study = pb.simulate("D1", seed=1)
    alone = pb.form_pools(study.data.x, study.y, size=1, seed=1)
    bands = pb.smooth_individuals(study.data.x, study.y, degree=2, derivative=1)
    assert bands.attrs["method"] == "individual"
    expected = pb.smooth(alone, "average", degree=2, derivative=1)
    assert_allclose(bands.to_dataarray(), expected.to_dataarray(), atol=1e-8)


def test_slopes_are_recovered_within_their_intervals():
    study = pb.simulate("D3", n_people=20_000, design="homogeneous", seed=1)
    bands = pb.smooth(study.data, degree=2, derivative=1, grid=np.linspace(-2, 2, 41))
    slope = 3 * bands.x**2
    assert_allclose(bands.estimate, slope, atol=0.8)
    assert ((bands.lower < slope) & (slope < bands.upper)).mean() >= 0.9
