"""Each part of the check fails when it should, and only then."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import pooled_bayes as pb


def tampered(result, group="posterior", **variables):
    changed = result._groups[group].assign(variables)
    return replace(result, _groups={**result._groups, group: changed})


def verdicts(result):
    check = result.check()
    assert check.passed == ("FAILED" not in str(check))
    return [part.passed for part in (check.sampler, check.exactness, check.agreement)]


def test_sound_fits_pass_every_part(sampled, exact):
    assert verdicts(sampled) == verdicts(exact) == [True, True, True]


def test_a_stuck_chain_fails_the_sampler(sampled):
    draws = sampled._draws.copy(deep=True)
    for variable in draws.values():
        variable.values[0] = variable.values[0, 0]

    stuck = tampered(sampled, **draws)

    assert verdicts(stuck)[0] is False
    assert "Raise `draws`" in str(stuck.check())


def test_divergences_fail_the_sampler(sampled):
    flags = sampled._groups["sample_stats"]["diverging"]

    diverged = tampered(sampled, "sample_stats", diverging=flags | (flags.draw < 3))

    assert verdicts(diverged) == [False, True, True]
    assert "target_accept" in str(diverged.check())


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (0, 1.25), (0, 0.8)])
@pytest.mark.parametrize("which", ["sampled", "exact"])
def test_shifted_or_stretched_draws_fail_exactness(which, shift, stretch, request):
    result = request.getfixturevalue(which)
    bands, curve = result.bands, result._draws["curve"]
    moved = (curve - bands.estimate) * stretch + bands.estimate + shift * bands.sd

    assert verdicts(tampered(result, curve=moved)) == [True, False, True]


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
    agreement = tampered(right, **wrong._draws).check().agreement
    assert agreement.passed is False
    assert f"{judge} kernel estimator" in agreement.finding
    assert "below the posterior" in agreement.finding


def test_one_chain_is_judged_by_its_halves(sampled):
    one = replace(sampled, _groups={k: v.isel(chain=[0]) for k, v in sampled._groups.items()})
    drift = xr.DataArray(np.linspace(0, 3, 600), dims="draw") * sampled.bands.sd

    assert one.check().sampler.figures["rhat"] < 1.05
    assert tampered(one, curve=one._draws["curve"] + drift).check().sampler.figures["rhat"] > 1.1
