"""Standard errors and intervals, against repeated simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

GRID = np.array([-1.5, -1.0, 1.0, 1.5])
VALID = [
    ("marginal", "random", 4),
    ("two-stage", "random", 4),
    ("corrected", "random", 4),
    ("product", "random", 2),
    ("average", "homogeneous", 4),
    ("product", "homogeneous", 4),
]


@pytest.mark.parametrize(("method", "design", "size"), VALID)
def test_sd_is_the_spread_of_the_estimate_and_intervals_cover(method, design, size):
    studies = [pb.simulate("D1", size=size, design=design, seed=seed) for seed in range(200)]
    results = [pb.smooth(study.data, method, bandwidth=0.6, grid=GRID) for study in studies]
    estimate, sd, lower, upper = np.stack([bands.to_dataarray() for bands in results], axis=1)
    # The spread of 200 estimates is known to 5%.
    assert_allclose(np.sqrt(np.mean(sd**2, axis=0)), estimate.std(axis=0), rtol=0.2)
    truth = studies[0].truth(GRID)
    assert np.mean((lower < truth) & (truth < upper)) > 0.9


def test_sd_allows_for_the_estimated_mean_of_the_other_members():
    # In a window that holds everybody, that error cancels most of the pseudo responses' own.
    data = pb.simulate("D2", size=6, seed=1).data
    bands = pb.smooth(data, "marginal", 0, "uniform", 10, [0])
    of_the_mean = data.pool_value.std(ddof=1) / np.sqrt(data.n_pools)
    assert_allclose(bands.sd, of_the_mean, rtol=0.15)


def test_only_the_limits_allow_for_bias():
    study = pb.simulate("D2", n_people=3000, design="homogeneous", seed=1)
    options = {"bandwidth": 0.5, "grid": [-1.2, 1.2]}
    plain, aware = (
        pb.smooth(study.data, interval="plain", **options),
        pb.smooth(study.data, **options),
    )
    truth = study.truth(plain.x)
    assert plain[["estimate", "sd"]].equals(aware[["estimate", "sd"]])
    assert_allclose(plain.upper - plain.estimate, 1.959964 * plain.sd, rtol=1e-6)
    assert ((truth < plain.lower) | (plain.upper < truth)).all()
    assert ((aware.lower < truth) & (truth < aware.upper)).all()


def test_a_bandwidth_as_wide_as_the_data_does_not_hide_its_bias():
    study = pb.simulate("spreading", design="homogeneous", seed=1)
    bands = pb.smooth(study.data, bandwidth=100)
    truth = study.truth(bands.x)
    assert (abs(bands.estimate - truth) > 2 * bands.sd).mean() > 0.5
    assert ((bands.lower < truth) & (truth < bands.upper)).mean() > 0.9
