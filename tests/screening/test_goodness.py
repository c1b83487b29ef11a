"""The test of fit, by simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pooled_bayes as pb
from pooled_bayes.screening import PoolTests, estimate, goodness_of_fit, simulate
from tests.screening import literal


def households(seed):
    """Pools of 6 in which a tenth are a household with half of its members infected."""
    rng = np.random.default_rng(seed)
    chance = np.repeat(np.where(rng.random(400) < 0.1, 0.5, 0.02), 6)
    tests = simulate(lambda x: x, 0.95, 0.99, size=6, n_pools=400, x=chance, seed=seed)
    return PoolTests(tests.size, tests.positive, tests.retest_positives)


def test_one_size_gives_the_usual_deviance_test():
    tests = simulate(0.2, 0.85, 0.93, size=4, n_pools=3000, seed=1)
    theta = estimate(tests)["estimate"].values[:3]
    cells = [(False, 0, 0), *((True, 4, hits) for hits in range(5))]
    expected = 3000 * np.array([literal.cell(theta, 4, *cell) for cell in cells])

    found = goodness_of_fit(tests)

    assert_allclose(found.counts["expected"], expected)
    usual = stats.power_divergence(found.counts["observed"], expected, ddof=3, lambda_=0)
    assert_allclose([found.deviance, found.p_value, found.dof], [*usual, 2], rtol=1e-6)


@pytest.mark.filterwarnings(
    "ignore:Positives cluster in pools", "ignore:The counts of positive retests do not fit"
)
def test_p_values_are_uniform_with_mixed_sizes_and_partial_retests():
    design = {"size": [3, 8], "n_pools": 400, "retest": 0.8}
    found = [goodness_of_fit(simulate(0.1, 0.85, 0.95, **design, seed=seed)) for seed in range(80)]

    for name in ("p_value", "clustering_p_value"):
        assert stats.kstest([getattr(each, name) for each in found], "uniform").pvalue > 0.01


@pytest.mark.parametrize("accuracy", [{}, {"sensitivity": 0.95, "specificity": 0.99}])
def test_clustered_positives_are_warned_of(accuracy):
    with pytest.warns(pb.PooledBayesWarning, match="cluster in pools"):
        found = goodness_of_fit(households(1), **accuracy)
    with pytest.warns(pb.PooledBayesWarning) as caught:
        estimate(households(1), **accuracy)

    assert found.clustered
    assert found.pairs > found.expected_pairs
    assert found.caution in [str(warning.message) for warning in caught]


def test_a_wrong_accuracy_is_a_misfit_but_not_clustering():
    tests = simulate(0.01, 0.95, 0.95, size=4, n_pools=1000, seed=1)

    with pytest.warns(pb.PooledBayesWarning, match="do not fit"):
        assert not goodness_of_fit(tests, sensitivity=0.99, specificity=0.999).clustered


def test_a_saturated_model_has_nothing_to_test():
    found = goodness_of_fit(simulate(0.2, 0.85, 0.9, size=2, n_pools=20_000, seed=1))

    assert np.isnan([found.p_value, found.clustering_p_value]).all()
    assert found.passed
