"""Each part of the check fails when it should, and only then."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtri

import pooled_bayes as pb
from benchmarks.model.check import halved, right
from pooled_bayes.compat import curve_draws


def tampered(result, stats=None, **changed):
    """The result with other draws of some variables, or with other statistics of its sampler."""
    posterior = result._posterior
    variables = posterior.variables.assign(changed)
    draws = replace(
        posterior.draws,
        parameters=curve_draws.parameters(posterior.spec, variables),
        stats=posterior.draws.stats if stats is None else stats,
    )
    return replace(result, _posterior=replace(posterior, draws=draws, variables=variables))


def verdicts(result):
    check = result.check()
    assert check.passed == ("FAILED" not in str(check))
    return [part.passed for part in (check.sampler, check.exactness, check.agreement)]


def test_sound_fits_pass_every_part(sampled, exact):
    assert verdicts(sampled) == verdicts(exact) == [True, True, True]


def test_a_stuck_chain_fails_the_sampler(sampled):
    draws = sampled._posterior.variables.copy(deep=True)
    for variable in draws.values():
        variable.values[0] = variable.values[0, 0]

    stuck = tampered(sampled, **draws)

    assert verdicts(stuck)[0] is False
    assert "Raise `draws`" in str(stuck.check())


def test_divergences_fail_the_sampler(sampled):
    stats = sampled._posterior.draws.stats

    diverged = tampered(sampled, stats.assign(diverging=stats["diverging"] | (stats.draw < 3)))

    assert verdicts(diverged) == [False, True, True]
    assert "target_accept" in str(diverged.check())


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (0, 1.25), (0, 0.8)])
@pytest.mark.parametrize("which", ["sampled", "exact"])
def test_shifted_or_stretched_draws_fail_exactness(which, shift, stretch, request):
    result = request.getfixturevalue(which)
    bands, curve = result.bands, result._posterior.variables["curve"]
    moved = (curve - bands.estimate) * stretch + bands.estimate + shift * bands.sd

    assert verdicts(tampered(result, curve=moved)) == [True, False, True]


def test_the_closed_form_is_judged_by_other_code_than_drew_it(study, monkeypatch):
    from pooled_bayes.inference.laplace.design import PoolDesign

    sound = PoolDesign.quadratic
    monkeypatch.setattr(PoolDesign, "quadratic", lambda s, c, a, w: sound(s, c, a, 1.1 * w))

    assert pb.fit(study.data, inference="closed-form", seed=1).check().exactness.passed is False


@pytest.mark.filterwarnings("ignore:.*Every pool is positive")
@pytest.mark.parametrize("size", [3, 6])
def test_a_flattened_curve_fails_agreement_in_random_pools(size):
    check = halved(size, (0, 10))(np.random.default_rng(1)).check()

    assert check.agreement.passed is False
    assert "slope on their fitted values is " in check.agreement.finding


@pytest.mark.slow
def test_a_right_model_with_most_values_censored_passes():
    check = right("lognormal", hidden=0.75)(np.random.default_rng(1)).check()

    assert [part.passed for part in check.parts[2:5]] == [True, True, True]


def test_scatter_that_the_dispersion_lacks_is_named():
    rng = np.random.default_rng(1)
    pools = pd.DataFrame({"x": rng.uniform(0, 3, 300), "g": rng.choice(["a", "b"], 300)})
    pools["y"] = rng.normal(np.sin(2 * pools.x), np.where(pools.g == "a", 0.3, 0.7))
    options = {"size": 4, "family": "normal"}

    wrong = pb.Model("y ~ s(x) + g", pools, dispersion="~ 1", **options).fit(1).check().residuals

    assert wrong.passed is False
    assert "scatter by g" in wrong.finding
    assert pb.Model("y ~ s(x) + g", pools, **options).fit(1).check().passed


def test_an_odd_value_is_pointed_out_before_it_fails_the_test():
    values = ndtri((np.arange(200) + 0.5) / 200)
    pools = pd.DataFrame({"y": np.r_[values, 4.2]})

    fit = pb.Model("y ~ 1", pools, size=4, family="normal").fit(1, "laplace")

    assert fit.check().family.passed
    assert "reads 4.2, where the model expects about" in fit.check().family.finding


def test_a_mean_that_leaves_out_one_high_pool_is_not_called_sound():
    values = np.random.default_rng(1).lognormal(2.4, 0.5, (250, 4)).mean(axis=1)
    pools = pd.DataFrame({"y": np.r_[values, 2000]})

    check = pb.Model("y ~ 1", pools, size=4).fit(1, "laplace", progress=False).check()

    assert check.agreement.passed is False
    assert f"the measured ones {pools.y.mean():.3g}" in check.agreement.finding
    assert "The mean passed" not in check.family.text


def test_a_mean_that_the_family_puts_in_an_unseen_tail_fails():
    rng = np.random.default_rng(1)
    people = np.where(
        rng.random((250, 4)) < 0.2, rng.gamma(4, 50, (250, 4)), 0.05 * rng.lognormal(size=(250, 4))
    )
    pools = pd.DataFrame({"y": people.mean(axis=1)})

    check = pb.Model("y ~ 1", pools, size=4, family="lognormal").fit(1, "laplace").check()

    assert (check.agreement.passed, check.family.passed) == (False, False)
    assert "times the measured ones" in check.agreement.finding
    assert "So is the mean" in check.family.advice


@pytest.mark.parametrize("design", ["random", "homogeneous", "mixed"])
def test_a_wrong_curve_fails_agreement(design):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 4, 800)
    how = {"strata": x // 1} if design == "mixed" else {"design": design}
    right, wrong = (
        pb.fit(pb.form_pools(x, y, seed=2, **how), inference="closed-form", seed=1, draws=100)
        for y in rng.normal([np.sin(x), np.sin(x) + np.exp(-4 * (x - 2) ** 2)], 0.3)
    )
    judge = {"random": "marginal", "homogeneous": "average", "mixed": "latent"}[design]

    assert right.check().agreement.passed
    agreement = tampered(right, **wrong._posterior.variables).check().agreement
    assert agreement.passed is False
    assert f"{judge} kernel estimator" in agreement.finding
    assert "below the posterior" in agreement.finding


def test_one_chain_is_judged_by_its_halves(sampled):
    whole = sampled._posterior
    draws = replace(whole.draws, chains=1, stats=whole.draws.stats.isel(chain=[0]))
    first = replace(whole, draws=draws, variables=whole.variables.isel(chain=[0]))
    one = tampered(replace(sampled, _posterior=first))
    drift = (
        xr.DataArray(np.linspace(0, 3, sampled.idata.posterior.sizes["draw"]), dims="draw")
        * sampled.bands.sd
    )

    assert one.check().sampler.figures["rhat"] < 1.05
    assert (
        tampered(one, curve=one._posterior.variables["curve"] + drift)
        .check()
        .sampler.figures["rhat"]
        > 1.1
    )
