"""A pooled exposure by NUTS, and the way to PyMC and back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.inference.nuts.operations import pm, pt
from pooled_bayes.inference.stack import as_tree, for_arviz

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The exposure's formula has"),
    pytest.mark.filterwarnings("ignore:Found chain"),
]
QUICK = {"seed": 1, "draws": 50, "progress": False}
CASES = {
    "case-control": {},
    "normal outcome": {
        "formula": "z ~ log(x) + sex",
        "weight": "weight",
        "assay_cv": 0.05,
        "exposure_family": "gengamma",
    },
}


def uncompiled():
    """A new dict each time, since PyMC 5 writes into it."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


def few_draws(fit, count):
    posterior = as_tree(fit.idata)["posterior"].to_dataset().drop_vars("curve")
    return for_arviz(xr.DataTree.from_dict({"posterior": posterior.isel(draw=slice(count))}))


@pytest.fixture(scope="module", params=CASES)
def fit(state, study, request):
    table = study.assign(weight=1.0 + study["pool"] % 2)
    return state(table=table, **CASES[request.param]).fit(**QUICK)


def test_pymc_has_the_fits_own_likelihood(fit):
    with fit.model.build():
        found = pm.compute_log_likelihood(
            few_draws(fit, 2), extend_inferencedata=False, **uncompiled()
        )

    assert_allclose(found["pool_value"], fit.idata.log_likelihood["pool_value"][:, :2], atol=0.01)


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_pymc_draws_pools_like_the_fits_own(fit):
    with fit.model.build():
        drawn = pm.sample_posterior_predictive(few_draws(fit, 8), random_seed=1, **uncompiled())

    found = as_tree(drawn)["posterior_predictive"]["pool_value"].mean(("chain", "draw"))
    expected = fit.posterior_predictive().mean(("chain", "draw"))
    assert np.median(np.abs(found / expected - 1)) < 0.07


def test_a_fits_draws_make_the_same_result_again(fit, tmp_path):
    fit.model.result(fit.idata).save(tmp_path / "fit.nc")

    again = pb.load(tmp_path / "fit.nc")

    assert not again.options["added"]
    assert_allclose(again.dose_response().upper, fit.dose_response().upper)
    assert_allclose(
        again.idata.log_likelihood["pool_value"], fit.idata.log_likelihood["pool_value"]
    )


def test_an_intervention_on_either_model_changes_the_likelihood(state):
    built = state().build()

    def log_likelihood(**fixed):
        model = pm.do(built, fixed) if fixed else built
        options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
        density = model.compile_fn(model.observedlogp, **options)
        return float(density({v.name: np.zeros(v.type.shape) for v in model.value_vars}))

    changes = {"exposure_sigma": 0.5}, {"coefficient": np.r_[0, 0.2, 0, 0]}, {"prevalence": 0.01}
    assert len({round(log_likelihood(**each), 3) for each in ({}, *changes)}) == 4


def test_a_trace_far_from_where_the_members_were_integrated_is_warned_of(state):
    fit = state("z ~ x").fit(**QUICK)
    trace = few_draws(fit, 50)
    trace.posterior["exposure_sigma"][:] /= 6

    with pytest.warns(pb.PooledBayesWarning, match="likelihood was inexact"):
        fit.model.result(trace)


def assert_agree(fit, draws):
    own, mean, sd = fit.coefficients(), draws.mean(("chain", "draw")), draws.std(("chain", "draw"))
    assert np.all(np.abs(own["estimate"].to_numpy() - mean.to_numpy()) < 0.2 * sd.to_numpy())
    assert_allclose(own["sd"], sd, rtol=0.15)


@pytest.mark.study
def test_nuts_agrees(state, study):
    model = state("y ~ x", study[study["pool"] % 2 == 0], exposure="x ~ 1", prevalence=0.09)

    exact = model.fit(1, "nuts", chains=2, tune=150, draws=400, progress=False)

    assert_agree(model.fit(1, progress=False), exact.idata.posterior["coefficient"])
    assert exact.loo().sizes["pool"] == 60


@pytest.mark.study
def test_pymc_samples_the_built_model(state):
    model = state(prevalence=0.09)

    with model.build():
        trace = pm.sample(500, tune=300, chains=2, random_seed=1, progressbar=False)

    assert_agree(model.fit(1, progress=False), model.result(trace).idata.posterior["coefficient"])


@pytest.mark.study
def test_it_agrees_with_nuts_on_each_exposure_as_an_unknown():
    """A cohort in random pools of 3, in a graph that shares no code with the package."""
    rng = np.random.default_rng(1)
    own = rng.lognormal(0, 0.7, (400, 3))
    cases, totals = rng.logistic(size=own.shape) < 0.6 * np.log2(own), own.sum(axis=1)
    table = pd.DataFrame({"pool": np.arange(1200) // 3, "y": cases.ravel()})
    table["x"] = np.repeat(totals / 3, 3)
    with pm.Model():
        coefficient = pm.Normal("coefficient", 0, 3, shape=2)
        x = totals[:, None] * pm.Dirichlet("part", np.ones(3), shape=own.shape)
        law = pm.LogNormal.dist(pm.Normal("location", 0, 3), pm.HalfNormal("sigma", 3))
        pm.Potential("exposures", pm.logp(law, x))
        pm.Bernoulli("y", logit_p=coefficient[0] + coefficient[1] * pt.log2(x), observed=cases)
        trace = pm.sample(3000, chains=2, nuts_sampler="nutpie", random_seed=1, progressbar=False)

    model = pb.Model(
        "y ~ log2(x)", table, pool="pool", exposure="x ~ 1", exposure_family="lognormal"
    )

    assert_agree(model.fit(1, progress=False), trace.posterior["coefficient"])
