"""The Laplace solver against dense, literal formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import softmax
from scipy.stats import gamma, multivariate_normal

import pooled_bayes as pb
from pooled_bayes.inference.laplace import algebra, mode
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.smoothing import matrices

FORMULAS = [
    "y ~ s(x, bandwidth=1) + z",
    "y ~ s(x, by=g, bandwidth=1.5) + offset(z)",
    "y ~ s(x, z) + (1 | g)",
    "y ~ s(x, by=z, bandwidth=1.5) + (1 | g) + (1 | site)",
    "y ~ x + (z | pool)",
]


def uneven(n=120, positive=False):
    rng = np.random.default_rng(0)
    pool = np.r_[np.arange(n // 3), rng.integers(0, n // 3, n - n // 3)]
    table = pd.DataFrame({"x": rng.uniform(0, 5, n), "z": rng.normal(0, 0.3, n), "pool": pool})
    table = table.assign(g=rng.choice(list("abc"), n), site=pool % 7, share=rng.uniform(1, 3, n))
    value = rng.normal(size=n // 3) + np.sin(np.bincount(pool, table.x))
    return table.assign(y=(np.exp(value / 2) if positive else value)[pool])


@pytest.fixture(params=[*FORMULAS, "pure", "groups"])
def spec(request):
    table = uneven()
    if request.param in FORMULAS:
        options = {"pool": "pool", "share": "share", "family": "normal", "assay_sd": 0.2}
        return pb.Model(request.param, table, **options)._spec
    group = table.g if request.param == "groups" else None
    data = pb.PooledData(table.x, table.pool, table.y, share=table.share, group=group)
    return CurveSpecification(data, bandwidth=1.0, adaptive=group is not None, assay_sd=0.2)


@pytest.mark.parametrize("sparse", [False, True])
def test_evidence_is_the_density_of_the_pools(spec, sparse, monkeypatch):
    monkeypatch.setattr(matrices, "_SPARSE_COST", 0 if sparse else 10**9)
    rng, pools, size = np.random.default_rng(5), spec.pools, spec.mean.size
    mixing = (pools.pool_index == np.arange(pools.n_pools)[:, None]) * pools.share
    origin = mixing @ spec.mean(spec.mean.coefficients(np.zeros(size)), pools.table)
    design = (
        mixing @ spec.mean(spec.mean.coefficients(np.eye(size)), pools.table).T - origin[:, None]
    )
    hyper = multivariate_normal(spec.hyperprior.mean, np.linalg.inv(spec.hyperprior.precision))
    evidence, gaps = Evidence.around(spec, rng.normal(size=size), spec.start), []
    points = rng.normal(size=(3, spec.start.size))
    for phi, fit in zip(points, evidence.conditionals(points), strict=True):
        blocks = [b.precision(phi) for b in spec.blocks for _ in range(b.penalty.copies)]
        prior = np.linalg.inv(block_diag(*(np.diag(b) if b.ndim == 1 else b for b in blocks)))
        variance = np.exp(spec.log_dispersion(phi))[spec.row]
        joint = design @ prior @ design.T + np.diag(mixing**2 @ variance + 0.04)
        literal = multivariate_normal(origin, joint).logpdf(pools.pool_value) + hyper.logpdf(phi)
        gain = prior @ design.T @ np.linalg.inv(joint)
        covariance = prior - gain @ design @ prior

        gaps.append(fit.log_density - literal)
        assert_allclose(fit.mean, gain @ (pools.pool_value - origin), atol=1e-5)
        root = fit.draw(np.eye(size)) - fit.mean
        assert_allclose(root.T @ root, covariance, atol=1e-5, rtol=1e-5)
        for found in (evidence.design.variances(fit), fit.variance(design)):
            assert_allclose(found, np.diag(design @ covariance @ design.T), rtol=1e-5)
    assert np.ptp(gaps) < 1e-5


def differences(evidence, phi):
    heights = [
        [evidence.conditional(phi + s * step).log_density for s in (1, -1)]
        for step in 1e-4 * np.eye(phi.size)
    ]
    return np.subtract(*np.transpose(heights)) / 2e-4


def test_gradient_matches_finite_differences(spec):
    phi = np.random.default_rng(6).normal(size=spec.start.size)
    evidence = Evidence.around(spec, np.zeros(spec.mean.size), phi)

    assert_allclose(evidence.gradient(phi)[1], differences(evidence, phi), atol=1e-4)


def test_gradient_matches_with_a_tabulated_law_limits_and_replicates():
    table, rng = uneven(positive=True), np.random.default_rng(1)
    table = table.assign(
        again=table.y * rng.lognormal(0, 0.2, 40)[table.pool], low=1 * (table.y < 0.6)
    )
    options = {"pool": "pool", "family": "lognormal", "below_limit": "low", "replicates": "again"}
    found = mode.find_mode(pb.Model("y ~ s(x) + g", table, **options)._spec)
    phi = found.phi + 0.1

    assert found.converged
    assert_allclose(found.evidence.gradient(phi)[1], differences(found.evidence, phi), atol=1e-3)


def test_draws_match_a_posterior_worked_out_on_a_grid():
    # Pools of equal gamma members are gamma, and so few that the posterior is skewed.
    pools = pd.DataFrame({"y": np.random.default_rng(2).gamma(2, 1.5, 12)})
    model = pb.Model("y ~ 1", pools, size=3, family="gamma")
    units, priors = model._spec.units, model.priors
    level, log_variance = np.meshgrid(np.linspace(-1, 4, 300), np.linspace(-3, 3, 300))
    shape = 3 / np.exp(log_variance)
    height = sum(gamma.logpdf(y, shape, scale=np.exp(level) / shape) for y in pools.y)
    height -= (units.standardise(level) / priors.polynomial_sd) ** 2 / 2
    height -= (
        (log_variance - 2 * np.log(units.scale) - priors.spread_mean) / priors.spread_sd
    ) ** 2 / 2
    weights = softmax(height)

    draws = model.fit(1, "laplace", draws=2000)._posterior.variables

    for found, grid in ((draws["coefficient"], level), (2 * np.log(draws["sigma"]), log_variance)):
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert abs(found.mean() - mean) < 0.15 * sd
        assert float(found.std()) == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.filterwarnings("ignore:These quantiles rest on the normal family")
def test_the_joint_expansion_for_many_pools_changes_little(family, monkeypatch):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 3, 2400)
    data = pb.form_pools(x, rng.lognormal(np.sin(x), 0.3 + x / 6), 2, "homogeneous")
    fits = []
    for many in (1000, 10**9):
        monkeypatch.setattr(mode, "MANY_POOLS", many)
        fits.append(pb.fit(data, family=family, inference="laplace", seed=1, draws=2000))

    for joint, full in ([fit.bands for fit in fits], [fit.quantiles([0.95]) for fit in fits]):
        assert np.abs((joint.estimate - full.estimate) / full.sd).max() < 0.25
        assert_allclose(joint.sd, full.sd, rtol=0.1)


def test_a_small_bias_of_the_expansion_is_corrected_without_resampling(monkeypatch):
    model = pb.Model("y ~ 1", uneven(600, positive=True), pool="pool", family="lognormal")
    sound, found = model.fit(1, "laplace").coefficients(), mode.find_mode(model._spec)
    push, solve = 0.25 * found.conditional.factor[0, 0], algebra.solve
    monkeypatch.setattr("pooled_bayes.inference.infer.find_mode", lambda *_: found)
    monkeypatch.setattr(
        "pooled_bayes.inference.laplace.marginal.solve",
        lambda data, *rest: solve(replace(data, shift=data.shift + push), *rest),
    )

    fit = model.fit(1, "laplace")

    assert not fit.options["laplace"]["corrected"]
    assert abs(fit.coefficients().estimate - sound.estimate) < 0.1 * sound.sd
