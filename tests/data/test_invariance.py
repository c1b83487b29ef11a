"""From a table to a curve: what must not matter, and the inputs that break similar tools."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes import limits

ROLES = {"x": "x", "response": "z", "pool": "pool"}
METHODS = ["average", "product", "marginal", "two-stage", "latent"]
GRID = np.array([25.0, 45.0, 65.0])
scales = st.sampled_from([1e-9, 1e-3, 1, 86400, 1e9])


def line(x=None):
    x = np.arange(60) / 10 if x is None else x
    table = pd.DataFrame({"x": x, "pool": np.arange(60) // 3})
    return table.assign(z=(2 + 3 * table["x"]).groupby(table["pool"]).transform("mean"))


def study(method):
    design = "random" if method in ("marginal", "two-stage", "latent") else "homogeneous"
    data = pb.simulate("whole-years", n_people=200, size=3, design=design, seed=1).data
    return pd.DataFrame({"x": data.x, "pool": data.pool, "z": data.response})


def disguised(table, seed, x_scale, z_scale):
    """The same study in another order, under other labels and in other units, read from text."""
    rng = np.random.default_rng(seed)
    labels = np.array([f"p{number}" for number in rng.permutation(len(table))])
    other = table.assign(
        pool=labels[table["pool"]], x=(table["x"] + 500) * x_scale, z=(table["z"] - 7) * z_scale
    )
    text = other.sample(frac=1, random_state=rng).to_csv(index=False)
    return pb.read_pools(io.StringIO(text), **ROLES)


@pytest.mark.filterwarnings("ignore:.*edge")
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), x_scale=scales, z_scale=scales)
def test_a_curve_ignores_order_labels_and_units(method, seed, x_scale, z_scale):
    table = study(method)
    plain = pb.smooth(pb.read_pools(table, **ROLES), method, grid=GRID)

    other = pb.smooth(disguised(table, seed, x_scale, z_scale), method, grid=(GRID + 500) * x_scale)

    assert_allclose(other.attrs["bandwidth"] / x_scale, plain.attrs["bandwidth"], rtol=1e-4)
    assert_allclose(other["estimate"] / z_scale + 7, plain["estimate"], rtol=1e-4)
    assert_allclose(other["sd"] / z_scale, plain["sd"], rtol=1e-3)


@settings(max_examples=3)
@given(seed=st.integers(0, 1000), x_scale=scales, z_scale=scales)
def test_a_posterior_ignores_order_labels_and_units(seed, x_scale, z_scale):
    table, options = study("latent"), {"inference": "closed-form", "draws": 250, "seed": 1}
    plain = pb.fit(pb.read_pools(table, **ROLES), grid=GRID, **options).bands

    data = disguised(table, seed, x_scale, z_scale)
    other = pb.fit(data, grid=(GRID + 500) * x_scale, **options).bands

    # Two means of 1,000 draws differ by about 0.05 sd, if rounding sends the draws apart.
    shift = (other["estimate"].to_numpy() / z_scale + 7 - plain["estimate"]) / plain["sd"]
    assert_allclose(shift, 0, atol=0.2)
    assert_allclose(other["sd"] / z_scale, plain["sd"], rtol=0.15)


@pytest.mark.parametrize("method", ["average", "product"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_line_survives_seconds_since_1970(method, degree):
    data = pb.read_pools(line().eval("x = 1.7e9 + 86400 * x"), **ROLES)
    grid = 1.7e9 + 86400 * np.array([1, 3, 5])

    bands = pb.smooth(data, method, degree=degree, kernel="gaussian", bandwidth=86400, grid=grid)

    assert_allclose(bands["estimate"], [5, 11, 17], atol=1e-6)


def test_dates_work_from_the_file_to_the_grid():
    start = pd.Timestamp("2024-01-01")
    table = line().assign(x=[f"{start + pd.Timedelta(days=i):%d/%m/%Y}" for i in range(60)])
    data = pb.read_pools(table, **ROLES)
    texts = ["2024-01-11", "2024-01-31", "2024-02-20"]

    for grid in (texts, pd.to_datetime(texts), np.array(texts, "datetime64[ns]")):
        bands = pb.smooth(data, "average", kernel="gaussian", bandwidth=10, grid=grid)

        assert_allclose(bands["estimate"], [5, 11, 17])


@pytest.mark.filterwarnings("ignore:.*edge")
def test_a_line_survives_a_heap_of_ties():
    data = pb.read_pools(line(np.append(np.full(48, 40), np.arange(41, 53))), **ROLES)

    bands = pb.smooth(data, "average", grid=[45])

    assert bands.attrs["bandwidth"] > 0
    assert_allclose(bands["estimate"], 137)


def test_a_gap_in_x_is_a_gap_in_the_curve():
    data = pb.read_pools(line(np.arange(60) / 10 + 20 * (np.arange(60) >= 30)), **ROLES)

    with pytest.warns(pb.PooledBayesWarning, match="12"):
        bands = pb.smooth(data, "average", bandwidth=1, grid=[1.5, 12])

    assert_allclose(bands["estimate"], [6.5, np.nan])


def test_a_pool_without_a_value_is_counted_in_the_bands():
    with pytest.warns(pb.PooledBayesWarning, match="Left out 1 pool"):
        data = pb.read_pools(line().eval("z = z.where(pool != 4)"), **ROLES)

    assert pb.smooth(data, "average", bandwidth=2).attrs["n_pools_dropped"] == 1


def test_a_vast_grid_or_pool_is_refused_before_any_work():
    data, people = pb.read_pools(line(), **ROLES), np.arange(limits.MOST_POOL_SIZE + 2)

    with pytest.raises(pb.InputError, match="1,000,000,000,000 points in `grid`"):
        pb.smooth(data, grid=range(10**12))
    with pytest.raises(pb.InputError, match="100,001 people in pool 1,"):
        pb.PooledData(people, np.minimum(people, 1), np.minimum(people, 1))
