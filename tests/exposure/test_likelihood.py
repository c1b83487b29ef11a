"""The likelihood with the members integrated out, against literal integrals and closed forms."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.exposure.nodes import Nodes, Ranges
from pooled_bayes.inference.exposure.polynomials import read_products
from pooled_bayes.inference.exposure.spreading import spread
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.members import selection
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.splines import cubic_interpolation

LAWS = {
    "normal": lambda mean, variance: stats.norm(mean, np.sqrt(variance)),
    "lognormal": lambda mean, v: stats.lognorm(np.sqrt(v), scale=np.exp(mean - v / 2)),
    "gamma": lambda mean, variance: stats.gamma(1 / variance, scale=np.exp(mean) * variance),
}
CASES = {
    "case-control": ("y ~ log2(x) * sex", "lognormal", {"prevalence": 0.1}),
    "shared nodes": ("y ~ x", "lognormal", {"prevalence": 0.1, "exposure": "x ~ 1"}),
    "cohort": ("y ~ x * age", "gamma", {"prevalence": "sample"}),
    "normal outcome": ("z ~ x + I(x ** 2)", "normal", {}),
    "assay error": ("z ~ log(x)", "lognormal", {"assay_cv": 0.1}),
    "limits": ("z ~ log(x)", "lognormal", {"below_limit": "below", "above_limit": "above"}),
}


@pytest.fixture(scope="module")
def pairs(study):
    """Pools of two within outcome, with unequal shares and some missing outcomes."""
    table = study[:160].sort_values("y").reset_index(drop=True)
    table = table.assign(pool=table.index // 2, share=np.where(table.index % 2, 0.35, 0.65))
    table["x"] = (table["share"] * table["own"]).groupby(table["pool"]).transform("sum")
    table[["y", "z"]] = table[["y", "z"]].where(table.index.to_series() % 7 > 0, axis=0)
    return table.assign(below=table["pool"] % 4 == 1, above=table["pool"] % 4 == 2)


def literal_member(joint, state, person):
    """A function that gives the density of a person's exposure together with their outcome."""
    spec, row = joint.exposure, joint.exposure.row[person]
    location, log_dispersion = np.broadcast_arrays(*state.rows[:2])
    law = LAWS[spec.family.name](location[0, row], np.exp(log_dispersion[0, row]))
    if person not in joint.known:
        return law.pdf
    place, scalar = np.searchsorted(joint.known, person), np.ravel(state.scalar)[0]
    y = joint.outcome.pools.pool_value[place]

    def predictor(x):
        rows = joint.outcome.rows.iloc[[place] * x.size].assign(x=x.ravel())
        return joint.outcome.mean(state.coefficients[0], rows).reshape(x.shape)

    if not joint.binary:
        return lambda x: law.pdf(x) * stats.norm.pdf(y, predictor(x), np.exp(scalar / 2))

    def sampled(x):
        risk = expit(predictor(x) - scalar)
        return np.array([1 - risk, risk * np.exp(scalar)])

    tilt = np.diff(np.log(sampled(joint.quartiles).sum(axis=0))) / np.diff(np.log(joint.quartiles))
    everyone = law.ppf((np.arange(4000) + 0.5) / 4000)
    total = np.mean(sampled(everyone).sum(axis=0) * everyone**-tilt)
    return lambda x: law.pdf(x) * sampled(x)[int(y)] * x**-tilt / total


def literal_pool(joint, state, pool, options):
    pools = joint.exposure.pools
    one, other = (literal_member(joint, state, 2 * pool + k) for k in (0, 1))
    value, middles = pools.pool_value[pool], (np.arange(300) + 0.5) / 300

    def density(total):
        low, high = (-6, 8) if joint.exposure.family.name == "normal" else (0, total)
        part = low + (high - low) * middles
        return np.mean(one(part / 0.65) * other((total - part) / 0.35) * (high - low), -1) / 0.2275

    if "assay_cv" in options:
        sd = np.sqrt(np.log1p(0.1**2))
        factors = np.exp(sd * stats.norm.ppf(middles[2::5]) - sd**2 / 2)
        return np.mean(density(value / factors[:, None]) / factors)
    if side := 1 * pools.pool_above_limit[pool] - pools.pool_below_limit[pool]:
        totals = value * np.exp(3 * side * middles[2::5])
        return 3 * np.mean(density(totals[:, None]) * totals)
    return density(value)


@pytest.mark.parametrize("case", CASES)
def test_each_pool_has_its_literal_likelihood(state, pairs, case):
    formula, family, options = CASES[case]
    joint = Joint.of(state(formula, pairs, exposure_family=family, share="share", **options)._spec)
    found, ops = JointMode.of(joint), joint.exposure.members
    theta = found.mode.conditional.draw(np.full((1, found.likelihood.spec.size), 0.5))
    at, some = found.likelihood.spec.state(ops, theta), np.arange(0, 80, 7)
    assert joint.by_outcome == (case in ("case-control", "shared nodes"))

    actual = np.exp(found.likelihood.of_pools(ops, at)[0, some])

    assert_allclose(actual, [literal_pool(joint, at, pool, options) for pool in some], rtol=0.02)


@pytest.mark.parametrize("noise", [2.0, 0.25])
def test_large_pools_have_their_closed_form_in_a_tail_and_under_a_telling_outcome(
    state, study, noise
):
    """With both normal, a pool's value and its members' outcomes are jointly normal. The outcome is
    rounded, so that people are alike and share their nodes."""
    rng, table = np.random.default_rng(2), study.assign(pool=np.arange(len(study)) // 8)
    own = rng.normal(10, 1, len(table)) + 2.2 * (table["pool"] == 0)
    table["x"], table["z"] = own.groupby(table["pool"]).transform("mean"), rng.normal(own, noise)
    model = state("z ~ x", table.round({"z": 0}), exposure="x ~ 1", exposure_family="normal")
    joint = Joint.of(model._spec)
    found, ops = JointMode.of(joint), joint.exposure.members
    at = found.likelihood.spec.state(ops, found.mode.conditional.mean[None])
    mean, variance = at.rows[0].item(), np.exp(at.rows[1].item())
    ends = joint.outcome.mean(at.coefficients[0], table[:2].assign(x=[mean, mean + 1]))
    by_member = np.r_[np.full((1, 8), 1 / 8), (ends[1] - ends[0]) * np.eye(8)]
    covariance = variance * by_member @ by_member.T + np.diag([0, *[np.exp(at.scalar.item())] * 8])
    observed = np.c_[table["x"][::8], table["z"].round().to_numpy().reshape(-1, 8)]
    expected = stats.multivariate_normal([mean, *[ends[0]] * 8], covariance).logpdf(observed)

    assert found.likelihood.of_pools.grid.links.size < 20 * len(table)
    assert_allclose(found.likelihood.of_pools(ops, at)[0], expected, atol=0.03)


@pytest.mark.parametrize("n_factors", [1, 2, 5])
def test_products_of_polynomials_are_numpys(n_factors):
    rng = np.random.default_rng(1)
    factors, readouts = rng.normal(size=(n_factors, 11, 70)), rng.normal(size=(11, 70))
    derivatives = np.empty(factors.shape)

    def literal(own):
        whole = [reduce(np.convolve, own[..., j])[:11] for j in range(70)]
        return np.sum(np.transpose(whole) * readouts, axis=0)

    found = read_products(factors, readouts, derivatives)

    assert_allclose(found, literal(factors))
    for i, power in np.ndindex(n_factors, 11):  # it is linear in each factor
        raised = factors.copy()
        raised[i, power] += 1
        assert_allclose(derivatives[i, power], literal(raised) - found, atol=1e-9)


def test_the_nodes_are_spread_by_cubic_interpolation():
    rng, n_points, runs = np.random.default_rng(0), 9, np.array([[0, 25], [5, 40]])
    nodes = Nodes(np.sort(rng.uniform(0, 12, 40)), rng.random(40), None, runs)
    ranges, tilt = Ranges(np.array([1.0, 0.5]), None, np.array([0.7, 1.1])), np.array([0.0, -0.3])
    entry = rng.permutation(2 * n_points).reshape(2, -1)

    found = spread(nodes, ranges, entry, tilt).toarray()

    for k, (start, stop) in enumerate(runs):
        place, number = (nodes.x - ranges.first[k]) / ranges.step[k], np.arange(40)
        taken = (start <= number) & (number < stop) & (place > 0) & (place < n_points)
        shares = cubic_interpolation(place, n_points + 3).toarray().T[:n_points]
        assert_allclose(found[entry[k]], shares * taken * nodes.width * np.exp(tilt[k] * place))


def test_the_gradient_is_that_of_differences(state):
    joint = Joint.of(state("y ~ log(x) * sex", exposure_family="gengamma")._spec)
    found = JointMode.of(joint)
    theta, phi = found.mode.conditional.mean[None], found.mode.phi[None]
    steps = 1e-5 * np.random.default_rng(1).normal(size=(5, theta.size))

    changes = (found.likelihood(theta + steps, phi) - found.likelihood(theta - steps, phi)) / 2

    assert_allclose(steps @ found.likelihood.gradient(theta, phi)[1][0], changes, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "logit_shape"),
    [("gengamma", -2.0), ("gengamma", -0.7), ("gengamma", 0.8), ("gamma", 0)],
)
def test_a_familys_closed_form_is_its_table(state, name, logit_shape):
    family, ops = FAMILIES[name], state()._spec.members
    law = Summary(np.array([[0.3, 1.0]]), np.array([[-2.0, 0.5]]))
    values = {"logit_shape": np.full((1, 1), logit_shape)}
    at = family.quantile(np.array([-2.0, 0.0, 2.0])[:, None, None], law, values)

    closed = family.log_densities(ops, at.ravel(), selection(np.tile([0, 1], 3)), law, values)

    assert_allclose(closed.ravel(), family.log_density(ops, at, law, values).ravel(), atol=0.02)


@pytest.mark.parametrize(
    "terms", ["log2(x) * sex", "x:age + sqrt(x)", "s(x, by=sex)", "s(age, by=x)", "x + (x | sex)"]
)
def test_on_their_grid_the_tables_give_the_formulas_own_predictor(state, terms):
    joint, rng = Joint.of(state(f"y ~ {terms}")._spec), np.random.default_rng(1)
    mean, rows, grid = joint.outcome.mean, joint.outcome.rows, np.exp(joint.dose_response.grid)
    beta = mean.coefficients(rng.normal(0, 0.3, mean.size))
    x = rng.choice(grid[(grid > rows["x"].min()) & (grid < rows["x"].max())], len(rows))

    found = joint.dose_response(beta[None], x[None])[0]

    assert_allclose(found, mean(beta, rows.assign(x=x)), rtol=0, atol=1e-8)
