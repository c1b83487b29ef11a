"""The posterior of group testing, against integration and enumeration written out here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pooled_bayes as pb
from pooled_bayes.compat.screening.curve import LogOdds
from pooled_bayes.screening import PoolTests, fit, simulate
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.maximum import Maximum
from pooled_bayes.screening.quadrature import Quadrature
from tests.screening import literal

POOL = np.array(["Zürich", "b", "Zürich", "b", "Zürich", "c", "c", "d", "d", "d"])
RESULT = np.array([1, 0, 1, 0, 1, 1, 1, 1, 1, 1])
RETEST = np.array([1, None, 0, None, None, None, None, 0, 1, 1])
# Few counts, so that the priors and their cut at Se + Sp = 1 matter.
VAGUE = {"sensitivity": (3, 4), "specificity": (2, 3)}
CURVE = {"seed": 1, "draws": 700, "tune": 400}


def bump(x):
    return 0.03 + 0.25 * np.exp(-(((x - 35) / 9) ** 2))


def with_draws(result, **changed):
    posterior = result._draws.assign(changed)
    return replace(result, _groups={**result._groups, "posterior": posterior})


@pytest.fixture(scope="module")
def small():
    return fit(PoolTests.from_specimens(POOL, RESULT, RETEST), seed=1, **VAGUE)


@pytest.fixture(scope="module")
def curve():
    age = np.random.default_rng(1).integers(15, 71, 1200)
    tests = simulate(bump, 0.93, 0.98, size=4, n_pools=300, retest=0.8, x=age, seed=1)
    return fit(tests, sensitivity=(93, 100), specificity=(196, 200), **CURVE)


@pytest.fixture(scope="module")
def integrated():
    """Nodes over the unit cube, and their posterior weights for the small study."""
    p, se, sp = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in (40, 61, 60)])
    tests = PoolTests.from_specimens(POOL, RESULT, RETEST)
    weights = np.exp(literal.log_likelihood(p, se, sp, tests)) * (se + sp > 1)
    weights *= stats.beta.pdf(se, 4, 2) * stats.beta.pdf(sp, 3, 2)
    return p.ravel(), se.ravel(), sp.ravel(), weights.ravel() / weights.sum()


@pytest.mark.slow
def test_sampler_and_quadrature_match_plain_integration(small, integrated):
    *theta, weights = integrated
    mean = theta @ weights
    sd = np.sqrt(np.square(theta) @ weights - mean**2)

    summed = Quadrature(Maximum(Likelihood(small.data, **VAGUE))).bands(0.95)

    assert_allclose([summed["estimate"], summed["sd"]], [mean, sd], atol=1e-3)
    assert_allclose([small.bands["estimate"][:3], small.bands["sd"][:3]], [mean, sd], atol=0.012)
    assert_allclose(small.bands["lower"][:3], summed["lower"], atol=0.03)
    assert small.check().passed


@pytest.mark.slow
def test_each_persons_probability_matches_enumeration(small):
    p, se, sp = small._theta.reshape(-1, 3).T
    expected = np.empty(POOL.size)
    for label in set(POOL):
        members = label == POOL
        outcome = RESULT[members][0], RETEST[members]
        expected[members] = literal.infected([p] * members.sum(), se, sp, *outcome).mean(axis=1)

    found = small.probabilities()

    assert_allclose(found["probability"], expected)
    assert found["pool"].tolist() == POOL.tolist()
    assert_allclose(found["retest_positive"], RETEST.astype(float))


def test_the_likelihood_with_a_covariate_matches_enumeration():
    x = np.array([0.0, 1, 0, 2, 1, 1, 1, -1, 2, 2])
    tests = PoolTests.from_specimens(POOL, RESULT, RETEST, x=x)
    spec = LogOdds(Likelihood(tests, 0.9, 0.8), None).spec
    pools, read = [label == POOL for label in set(POOL)], spec.observation
    chances = [
        literal.probability(expit(x[m] - 2), 0.9, 0.8, RESULT[m][0], RETEST[m]) for m in pools
    ]

    summary = read.summarise(read.members, spec.rows["x"].to_numpy() - 2, 0.0, {})

    assert_allclose(read.log_likelihood(read.members, summary, {}).sum(), np.log(chances).sum())


@pytest.mark.slow
def test_perfect_tests_with_no_positive_pool_give_a_beta_posterior():
    result = fit(PoolTests(8, [0] * 25), sensitivity=1, specificity=1, seed=1)

    draws = np.ravel(result.idata.posterior["prevalence"])
    assert stats.kstest(draws, stats.beta(1, 201).cdf).pvalue > 0.001
    assert result.bands["sd"].sel(parameter="sensitivity") == 0
    assert result.check().passed
    assert result.probabilities()["probability"].tolist() == [0] * 200


@pytest.mark.parametrize("fixed", [{}, {"sensitivity": 0.85}, {"specificity": 0.96}])
@pytest.mark.slow
def test_a_large_study_agrees_with_the_likelihood(fixed):
    tests = simulate(0.1, 0.85, 0.96, size=[3, 6], n_pools=20_000, retest=0.8, seed=1)

    result, likeliest = fit(tests, seed=1, **fixed), pb.screening.estimate(tests, **fixed)

    for name in ("estimate", "sd", "lower", "upper"):
        assert np.all(abs(result.bands[name] - likeliest[name]) <= 0.25 * likeliest["sd"])
    assert result.check().passed


@pytest.mark.slow
def test_each_part_of_the_check_can_fail(small):
    prevalence = small._draws["prevalence"]

    assert not with_draws(small, prevalence=prevalence**1.2).check().exactness.passed
    assert (
        not with_draws(small, prevalence=prevalence / (1 + prevalence.chain)).check().sampler.passed
    )
    result = fit(simulate(0.1, size=4, n_pools=300, seed=1), sensitivity=1, specificity=1, seed=1)
    assert (
        not with_draws(result, prevalence=result._draws["prevalence"] / 2).check().agreement.passed
    )


@pytest.mark.slow
def test_kenya_carries_its_cautions(outside):
    path = outside / "data" / "kenya_sarscov2_dorfman.csv"
    tests = pb.screening.read_tests(
        path, pool="pool", pool_result="pool_positive", retest="retest_positive"
    )

    with pytest.warns(pb.PooledBayesWarning, match="cluster"):
        result = fit(tests, sensitivity=(950, 1000), specificity=(990, 1000), seed=1)

    assert result.bands["estimate"][0] == pytest.approx(0.074, abs=0.001)
    assert "CAUTION" in str(result)
    assert len(result.plot()) == 3


@pytest.mark.slow
def test_a_seed_repeats_the_draws(small):
    again = fit(small.data, seed=np.random.default_rng(1), **VAGUE)

    xr.testing.assert_equal(again.bands, small.bands)


@pytest.mark.slow
def test_the_curve_is_recovered_with_the_standard_bands(curve):
    bands, truth = curve.bands, bump(curve.bands["x"])

    assert np.all((bands["simultaneous_lower"] <= truth) & (truth <= bands["simultaneous_upper"]))
    assert np.sqrt(np.mean((bands["estimate"] - truth) ** 2)) < 0.03
    assert 0 <= bands["simultaneous_lower"].min() < bands["simultaneous_upper"].max() <= 1
    assert {"method", "bandwidth", "level", "x_name", "version"} <= set(bands.attrs)
    assert curve.idata.posterior["curve"].dims == ("chain", "draw", "x")
    assert_allclose(curve.predict([70, 15])["estimate"], bands["estimate"][[-1, 0]])
    assert curve.check().passed
    assert curve.plot(truth=bump).get_ylabel() == "prevalence"


@pytest.mark.slow
def test_the_curves_check_notices_a_shifted_level(curve):
    shifted = curve._draws["coefficients"] + 0.1 * (curve._draws["term"] % 3 == 0)

    assert not with_draws(curve, coefficients=shifted).check().exactness.passed


@pytest.mark.study
def test_hiv_pools_give_the_curve_of_the_individual_results(outside):
    women = pd.read_csv(outside / "data" / "hivsurv.csv")
    tests = pb.screening.read_tests(women, pool="gnum", pool_result="groupres", x="AGE")
    groups = women.groupby(pd.cut(women["AGE"], [9, 19, 24, 29, 46]), observed=True)

    result = fit(tests, sensitivity=1, specificity=1, chains=2, **CURVE)

    bands, rates = result.predict(groups["AGE"].mean()), groups["HIV"].mean().to_numpy()
    assert np.all((bands["lower"] < rates) & (rates < bands["upper"]))
    chance = result.probabilities()["probability"]
    assert chance[women["groupres"] == 0].max() == 0
    assert chance.sum() == pytest.approx(women["HIV"].sum(), abs=5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["small", "curve"])
def test_a_saved_result_is_whole(name, request, tmp_path):
    result = request.getfixturevalue(name)

    result.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")

    xr.testing.assert_identical(loaded.bands, result.bands)
    pd.testing.assert_frame_equal(loaded.probabilities(), result.probabilities())
    assert str(loaded) == str(result)
    assert loaded.check().passed


@pytest.mark.parametrize(
    ("tests", "options", "message"),
    [
        (PoolTests(5, [0, 1]), {}, "cannot be identified"),
        (PoolTests(5, [0, 1], [0, 1]), {"grid": [1]}, "no covariate"),
        (PoolTests.from_specimens(POOL, RESULT, RETEST, x=[3] * 10), {}, "no curve"),
    ],
)
def test_what_cannot_be_sampled_is_refused(tests, options, message):
    with pytest.raises(pb.InputError, match=message):
        fit(tests, **options)
