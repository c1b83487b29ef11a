"""What a user of PyMC does with `Model.build()`. One graph is compiled, to sample."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import pooled_bayes as pb
from pooled_bayes.inference.laplace.draws import LaplaceDraws
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.likelihood import ResponseLikelihood
from pooled_bayes.inference.nuts.draws import whitened_model
from pooled_bayes.inference.nuts.generative import generative_model
from pooled_bayes.inference.nuts.operations import pm
from pooled_bayes.inference.stack import as_tree, for_arviz

pytestmark = pytest.mark.filterwarnings(
    "ignore:The effect of Potentials",
    "ignore:Found chain",
    "ignore:invalid value encountered in cast",
)
LIMITS = {"below_limit": "below", "above_limit": "above"}
ACCURACY = {"sensitivity": (45, 50), "specificity": 0.98, "share": None}
CASES = {
    "groups": ("y ~ s(x, by=g, bandwidth=0.5)", "lognormal", {"weight": "weight"}),
    "nested": ("y ~ x + offset(z) + (1 | site)", "normal", {"replicates": "again"}),
    "limits": ("clipped ~ s(x/2, bandwidth=0.5)", "gamma", LIMITS | {"assay_sd": 0.05}),
    "mixture": ("y ~ x", "mixture", {"dispersion": "~ 1"}),
    "binary": ("positive ~ x + (1 | g)", "binary", ACCURACY | {"retest": "retest"}),
}


def uncompiled():
    """A new dict each time, since PyMC 5 writes into it."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def state(table, case):
    formula, family, options = CASES[case]
    return pb.Model(formula, table, pool="pool", family=family, **{"share": "share", **options})


def point_of(model, spec, theta, phi):
    """The free variables at θ and φ. The model has φ's parts first, and then θ's blocks."""
    flat, point = np.r_[phi, spec.units.scale * theta], {}
    for variable in model.free_RVs:
        shape = tuple(variable.shape.eval(mode="FAST_COMPILE"))
        own, flat = np.split(flat, [int(np.prod(shape))])
        point[variable.name] = own.reshape(shape)
    return point


def as_posterior(point):
    """Two chains of one draw."""
    draws = {
        name: (("chain", "draw", *(f"{name}_{k}" for k in range(v.ndim))), np.array([[v], [v]]))
        for name, v in point.items()
    }
    posterior = xr.Dataset(draws, {"chain": [0, 1], "draw": [0]})
    return for_arviz(xr.DataTree.from_dict({"posterior": posterior}))


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name != "nested")) for name in CASES],
)
def case(table, request):
    stated = state(table, request.param)
    spec, mode = stated._spec, find_mode(stated._spec)
    return stated, spec, mode, point_of(stated.build(), spec, mode.conditional.mean, mode.phi)


def test_the_samplers_graph_has_the_same_density(case, interpreted):
    _, spec, mode, _ = case
    built = generative_model(spec)
    plain = pm.model.transform.conditioning.remove_value_transforms(built)
    theta, phi = mode.conditional.mean[None], mode.normal.draw(np.random.default_rng(0), 200)
    quick = LaplaceDraws(mode, ResponseLikelihood(spec), theta, phi, {})
    white, size = whitened_model(quick), mode.phi.size + spec.mean.size
    (raw,) = white.value_vars
    unknowns = interpreted([raw], white.replace_rvs_by_values([white["_unknowns"]])[0][:size])
    densities = [interpreted(model.value_vars, model.logp()) for model in (white, plain)]

    gaps, steps = [], 1e-4 * np.eye(size, raw.type.shape[0])
    for point in np.random.default_rng(1).normal(size=(3, size)) @ steps / 1e-4:
        phi, theta = np.split(unknowns(point), [mode.phi.size])
        jacobian = np.linalg.slogdet([unknowns(point + step) - unknowns(point) for step in steps])
        expected = densities[1](**point_of(built, spec, theta, phi)) + jacobian[1]
        gaps.append(densities[0](point) - expected)
    assert np.ptp(gaps) < 1e-3


def test_each_transform_has_its_inverse_and_its_jacobian(case, interpreted):
    model, point = case[0].build(), case[3]
    for variable in (v for v in model.free_RVs if model.rvs_to_transforms[v]):
        transform, inputs = model.rvs_to_transforms[variable], variable.owner.inputs
        raw, others = variable.type(), [v for v in model.free_RVs if v is not variable]
        value = transform.backward(raw, *inputs)
        outputs = [value, transform.forward(value, *inputs), transform.log_jac_det(raw, *inputs)]
        function = interpreted([raw, *others], outputs)
        start, given = np.ones_like(point[variable.name]), [point[v.name] for v in others]

        base, again, log_jacobian = function(start, *given)

        steps = np.eye(start.size).reshape(-1, *start.shape)
        jacobian = [(function(start + step, *given)[0] - base).ravel() for step in steps]
        assert_allclose(again, start, atol=1e-6)
        assert np.sum(log_jacobian) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_the_log_likelihood_is_by_pool_and_follows_new_data(case, table):
    stated, spec, mode, point = case
    observation = spec.observation.with_data(spec.observation.data(spec.pools))
    values = spec.values(mode.phi)
    predictor = spec.mean(spec.mean.coefficients(mode.conditional.mean))
    pool = observation.summarise(spec.members, predictor, spec.log_dispersion(mode.phi), values)
    expected, found = observation.log_likelihood(spec.members, pool, values), []

    with stated.build():
        for rows in (table, table[table["pool"] >= 30]):
            pm.set_data(**stated.new_data(rows))
            options = {"extend_inferencedata": False, "progressbar": False, **uncompiled()}
            found.append(pm.compute_log_likelihood(as_posterior(point), **options)["pool_value"])

    assert_allclose(found[0][0, 0], expected, atol=1e-8)
    assert_allclose(found[1][0, 0], expected[30:], atol=1e-8)
    assert list(found[1]["pool"]) == list(spec.pools.pool_labels[30:])


def test_new_people_are_drawn_around_their_mean(case):
    stated, spec, mode, point = case
    person = spec.pools.table.iloc[[0]]
    mean = spec.family.link.inverse(
        spec.mean(spec.mean.coefficients(mode.conditional.mean), person)
    )
    if "logit_sensitivity" in point:
        mean = mean * expit(point["logit_sensitivity"]) + (1 - mean) * 0.02

    with stated.build():
        pm.set_data(**stated.new_data(person.iloc[[0] * 2000]))
        options = {"random_seed": 1, "progressbar": False, **uncompiled()}
        drawn = as_tree(pm.sample_posterior_predictive(as_posterior(point), **options))
        assert not np.ma.isMaskedArray(pm.modelcontext(None)["measured"].get_value())

    values = drawn["posterior_predictive"]["pool_value"].to_numpy()
    assert values.shape == (2, 1, 2000)
    assert abs(values.mean() - mean) < 4 * values.std() / 4000**0.5


@pytest.mark.slow
def test_the_prior_predictive_follows_the_priors(case):
    stated, spec, *_ = case
    theta = spec.draw_prior(np.random.default_rng(1), 400)[0]
    expected = spec.mean(spec.mean.coefficients(theta))[:, spec.row[:2]]

    with stated.build(), np.errstate(all="ignore"):
        prior = as_tree(pm.sample_prior_predictive(400, random_seed=1, **uncompiled()))

    found = prior["prior"]["linear_predictor"].to_numpy()[0, :, :2]
    assert prior["prior_predictive"]["pool_value"].shape == (1, 400, 40)
    for side in (lambda v: v[:, 0], lambda v: np.abs(v[:, 0] - v[:, 1])):
        assert 0.4 < np.mean(side(found) < np.median(side(expected))) < 0.6


def test_an_intervention_reaches_the_pools(table):
    model = pb.Model("y ~ x", table, pool="pool", family="lognormal", dispersion="~ 1").build()

    fixed = pm.do(model, {"coefficient": np.array([2.0, 0.0]), "sigma": 0.01})

    drawn = pm.draw(fixed["pool_value"], random_seed=1, mode="FAST_COMPILE")
    assert_allclose(drawn, np.exp(2), rtol=0.03)


def test_it_prints_with_names_that_a_user_knows(table):
    model = state(table, "nested").build()

    for name in ("coefficient", "(1 | site)_sd", "sigma", "assay_sd", "pool_value ~ Normal"):
        assert name in " ".join(model.str_repr().split())
    assert model.coords["term"] == ("Intercept", "x")
    assert "pool" in state(table, "groups").build().str_repr(formatting="latex")


@pytest.mark.study
def test_pymc_samples_the_posterior_of_fit(table):
    stated = pb.Model("y ~ z + x", table, pool="pool", dispersion="~ 1")
    expected = stated.fit(seed=1, inference="laplace").coefficients()

    with stated.build():
        options = {"nuts_sampler": "nutpie", "progressbar": False, "quiet": True}
        trace = as_tree(pm.sample(500, tune=300, chains=2, random_seed=1, **options))

    found = trace["posterior"]["coefficient"]
    assert np.abs((found.mean(("chain", "draw")) - expected.estimate) / expected.sd).max() < 0.25
    assert_allclose(found.std(("chain", "draw")), expected.sd, rtol=0.15)
    assert trace["sample_stats"]["diverging"].mean() < 0.01


def test_new_pools_beyond_a_limit_need_a_model_with_limits(table):
    stated = pb.Model("y ~ x", table.assign(below=False), pool="pool", below_limit="below")

    with pytest.raises(pb.InputError, match="beyond a limit"):
        stated.new_data(table)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_build_model_has_the_curve_and_individuals_that_add_up(family, interpreted):
    data = pb.simulate(n_people=60, size=3, seed=1).data
    data = pb.PooledData(data.x, data.pool, data.response + 5)
    model = pb.build_model(data, family=family, latent="sampled", grid=[0.0, 1.0])
    outputs = [*model.replace_rvs_by_values([model["individual"], model["curve"]]), model.logp()]
    rng, start = np.random.default_rng(1), model.initial_point()

    point = {name: v + rng.normal(0, 0.3, v.shape) for name, v in start.items()}
    people, curve, density = interpreted(model.value_vars, outputs)(**point)

    assert_allclose(np.bincount(data.pool_index, people) / 3, data.pool_value)
    assert_allclose(curve, [5, 6.77], atol=0.7)
    assert np.isfinite(density)
