from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import pooled_bayes as pb
from pooled_bayes.cli.main import main
from pooled_bayes.posterior.clustered_model import ClusteredSpecification

SHORT = {"seed": 1, "draws": 500, "tune": 400}


def truth(x):
    return 10 + np.sin(4 * x - 2)


@pytest.fixture(scope="module")
def pupils():
    rng = np.random.default_rng(1)
    school = rng.permutation(np.repeat(np.arange(40), rng.integers(1, 16, 40)))
    x, z = rng.random(school.size), 2 + rng.normal(size=school.size)
    effect = 0.5 * rng.normal(size=40)[school]
    y = truth(x) + 0.3 * z + effect + (0.2 + 0.3 * x) * rng.normal(size=x.size)
    labels = [f"Zürich {number}" for number in school]
    return pd.DataFrame({"age": x, "score": y, "school": labels, "z": z, "effect": effect})


@pytest.fixture(scope="module")
def data(pupils):
    return pb.clustered.read_clusters(
        pupils, x="age", response="score", cluster="school", covariates="z"
    )


@pytest.fixture(scope="module")
def result(data):
    return pb.clustered.fit(data, **SHORT)


def with_draws(result, **changed):
    return replace(result, _groups={**result._groups, "posterior": result._draws.assign(changed)})


def test_closed_form_matches_whole_matrices(data, prior_precision):
    evidence = ClusteredSpecification(data).evidence()
    model, same = evidence.model, data.cluster[:, None] == data.cluster
    densities, size = [], model.hyperprior.mean.size
    for phi in np.random.default_rng(1).normal(-1, 0.5, (2, size)):
        noise = np.diag(np.exp(model.spread_design @ phi[:6])) + np.exp(phi[6]) * same
        spread = evidence.design @ np.linalg.solve(prior_precision(model, phi), evidence.design.T)
        fit, away = evidence.conditional(phi), phi - model.hyperprior.mean
        fitted = spread @ np.linalg.solve(spread + noise, evidence.values)
        assert_allclose(evidence.design @ fit.mean, fitted, atol=1e-6)
        literal = multivariate_normal.logpdf(evidence.values, cov=spread + noise)
        densities.append(fit.log_density - literal + away @ model.hyperprior.precision @ away / 2)
        steps = [
            [evidence.conditional(phi + s * step).log_density for s in (1, -1)]
            for step in 1e-4 * np.eye(size)
        ]
        assert_allclose(evidence.gradient(phi)[1], np.dot(steps, [1, -1]) / 2e-4, atol=1e-3)
    assert densities[0] == pytest.approx(densities[1], abs=1e-4)


def test_the_graphs_likelihood_matches_whole_matrices(data):
    from pooled_bayes.posterior.clustered_graph import clustered_graph

    spec = ClusteredSpecification(data)
    model, evidence = clustered_graph(spec), spec.evidence()
    outputs = model.replace_rvs_by_values(
        [model[n] for n in ("_theta", "_phi", "cluster_likelihood")]
    )
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    rng = np.random.default_rng(1)

    theta, phi, found = evaluate({v.name: rng.normal(size=v.type.shape) for v in model.value_vars})

    noise = np.diag(np.exp(spec.model.spread_design @ phi[:6]))
    noise += np.exp(phi[6]) * (data.cluster[:, None] == data.cluster)
    literal = multivariate_normal.logpdf(spec.values, evidence.design @ theta, noise)
    assert found - data.n_rows / 2 * np.log(2 * np.pi) == pytest.approx(literal, abs=1e-4)


def test_the_truth_is_recovered_and_the_check_passes(result, pupils):
    bands, draws = result.bands, result.idata.posterior
    assert np.all(bands["simultaneous_lower"] < truth(bands["x"]))
    assert np.all(bands["simultaneous_upper"] > truth(bands["x"]))
    for name, value in ("cluster_sd", 0.5), ("effect", 0.3):
        assert abs(draws[name].mean() - value) < 3 * draws[name].std() < 0.3
    effects = result.cluster_effects().mean(["chain", "draw"]).sel(cluster=list(pupils["school"]))
    assert np.corrcoef(effects, pupils["effect"])[0, 1] > 0.9
    report = result.check()
    assert (report.sampler.passed, report.exactness.passed, report.agreement.passed) == (True,) * 3


def test_the_check_can_fail(result):
    coefficients = result._draws["coefficients"]
    narrow = (coefficients + coefficients.mean(["chain", "draw"])) / 2
    assert with_draws(result, coefficients=narrow).check().exactness.passed is False
    shifted = coefficients + 0.8 * (coefficients["term"] % 3 == 0)
    assert with_draws(result, coefficients=shifted).check().agreement.passed is False


def test_log_likelihood_is_each_clusters_normal_density(result, data):
    draw, own = result._draws.isel(chain=1, draw=7), data.cluster == data.cluster[0]
    mean = result._curve_at(data.x[own])[1, 7].data + data.covariates[own] @ draw["effect"].data
    variance = np.exp(np.interp(data.x[own], draw["spread_knot"], draw["log_variance"]))
    matrix = np.diag(variance) + draw["cluster_sd"].item() ** 2

    found = result.idata.log_likelihood["response"].sel(cluster=data.cluster[0])[1, 7]

    assert_allclose(found, multivariate_normal.logpdf(data.response[own], mean, matrix), rtol=1e-6)


def test_a_saved_result_reopens_whole(result, tmp_path):
    result.save(tmp_path / "fit.nc")

    loaded = pb.load(tmp_path / "fit.nc")

    xr.testing.assert_identical(loaded.predict([0.7, 0.2]), result.predict([0.7, 0.2]))
    xr.testing.assert_equal(loaded.cluster_effects(), result.cluster_effects())
    assert repr(loaded) == repr(result)


def test_the_command_writes_a_checked_posterior(pupils, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pupils[:200].to_csv("pupils.csv", index=False)
    line = "clustered pupils.csv --x age --response score --cluster school --covariate z --out out"

    with pytest.raises(SystemExit) as stopped:
        main(f"{line} --method latent --seed 1 --draws 500 --tune 400".split())

    assert stopped.value.code == 0
    assert "Check passed" in capsys.readouterr().out
    assert pb.load("out/posterior.nc").data.n_rows == 200
    assert (tmp_path / "out/curve.png").exists()
