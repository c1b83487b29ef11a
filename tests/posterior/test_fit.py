import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb
from pooled_bayes.inference.nuts import sampler
from pooled_bayes.inference.stack import library

LIMITS = ["simultaneous_lower", "lower", "estimate", "upper", "simultaneous_upper"]


def uneven(seed=3, n=120):
    rng = np.random.default_rng(seed)
    x = rng.uniform(20, 80, n)
    y = rng.normal(np.sqrt(x), x / 60)
    return pb.form_pools(x, y, size=7 if n > 200 else 3, seed=rng, share=rng.uniform(1, 4, n))


def assert_same_posterior(one, other):
    assert np.abs((one.estimate - other.estimate) / other.sd).max() < 0.15
    assert_allclose(one.sd, other.sd, rtol=0.12)


def test_bands_follow_the_schema_and_hold_the_truth(exact, study):
    bands, truth = exact.bands, study.truth(exact.bands.x)

    assert set(bands) == {*LIMITS, "sd"}
    assert (np.diff(bands[LIMITS].to_dataarray(), axis=0) > 0).all()
    assert {"method", "bandwidth", "level", "x_name", "response_name", "version"} <= set(
        bands.attrs
    )
    assert ((bands.simultaneous_lower < truth) & (truth < bands.simultaneous_upper)).all()


def test_simultaneous_band_holds_its_level_of_the_draws(exact):
    curve, bands = exact.idata.posterior["curve"], exact.bands
    inside = (curve >= bands.simultaneous_lower) & (curve <= bands.simultaneous_upper)

    assert curve.dims == ("chain", "draw", "x")
    assert float(inside.all("x").mean()) == pytest.approx(0.95, abs=0.002)


def test_nuts_agrees_with_the_closed_form(sampled, exact):
    assert_same_posterior(sampled.bands, exact.bands)
    assert sampled.check().passed


@pytest.mark.study
def test_sampled_and_integrated_individuals_give_one_posterior():
    data, options = uneven(), {"seed": 1, "draws": 1000, "tune": 400}
    explicit = pb.fit(data, latent="sampled", **options)
    integrated = pb.fit(data, latent="integrated", **options)

    assert_same_posterior(explicit.bands, integrated.bands)
    people = [
        {"estimate": draws.mean(("chain", "draw")), "sd": draws.std(("chain", "draw"))}
        for draws in (explicit.individuals(), integrated.individuals())
    ]
    assert_same_posterior(*(type("Moments", (), moments) for moments in people))
    spreads = [
        fit.idata.posterior["log_variance"].mean(("chain", "draw"))
        for fit in (explicit, integrated)
    ]
    assert_allclose(*spreads, atol=0.06)
    assert explicit.check().passed
    model = pb.build_model(data, latent="sampled")
    assert isinstance(model, library("pymc").Model)
    assert {"curve", "individual"} <= set(model.named_vars)


def test_individuals_add_up_to_their_pools_in_input_order():
    data = uneven()
    people = pb.fit(data, inference="closed-form", seed=1, draws=50).individuals()
    mixing = (data.pool[:, None] == data.pool_labels) * data.share[:, None]

    assert people.dims == ("chain", "draw", "person")
    assert_allclose(people.to_numpy() @ mixing, np.broadcast_to(data.pool_value, (4, 50, 40)))
    assert np.corrcoef(people.mean(("chain", "draw")), np.sqrt(data.x))[0, 1] > 0.8


def test_predict_uses_the_same_draws_in_the_order_asked(exact):
    picked = exact.bands.isel(x=[70, 5, 30])

    predicted = exact.predict(picked.x.to_numpy())

    for name in ("x", "estimate", "sd", "lower", "upper"):
        assert_allclose(predicted[name], picked[name], atol=1e-12)
    with pytest.warns(pb.PooledBayesWarning, match="extrapolated"):
        exact.predict([9.0])


@pytest.mark.parametrize("inference", ["closed-form", "nuts"])
def test_a_seed_fixes_the_draws_and_leaves_global_state_alone(study, inference):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    fits = [
        pb.fit(study.data, inference=inference, seed=seed, draws=20, tune=50).individuals()
        for seed in (7, np.random.default_rng(7), 8)
    ]

    assert_array_equal(fits[0], fits[1])
    assert not np.array_equal(fits[0], fits[2])
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_a_fit_without_a_seed_records_one(study):
    first = pb.fit(study.data, inference="closed-form", draws=10)
    again = pb.fit(study.data, inference="closed-form", draws=10, seed=first.options["seed"])

    assert first.bands.equals(again.bands)


@pytest.mark.slow
def test_other_data_reuse_the_compiled_graph_and_get_their_own_posterior(sampled, monkeypatch):
    # These pools say little of the stiffness, so a precise reference needs many proposals.
    monkeypatch.setattr("pooled_bayes.inference.laplace.averaging._wanted_size", lambda *_: 2000)
    before, data = len(sampler._compiled), uneven(n=350)

    other = pb.fit(data, seed=1, draws=600, tune=400)

    assert len(sampler._compiled) == before
    assert_same_posterior(other.bands, pb.fit(data, inference="closed-form", seed=1).bands)


def test_results_do_not_depend_on_units(study, exact):
    data = study.data
    moved = pb.PooledData(1.7e9 + 86400 * data.x, data.pool, 5 + 1e-6 * data.response)

    bands = pb.fit(moved, inference="closed-form", seed=1).bands

    assert_allclose((bands.estimate - 5) * 1e6, exact.bands.estimate, atol=0.002)


def test_pure_model_matches_its_estimator(study):
    result = pb.fit(study.data, inference="closed-form", adaptive=False, seed=1)
    bands = pb.smooth(study.data, "latent", adaptive=False)

    assert result.bands.bandwidth == bands.bandwidth
    assert np.abs((result.bands.estimate - bands.estimate) / bands.sd).max() < 0.1
    assert result.check().passed


@pytest.mark.parametrize("which", ["exact", "sampled"])
def test_arviz_takes_idata_as_it_is(which, request):
    result, arviz = request.getfixturevalue(which), library("arviz")

    assert len(arviz.summary(result.idata, var_names=["log_variance"])) == 6
    assert arviz.plot_trace(result.idata, var_names=["log_stiffness"]) is not None
    assert arviz.loo(result.idata, pointwise=True).pareto_k.shape == (result.data.n_pools,)


def test_summaries_show_the_design_and_keep_text_as_text(study):
    data = pb.PooledData(study.data.x, study.data.pool, study.data.response, names={"x": "<b>age"})
    result = pb.fit(data, inference="closed-form", seed=1, draws=50)

    assert "300 people in 100 random pools of 3" in str(result)
    for page in (result._repr_html_(), result.check()._repr_html_()):
        assert "&lt;b&gt;age" in page
        assert "<b>age" not in page


def test_plot_has_the_band_the_kernel_estimate_and_the_pools(exact, study):
    legend = exact.plot(truth=study.truth).get_legend()

    labels = {text.get_text() for text in legend.get_texts()}
    assert {"95% pointwise band", "Kernel estimate", "Pools", "True curve"} <= labels


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "latnet"}, "Did you mean 'latent'"),
        ({"inference": "closed-form", "latent": "sampled"}, 'latent="auto"'),
        ({"bandwidth": -1}, "`bandwidth`"),
        ({"level": 95}, "`level`"),
        ({"seed": 1.5}, "`seed`"),
        ({"priors": {"spread_step": 1}}, "`priors`"),
        ({"draws": 1_000_000}, "limit is 2 GB"),
    ],
)
def test_bad_options_are_refused(study, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.fit(study.data, **options)


def test_the_core_and_the_closed_form_load_neither_pymc_nor_arviz():
    code = """
import sys, pooled_bayes as pb
data = pb.simulate(seed=1).data
pb.smooth(data), pb.smooth(data, "latent")
result = pb.fit(data, inference="closed-form", seed=1, draws=100)
result.bands, result.individuals(), result.check(), str(result)
print([name for name in ("pymc", "arviz", "pytensor", "nutpie") if name in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)

    assert (run.stdout.strip(), run.stderr) == ("[]", "")
