"""Each research model recovers its simulated truth, and its result does what a result does."""

import ast
import importlib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pooled_bayes as pb
from benchmarks.curves.gallery import GRID, MODELS, bands_of
from models import accumulation, error_in_x, monotone

# These two are now formulas, and keep their calls. They share a compiled graph.
MODELS = (*MODELS, "additive", "varying_coefficient")
SAMPLER = {"seed": 2, "chains": 2, "tune": 500, "draws": 1000, "target_accept": 0.95}


@cache
def fitted(name):
    model = importlib.import_module(f"models.{name}")
    study, truth = model.simulate(seed=2)
    # The monotone model's draws are a fifth of the price, and more alike.
    longer = {"tune": 1000, "draws": 4000} if name == "monotone" else {}
    grid = {"grid": GRID} if "data" in study else {}
    return model.fit(**study, **SAMPLER | longer | grid), truth


def error(bands, truth):
    return float(np.sqrt(np.mean((bands.estimate - truth(GRID)) ** 2)))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.study
def test_the_truth_is_recovered(name):
    result, truth = fitted(name)

    for curve, true in truth.items():
        bands = bands_of(result, curve)
        assert np.max(np.abs(bands.estimate - true(GRID)) / bands.sd) < 3.5
        # Wide bands would pass the line above. A flat line is off by the truth's sd.
        assert error(bands, true) < 0.5 * true(GRID).std()
        assert bands.sd.mean() < 0.5 * true(GRID).std()
    check = result.check()
    assert check.agreement.passed
    assert check.sampler.figures.get("divergences", 0) <= 1
    assert check.sampler.passed, check.sampler.text


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.study
def test_the_result_survives_a_file(name, tmp_path):
    result, truth = fitted(name)

    result.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")

    for curve in truth:
        xr.testing.assert_allclose(bands_of(loaded, curve), bands_of(result, curve))
    people = loaded.individuals(draws=1)[0, 0].to_numpy()
    data = result.data
    assert_allclose(np.bincount(data.pool_index, data.share * people), data.pool_value)


@pytest.mark.parametrize("name", [*MODELS, "steps", "shifted_lognormal"])
def test_a_model_is_short_and_uses_public_names(name):
    source = Path(importlib.import_module(f"models.{name}").__file__).read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse(source)))

    attributes = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
    assert not [attribute for attribute in attributes if attribute.startswith("_")]
    assert "pooled_bayes." not in "".join(
        ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)
    )
    assert len(source.splitlines()) <= (80 if name in MODELS else 59)


@pytest.mark.study
def test_student_t_finds_heavy_tails_and_refuses_an_invalid_loo():
    result, _ = fitted("student_t")

    # Half of the prior lies above 17.
    assert result.idata.posterior["nu"].median() < 8
    with pytest.raises(pb.InputError, match="unknowns for each person"):
        result.loo()
    with pytest.raises(pb.InputError, match="does not follow a built-in family"):
        result.quantiles()


@pytest.mark.study
def test_the_half_life_is_recovered_and_needs_positive_times():
    result, _ = fitted("accumulation")
    half_life, data = result.summarize("half_life"), result.data

    assert abs(half_life.estimate - 0.15) < 3 * half_life.sd < 0.06
    with pytest.raises(pb.InputError, match="times above 0"):
        accumulation.fit(pb.PooledData(data.x - 1, data.pool, data.response))


@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.study
def test_every_draw_is_monotone_even_against_the_data(increasing):
    data = monotone.simulate(seed=2)[0]["data"]
    grid = np.linspace(data.x.min(), data.x.max(), 500)

    result = monotone.fit(data, increasing=increasing, **SAMPLER | {"grid": grid})

    steps = np.diff(result.idata.posterior["curve"])
    assert np.all((steps if increasing else -steps) > -1e-12)


# A few hundred draws leave some Pareto k high, which matters little beside this margin.
@pytest.mark.filterwarnings("ignore:The leave-one-out estimate is unreliable")
@pytest.mark.study
def test_loo_prefers_the_additive_model_to_a_linear_term():
    result, _ = fitted("additive")
    linear = pb.fit(result.data, inference="closed-form", seed=2, draws=250)

    assert result.loo().attrs["elpd"] > linear.loo().attrs["elpd"] + 10


@pytest.mark.study
def test_a_term_averages_to_zero_over_the_people():
    result, _ = fitted("additive")

    bands = result.summarize("second", result.data.covariates["z"])

    assert abs(bands.estimate.mean()) < 1e-10


@pytest.mark.study
def test_allowing_for_error_in_x_beats_ignoring_it():
    result, truth = fitted("error_in_x")
    naive = pb.fit(result.data, inference="closed-form", grid=GRID, seed=2, draws=250)

    assert error(result.bands, truth["curve"]) < 0.7 * error(naive.bands, truth["curve"])


def test_the_true_x_of_a_normal_population_follows_regression_calibration():
    measured = np.random.default_rng(1).normal(0, np.hypot(1, 0.5), 5000)

    nodes, chance = error_in_x.true_x_given(measured, 0.5)

    mean, central = chance @ nodes, np.abs(measured) < 2
    assert_allclose(mean[central], 0.8 * measured[central], atol=0.06)
    assert np.mean(chance @ nodes**2 - mean**2) == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize("error_sd", [0, -1, 5, np.nan])
def test_an_impossible_error_sd_is_refused(error_sd):
    with pytest.raises(pb.InputError, match="`error_sd` must be above 0"):
        error_in_x.fit(error_in_x.simulate(seed=2)[0]["data"], error_sd)
