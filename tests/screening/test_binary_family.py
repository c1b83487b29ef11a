"""The binary family, against enumeration and against the standard estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import pooled_bayes as pb
from pooled_bayes.model.observation.base import Summary
from tests.screening import literal

PEOPLE = pd.DataFrame(
    {
        "pool": list("ababaccddde"),
        "result": ["pos", "neg", "pos", "neg", "pos", "pos", "pos", "pos", "pos", "pos", "neg"],
        "own": [1, None, 0, None, None, None, None, 0, 1, 1, None],
        "x": [0.0, 1, 0, 2, 1, 1, 1, -1, 2, 2, 3],
    }
)
ACCURACY = {"sensitivity": 0.9, "specificity": 0.8}
INVERSES = {"logit": expit, "cloglog": lambda eta: 1 - np.exp(-np.exp(eta))}


def binary(formula, table, **options):
    return pb.Model(formula, table, family="binary", **options)


def at_known_predictor(model):
    spec = model._spec
    return spec.observation, spec.rows["x"].to_numpy()[None] / 2 - 2


def rows_of(counts):
    """One row a pool, from (label, size, pools, positive)."""
    rows = [(g, n, 1 * (k < hits)) for g, n, pools, hits in counts for k in range(pools)]
    return pd.DataFrame(rows, columns=["g", "n", "y"])


@pytest.mark.parametrize("link", INVERSES)
def test_the_likelihood_and_the_members_match_enumeration(link):
    model = binary("result ~ x", PEOPLE, pool="pool", retest="own", link=link, **ACCURACY)
    observation, predictor = at_known_predictor(model)
    ops, chances, positive, members = observation.members, [], [], np.empty(len(PEOPLE))
    for _, pool in PEOPLE.groupby("pool"):
        p = INVERSES[link](pool["x"].to_numpy() / 2 - 2)
        seen = pool["result"].iloc[0] == "pos", [None if np.isnan(r) else r for r in pool["own"]]
        chances.append(literal.probability(p, 0.9, 0.8, *seen))
        positive.append(literal.probability(p, 0.9, 0.8, True, [None] * len(pool)))
        members[pool.index] = literal.infected(p, 0.9, 0.8, *seen)

    pools = observation.summarise(ops, predictor, 0.0, {})
    drawn = observation.individuals(np.random.default_rng(1), predictor.repeat(20_000, 0), 0, {})

    found = observation.by_pool(ops, observation.log_likelihood(ops, pools, {}))
    assert_allclose(found[0], np.log(chances))
    assert_allclose(observation.chance_positive(ops, pools, {})[0], positive)
    assert_allclose(observation.expected_individuals(predictor, {}), members)
    assert_allclose(drawn.mean(axis=0), members, atol=0.012)


@pytest.mark.parametrize("link", INVERSES)
def test_the_total_for_perfect_tests_is_the_weighted_sum_over_pools(link):
    observation, predictor = at_known_predictor(
        binary("result ~ x", PEOPLE, pool="pool", link=link)
    )
    powers, expected = np.array([0.5, 1, 2, 0.7, 3]), np.zeros(2)
    for power, (_, pool) in zip(powers, PEOPLE.groupby("pool"), strict=True):
        none = np.prod(1 - INVERSES[link](pool["x"].to_numpy() / 2 - [[2], [5]]), axis=1)
        expected += power * np.log(1 - none if pool["result"].iloc[0] == "pos" else none)

    found = observation.total_log_likelihood(
        observation.members, Summary(predictor - [[0], [3]]), {}, powers
    )

    assert_allclose(found, expected)


def test_clustering_matches_a_simulated_shared_factor():
    observation, predictor = at_known_predictor(
        binary("result ~ x", PEOPLE, pool="pool", clustering=True)
    )
    rng, values = np.random.default_rng(1), {"log_clustering": np.log([[3.0]])}
    p = expit(PEOPLE.loc[PEOPLE["pool"] == "d", "x"].to_numpy() / 2 - 2)
    shared = rng.gamma(1 / 3, 3, (200_000, 1))
    infected = rng.exponential(size=(200_000, 3)) < shared * ((1 - p) ** -3 - 1) / 3
    given_positive = infected[infected.any(axis=1)].mean(axis=0)

    pools = observation.summarise(observation.members, predictor, 0.0, values)
    drawn = observation.individuals(rng, predictor.repeat(20_000, 0), 0, values)

    assert_allclose(infected.mean(axis=0), p, atol=0.003)
    chance = observation.chance_positive(observation.members, pools, values)[0, 3]
    assert chance == pytest.approx(infected.any(axis=1).mean(), abs=0.003)
    expected = observation.expected_individuals(predictor, values)[7:10]
    assert_allclose([expected, drawn.mean(axis=0)[7:10]], [given_positive] * 2, atol=0.012)


@pytest.mark.parametrize("options", [{}, {"retest": "own", **ACCURACY}, {"clustering": True}])
@pytest.mark.parametrize("link", INVERSES)
def test_the_jacobian_matches_differences(link, options):
    model = binary("result ~ x", PEOPLE, pool="pool", link=link, **options)
    observation, (predictor,) = at_known_predictor(model)
    values, steps = {"log_clustering": np.array([0.7])}, 1e-6 * np.eye(predictor.size)
    up, down = (
        observation.summarise(observation.members, predictor + step, 0.0, values).location
        for step in (steps, -steps)
    )

    found = observation.jacobians(predictor, 0.0, values)[0].toarray()

    assert_allclose(found, (up - down).T / 2e-6, atol=1e-7)


def test_factors_give_the_complementary_log_log_estimates():
    counts = [("a", 20, 400, 60), ("b", 10, 900, 10), ("c", 5, 100, 12), ("d", 30, 80, 25)]
    fit = binary("y ~ g", rows_of(counts), size="n", link="cloglog").fit(1, "laplace")
    size, pools, hits = np.array([row[1:] for row in counts]).T
    hazard = -np.log(1 - hits / pools)
    error = np.sqrt(hits / (pools * (pools - hits))) / hazard

    found = fit.predict({"g": list("abcd")})

    gaps = (np.log(-np.log1p(-found["estimate"])) - np.log(hazard / size)) / error
    assert np.abs(gaps).max() < 0.25


@pytest.mark.parametrize("sensitivity", [1, 0.8])
def test_a_level_with_no_positive_has_the_exact_upper_limit(sensitivity):
    pools = rows_of([("common", 20, 2000, 160), ("rare", 8, 25, 0)])
    fit = binary("y ~ g", pools, size="n", sensitivity=sensitivity).fit(1, "laplace")
    # The prevalence at which all 25 pools are negative in one study of 20.
    exact = brentq(lambda p: (1 - sensitivity * (1 - (1 - p) ** 8)) ** 25 - 0.05, 1e-6, 0.5)

    table = fit.table("g", per=1000)
    predicted = fit.predict({"g": ["common", "rare"]}, per=1000)

    for upper in table["upper"], predicted["upper"], 1000 * fit.summarize("g")["upper"]:
        assert upper.to_numpy()[1] == pytest.approx(1000 * exact, rel=0.02)
        assert upper.to_numpy()[0] == pytest.approx(4.85 / sensitivity, rel=0.03)
    assert "No positive pool, so report upper limits only: g 'rare'" in str(fit)


def test_a_study_with_no_positive_has_an_upper_limit_no_lower_than_the_exact_one():
    fit = binary("y ~ 1", rows_of([("a", 10, 100, 0)]), size="n").fit(1, "laplace")

    assert 0.99 <= fit.table()["upper"].item() / (1 - 0.05 ** (1 / 1000)) < 2
    assert "No pool was positive" in str(fit)


def test_a_row_that_is_a_pool_equals_its_members_rows():
    pools = pd.DataFrame({"n": [3, 2, 4, 3], "y": [1, 0, 1, 1], "hits": [1, None, 2, None]})
    people = pools.loc[pools.index.repeat(pools["n"])].reset_index(names="pool")
    people["own"] = [1, 0, 0, None, None, 1, 1, 0, 0, None, None, None]

    short = binary("y ~ 1", pools, size="n", retest_positives="hits", **ACCURACY).fit(1, "laplace")
    long = binary("y ~ 1", people, pool="pool", retest="own", **ACCURACY).fit(1, "laplace")

    assert short.data.n_rows == 4
    assert_allclose(short.probabilities()["probability"], long.probabilities()["probability"])


def test_a_saved_fit_keeps_its_link_its_retests_and_its_accuracy(tmp_path):
    options = {"link": "cloglog", "sensitivity": (18, 20), "retest": "own"}
    fit = binary("result ~ x", PEOPLE, pool="pool", **options).fit(1, "laplace", draws=50)

    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")

    assert str(loaded) == str(fit)
    assert "specificity assumed to be 1" in str(fit)
    pd.testing.assert_frame_equal(loaded.probabilities(), fit.probabilities())
    assert loaded.idata.log_likelihood["pool_value"].shape == (4, 50, 5)


def test_pools_of_no_or_unknown_size_can_be_left_out():
    pools = pd.DataFrame({"n": [5, 0, None, 5, 5, 5], "y": [1, 0, 0, 0, 1, 0]})

    with pytest.raises(pb.InputError, match=r'in pool 1, .*missing="drop"'):
        binary("y ~ 1", pools, size="n")
    with pytest.warns(pb.PooledBayesWarning, match="Left out 2 pools with 'n' 0 or blank"):
        assert "2 pools left out" in str(binary("y ~ 1", pools, size="n", missing="drop"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probit"}, "cloglog"),
        ({"sensitivity": 95}, "not a percentage"),
        ({"sensitivity": 0.4, "specificity": 0.5}, "no better than chance"),
        ({"assay_cv": 0.1}, "takes no `assay_cv`"),
        ({"share": "n"}, "takes no `share`"),
        ({"dilution": True}, "different sizes"),
        ({"retest": "none"}, "give `retest_positives`"),
        ({"retest_positives": "none"}, "perfect tests rule out"),
        ({"retest_positives": "six"}, "more retests than members|more positive"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    pools = pd.DataFrame({"n": 5, "y": [1, 0, 0], "none": 0, "six": [6, 0, 0]})

    with pytest.raises(pb.InputError, match=message):
        binary("y ~ 1", pools, size="n", **options)
