from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import pooled_bayes as pb
from pooled_bayes.cli.main import main
from pooled_bayes.compat.clustered.specification import ClusteredSpecification
from pooled_bayes.inference.laplace.evidence import Evidence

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
    return pb.clustered.fit(data, inference="laplace", **SHORT)


def with_draws(result, **changed):
    return replace(result, _groups={**result._groups, "posterior": result._draws.assign(changed)})


def test_closed_form_matches_whole_matrices(data):
    spec, same = ClusteredSpecification(data), data.cluster[:, None] == data.cluster
    prior, fixed = spec.hyperprior, slice(-data.n_clusters)
    evidence = Evidence.around(spec, np.zeros(spec.mean.size), prior.mean)
    design = (spec.mean.row_design @ spec.mean.transform).toarray()[spec.row]
    centred = data.response - spec.units.center
    assert spec.nested is spec.mean.terms[-1]
    for phi in np.random.default_rng(1).normal(-1, 0.5, (2, prior.mean.size)):
        effect = spec.units.scale**2 * np.exp(phi[spec.cluster_variance])
        noise = np.diag(np.exp(spec.log_dispersion(phi))[spec.row]) + effect * same
        linear, curve = (block.precision(phi) for block in spec.blocks[:2])
        precision = block_diag(np.diag(linear), curve)
        signal = design[:, fixed] @ np.linalg.solve(precision, design[:, fixed].T)

        fit, away = evidence.conditional(phi), phi - prior.mean

        fitted = signal @ np.linalg.solve(signal + noise, centred)
        assert_allclose(design[:, fixed] @ fit.mean[fixed], fitted, atol=1e-6)
        literal = multivariate_normal.logpdf(centred, cov=signal + noise)
        literal -= away @ prior.precision @ away / 2
        assert fit.log_density == pytest.approx(literal, abs=1e-4)


def test_the_formula_gives_the_same_posterior(result, pupils):
    model = pb.Model("score ~ s(age) + z + (1 | school)", pupils, size=1, family="normal")
    fit, ages = model.fit(seed=2), [0.1, 0.5, 0.9]

    found = fit.contrast({"age": ages}, {"age": 0.3})

    curve = result._curve_at(np.array([*ages, 0.3])).to_numpy().reshape(-1, 4)
    own = curve[:, :3] - curve[:, 3:]
    assert_allclose((found.estimate - own.mean(axis=0)) / found.sd, 0, atol=0.15)
    assert_allclose(found.sd, own.std(axis=0), rtol=0.08)
    assert_allclose(fit.summarize("group_sd").estimate, result._draws.cluster_sd.mean(), rtol=0.02)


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


@pytest.mark.parametrize("inference", ["laplace", pytest.param("nuts", marks=pytest.mark.study)])
def test_the_command_writes_a_checked_posterior(pupils, inference, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pupils[:200].to_csv("pupils.csv", index=False)
    line = "clustered pupils.csv --x age --response score --cluster school --covariate z --out out"

    with pytest.raises(SystemExit) as stopped:
        main(f"{line} --method latent --inference {inference} --seed 1 --target-accept .95".split())

    assert stopped.value.code == 0
    assert "Check passed" in capsys.readouterr().out
    saved = pb.load("out/posterior.nc")
    assert (saved.data.n_rows, saved.options["inference"]) == (200, inference)
    assert saved.check().exactness.passed
    assert (tmp_path / "out/curve.png").exists()
