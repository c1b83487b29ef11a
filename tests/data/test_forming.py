import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb
from pooled_bayes.data.design import detect_design
from pooled_bayes.data.studies import POPULATIONS


@pytest.fixture
def people():
    return np.random.default_rng(1).normal(size=(2, 103))


@pytest.mark.parametrize("design", ["random", "homogeneous"])
def test_a_pool_holds_the_weighted_mean_of_its_members(people, design):
    x, y = people
    volume = np.arange(1.0, 104)

    data = pb.form_pools(x, y, size=4, design=design, seed=1, share=volume)

    assert sorted(data.pool_size) == [3] + [4] * 25
    assert_array_equal(data.x, x)
    members = [data.pool == label for label in data.pool_labels]
    assert_allclose(data.pool_value, [np.average(y[m], weights=volume[m]) for m in members])


def test_homogeneous_pools_follow_the_order_of_x(people):
    data = pb.form_pools(*people, size=4, design="homogeneous", seed=1)

    assert_array_equal(data.pool[np.argsort(data.x)], np.arange(103) // 4)


def test_no_pool_mixes_two_strata(people):
    strata = np.arange(103) % 3

    data = pb.form_pools(*people, size=5, seed=1, strata=strata)

    assert len(set(zip(data.pool, strata, strict=True))) == data.n_pools == 21


def test_a_seed_repeats_the_pools_as_a_number_or_a_generator(people):
    first, again, other = (
        pb.form_pools(*people, seed=seed).pool for seed in (5, np.random.default_rng(5), 6)
    )

    assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 2.5}, "`size`"),
        ({"design": "mixed"}, "`design`"),
        ({"y": [1, np.nan, 3, 4]}, "'y' is missing in row 1"),
        ({"share": [1, 1, 0, 1]}, "above zero"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.form_pools(**{"x": [1, 2, 3, 4], "y": [1, 2, 3, 4], "size": 2} | options)


@pytest.mark.parametrize("design", ["random", "homogeneous"])
@pytest.mark.parametrize("name", ["D1", "D3", "whole-years"])
@pytest.mark.parametrize(("n_people", "size"), [(120, 2), (601, 4), (2000, 8)])
def test_the_design_is_detected(design, name, n_people, size):
    for seed in range(10):
        data = pb.simulate(name, n_people=n_people, size=size, design=design, seed=seed).data

        assert detect_design(data.x, data.pool_index) == design


@pytest.mark.parametrize("n_bands", [2, 4, 10])
def test_pools_formed_at_random_within_bands_are_mixed(n_bands):
    x = np.random.default_rng(1).uniform(size=1000)

    assert pb.form_pools(x, x, seed=1, strata=(x * n_bands).astype(int)).design == "mixed"


@pytest.mark.parametrize("year", range(2005, 2016, 2))
def test_the_nhanes_pools_are_mixed(outside, year):
    path = outside / "data" / f"nhanes_pooled_{year}_{year + 1}.csv"

    assert pb.read_pools(path, x="age", response="pbde47", pool="pool").design == "mixed"


@pytest.mark.parametrize("name", POPULATIONS)
def test_simulated_people_scatter_about_the_true_curve(name):
    study = pb.simulate(name, n_people=20_000, seed=1)

    error = (study.y - study.truth(study.data.x)) / POPULATIONS[name].sd(study.data.x)

    assert_allclose([error.mean(), error.std()], [0, 1], atol=4 / np.sqrt(20_000))
    assert_allclose(study.data.response.mean(), study.y.mean())


def test_the_covariate_of_d1_has_the_papers_variance():
    x = pb.simulate("D1", n_people=100_000, seed=1).data.x

    assert_allclose(x.var(), 0.8 * 12 / 5 + 0.2 / 3, rtol=0.01)


def test_sorted_pools_of_unequal_size_are_homogeneous():
    rng = np.random.default_rng(1)
    pool = np.repeat(np.arange(1000), rng.choice([1, 2, 3, 8], 1000))

    assert detect_design(np.sort(rng.normal(size=pool.size)), pool) == "homogeneous"
