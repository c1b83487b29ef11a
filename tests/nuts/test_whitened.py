"""The sampler's graph against literal densities and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from pooled_bayes.inference.laplace.draws import laplace_draws
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.nuts.draws import whitened_model
from pooled_bayes.inference.nuts.operations import linear, pm, pt
from pooled_bayes.inference.nuts.tensors import TensorMembers
from pooled_bayes.model import lookup, tabulated
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Summary

LIMITS = {"below_limit": "below", "above_limit": "above"}
CASES = {
    "groups": ("y ~ s(x, by=g, bandwidth=0.5)", "lognormal", {"weight": "weight"}),
    "nested": ("y ~ x + offset(z) + (1 | site)", "normal", {"replicates": "again"}),
    "limits": ("clipped ~ x + (z | g)", "gamma", LIMITS | {"reading": {"assay_sd": 0.05}}),
}


def literal_prior(spec, theta, phi):
    prior = spec.hyperprior
    total = -0.5 * (phi - prior.mean) @ prior.precision @ (phi - prior.mean)
    for block in spec.blocks:
        precision = block.precision(phi)
        precision = np.diag(precision) if precision.ndim == 1 else precision
        for copy in theta[block.where].reshape(block.penalty.copies, -1):
            total += 0.5 * (np.linalg.slogdet(precision)[1] - copy @ precision @ copy)
    return total


@pytest.mark.parametrize("case", CASES)
def test_the_graph_has_the_models_density_and_its_gradient(stated, interpreted, case):
    formula, family, options = CASES[case]
    spec, rng = stated(formula, family, **options), np.random.default_rng(1)
    quick = laplace_draws(find_mode(spec), 20, np.random.default_rng(0))
    model, n_phi = whitened_model(quick), spec.hyperprior.mean.size
    (raw,), size = model.value_vars, n_phi + spec.mean.size
    unknowns = interpreted([raw], model.replace_rvs_by_values([model["_unknowns"]])[0][:size])
    density = interpreted([raw], [model.logp(), pt.grad(model.logp(), raw)])

    gaps, steps = [], np.eye(raw.type.shape[0])
    for point in rng.normal(size=(3, len(steps))):
        phi, theta = np.split(unknowns(point), [n_phi])
        jacobian = [(unknowns(point + 1e-4 * step) - unknowns(point)) for step in steps[:size]]
        literal = literal_prior(spec, theta, phi) + quick.likelihood(theta[None], phi[None])[0]
        literal += np.linalg.slogdet(jacobian)[1] - 0.5 * np.sum(point[size:] ** 2)
        found, gradient = density(point)
        gaps.append(found - literal)
        for step in 1e-4 * rng.normal(size=(4, len(steps))):
            change = density(point + step)[0] - density(point - step)[0]
            assert change / 2 == pytest.approx(gradient @ step, abs=2e-7)
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma"])
@pytest.mark.parametrize("options", [{}, LIMITS | {"reading": {"assay_cv": 0.2}}])
def test_individuals_integrate_to_the_pools_likelihood(stated, family, options):
    """By importance sampling. A positive family's likelihood is tabulated, so it is only close."""
    spec, rng = stated("clipped ~ x", family, **options), np.random.default_rng(1)
    observation, mode, n = spec.observation, find_mode(spec), 20_000
    ops, proposal = observation.members, np.zeros((n, 40))
    rows = Summary(spec.mean(spec.mean.coefficients(mode.conditional.mean)))
    rows = rows._replace(log_dispersion=spec.log_dispersion(mode.phi))

    def unknowns(size):
        drawn = rng.standard_t(5, (n, size))
        pool = {120: ops.pool, 40: np.arange(40)}.get(size, np.flatnonzero(observation.side))
        np.add.at(proposal.T, pool, stats.t(5).logpdf(drawn).T)
        return drawn

    people, joint = observation.with_individuals(ops, rows, {}, unknowns)

    found = logsumexp(joint - proposal, axis=0) - np.log(n)
    found -= np.log(2 * np.pi) / 2 * (1 + (not observation.assay.exact))
    found += (observation.side == 0) * spec.family.link.log_derivative(spec.pools.pool_value)
    pool = observation.summarise(ops, *rows[:2], {})
    assert_allclose(
        found, observation.log_likelihood(ops, pool, {}), atol=0.07 if family == "normal" else 0.14
    )
    if not options:
        assert_allclose(ops.one_each()[0].total(people[0]), spec.pools.pool_value)


def test_the_tabulated_score_has_its_gradient_in_every_argument(interpreted):
    def log_quantile(z, scale, shape):
        return scale * z - shape * (scale * z) ** 2 / 40

    table, rng = tabulated.tabulate(log_quantile, shaped=True), np.random.default_rng(1)
    point = [*rng.uniform(0.1, 0.9, (4, 6)), np.array(0.4)]
    inputs, weights = [*(pt.dvector() for _ in range(4)), pt.dscalar()], rng.normal(size=(2, 6))
    with pm.Model():
        found = TensorMembers(*np.zeros((4, 1), int)).normal_score(table, *inputs)
    total = pt.sum(weights * pt.stack(found))

    value, *gradients = interpreted(inputs, [total, *pt.grad(total, inputs)])(*point)

    def literal(k, step):
        moved = [*point[:k], point[k] + step, *point[k + 1 :]]
        return np.sum(weights * lookup.normal_score(table, *moved))

    assert value == pytest.approx(literal(0, 0))
    for k, gradient in enumerate(gradients):
        step = 1e-5 * rng.normal(size=gradient.shape)
        assert np.sum(gradient * step) == pytest.approx(
            literal(k, step / 2) - literal(k, -step / 2), 1e-3
        )


def test_a_matrix_of_runs_and_scattered_entries(interpreted):
    rng, vector = np.random.default_rng(1), pt.dvector()
    matrix = np.triu(rng.normal(size=(30, 30))) + (rng.random((30, 30)) < 0.1)
    values, weights = rng.normal(size=(2, 30))
    with pm.Model():
        product = linear(matrix, 2.0)(vector)

    found = interpreted([vector], [product, pt.grad(weights @ product, vector)])(values)

    assert_allclose(found, [matrix @ values + 2, weights @ matrix])


@pytest.mark.parametrize("score", [-50.0, 0.0, 50.0])
def test_a_censored_pool_has_a_finite_likelihood_and_gradient_far_out(interpreted, score):
    variable = pt.dscalar()
    density = TensorMembers.log_ndtr(None, variable)

    value, gradient = interpreted([variable], [density, pt.grad(density, variable)])(score)

    assert value == pytest.approx(Members.log_ndtr(None, score))
    assert gradient == pytest.approx(np.exp(stats.norm.logpdf(score) - stats.norm.logcdf(score)))
