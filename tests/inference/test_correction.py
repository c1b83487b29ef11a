"""The diagnostic of the Laplace approximation, and its correction by Markov chains."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import softmax

import pooled_bayes as pb
from pooled_bayes.api.repeating import model_call
from pooled_bayes.inference.laplace import diagnostic
from pooled_bayes.inference.laplace.approximation import Approximation, JointApproximation
from pooled_bayes.inference.laplace.averaging import importance_draws
from pooled_bayes.inference.laplace.correction import _effective_sizes, effective_sizes
from pooled_bayes.inference.laplace.diagnostic import diagnose
from pooled_bayes.inference.laplace.draws import laplace_draws
from pooled_bayes.inference.laplace.evidence import JointEvidence
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.laplace.proposals import Proposals
from pooled_bayes.inference.laplace.tails import largest_member_sd
from pooled_bayes.inference.laplace.weights import pareto_k
from pooled_bayes.inference.likelihood import ResponseLikelihood
from pooled_bayes.inference.stack import diagnostic as by_arviz
from pooled_bayes.model.curve import CurveSpecification

TOLERATED = "pooled_bayes.inference.likelihood._TOLERATED"


def steep(n=160, sigma=1.0):
    """Random pools on a curve that rises 55-fold, so that one member often holds most of a pool."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.random(n), "pool": np.arange(n) // 4})
    table["y"] = rng.lognormal(4 * table["x"] - sigma**2 / 2, sigma)
    return table.assign(y=table.groupby("pool")["y"].transform("mean"), site=table["pool"] % 8)


@pytest.fixture
def never_enough(monkeypatch):
    """The importance weights fail, whatever they are."""
    monkeypatch.setattr(diagnostic, "LEAST_IMPORTANCE_ESS", 10**9)
    monkeypatch.setattr(diagnostic, "_LEAST_EFFICIENCY", {0.7: 2.0})


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_the_pareto_k_of_a_pareto_tail(k):
    log_weights = k * np.random.default_rng(1).exponential(size=(20, 4000))

    assert np.mean([pareto_k(each) for each in log_weights]) == pytest.approx(k, abs=0.06)


@pytest.mark.parametrize(
    ("figures", "passed"),
    [
        ({"efficiency": 0.3, "pareto_k": 0.4}, True),
        ({"efficiency": 0.1, "pareto_k": 0.4}, False),
        ({"efficiency": 0.3, "pareto_k": 0.65}, False),
        ({"efficiency": 0.9, "pareto_k": 0.65}, True),
        ({"efficiency": 0.9, "pareto_k": 0.75}, False),
        ({"importance_k": 0.75}, False),
        ({"member_sd": 0.25}, True),
        ({"member_sd": 0.35}, False),
        ({"efficiency": 0.01, "chain_draws": 2000, "ess": 450, "other_ess": 150}, True),
        ({"chain_draws": 2000, "ess": 350, "other_ess": 150}, False),
        ({"chain_draws": 2000, "ess": 450, "other_ess": 50}, False),
    ],
)
def test_the_verdict(figures, passed):
    assert diagnose({"importance_ess": 300, **figures}, 2000).passed is passed


def test_more_draws_average_over_more_settings_of_the_hyperparameters():
    mode = find_mode(pb.Model("y ~ s(x)", steep(), pool="pool", family="normal")._spec)

    usual, many = (laplace_draws(mode, n, np.random.default_rng(0)) for n in (2000, 8000))

    assert many.figures["importance_ess"] > 2.5 * usual.figures["importance_ess"]


def test_a_small_study_has_enough_draws_weighed_to_show_a_tail():
    """Its weights are so even that in a large study twenty would do."""
    table = steep(sigma=0.3).assign(x=lambda t: t.groupby("pool")["x"].transform("first"))
    mode = find_mode(pb.Model("y ~ x", table, pool="pool", family="lognormal")._spec)

    figures = laplace_draws(mode, 2000, np.random.default_rng(0)).figures

    assert figures["efficiency"] > 0.98
    assert figures["pareto_k"] < 0.7


def test_widened_proposals_are_weighed_back_to_the_approximation():
    spec = pb.Model("y ~ x", steep(), pool="pool", family="normal")._spec
    rng = np.random.default_rng(1)
    plain = Proposals.drawn(importance_draws(Approximation(find_mode(spec)), rng), 20_000, rng)

    wide = plain.widened()

    weights = np.exp(-wide.log_excess)
    assert_allclose(plain.log_excess, 0, atol=1e-12)
    assert weights.mean() == pytest.approx(1, abs=0.02)
    assert wide.x.var(axis=0).min() > 1.3 * plain.x.var(axis=0).min()
    assert_allclose(np.cov(wide.x.T, aweights=weights), np.cov(plain.x.T), rtol=0.05, atol=2e-4)


def test_effective_sizes_are_arvizs_and_fall_when_chains_disagree():
    draws = lfilter([1], [1, -0.7], np.random.default_rng(1).normal(size=(500, 16, 3)), axis=0)
    labelled = xr.DataArray(draws.swapaxes(0, 1), dims=("chain", "draw", "entry"))

    assert_allclose(effective_sizes(draws), by_arviz("ess", labelled, method="bulk"), rtol=0.1)
    assert effective_sizes(draws + np.arange(16)[:, None]).max() < 30


def test_chains_that_only_swing_across_the_median_count_for_little():
    spec = pb.Model("y ~ 1", steep(), pool="pool")._spec
    noise = np.random.default_rng(1).normal(size=(125, 16, spec.size))
    swinging = lfilter([1], [1, 0.95], noise, axis=0)

    assert effective_sizes(swinging).min() == 2000
    assert _effective_sizes(spec, swinging)[0] < 400 < 1500 < _effective_sizes(spec, noise)[0]


@pytest.mark.parametrize("convolved", [False, True])
@pytest.mark.parametrize("family", ["gengamma", "lognormal"])
def test_the_gradient_is_that_of_the_likelihood(family, convolved, monkeypatch):
    monkeypatch.setattr(TOLERATED, 0.0 if convolved else np.inf)
    table = steep().assign(low=lambda t: t["y"] < 5, y=lambda t: t["y"].clip(5))
    # The first pools have one member each, and so stay with the table.
    table.loc[:3, "pool"] = 100 + np.arange(4)
    options = {"pool": "pool", "below_limit": "low", "family": family, "assay_cv": 0.1}
    spec = pb.Model("y ~ x + (1 | site)", table, **options)._spec
    rng, mode = np.random.default_rng(2), find_mode(spec)
    theta, phi = (
        mode.conditional.draw(rng.normal(size=(3, spec.mean.size))),
        mode.normal.draw(rng, 3),
    )
    likelihood = ResponseLikelihood(spec).refined(theta, phi)
    steps = [1e-5 * rng.normal(size=each.shape) for each in (theta, phi)]

    value, *gradients = likelihood.gradient(theta, phi)

    change = likelihood(theta + steps[0], phi + steps[1]) - likelihood(
        theta - steps[0], phi - steps[1]
    )
    assert (likelihood.evaluated is not spec.observation) is convolved
    assert_allclose(value, likelihood(theta, phi))
    assert_allclose(np.sum(np.hstack(gradients) * np.hstack(steps), 1), change / 2, rtol=1e-3)


def test_with_many_pools_a_linear_term_stands_in_for_convolving():
    table = steep(6000, 1.2)
    spec = pb.Model("y ~ x", table, pool="pool", family="lognormal", dispersion="~ 1")._spec
    drawn = laplace_draws(find_mode(spec), 40, np.random.default_rng(1))
    tilted, unknowns = drawn.likelihood, (drawn.theta, drawn.phi)

    exact = spec.observation.pointwise(spec.rows_at(*unknowns), spec.values(drawn.phi)).sum(axis=1)

    assert tilted.evaluated is spec.observation
    assert (
        np.std(ResponseLikelihood(spec)(*unknowns) - exact)
        > 0.3
        > np.std(tilted(*unknowns) - exact)
    )
    value, *gradients = tilted.gradient(*unknowns)
    assert_allclose(value, tilted(*unknowns))
    change = tilted(drawn.theta + 1e-6, drawn.phi + 1e-6) - tilted(
        drawn.theta - 1e-6, drawn.phi - 1e-6
    )
    assert_allclose(np.hstack(gradients).sum(axis=1), change / 2e-6, atol=0.05)


def test_a_small_error_of_the_table_loses_its_linear_part_too():
    people = pb.datasets.nhanes_pooled("2015-2016").dropna(subset="pcb153")
    options = {"pool": "pool", "share": "volume_share", "family": "lognormal", "dispersion": "~ 1"}
    spec = pb.Model("pcb153 ~ s(age) + sex + race", people, **options)._spec
    drawn = laplace_draws(find_mode(spec), 40, np.random.default_rng(1))
    unknowns = drawn.theta, drawn.phi

    exact = spec.observation.pointwise(spec.rows_at(*unknowns), spec.values(drawn.phi)).sum(axis=1)

    plain, refined = (
        np.std(f(*unknowns) - exact) for f in (ResponseLikelihood(spec), drawn.likelihood)
    )
    assert drawn.likelihood.evaluated is spec.observation
    assert 2 * refined < plain < 0.3


@pytest.mark.parametrize(
    ("order", "family"), [("x", "lognormal"), ("pool", "lognormal"), ("pool", "normal")]
)
def test_a_member_that_its_pool_hides_is_found(order, family):
    table = steep(sigma=0.3).sort_values(order).assign(pool=np.arange(160) // 4)
    if order == "x":  # neighbours share a pool
        table["y"] = np.exp(
            4 * table.groupby("pool")["x"].transform("mean") + table["pool"] % 3 / 9
        )
    spec = pb.Model("y ~ s(x)", table, pool="pool", family=family)._spec
    mode, rng = find_mode(spec), np.random.default_rng(1)
    theta = mode.conditional.draw(rng.normal(size=(2000, spec.mean.size)))
    people = spec.rows_at(theta, mode.phi).location[:, spec.row].reshape(-1, 40, 4)
    weights = softmax(mode.evidence.predictor[spec.row].reshape(40, 4), axis=1)
    relative = people - np.sum(weights * people, axis=2, keepdims=True)

    found = largest_member_sd(mode, theta)

    assert found == pytest.approx(relative.std(axis=0).max() * (family != "normal"), rel=0.05)
    assert (found > diagnostic.MOST_MEMBER_SD) == ((order, family) == ("pool", "lognormal"))


@pytest.mark.parametrize("fixed_bandwidth", [False, True])
def test_the_joint_approximation_integrates_the_dispersion_out(fixed_bandwidth):
    table = steep(400, 0.5)
    spec = pb.Model("y ~ s(x) + (1 | site)", table, pool="pool", family="lognormal")._spec
    if fixed_bandwidth:  # then the curve's prior depends on the dispersion
        data = pb.PooledData(table["x"], table["pool"], table["y"], group=table["site"] % 2)
        spec = CurveSpecification(data, family="lognormal", bandwidth=0.3, adaptive=False)
    joint, rng, gaps = JointApproximation(find_mode(spec)), np.random.default_rng(1), []
    expanded = JointEvidence(joint.evidence, joint.mode.phi)

    for outer in joint.first.draw(rng, 4):
        fit = joint.conditional(outer)
        theta, phi = joint.unknowns(fit.mean[None], outer[None])
        given = expanded.conditional(phi[0])
        assert_allclose(theta[0], given.mean, atol=1e-4)
        # At its mean, a normal density is the ratio of the two determinants.
        log_peak = np.log(fit.factor.diagonal()).sum() - np.log(given.factor.diagonal()).sum()
        gaps.append(fit.log_density + log_peak - given.log_density)

    assert np.ptp(gaps) < 1e-4


@pytest.mark.usefixtures("never_enough")
def test_chains_match_a_skewed_posterior_on_a_grid():
    # Each pool has its own effect, and only one is positive.
    pools = pd.DataFrame({"y": [1] + [0] * 11, "pool": range(12)})
    model = pb.Model("y ~ (1 | pool)", pools, size=5, family="binary", link="cloglog")
    spec = model._spec
    level, log_variance = np.meshgrid(np.linspace(-16, 2, 240), np.linspace(-12, 7, 200))
    z = np.linspace(-6, 6, 401)
    predictor = level[..., None] + np.exp(log_variance / 2)[..., None] * z
    negative = np.exp(-5 * np.exp(np.minimum(predictor, 5))) @ softmax(-(z**2) / 2)
    height = np.log1p(-negative) + 11 * np.log(negative)
    height -= (spec.units.standardise(level) / model.priors.polynomial_sd) ** 2 / 2
    height -= (log_variance - spec.hyperprior.mean) ** 2 * spec.hyperprior.precision / 2

    fit = model.fit(1, "laplace", draws=1000, progress=False)

    draws, weights = fit._posterior.parameters, softmax(height)
    assert "Hamiltonian Monte Carlo" in fit.check().sampler.finding
    for found, grid in ((draws.mean[:, 0], level), (draws.phi[:, 0], log_variance)):
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert abs(found.mean() - mean) < 0.15 * sd
        assert found.std() == pytest.approx(sd, rel=0.12)


@pytest.mark.usefixtures("never_enough")
def test_before_chains_start_it_says_why_and_names_an_outlier(capsys):
    table = steep(sigma=0.2).assign(y=lambda t: t["y"].mask(t["pool"] == 7, t["y"] * 40))
    model = pb.Model("y ~ x", table, pool="pool", family="lognormal")

    model.fit(1, draws=10)
    said = capsys.readouterr().err
    model.fit(1, draws=10, progress=False)

    assert said.index("needs correcting") < said.index("Ctrl-C") < said.index("Pool 7 reads")
    assert "try family" not in said
    assert not capsys.readouterr().err


@pytest.mark.usefixtures("never_enough")
def test_chains_that_fall_short_are_warned_of(monkeypatch):
    monkeypatch.setattr(diagnostic, "wanted_sizes", lambda n: (n + 1, 0))
    model = pb.Model("y ~ x", steep(), pool="pool", family="lognormal")

    with pytest.warns(pb.PooledBayesWarning, match="may be off"):
        fit = model.fit(1, "laplace", draws=10, progress=False)

    assert 'inference="nuts"' in fit.check().sampler.advice
    assert fit.check().sampler.passed is False


@pytest.mark.slow
@pytest.mark.usefixtures("never_enough")
def test_nuts_takes_over_from_chains_that_fall_short(monkeypatch, capsys):
    monkeypatch.setattr(TOLERATED, 0.0)
    model = pb.Model("y ~ x", steep(), pool="pool", family="lognormal")
    sound = model.fit(1, "laplace").coefficients()
    monkeypatch.setattr(diagnostic, "wanted_sizes", lambda n: (n + 1, 0))

    fit = model.fit(1, chains=2, tune=200, draws=400)

    assert fit.options["inference"] == "nuts"
    assert "NUTS took over" in str(fit)
    assert "NUTS first compiles" in capsys.readouterr().err
    assert np.abs((fit.coefficients().estimate - sound.estimate) / sound.sd).max() < 0.25


@pytest.mark.parametrize(
    ("options", "is_sound", "tune"),
    [
        ({}, True, 200),
        ({}, False, 400),
        ({"latent": "sampled"}, True, 400),
        ({"tune": 400}, True, 400),
    ],
)
def test_nuts_tunes_less_only_by_default_and_in_sound_coordinates(
    monkeypatch, options, is_sound, tune
):
    def stop(quick, sampling, *others, **named):
        raise InterruptedError(f"tune={sampling.tune}")

    monkeypatch.setattr("pooled_bayes.inference.infer.nuts_draws", stop)
    monkeypatch.setattr(diagnostic, "MOST_K", 0.7 if is_sound else -99)

    with pytest.raises(InterruptedError, match=f"tune={tune}"):
        pb.Model("y ~ x", steep(), pool="pool", family="normal").fit(1, "nuts", **options)


def test_the_call_that_repeats_a_run_of_nuts_states_its_tuning():
    model = pb.Model("y ~ x", steep(), pool="pool", family="normal")
    options = model.fit(1).options

    assert "tune" not in model_call(pb.Model, model._spec, options)
    assert "tune=400" in model_call(pb.Model, model._spec, {**options, "inference": "nuts"})


@pytest.mark.slow
def test_a_skewed_smooth_agrees_with_nuts_on_the_individuals():
    model = pb.Model("y ~ s(x)", steep(), pool="pool", family="lognormal")
    # At its low end the curve has a long tail, whose sd neither side can tell from a short run.
    sampler = {"chains": 2, "tune": 500, "draws": 6000, "target_accept": 0.95}
    fits = [model.fit(seed, progress=False) for seed in (1, 2, 3)]

    def draws_of(fit):
        curve = fit.draws.predict(np.linspace(0.1, 0.9, 5)).stack(s=("chain", "draw")).T
        return np.log(np.c_[curve, np.ravel(fit.idata.posterior["sigma"])])

    quick = np.concatenate([draws_of(fit) for fit in fits])
    exact = draws_of(model.fit(1, latent="sampled", progress=False, **sampler))

    assert {fit.options["inference"] for fit in fits} == {"laplace"}
    assert np.all(np.abs(quick.mean(axis=0) - exact.mean(axis=0)) < 0.2 * exact.std(axis=0))
    assert_allclose(quick.std(axis=0), exact.std(axis=0), rtol=0.15)


def test_a_shape_is_found_among_very_many_pools():
    rng, n = np.random.default_rng(1), 200_000
    table = pd.DataFrame({"x": np.sort(rng.integers(12, 80, n)), "pool": np.arange(n) // 8})
    table["y"] = rng.lognormal(table["x"] / 30, 0.7)
    table["y"] = table.groupby("pool")["y"].transform("mean")
    spec = pb.Model("y ~ s(x)", table, pool="pool", family="gengamma")._spec

    mode = find_mode(spec)

    assert mode.converged
    found = spec.reported(spec.parameters(mode.conditional.mean[None], mode.phi[None]))
    assert abs(found["shape"].item()) < 0.15  # the lognormal's is 0
