"""Optimal designs and the simulator."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import pooled_bayes as pb
from pooled_bayes import screening
from tests.screening import literal


def pool_only_information(sizes, counts, p=0.1, se=0.95, sp=0.95):
    """Section 4.4.1, as printed."""
    x, clean = np.array(sizes), (1 - p) ** np.array(sizes)
    chance = clean * (1 - sp) + (1 - clean) * se
    slope = np.array([x * clean / (1 - p) * (se + sp - 1), 1 - clean, -clean])
    return slope * counts / (chance * (1 - chance)) @ slope.T


@pytest.mark.parametrize(("p", "size", "n_pools"), [(0.05, 7, 835), (0.1, 5, 898), (0.15, 4, 963)])
def test_d_optimal_designs_have_their_check_values(p, size, n_pools):
    design = screening.optimal_design(prevalence=p, sensitivity=0.95, specificity=0.95, budget=3000)

    assert (design.size, design.n_pools) == (size, n_pools)
    assert 2995 < design.expected_tests + 3 * design.sd_tests <= 3000


def test_ds_optimal_design_trades_the_determinant_for_the_prevalence():
    d, ds = (screening.optimal_design(0.1, 0.95, 0.95, 3000, criterion=c) for c in ("D", "Ds"))

    assert ds.sd["prevalence"] < d.sd["prevalence"]
    assert np.linalg.det(ds.information) < np.linalg.det(d.information)


def test_no_three_sizes_beat_the_d_optimal_pool_only_design():
    best = max(
        combinations(range(1, 21), 3), key=lambda s: np.linalg.det(pool_only_information(s, 1))
    )

    design = screening.pool_only_design(0.1, 0.95, 0.95, 3000)

    assert design.size == best
    assert_allclose(design.information, pool_only_information(best, 1000))


def test_no_spread_over_all_sizes_beats_the_ds_optimal_pool_only_design():
    def variance(roots):
        counts = 3000 * roots**2 / (roots @ roots)
        return np.log(np.linalg.inv(pool_only_information(range(1, 21), counts))[0, 0])

    design = screening.pool_only_design(0.1, 0.95, 0.95, 3000, criterion="Ds")

    assert sum(design.n_pools) == 3000
    assert -design.merit == pytest.approx(optimize.minimize(variance, np.ones(20)).fun, abs=2e-3)


def test_comparison_has_the_shape_of_figure_4_2():
    gain = screening.compare_designs([0.05, 0.1, 0.15], [0.95, 0.99], 0.95, 3000)

    assert gain.dims == ("prevalence", "sensitivity")
    assert (gain.diff("prevalence") < 0).all()
    assert_array_equal(np.sign(gain.sel(sensitivity=0.95).round()), [1, 0, -1])


@pytest.mark.parametrize(("p", "size"), [(0.001, 32), (0.01, 11), (0.05, 5), (0.2, 3), (0.35, 1)])
def test_cheapest_sizes_are_dorfmans(p, size):
    assert screening.cheapest_size(p).size == size


def test_missing_infected_pools_is_not_a_saving():
    assert screening.cheapest_size(0.5, 0.8, 0.99).size == 1


def test_a_best_size_on_the_edge_is_warned_of():
    with pytest.warns(pb.PooledBayesWarning, match="edge"):
        screening.optimal_design(0.002, 0.95, 0.99, 3000)
    with pytest.warns(pb.PooledBayesWarning, match="edge"):
        screening.cheapest_size(0.001, max_size=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prevalence": 0}, "`prevalence`"),
        ({"sensitivity": 1, "specificity": 1}, "infinite"),
        ({"budget": 3}, "Raise `budget`"),
        ({"budget": 2.5}, "`budget`"),
        ({"criterion": "A"}, "`criterion`"),
    ],
)
def test_impossible_plans_are_refused(options, message):
    plan = {"prevalence": 0.05, "sensitivity": 0.95, "specificity": 0.95, "budget": 3000}
    with pytest.raises(pb.InputError, match=message):
        screening.optimal_design(**plan | options)


def test_simulated_outcomes_have_the_enumerated_frequencies():
    theta = (0.2, 0.8, 0.9)
    tests = screening.simulate(*theta, size=3, n_pools=20_000, seed=1)
    cells = [(False, 0, 0), *((True, 3, hits) for hits in range(4))]

    observed = np.bincount(np.nan_to_num(tests.retest_positives + 1).astype(int))

    expected = [20_000 * literal.cell(theta, 3, *cell) for cell in cells]
    assert stats.chisquare(observed, expected).pvalue > 0.01


def test_a_seed_repeats_a_simulation():
    first, second = (
        screening.simulate(0.2, size=[2, 5], n_pools=[30, 20], retest=0.5, seed=seed)
        for seed in (7, np.random.default_rng(7))
    )

    assert_array_equal(first.retest_positives, second.retest_positives)
    assert 0 < first.retested.sum() < first.size[first.positive].sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n_pools": [1, 2]}, "`n_pools`"), ({"size": 2.5}, "`size`"), ({"x": [1]}, "`x`")],
)
def test_bad_simulations_are_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        screening.simulate(0.1, **{"size": 3, "n_pools": 4} | options)
