"""The tabulated law of a pool, and individuals given their pools, against literal ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Summary

DRAW = {
    "lognormal": lambda rng, sd, shape: rng.lognormal(-(sd**2) / 2, sd, shape),
    "gamma": lambda rng, sd, shape: rng.gamma(sd**-2, sd**2, shape),
}


def one_pool(share):
    share = np.asarray(share) / np.sum(share)
    return Members(
        np.arange(share.size), np.zeros(share.size, int), share, np.ones(share.size, int)
    )


@pytest.mark.parametrize("size", [1, 2, 5, 8, 50])
@pytest.mark.parametrize("sd", [0.05, 0.6, 1.5])
def test_a_pool_of_equal_gamma_members_has_their_exact_law(size, sd):
    family, members = FAMILIES["gamma"], one_pool(np.ones(size))
    exact = stats.gamma(size / sd**2, scale=3 * sd**2 / size)
    wanted = np.linspace(-3.5, 3.5, 15)
    values = exact.ppf(stats.norm.cdf(wanted))
    pool = family.mix(members, np.full(size, np.log(3)), np.full(size, 2 * np.log(sd)))

    score, log_derivative = family.score(members, np.log(values)[:, None], pool, {})

    assert_allclose(score[:, 0], wanted, atol=0.02)
    density = stats.norm.logpdf(score) + log_derivative
    assert_allclose(density[:, 0] - np.log(values), exact.logpdf(values), atol=0.05)


@pytest.mark.parametrize("name", DRAW)
@pytest.mark.parametrize(("sd", "most"), [(0.6, 0.012), (1.0, 0.016), (1.6, 0.03)])
def test_uneven_pools_are_near_their_simulated_law(name, sd, most):
    rng, family = np.random.default_rng(1), FAMILIES[name]
    members, mean = one_pool(np.linspace(1, 3, 8)), np.exp(np.linspace(2, 0, 8))
    sds = sd * np.linspace(0.9, 1.1, 8)
    values = (mean * DRAW[name](rng, sds, (40_000, 8))) @ members.share
    pool = family.mix(members, np.log(mean), 2 * np.log(sds))

    score = family.score(members, np.log(values)[:, None], pool, {})[0]

    assert stats.kstest(score.ravel(), "norm").statistic < most


@pytest.mark.parametrize("name", DRAW)
@pytest.mark.parametrize("cv", [0.1, 0.5])
def test_assay_error_widens_the_law_and_keeps_its_mean(name, cv):
    rng, family, members = np.random.default_rng(2), FAMILIES[name], one_pool(np.ones(4))
    noise = np.log1p(cv**2)
    values = DRAW[name](rng, 1.0, (40_000, 4)).mean(1) * DRAW["lognormal"](rng, noise**0.5, 40_000)
    pool = family.mix(members, np.zeros(4), np.zeros(4))

    score = family.score(members, np.log(values)[:, None], pool, {}, noise)[0]

    assert stats.kstest(score.ravel(), "norm").statistic < 0.012
    assert_allclose(family.quantile(score, pool, {}, noise)[:, 0], np.log(values), atol=1e-9)


@pytest.mark.parametrize("name", DRAW)
def test_scores_rise_and_stay_finite_far_beyond_the_table(name):
    at, family = np.linspace(-60, 20, 801)[:, None], FAMILIES[name]
    pool = Summary(0.0, *(a.ravel() for a in np.meshgrid([-20, -3, 0, 2, 3], [0, 0.1, 2, 9])))

    score, log_derivative = family.score(one_pool([1]), at, pool, {})

    assert (np.diff(score, axis=0) > 0).all()
    assert np.isfinite(log_derivative).all()


@pytest.mark.parametrize("name", DRAW)
@pytest.mark.parametrize("value", [0.8, 6.0])
def test_individuals_follow_their_law_given_the_pool(name, value):
    rng, members = np.random.default_rng(3), one_pool([1, 2, 3])
    mean, sd = np.array([1.0, 3.0, 1.5]), np.array([0.7, 1.0, 0.9])
    free = mean * DRAW[name](rng, sd, (3_000_000, 3))
    literal = np.log(free[np.abs(free @ members.share / value - 1) < 0.02])
    people = Summary(*(np.tile(row, (4000, 1)) for row in (np.log(mean), 2 * np.log(sd))))

    found = FAMILIES[name].unmix(rng, members, people, {}, np.full((4000, 1), np.log(value)))

    assert_allclose(np.exp(found) @ members.share, value)
    assert_allclose(found.mean(axis=0), literal.mean(axis=0), atol=0.1)
    assert_allclose(found.std(axis=0), literal.std(axis=0), rtol=0.1)
