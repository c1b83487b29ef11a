"""Cases pooled together, and their own controls pooled likewise."""

from copy import deepcopy
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import pooled_bayes as pb
from pooled_bayes.checks.set_based import reference
from pooled_bayes.estimators.set_based import conditional_logistic
from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.exposure.likelihood import pointwise
from pooled_bayes.inference.exposure.unknowns import state_of
from pooled_bayes.model.exposure import Joint


def matched(n_sets, size=3, controls=1, seed=0, shared=0.5):
    """By default, sets share half the exposure's log variance. Log odds ratios are 0.5 and 0.4."""
    rng, shape = np.random.default_rng(seed), (n_sets, 1 + controls)
    z = rng.normal(size=shape)
    own = rng.lognormal(rng.normal(0, shared, (n_sets, 1)) + 0.2 * z, 0.5)
    order = np.argsort(-0.5 * own - 0.4 * z - rng.gumbel(size=shape), axis=1)
    order[:, 1:] = rng.permuted(order[:, 1:], axis=1)
    number, place = (each.ravel() for each in np.indices(shape))
    people = pd.DataFrame({"set": number, "y": 1 * (place == 0), "town": number % 2})
    people[["own", "z"]] = np.c_[*(np.take_along_axis(v, order, 1).ravel() for v in (own, z))]
    people["pool"] = (1 + controls) * (number // size) + place
    people["x"] = people.groupby("pool")["own"].transform("mean")
    return people.sample(frac=1, random_state=rng).reset_index(drop=True)


def model_of(people, formula="y ~ x + z", **options):
    options = {"exposure": "x ~ z", "exposure_family": "lognormal", "matched": "set", **options}
    return pb.Model(formula, people, pool="pool", **options)


def test_the_reference_maximises_the_literal_conditional_likelihood():
    sums = matched(90, controls=2).groupby("pool")[["own", "z", "y"]].sum()
    by_group = sums[["own", "z"]].to_numpy().reshape(-1, 3, 2)

    def loss(beta):
        return np.sum(logsumexp(by_group @ beta, axis=1) - by_group[:, 0] @ beta)

    best, columns = minimize(loss, np.zeros(2)), sums[["own", "z"]].to_numpy()
    estimate, sd = conditional_logistic(columns, sums["y"].to_numpy() > 0, np.arange(90) // 3)

    assert_allclose(estimate, best.x, atol=1e-4)
    assert_allclose(sd, np.sqrt(best.hess_inv.diagonal()), rtol=0.1)


@pytest.mark.slow
def test_the_likelihood_is_given_that_each_set_has_one_case():
    people = matched(40, size=2, controls=2)
    joint = Joint.of(model_of(people)._spec)
    found, ops, spec = JointMode.of(joint), joint.exposure.members, joint.exposure
    state = found.likelihood.spec.state(ops, found.mode.conditional.mean[None])
    location, variance = state.rows[0][0, spec.row], np.exp(state.rows[1].item())
    law = stats.lognorm(np.sqrt(variance), scale=np.exp(location - variance / 2))
    middles = (np.arange(400)[:, None] + 0.5) / 400

    def risk(x):
        rows = [joint.outcome.rows.assign(x=each) for each in x]
        return expit([joint.outcome.mean(state.coefficients[0], each) for each in rows])

    total, first = 2 * people["x"].to_numpy(), ~people["pool"].duplicated().to_numpy()
    x = total * np.where(first, middles, 1 - middles)
    each = pd.DataFrame(law.pdf(x) * stats.bernoulli.pmf(people["y"], risk(x))).T
    pools = (
        each.groupby(people["pool"]).prod().mean(axis=1) * 4 * people.groupby("pool")["x"].mean()
    )
    sets = pd.Series(risk(law.ppf(middles)).mean(axis=0)).groupby(people["set"])
    one_case = sets.agg(lambda r: np.prod(1 - r) * np.sum(r / (1 - r)))

    literal = np.log(pools).sum() - np.log(one_case).sum()
    assert found.likelihood.of_pools(ops, state).sum() == pytest.approx(literal, abs=0.15)


@pytest.mark.slow
def test_a_fit_agrees_with_the_truth_and_the_reference(tmp_path):
    model_of(matched(450)).fit(1, draws=100, progress=False).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")

    found, closed = fit.coefficients(), reference(fit._posterior.joint).loc["x"]
    found = found.sel(term=["x", "z"])
    assert np.all(np.abs(found["estimate"] - [0.5, 0.4]) < 2.6 * found["sd"])
    assert abs(found["estimate"][0] - closed["estimate"]) < closed["sd"]
    assert 0.6 < found["sd"][0] / closed["sd"] < 1.1
    page = unescape(fit.report(tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "Sd of (1 | set_group) in the exposure" in str(fit)
    assert "sd of (1 | set_group) in the exposure" in page
    for text in ("450 matched sets", "conditional logistic regression", "matched='set'"):
        assert text in page
    assert fit.check().agreement.passed
    with pytest.warns(pb.PooledBayesWarning, match="cannot show risks"):
        fit.predict([1.0])


@pytest.mark.slow
def test_a_logarithm_is_cautioned_against_where_the_sets_differ():
    """A pool of 3 has the excess variance 2/3 (exp(0.25) − 1), which flattens an effect by 16%."""
    with pytest.warns(pb.PooledBayesWarning, match=r"about (1\d|2[0-2])% too small"):
        model_of(matched(450), "y ~ log2(x) + z").fit(1, draws=50, progress=False)


def test_sets_that_differ_by_what_the_exposures_formula_lacks_are_cautioned_against():
    people = matched(240, shared=0.2).assign(high=lambda p: p["set"] // 3 % 2)
    people["x"] *= 10 ** people["high"]

    with pytest.warns(pb.PooledBayesWarning, match="Add what people were matched on"):
        model_of(people).fit(1, draws=50, progress=False)
    assert "matched on" not in str(model_of(people, exposure="x ~ z + high").fit(1, draws=50))


def test_loo_blames_the_groups_and_survives_a_draw_beyond_the_grid():
    fit = model_of(matched(150), exposure_family="gengamma").fit(1, draws=100, progress=False)
    joint, draws = fit._posterior.joint, deepcopy(fit._posterior.draws)
    draws.exposure.phi[0, 1] += 2  # on the grid of the other draws, a likelihood then rounds to 0

    assert pointwise(joint, draws).min() > -100
    with pytest.warns(pb.PooledBayesWarning, match="no sign of misfit"):
        fit.loo()


def swapped(people, column, one, other):
    """The people with that column's values in the first members of two pools swapped."""
    rows = [people.index[people["pool"] == pool][0] for pool in (one, other)]
    people.loc[rows, column] = people.loc[rows[::-1], column].to_numpy()
    return people


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p[p["pool"] != 3], {}, "one case and at least one control"),
        (lambda p: swapped(p, "set", 1, 3), {}, "one person from each set"),
        (lambda p: p.assign(y=p["y"].where(p["set"] != 0, 1 - p["y"])), {}, "mix cases"),
        (lambda p: p.assign(set=p["set"].where(p.index > 0)), {}, "everyone in a pool needs"),
        (lambda p: p.assign(v=1 + p["town"]), {"share": "v"}, "unequal shares"),
        (lambda p: p.assign(y=p["own"]), {}, "for cases and controls"),
        (lambda p: p, {"formula": "y ~ x + town"}, "does not vary within"),
        (lambda p: p, {"formula": "y ~ x + set"}, "takes the place of"),
        (lambda p: p, {"exposure": "x ~ z + (1 | pool)"}, "both a case and a control"),
        (lambda p: p, {"family": "gamma"}, 'write exposure_family="gamma"'),
        (lambda p: p, {"prevalence": 0.1}, "no `prevalence`"),
        (lambda p: p, {"exposure": None, "exposure_family": "auto"}, "`matched` belong to"),
    ],
)
def test_what_the_conditional_likelihood_does_not_cover_is_refused(change, options, message):
    with pytest.raises(pb.InputError, match=message):
        model_of(change(matched(60)), **options)


def test_a_matched_fit_is_not_compared_with_an_unmatched_one():
    fit = pb.load(Path(__file__).parents[1] / "posterior" / "stored" / "version-3-matched.nc")
    people = fit.data.table.assign(pool=fit.data.pool_labels[fit.data.pool_index])
    people["x"] = fit.data.pool_value[fit.data.pool_index]
    unmatched = model_of(people, "y ~ x + male", exposure="x ~ male", matched=None)

    with pytest.raises(pb.InputError, match="same `matched`"):
        pb.compare({"matched": fit, "not": unmatched.fit(1, "laplace", draws=10, progress=False)})


def test_the_mode_is_found_where_the_sets_are_nearly_alike():
    """Their effects then compete with the dispersion, and a quadratic in both can run off."""
    people = matched(400, size=4, shared=0.2)
    joint = Joint.of(model_of(people, "y ~ log2(x) + z")._spec)

    found = JointMode.of(joint)

    assert found.peak.converged
    assert found.figures()["rivals"]["gamma"]["gain"] < 0


@pytest.mark.parametrize(
    ("seed", "shared", "power"), [(6, 0.25, 2), (12, 0.3, 2.4), (14, 0.3, 2.4)]
)
def test_the_mode_is_found_for_a_very_skewed_exposure(seed, shared, power):
    """In the first the log odds reach the thousands. In the others the search could swing."""
    people = matched(400, size=4, seed=seed, shared=shared)
    people["x"] = (people["own"] ** power).groupby(people["pool"]).transform("mean")

    assert JointMode.of(Joint.of(model_of(people, exposure_family="gengamma")._spec)).peak.converged


def test_the_dispersion_is_constant_unless_it_is_stated():
    model = model_of(matched(60), exposure="x ~ s(z) + C(town)")

    assert model._spec.exposure.dispersion_design.shape[1] == 1


@pytest.mark.parametrize("seed", range(3))
def test_the_mode_is_found_with_a_stated_dispersion(seed):
    """The whole curvature would give groups of two pools a false mode, with a huge variance."""
    people = matched(400, size=4, seed=seed, shared=0.15)

    found = JointMode.of(Joint.of(model_of(people, dispersion="~ s(z) + C(town)")._spec))

    assert found.peak.converged
    assert found.mode.phi[0] < -1


def test_scaling_the_effects_leaves_the_posterior_as_it_was():
    """Three groups make the bound on their variance matter."""
    joint = Joint.of(model_of(matched(30, size=10))._spec)
    found, ops, rng = JointMode.of(joint), joint.exposure.members, np.random.default_rng(0)
    unknowns, term = found.likelihood.spec, joint.exposure.nested
    theta = found.mode.conditional.mean + rng.normal(0, 0.3, (6, unknowns.size))
    phi = rng.normal(0, 2, (6, 1))

    def log_prior(effects, log_variance):
        of_effects = stats.norm.logpdf(effects, 0, term.sd(log_variance)).sum(axis=1)
        return of_effects + stats.norm.logpdf(log_variance[:, 0], -2, 2.5)

    own_theta, own_phi = unknowns.split(theta, phi)[0]
    state = state_of(joint, found.draws(theta, phi, 1), np.arange(6))
    log_jacobian = np.log(own_theta[:, -3:] / theta[:, -3:]).sum(axis=1)
    literal = found.likelihood.of_pools(ops, state).sum(axis=1) + log_jacobian
    literal += log_prior(own_theta[:, -3:], own_phi[:, -1:])

    assert np.abs(log_jacobian).max() > 0.5
    assert_allclose(found.likelihood(theta, phi) + log_prior(theta[:, -3:], phi), literal)


def test_the_approximation_needs_no_correcting():
    fit = model_of(matched(450)).fit(1, progress=False)

    assert fit.options["laplace"]["efficiency"] > 0.5
    assert "chain_draws" not in fit.options["laplace"]


def test_a_normal_family_that_imputes_negative_exposures_is_compared_with_its_rivals():
    joint = Joint.of(model_of(matched(150), exposure_family="normal")._spec)

    assert joint.outcome.rows["x"].min() < 0
    assert JointMode.of(joint).figures()["rivals"]["lognormal"]["gain"] > 0


def test_a_search_that_runs_off_is_refused_with_a_remedy(monkeypatch):
    def overflow(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("pooled_bayes.inference.exposure.search.expanded_mode", overflow)

    with pytest.raises(pb.InputError, match="Leave out any random effect"):
        model_of(matched(30)).fit(1, progress=False)
