"""Every answer is a summary of draws that the user can have."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb

FIGURES = ["estimate", "sd", "lower", "upper"]
ROWS = {"age": [30, 60], "sex": "male", "site": "west"}
CELLS = {"by": ["sex", "age"], "bins": {"age": [50]}}
QUESTIONS = [
    ("predict", [ROWS], {}),
    ("predict", [[30, 60]], {}),
    ("coefficients", [], {}),
    ("summarize", ["site"], {}),
    ("summarize", ["s(age, by=sex)", [30, 60]], {}),
    ("summarize", ["sigma"], {}),
    ("contrast", [{"sex": "male"}, {"sex": "female"}], {"kind": "ratio"}),
    ("population_mean", [], {}),
    ("slope", [[30, 60]], {}),
    ("difference", [(60, 30)], {}),
    ("ratio", [], {"group": ("male", "female"), "grid": [30, 60]}),
    ("median", [[30, 60]], {}),
    ("quantiles", [[0.1, 0.95], [30, 60]], {}),
    ("share_above", [8, [30, 60]], {"discrepancy": False}),
    ("predictive_check", [], {}),
]
TABLES = [
    ("table", {**CELLS, "above": 8, "per": 100}),
    ("table", {"population": {"age": [30, 50]}, "by": "site", "discrepancy": False}),
    ("table", {}),
    ("average_contrast", {"variable": "site", "statistic": ["mean", "p95"], **CELLS}),
    ("average_contrast", {"variable": "age", "step": 0.5, "kind": "difference"}),
]


@pytest.fixture(scope="module")
def curved(people):
    model = pb.Model("y ~ s(age, by=sex) + site", people, pool="pool", weight="weight")
    return model.fit(1, "laplace", draws=100)


@pytest.mark.parametrize(("name", "ordered", "named"), QUESTIONS)
def test_bands_are_the_summary_of_their_draws(curved, name, ordered, named):
    draws = getattr(curved.draws, name)(*ordered, **named)

    bands = getattr(curved, name)(*ordered, **named)

    assert draws.dims[:2] == ("chain", "draw")
    for figure in FIGURES:
        assert_array_equal(pb.summarize(draws)[figure], bands[figure])


@pytest.mark.parametrize(("name", "named"), TABLES)
def test_a_table_is_the_summary_of_its_draws(curved, name, named):
    draws, table = getattr(curved.draws, name)(**named), getattr(curved, name)(**named)

    summary = pb.summarize(draws)

    assert draws.dims[:3] == ("chain", "draw", "statistic")
    assert summary["estimate"].size == len(table)
    for _, row in table.iterrows():
        own = summary.sel({dim: row[dim] for dim in draws.dims[2:]})
        assert_allclose([float(own[figure]) for figure in FIGURES], row[FIGURES].to_numpy(float))


def test_the_bands_and_the_density_are_summaries_too(curved):
    xr.testing.assert_identical(pb.summarize(curved.draws.curve()), curved.bands)
    assert_array_equal(curved.idata.posterior["curve"], curved.draws.curve())
    assert curved.draws.curve([30]).dims == ("chain", "draw", "group", "x")
    density = pb.summarize(curved.draws.density([40], [3, 9]))["estimate"]
    assert_allclose(density, curved.density([40], [3, 9])["density"])


def test_each_method_of_the_draws_takes_its_questions_arguments(curved):
    names = [name for name in dir(curved.draws) if not name.startswith("_") and name != "curve"]

    for name in names:
        own, question = (inspect.signature(getattr(x, name)) for x in (curved.draws, curved))
        assert [(p.name, p.default) for p in own.parameters.values()] == [
            (p.name, p.default) for p in question.parameters.values()
        ]
    # These are tested in tests/exposure and in tests/screening.
    elsewhere = {"dose_response", "by_quartile", "forecast", "vector_index"}
    tested = {name for name, *_ in QUESTIONS + TABLES} | {"density", *elsewhere}
    assert set(names) == tested


def test_a_mean_does_not_depend_on_what_is_asked_beside_it(curved):
    alone, among_others = curved.population_mean(), curved.table().iloc[0]

    assert_allclose([float(alone[f]) for f in FIGURES], among_others[FIGURES].to_numpy(float))


def test_the_discrepancy_widens_percentiles_and_leaves_their_estimates(curved):
    on, off = (curved.table(**CELLS, statistics="p5", discrepancy=d) for d in (True, False))

    # The added error is a share of the value, however wide the posterior is.
    assert np.all(np.sqrt(on["sd"] ** 2 - off["sd"] ** 2) > 0.05 * off["estimate"])
    assert_allclose(on["estimate"], off["estimate"], rtol=0.01)


def test_a_combination_that_has_no_one_is_nan(people):
    some = people[(people["sex"] == "male") | (people["site"] != "west")]
    fit = pb.Model("y ~ sex + site", some, pool="pool").fit(1, "laplace", draws=20)

    missing = fit.draws.table(["sex", "site"], statistics="mean").isnull().all(["chain", "draw"])

    assert missing.sum() == 1
    assert missing.sel(sex="female", site="west")


def test_only_an_exact_limit_differs_from_the_draws_and_its_row_says_so():
    pools = pd.DataFrame({"g": np.repeat(["a", "b"], 20), "y": [0, 1] * 10 + [0] * 20})
    fit = pb.Model("y ~ g", pools, size=5, family="binary").fit(1, "laplace")

    table = fit.table("g")
    summary = pb.summarize(fit.draws.table("g")).sel(statistic="mean")

    assert list(table["one_sided"]) == list(summary["one_sided"]) == [False, True]
    assert_allclose(table["estimate"], summary["estimate"])
    assert list(np.isclose(table["lower"], summary["lower"], atol=0)) == [True, False]


def test_a_summary_takes_any_quantity_and_refuses_what_has_no_draws(curved):
    means = curved.draws.table("sex", statistics="mean").sel(statistic="mean")
    male, female = means.sel(sex="male", drop=True), means.sel(sex="female", drop=True)

    assert pb.summarize(male > female)["estimate"] == 1
    half = pb.summarize(male - female, level=0.5)
    assert_allclose([half.lower, half.upper], np.quantile(male - female, [0.25, 0.75]))
    for wrong in (curved.bands, curved.bands["estimate"], np.ones((2, 5))):
        with pytest.raises(pb.InputError, match="over `chain` and `draw`"):
            pb.summarize(wrong)
