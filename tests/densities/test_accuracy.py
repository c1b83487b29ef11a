"""Statistical claims, by seeded simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pooled_bayes as pb
from benchmarks.densities import accuracy as density_accuracy
from benchmarks.densities import models as density_models
from benchmarks.densities import pfos as density_pfos

DESIGNS = ["random", "homogeneous"]
GRID = np.array([0.2, 0.5, 0.8])
PROBABILITIES = [0.1, 0.5, 0.9]
TRUTH = 2 * GRID[:, None] + stats.norm.ppf(PROBABILITIES)


def quantiles(data, **options):
    return pb.density(data, GRID, probabilities=PROBABILITIES, **options)["quantiles"].to_numpy()


@pytest.mark.slow
def test_every_cell_of_table_3_1_is_met_in_a_short_run():
    ratios = [cell["ratio"] for cell in density_accuracy.cells(4, {})]

    assert max(ratios) <= 1.1
    assert stats.gmean(ratios) <= 0.8


def test_the_three_estimators_rank_as_in_figure_2_1():
    rng, truth = np.random.default_rng(0), density_models.true_density("normal")
    studies = [density_models.draw_pools("normal", 10_000, 2, "random", rng) for _ in range(3)]
    common = {"y_kernel": "gaussian", "y_bandwidth": 0.3, "raw": True}

    linear, constant, comparator = (
        sum(
            density_models.squared_error(data, "normal", truth, bandwidth=h, **common, **options)
            for data in studies
            for h in (0.1, 0.2, 0.3)
        )
        for options in ({"degree": 1}, {"degree": 0}, {"method": "linton-whang"})
    )

    assert linear < constant < comparator


def test_homogeneous_pools_of_pfos_come_closer_than_random_ones(outside):
    people = pd.read_csv(outside / "data" / "nhanes_pfas_2011_2012.csv")
    individuals = pb.form_pools(people["age"], people["pfos"], size=1, seed=0)
    reference = pb.density(individuals, density_pfos.AGES, density_pfos.LEVELS)
    rng = np.random.default_rng(0)

    random, homogeneous = (
        density_pfos.distances(people, reference, 2, design, {}, 25, rng)["mise"]
        for design in DESIGNS
    )

    assert homogeneous < random


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("sizes", [[1, 2, 3, 8], [4] * 50 + [1, 3]], ids=["even", "leftovers"])
@pytest.mark.parametrize("detrend", [True, False])
def test_pools_of_unequal_size_recover_the_quantiles(pools, people, design, sizes, detrend):
    error = np.random.default_rng(1).normal(0, 0.2, 60_000)
    data = pools(*people(60_000), sizes, design, error)

    assert_allclose(quantiles(data, assay_sd=0.2, detrend=detrend), TRUTH, atol=0.15)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", ["normal", "laplace", "skewed"])
def test_known_assay_error_is_taken_out(pools, people, design, kind):
    rng = np.random.default_rng(1)
    error, options = {
        "normal": (rng.normal(0, 0.6, 20_000), {"assay_sd": 0.6}),
        "laplace": (rng.laplace(0, 0.6 / 2**0.5, 20_000), {"assay_sd": 0.6, "assay_error": kind}),
        "skewed": (rng.exponential(0.6, 20_000), {"assay_error": lambda t: 1 / (1 - 0.6j * t)}),
    }[kind]
    data = pools(*people(40_000), [2], design, error)

    assert_allclose(quantiles(data, **options), TRUTH, atol=0.12)
    assert np.abs(quantiles(data) - TRUTH).max() > 0.25


def test_replicates_shrink_the_assay_error(pools, people):
    exact, rng = pools(*people(160_000), [2], "random"), np.random.default_rng(1)
    first, *others = exact.pool_value + rng.normal(0, 0.8, (4, exact.n_pools))
    for values in others:
        values[::3] = np.nan
    replicates = {f"again{k}": values[exact.pool_index] for k, values in enumerate(others)}
    data = pb.PooledData(exact.x, exact.pool, first[exact.pool_index], replicates=replicates)

    assert_allclose(quantiles(data, assay_sd=0.8), TRUTH, atol=0.12)


def test_survey_weights_give_the_population_s_distribution(pools, people):
    x, y = people(60_000)
    high = np.random.default_rng(1).random(x.size) < 0.5
    data = pools(x, y + high, [2], "random", weight=np.where(high, 1e-3, 1.0))

    assert_allclose(quantiles(data), TRUTH, atol=0.15)


@pytest.mark.parametrize("sizes", [[2], [1, 2, 3]])
def test_the_derivative_is_that_of_the_true_density(pools, people, sizes):
    y = np.linspace(-2, 4, 13)

    found = pb.density(
        pools(*people(100_000), sizes, "random"), [0.5], y, derivative=1, bandwidth=0.1
    )

    assert_allclose(found["density"][0], 2 * (y - 1) * stats.norm.pdf(y, 1), atol=0.15)
    assert_allclose(found["cdf"][0], -2 * stats.norm.pdf(y, 1), atol=0.15)
    assert "quantiles" not in found


def test_two_modes_are_kept_although_the_characteristic_function_dips_to_zero():
    rng = np.random.default_rng(0)
    data = pb.form_pools(rng.uniform(size=3000), rng.normal(rng.choice([-3, 3], 3000)), size=1)

    found = pb.density(data, [0.5], [-3, 0, 3])["density"][0]

    assert_allclose(found, [0.2, 0, 0.2], atol=0.03)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_steep_trend_does_not_blur_the_density(pools, people, design):
    x, y = people(8000)
    data = pools(x, y + 30 * np.sin(4 * x), [4], design)

    assert_allclose(quantiles(data) - 30 * np.sin(4 * GRID)[:, None], TRUTH, atol=0.4)


def test_one_wild_value_moves_little(pools, people, pairs):
    x, y = people(2000)
    y[0] = 1e7

    assert_allclose(quantiles(pools(x, y, [2], "random")), quantiles(pairs), atol=0.1)


@pytest.mark.parametrize("rule", ["auto", "reference"])
def test_the_bandwidth_narrows_when_the_density_changes_quickly(pools, people, rule):
    x, y = people(4000)
    slow, fast = (
        pb.density(data, [0.5], bandwidth=rule, detrend=False).attrs["bandwidth"]
        for data in (pools(x, y + slope * x, [2], "homogeneous") for slope in (-1.5, 8))
    )

    assert fast < slow / 3
