from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pooled_bayes as pb
from benchmarks.densities import bands as density_bands
from pooled_bayes.densities.study import Study


def test_a_resample_keeps_pools_whole():
    data = pb.PooledData([1, 2, 3, 4, 5, 6], list("abcacc"), [7, 8, 9, 7, 9, 9])

    taken = Study.of(data, "random").take(np.array([2, 0, 2]))

    assert_array_equal(taken.x, [3, 5, 6, 1, 4, 3, 5, 6])
    assert_array_equal(taken.value[taken.pool], [9, 9, 9, 7, 7, 9, 9, 9])


def test_one_seed_gives_one_band_on_any_executor(pairs):
    def banded(**options):
        return pb.density(pairs, [0.3, 0.6], [0.0, 1.0], n_resamples=20, **options)

    with ThreadPoolExecutor(2) as executor:
        threaded = banded(seed=np.random.default_rng(1), executor=executor)

    xr.testing.assert_identical(threaded, banded(seed=1))
    assert not threaded.equals(banded(seed=2))
    narrow = banded(seed=1, level=0.5)
    for name in ("density", "cdf", "quantiles"):
        assert (threaded[f"{name}_lower"] < narrow[f"{name}_lower"]).all()
        assert (narrow[f"{name}_upper"] < threaded[f"{name}_upper"]).all()


@pytest.mark.parametrize("design", ["random", "homogeneous"])
def test_the_bootstrap_spread_is_that_between_studies(pools, people, design):
    def estimate(seed, **options):
        data = pools(*people(1000, seed), [2], design)
        return pb.density(data, [0.5], [1.0], probabilities=[0.5, 0.9], seed=seed, **options)

    between = np.std([estimate(seed)["quantiles"] for seed in range(60)], axis=0)
    within = np.mean([estimate(seed, n_resamples=30)["quantiles_sd"] for seed in range(5)], axis=0)

    assert np.all((within > 0.7 * between) & (within < 1.5 * between))


def test_a_point_that_many_resamples_miss_has_no_band(people):
    x, y = people(200)
    x[:3] = 2.9, 3.0, 3.1
    options = {"kernel": "uniform", "bandwidth": 0.3, "n_resamples": 40, "seed": 1}

    with pytest.warns(pb.PooledBayesWarning) as caught:
        found = pb.density(pb.form_pools(x, y, size=1, seed=1), [0.5, 3], [1.0], **options)

    assert any("bands are NaN at 3" in str(warning.message) for warning in caught)
    assert_array_equal(found["density_sd"].isnull().squeeze(), [False, True])


@pytest.mark.slow
def test_bands_cover_the_steep_side_of_a_skewed_law_without_being_vast():
    rows = density_bands.simulated(
        [("lognormal", "homogeneous")], 2, 15, np.random.default_rng(0), 40
    )

    table = density_bands.summarise(rows, ["model"])

    assert table["coverage"][0.05].min() >= 70
    assert table["coverage"].to_numpy().mean() >= 88
    assert (table["width"] / table["needed"]).to_numpy().mean() < 2


def test_the_density_s_band_is_withheld_next_to_a_limit_and_no_band_crosses_it(pools):
    rng = np.random.default_rng(0)
    data = pools(rng.uniform(size=1500), rng.exponential(size=1500), [3], "homogeneous")

    found = pb.density(data, [0.5], [-1, 0.01, 1], support=(0, None), n_resamples=20, seed=1)

    assert_array_equal(found["density_upper"][0, :2], [0, np.nan])
    assert found["density_lower"][0, 2] < np.exp(-1) < found["density_upper"][0, 2]
    assert "limit of the support" in found.attrs["withheld"]
    assert found["quantiles_lower"].min() >= 0
    assert found["cdf_upper"][0, 0] == 0 < found["cdf_upper"][0, 1]


@pytest.mark.parametrize(
    ("n_people", "sd", "reason"), [(2000, 3.0, "so skewed"), (32, 0.2, "fewer than 10 pools")]
)
def test_bands_that_would_not_hold_are_withheld_with_the_reason(pools, n_people, sd, reason):
    rng = np.random.default_rng(0)
    data = pools(rng.uniform(size=n_people), rng.lognormal(0, sd, n_people), [4], "homogeneous")

    with pytest.warns(pb.PooledBayesWarning, match=reason):
        found = pb.density(data, [0.5], [1.0], support=(0, None), n_resamples=20, seed=1)

    assert reason in found.attrs["withheld"]
    assert found["quantiles"].notnull().all()
    for name in ("density", "cdf", "quantiles"):
        assert found[f"{name}_lower"].isnull().all()
