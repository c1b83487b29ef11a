"""A fit's draws work in PyMC and in ArviZ, and PyMC's draws make a result."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb
from pooled_bayes.inference.nuts.operations import pm
from pooled_bayes.inference.stack import as_tree, for_arviz, library

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The effect of Potentials")]
FORMULA = "y ~ s(x, by=g, bandwidth=0.5) + (1 | site)"
ACCURACY = {"family": "binary", "sensitivity": (45, 50), "specificity": (98, 100)}


def uncompiled():
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


@pytest.fixture(scope="module")
def model(table):
    return pb.Model(FORMULA, table, pool="pool", share="share")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(1, "laplace", draws=25)


def trace_of(fit, constants=None, **added):
    """What PyMC would return for these draws: with `added` variables, or after `pm.do`."""
    tree = as_tree(fit.idata)
    posterior = (
        tree["posterior"].to_dataset().drop_vars(["curve", *(constants or ())], errors="ignore")
    )
    groups = {
        "posterior": posterior.assign(added),
        "observed_data": tree["observed_data"].to_dataset(),
        "constant_data": xr.Dataset(constants),
    }
    return for_arviz(xr.DataTree.from_dict(groups))


def test_pymc_predicts_from_a_fits_own_draws(model, fit, table):
    with model.build():
        drawn = pm.sample_posterior_predictive(
            fit.idata, var_names=["pool_value"], random_seed=1, **uncompiled()
        )

    theirs, ours = as_tree(drawn)["posterior_predictive"]["pool_value"], fit.posterior_predictive()
    gap = np.log(theirs).mean(["chain", "draw"]).values - np.log(ours).mean(["chain", "draw"])
    assert np.all(np.abs(gap) < 0.6 * np.log(ours).std(["chain", "draw"]))


def test_the_graph_gives_a_draw_the_fits_predictor_and_prior_density(
    model, fit, table, interpreted
):
    built, data = model.build(), as_tree(fit.idata_with_prior(10))
    draw = data["posterior"].to_dataset().isel(chain=1, draw=3)
    densities = [
        pm.logp(variable, draw[variable.name].to_numpy()).sum() for variable in built.free_RVs
    ]
    evaluate = interpreted(built.free_RVs, [built["linear_predictor"], *densities])

    predictor, *logps = evaluate(*(draw[variable.name].to_numpy() for variable in built.free_RVs))

    assert_allclose(np.exp(predictor), fit.draws.predict(table)[1, 3], rtol=1e-6)
    by_name = dict(zip((variable.name for variable in built.free_RVs), logps, strict=True))
    for name, densities in data["log_prior"].items():
        assert_allclose(by_name.pop(name), densities[1, 3], atol=1e-4)
    assert "linear_coefficients" in data["log_prior"]
    assert all("coefficients" in name for name in by_name)
    assert set(data["prior"].data_vars) == set(data["posterior"].data_vars)


def test_arviz_compares_the_prior_with_the_posterior(fit):
    arviz, data = library("arviz"), fit.idata_with_prior(100)
    plot = getattr(arviz, "plot_prior_posterior", None) or arviz.plot_dist_comparison

    sensitivity = arviz.psens if arviz.__version__.startswith("0.") else arviz.psense
    found = sensitivity(data, var_names=["sigma", "shape"])

    assert 0 < float(found["sigma"]) < 1
    assert plot(data, var_names=["sigma"]) is not None
    plt.close("all")


def test_random_effects_and_individuals_have_their_labels(fit, table):
    effects, people = fit.idata.posterior["(1 | site)_coefficients"], fit.individuals(draws=2)
    at_sites = fit.draws.predict({"x": 1.5, "g": "a", "site": ["3", "5"]})

    gap = effects.sel(site_level="3") - effects.sel(site_level="5")
    assert_allclose(np.log(at_sites[..., 0] / at_sites[..., 1]), gap, atol=1e-9)
    for name in ("pool", "x", "g", "site"):
        assert_array_equal(people[name], table[name])


def test_a_trace_gives_the_same_answers_and_keeps_what_was_added(model, fit, tmp_path):
    again = model.result(trace_of(fit, doubled=2 * fit.idata.posterior["sigma"]))
    again.save(tmp_path / "fit.nc")

    for result in (again, pb.load(tmp_path / "fit.nc")):
        xr.testing.assert_allclose(result.bands, fit.bands)
        assert_allclose(
            result.posterior_predictive().mean(), fit.posterior_predictive().mean(), rtol=0.05
        )
        assert_allclose(result.summarize("doubled").estimate, 2 * fit.summarize("sigma").estimate)
        assert "Added in PyMC: doubled" in str(result)
    assert "model.result(trace)" in again.report(tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "value"), [("sigma", 0.2), ("shape", -0.2), ("(1 | site)_sd", 0.1)]
)
def test_a_result_takes_up_an_intervention(model, fit, name, value):
    result = model.result(trace_of(fit, {name: value}))

    assert_allclose(result.draws.summarize(name), value)
    assert f"Fixed by an intervention: {name}" in str(result)


@pytest.mark.parametrize(
    ("formula", "options", "name", "values"),
    [
        ("y ~ x", {}, "shape", (-0.3, 1.5)),
        ("y ~ x", {"replicates": "again"}, "assay_cv", (0.01, 0.5)),
        ("y ~ x", {"family": "normal", "replicates": "again"}, "assay_sd", (0.01, 0.5)),
        ("positive ~ x", ACCURACY, "sensitivity", (0.6, 1.0)),
        ("positive ~ x", ACCURACY, "specificity", (0.6, 1.0)),
        (
            "positive ~ x",
            {"family": "binary", "pool": "uneven", "dilution": True},
            "dilution",
            (0.01, 1.0),
        ),
        (
            "positive ~ x",
            {"family": "binary", "pool": "uneven", "clustering": True},
            "clustering",
            (0.01, 2.0),
        ),
    ],
)
def test_an_intervention_changes_the_likelihood(table, formula, options, name, values):
    uneven = table.assign(uneven=2 * table["pool"] + (table["x"] > 1.7))
    built = pb.Model(formula, uneven, **{"pool": "pool", **options}).build()

    found = []
    for value in values:
        fixed = pm.do(built, {name: value})
        density = fixed.compile_logp([fixed["pool_value"]], mode="FAST_COMPILE")
        found.append(density(fixed.initial_point(1)))

    assert np.isfinite(found).all()
    assert abs(found[0] - found[1]) > 0.01


def test_an_intervention_sets_the_sd_of_the_random_effects(model):
    fixed = pm.do(model.build(), {"(1 | site)_sd": 0.07})

    effects = pm.draw(fixed["(1 | site)_coefficients"], 100, random_seed=1, mode="FAST_COMPILE")

    assert_allclose(effects.std(), 0.07, rtol=0.1)


def test_a_trace_of_something_else_is_refused(model, fit, table):
    sigma = fit.idata.posterior["sigma"]
    other = pb.Model(FORMULA, table.assign(y=2 * table["y"]), pool="pool", share="share")
    moved = sigma + xr.DataArray(np.zeros(len(table)), dims="row")
    refusals = {
        "must be what `pymc.sample` returns": (model, fit),
        "are of a fit with": (pb.Model(FORMULA, table, pool="pool", family="gamma"), fit.idata),
        "other pools": (other, trace_of(fit)),
        "has no variable": (pb.Model(f"{FORMULA} + s(z)", table, pool="pool"), trace_of(fit)),
        "has 3 entries": (pb.Model("y ~ s(z)", table, pool="pool"), trace_of(fit)),
        "does not follow from": (model, trace_of(fit, linear_predictor=moved)),
        "outside the range": (model, trace_of(fit, {"shape": 9.0})),
        "needs the name": (model, trace_of(fit, curve=sigma)),
    }

    for message, (stated, trace) in refusals.items():
        with pytest.raises(pb.InputError, match=message):
            stated.result(trace)


def test_the_closed_form_estimators_take_a_fits_data(fit, table):
    data = pb.read_pools(table, x="x", response="y", pool="pool", share="share")

    compared = fit.compare_estimators([1.3, 1.6])

    assert_allclose(pb.smooth(fit.data)["estimate"], pb.smooth(data)["estimate"])
    assert list(compared["estimator"]) == ["posterior", "marginal", "latent"]
    own = pb.smooth(data, "marginal", grid=[1.3, 1.6])
    assert_allclose(compared["estimate"].sel(estimator="marginal"), own["estimate"])
    labels = [text.get_text() for text in fit.plot_estimators().get_legend().get_texts()]
    assert {"Marginal estimator", "Latent estimator"} <= set(labels)


def test_pymc_samples_an_extended_model_and_it_makes_a_result(table, tmp_path):
    model = pb.Model("y ~ x + (1 | site)", table, pool="pool", family="lognormal", dispersion="~ 1")
    with pm.do(model.build(), {"(1 | site)_sd": 0.3}) as built:
        pm.Deterministic("doubling", np.log(2) / built["coefficient"][1])
        pm.Potential("earlier_study", pm.logp(pm.Normal.dist(0.5, 0.02), built["coefficient"][1]))
        trace = pm.sample(random_seed=1, chains=2, nuts_sampler="nutpie", progressbar=False)

    result = model.result(trace)

    assert_allclose(result.coefficients()["estimate"].sel(term="x"), 0.5, atol=0.03)
    assert_allclose(result.summarize("doubling")["estimate"], np.log(2) / 0.5, rtol=0.06)
    assert_allclose(result.summarize("group_sd")["estimate"], 0.3)
    assert result.check().sampler.figures["rhat"] < 1.02
    assert result.report(tmp_path / "r.html").stat().st_size
