import numpy as np
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

GRID = [0.3, 0.7]
VALID = [
    ("marginal", "random"),
    ("two-stage", "random"),
    ("corrected", "random"),
    ("average", "homogeneous"),
    ("product", "homogeneous"),
]


def survey(design, seed, weighted=True):
    """A tenth of the population lies 2 higher, and makes up half of the sample."""
    rng = np.random.default_rng(seed)
    x, high = rng.random(1200), rng.random(1200) < 0.5
    y = x + 2 * (high - 0.1) + rng.normal(0, 0.5, x.size)
    weight = np.where(high, 1.0, 9.0)
    # As in NHANES, people who are pooled by x give volumes in proportion to their weights.
    share = weight if design == "homogeneous" else None
    return pb.form_pools(x, y, 3, design, rng, share=share, weight=weight if weighted else None)


@pytest.mark.parametrize(("method", "design"), VALID)
def test_weights_recover_the_population_with_honest_errors(method, design):
    options = {"method": method, "bandwidth": 0.25, "grid": GRID}
    results = [pb.smooth(survey(design, seed), **options) for seed in range(200)]
    estimate, sd, lower, upper = np.stack([bands.to_dataarray() for bands in results], axis=1)
    assert_allclose(estimate.mean(axis=0), GRID, atol=0.03)
    assert_allclose(sd.mean(axis=0), estimate.std(axis=0), rtol=0.2)
    assert np.mean((lower < GRID) & (upper > GRID)) > 0.9
    assert (pb.smooth(survey(design, 0, weighted=False), **options).estimate - GRID > 0.1).all()


@pytest.mark.parametrize(("method", "design"), VALID)
def test_equal_weights_change_nothing_and_uneven_ones_cost_precision(method, design):
    study = pb.simulate("D1", n_people=30_000, size=3, design=design, seed=1)
    data = study.data

    def bands(weight):
        other = pb.PooledData(data.x, data.pool, data.response, weight=weight)
        return pb.smooth(other, method, bandwidth=0.3, grid=np.linspace(-1.8, 1.8, 9))

    assert_allclose(bands(np.full(30_000, 5e4)).to_dataarray(), bands(None).to_dataarray())
    weight = np.where(np.random.default_rng(1).random(10_000) < 0.3, 10.0, 1.0)[data.pool_index]
    kish = np.sqrt(np.mean(weight**2)) / weight.mean()
    assert_allclose((bands(weight).sd / bands(None).sd).mean(), kish, rtol=0.15)
