"""The likelihood of a hurdle and of a mixture, against pools simulated person by person."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import pooled_bayes as pb
from pooled_bayes.inference.likelihood import ResponseLikelihood
from pooled_bayes.model.families.gengamma import _HIGH, _LOW
from pooled_bayes.model.observation.base import Summary

LOGNORMAL_SHAPE = logit(_LOW / (_LOW - _HIGH))
VALUES = {
    "share_slope": 0.6,
    "log_upper_dispersion": np.log(0.25),
    "logit_shape": LOGNORMAL_SHAPE,
    "log_separation": np.log(3.0),
    "separation_slope": 0.2,
    "log_lower_dispersion": np.log(0.6),
    "logit_zero_share": logit(0.4),
}
UNLIKE = {"x": np.array([-0.6, 0.0, 0.2, 0.7]), "share": np.array([0.1, 0.2, 0.3, 0.4])}
ALIKE = {"x": np.zeros(4), "share": np.full(4, 0.25)}
LIMITS = np.array([0.05, 0.3, 1.0, 2.0, 4.0])


def literal_people(family, x, center, rng, n=400_000, zeros=0.0):
    """People of mean exp(x). The generalised gamma's σ² is a lognormal's 3 log(1 + σ²/3)."""
    chance = expit(0.6 * (x - center) - 0.3)
    ratio = np.exp(-3.0 - 0.2 * (x - center)) * (family == "mixture")
    upper_mean = np.exp(x) / (chance + (1 - chance) * ratio)
    upper, lower = (
        rng.lognormal(-variance / 2, np.sqrt(variance), (n, x.size))
        for variance in (3 * np.log1p(0.25 / 3), 0.6)
    )
    lower *= (rng.random(lower.shape) >= zeros) / (1 - zeros)
    return upper_mean * np.where(rng.random((n, x.size)) < chance, upper, ratio * lower)


def stated(family, members, readings, below=False, **options):
    """One pool of these members for each reading, and three more that were measured."""
    n = len(readings) + 3
    table = pd.DataFrame({name: np.tile(values, n) for name, values in members.items()})
    table = table.assign(pool=np.arange(4 * n) // 4, y=np.repeat([*readings, 0.5, 1.1, 2], 4))
    table["below"] = below & (table["pool"] < len(readings))
    table["x"] += 1e-9 * (table["pool"] == n - 1)
    layout = {"pool": "pool", "share": "share", "below_limit": "below"}
    spec = pb.Model("y ~ offset(x)", table, family=family, **layout, **options)._spec
    location = spec.rows["x"].to_numpy()[None]
    values = {name: np.full((1, 1), VALUES[name]) for name in spec.observation.parameters}
    return spec, Summary(location, np.full_like(location, 0.3)), values


def tabulated(spec, rows, values):
    observation = spec.observation
    pool = observation.summarise(spec.members, *rows[:2], values)
    return np.exp(observation.log_likelihood(spec.members, pool, values)[0, :-3])


@pytest.mark.parametrize("family", ["hurdle", "mixture"])
@pytest.mark.parametrize("members", [ALIKE, UNLIKE], ids=["alike", "unlike"])
@pytest.mark.parametrize("cv", [None, 0.08])
def test_the_chance_of_lying_below_a_limit_is_that_of_simulated_pools(family, members, cv):
    spec, rows, values = stated(family, members, LIMITS, below=True, assay_cv=cv)
    rng = np.random.default_rng(1)
    pools = literal_people(family, members["x"], spec.family.center, rng) @ members["share"]
    pools *= rng.lognormal(-((cv or 0) ** 2) / 2, cv or 0, pools.size)
    expected = np.mean(pools[:, None] < LIMITS, axis=0)

    convolved = np.exp(spec.observation.pointwise(rows, values)[0, :-3])

    assert_allclose(convolved, expected, atol=0.003)
    assert_allclose(tabulated(spec, rows, values), expected, atol=0.035)


@pytest.mark.parametrize("family", ["hurdle", "mixture"])
def test_the_density_is_that_of_simulated_pools(family):
    at = LIMITS[1:]
    spec, rows, values = stated(family, UNLIKE, at)
    people = literal_people(family, UNLIKE["x"], spec.family.center, np.random.default_rng(2))
    near = np.abs((people @ UNLIKE["share"])[:, None] / at - 1) < 0.05

    actual = np.exp(spec.observation.pointwise(rows, values)[0, :-3])

    assert_allclose(actual, near.mean(axis=0) / (0.1 * at), rtol=0.05)


def test_a_mixture_with_a_zero_has_zeros_in_its_lower_part():
    spec, rows, values = stated("mixture", UNLIKE, [0.0, *LIMITS], below=np.arange(36) > 3)
    rng = np.random.default_rng(6)
    chance = expit(0.6 * (UNLIKE["x"] - spec.family.center) - 0.3)
    people = literal_people("mixture", UNLIKE["x"], spec.family.center, rng, zeros=0.4)
    expected = np.mean((people @ UNLIKE["share"])[:, None] < LIMITS, axis=0)

    convolved = np.exp(spec.observation.pointwise(rows, values)[0, :-3])

    assert_allclose(convolved[0], np.prod(0.4 * (1 - chance)), rtol=0.02)
    assert_allclose(convolved[1:], expected, atol=0.003)
    assert_allclose(tabulated(spec, rows, values)[1:], expected, atol=0.035)


def test_a_pool_is_zero_if_all_its_members_are():
    spec, rows, values = stated("hurdle", UNLIKE, [0.0])

    chances = expit(0.6 * (UNLIKE["x"] - spec.family.center) - 0.3)

    assert_allclose(tabulated(spec, rows, values), np.prod(1 - chances), rtol=0.02)


@pytest.mark.parametrize("family", ["hurdle", "mixture"])
def test_replicated_pools_have_standard_normal_residuals(family):
    spec, rows, values = stated(family, UNLIKE, np.ones(3000))
    observation, rng = spec.observation, np.random.default_rng(3)
    pool = observation.summarise(spec.members, *rows[:2], values)

    replicas = observation.replicate(rng, pool, values)[0]
    scores = observation.with_data({"measured": replicas}).scores(rng, pool, values)

    assert stats.kstest(scores[0], "norm").pvalue > 0.01
    assert_allclose(replicas.mean(), np.exp(UNLIKE["x"]) @ UNLIKE["share"], rtol=0.05)
    assert (replicas == 0).any() == (family == "hurdle")


@pytest.mark.parametrize("family", ["hurdle", "mixture"])
def test_individuals_are_those_of_simulated_pools_with_that_value(family):
    spec, rows, values = stated(family, UNLIKE, np.full(2000, 0.8))
    people = literal_people(family, UNLIKE["x"], spec.family.center, np.random.default_rng(4))
    expected = people[np.abs(people @ UNLIKE["share"] / 0.8 - 1) < 0.02]

    drawn = spec.observation.individuals(np.random.default_rng(5), *rows[:2], values)

    drawn = drawn.reshape(-1, 4)[:-3]
    assert_allclose(drawn @ UNLIKE["share"], 0.8)
    assert_allclose(drawn.mean(axis=0), expected.mean(axis=0), atol=0.08)
    assert_allclose(np.mean(drawn > 0.5, axis=0), np.mean(expected > 0.5, axis=0), atol=0.035)


@pytest.mark.parametrize("family", ["hurdle", "mixture"])
@pytest.mark.parametrize("convolved", [False, True])
def test_the_gradient_is_that_of_differences(family, convolved):
    spec = stated(family, UNLIKE, [0.0, 0.05, 0.7, 3.0])[0]
    theta, phi = np.full((2, spec.mean.size), 0.1), np.tile(spec.start, (2, 1))
    likelihood = (
        ResponseLikelihood(spec).refined(theta, phi) if convolved else ResponseLikelihood(spec)
    )
    steps = 1e-3 * np.eye(theta.shape[1] + phi.shape[1])

    up, down = (
        likelihood(*np.split(np.r_[theta[0], phi[0]] + sign * steps, [theta.shape[1]], axis=1))
        for sign in (1, -1)
    )

    assert (likelihood.evaluated is not spec.observation) == convolved
    actual = np.hstack(likelihood.gradient(theta, phi)[1:])[0]
    assert_allclose(actual, (up - down) / 2e-3, atol=2e-3)
