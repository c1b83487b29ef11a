"""Stratified pools and unequal shares, against known distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pooled_bayes as pb
from benchmarks.densities import nhanes

AGES, PROBABILITIES = np.array([30, 50, 70]), [0.25, 0.5, 0.9]


def quantiles(data, **options):
    return pb.density(data, AGES, probabilities=PROBABILITIES, **options)["quantiles"].to_numpy()


@pytest.mark.parametrize("design", ["random", "homogeneous"])
def test_unequal_shares_count_by_their_effective_size(design):
    rng = np.random.default_rng(0)
    age, share = rng.uniform(20, 80, 30_000), rng.lognormal(0, 0.8, 30_000)
    data = pb.form_pools(age, rng.normal(age / 30, age / 200 + 0.75), 3, design, 1, share=share)
    as_equal = pb.PooledData(data.x, data.pool, data.response, design=design)
    truth = stats.norm.ppf(PROBABILITIES, AGES[:, None] / 30, AGES[:, None] / 200 + 0.75)

    assert_allclose(quantiles(data), truth, atol=0.1)
    assert np.abs(quantiles(as_equal) - truth).max() > 0.15
    assert "Unequal shares" in pb.density(data, [50]).attrs["approximation"]


@pytest.mark.parametrize("positive", [True, False])
def test_strata_are_taken_out_and_mixed_back_in_their_parts_at_each_age(positive):
    rng = np.random.default_rng(0)

    def draw(age):
        exposed = rng.random(age.size) < age / 100
        level = rng.normal(age / 30 + 0.8 * exposed, 0.4)
        return np.exp(level) if positive else level - 2, exposed

    age = rng.uniform(20, 80, 24_000)
    y, exposed = draw(age)
    strata = 2 * (age // 20) + exposed
    told = pb.form_pools(age, y, 4, seed=1, strata=strata, covariates={"exposed": exposed})
    untold = pb.form_pools(age, y, 4, seed=1, strata=strata)
    truth = np.array([np.quantile(draw(np.full(100_000, a))[0], PROBABILITIES) for a in AGES])

    def error(data):
        return np.abs(np.log(quantiles(data) / truth) if positive else quantiles(data) - truth)

    assert error(told).max() < 0.08
    assert error(untold).max() > 0.2
    attrs = pb.density(told, [50]).attrs
    assert (attrs["strata"], attrs["trend_scale"]) == ("exposed", "log" if positive else "linear")


def test_a_trait_with_too_few_pools_to_a_level_is_ignored_with_a_warning(pairs):
    data = pb.PooledData(pairs.x, pairs.pool, pairs.response, covariates={"plate": pairs.pool // 3})

    with pytest.warns(pb.PooledBayesWarning, match="ignores `plate`"):
        found = pb.density(data, [0.5])

    assert_allclose(found["quantiles"], pb.density(pairs, [0.5])["quantiles"])


def test_real_people_pooled_as_in_nhanes_give_their_own_quantiles(outside):
    people, rng = nhanes.population(outside, "triglycerides"), np.random.default_rng(0)

    found = np.median([quantiles(nhanes.draw_pools(people, 8, rng)) for _ in range(15)], axis=0)

    assert_allclose(found, nhanes.true_quantiles(people, PROBABILITIES), rtol=0.2)
