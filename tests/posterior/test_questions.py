"""Answers from a result, against a population in which they are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pooled_bayes as pb
from pooled_bayes.answers.distributions import average_persons_quantiles

GRID = np.array([70.0, 30.0, 50.0])


def mean(age, male):
    return 10 + age**2 / 100 + 4 * male


def sd(age, male):
    return np.exp(age / 100 + 0.3 * male)


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(1)
    age, male = rng.uniform(20, 80, 3000), rng.random(3000) < 0.5
    y, sex = rng.normal(mean(age, male), sd(age, male)), np.where(male, "male", "female")
    strata = 2 * (age // 10) + male
    data = pb.form_pools(age, y, 3, seed=rng, strata=strata, group=sex)
    return pb.fit(data, inference="closed-form", grid=GRID, seed=1, draws=250)


MALE = np.array([[0], [1]])


def assert_near(bands, truth, within):
    assert (np.abs(bands.estimate - truth) < 3.5 * bands.sd).all()
    assert_allclose(bands.estimate, np.broadcast_to(truth, bands.estimate.shape), atol=within)
    assert ((bands.lower < bands.estimate) & (bands.estimate < bands.upper)).all()


def test_slope(result):
    assert_near(result.slope(), GRID / 50, within=0.08)
    assert_near(result.slope([result.data.x.max()]), 1.6, within=0.2)


def test_contrasts_between_values_of_x(result):
    assert_near(result.difference((60, 30)), 27, within=0.6)
    assert_near(result.ratio((60, 30)), mean(60, MALE[:, 0]) / mean(30, MALE[:, 0]), within=0.05)


def test_contrasts_between_groups(result):
    assert_near(result.difference(group=("male", "female")), 4, within=0.5)
    assert_near(result.ratio(group=("male", "female")), mean(GRID, 1) / mean(GRID, 0), within=0.03)


def test_quantiles_and_the_share_above_follow_each_groups_spread(result):
    quantiles = result.quantiles([0.5, 0.95])

    assert quantiles.estimate.dims == ("group", "quantile", "x")
    assert_near(quantiles.sel(quantile=0.95), norm.ppf(0.95, mean(GRID, MALE), sd(GRID, MALE)), 0.7)
    assert_allclose(quantiles.estimate.sel(quantile=0.5), result.median().estimate)
    assert_near(result.share_above(37, [50]), norm.sf(37, mean(50, MALE), sd(50, MALE)), 0.05)


def test_predictive_density_is_the_individuals(result):
    y = np.linspace(25, 50, 60)

    found = result.density([50], y).sel(x=50)

    assert_allclose(found.density, norm.pdf(y, mean(50, MALE), sd(50, MALE)), atol=0.03)
    assert_allclose(found.cdf, norm.cdf(y, mean(50, MALE), sd(50, MALE)), atol=0.05)


def test_population_mean_allows_for_sampling_the_people(result):
    bands = result.population_mean()

    assert_near(bands, 10 + 28 + 2, within=1)
    assert bands.sd == pytest.approx(mean(result.data.x, 0).std() / np.sqrt(3000), rel=0.1)


def test_pools_log_likelihood_is_their_normal_density(exact):
    data, draw = exact.data, {"chain": 2, "draw": 5}
    level, above = (
        average_persons_quantiles(exact._posterior, norm.cdf([0, 1]), data.x).sel(draw).to_numpy()
    )
    spread = above - level
    total = np.bincount(data.pool_index, level), np.sqrt(np.bincount(data.pool_index, spread**2))

    found = exact.idata.log_likelihood["pool_value"].sel(draw)

    assert_allclose(found, norm.logpdf(data.pool_value, total[0] / 3, total[1] / 3))


def test_predictive_check_flags_the_wrong_family():
    rng = np.random.default_rng(1)
    data = pb.form_pools(rng.random(600), rng.lognormal(size=600), 2, seed=1)

    found = pb.fit(data, inference="closed-form", seed=1, draws=200).predictive_check()

    assert found.p_value.sel(statistic="skewness") < 0.01
    assert found.p_value.sel(statistic="mean") > 0.05


def test_priors_print_and_shape_the_prior_draws(study):
    priors = pb.Priors(polynomial_sd=0.5, stiffness_mean=18, stiffness_sd=0.1, stiffness_step=0.1)

    draws = pb.prior_predictive(study.data, priors=priors, grid=[-1, 1], draws=400, seed=1)

    assert "stiffness_mean=18," in str(priors)
    assert draws.pool_value.shape == (1, 400, 100)
    # So stiff a curve is nearly level, and its level has half the individuals' sd.
    assert float(draws.curve.std()) == pytest.approx(0.5 * study.y.std(), rel=0.2)
    assert np.median(np.abs(draws.curve.diff("x"))) < 0.05
    with pytest.raises(pb.InputError, match="`spread_sd`"):
        pb.Priors(spread_sd=0)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.difference(), "either two values of x"),
        (lambda r: r.ratio((1, 2, 3)), "either two values of x"),
        (lambda r: r.difference(group=("men", "female")), "Its groups are 'female', 'male'"),
        (lambda r: r.quantiles([95]), "`probabilities`"),
        (lambda r: r.share_above("high"), "`threshold`"),
        (lambda r: pb.compare({"only": r}), "two or more"),
    ],
)
def test_bad_questions_are_refused(result, ask, message):
    with pytest.raises(pb.InputError, match=message):
        ask(result)


def test_fits_of_different_pools_are_not_compared(result, exact):
    with pytest.raises(pb.InputError, match="different pools"):
        pb.compare({"one": result, "other": exact})


def test_a_ratio_over_a_mean_near_zero_warns(exact):
    with pytest.warns(pb.PooledBayesWarning, match="denominator may be zero"):
        exact.ratio((1, 0))
