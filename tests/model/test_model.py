"""A formula fit's answers, against a population in which they are known."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.answers.reading import read_columns
from pooled_bayes.inference.stack import library

FORMULA = "y ~ s(age, by=sex) + year + C(diet, ref='plain') + offset(log(dose)) + (1 | site)"
SITES = np.random.default_rng(0).normal(0, 0.3, 20)


def log_mean(t, site=True):
    curve = np.sin(t["age"] / 15) + (t["sex"] == "male") * t["age"] / 100
    rest = -0.07 * (t["year"] - 2010) + 0.4 * (t["diet"] == "fish") + np.log(t["dose"])
    return 3 + curve + rest + (SITES[t["site"]] if site else 0)


@pytest.fixture(scope="module")
def people():
    rng, pool = np.random.default_rng(1), np.arange(1600) // 4
    table = pd.DataFrame({"pool": pool, "age": 20 + pool % 4 * 15 + rng.uniform(0, 15, 1600)})
    table["sex"] = rng.choice(["female", "male"], 400)[pool]
    table["year"], table["site"] = (
        rng.integers(2005, 2016, 400)[pool],
        rng.integers(0, 20, 400)[pool],
    )
    table["diet"], table["dose"] = rng.choice(["fish", "plain"], 1600), rng.uniform(1, 2, 1600)
    y = np.exp(log_mean(table)) * rng.lognormal(-0.125, 0.5, 1600)
    return table.assign(y=np.bincount(pool, y)[pool] / 4)


@pytest.fixture(scope="module")
def fit(people):
    return pb.Model(FORMULA, people, pool="pool", family="lognormal").fit(seed=1, draws=250)


def assert_near(bands, truth, within):
    assert (np.abs(bands.estimate - truth) < 3.5 * bands.sd).all()
    assert_allclose(bands.estimate, truth, rtol=within)


def test_coefficients_with_ratios_and_half_lives(fit):
    found = fit.coefficients()
    year = found.sel(term="year")

    assert_near(found.sel(term=["year", "diet[fish]"]), np.array([-0.07, 0.4]), 0.35)
    assert_allclose(year.ratio_lower, np.exp(year.lower))
    assert_allclose(year.percent_change, 100 * np.expm1(year.estimate))
    assert_allclose(year.half_life_upper, np.log(2) / -year.upper)
    assert year.half_life_lower < np.log(2) / 0.07 < year.half_life_upper
    assert found.half_life.notnull().sum() == 1


def test_auto_takes_laplace_says_so_and_passes_its_check(fit):
    assert fit.options["inference"] == "laplace"
    assert "Laplace approximation" in str(fit)
    assert fit.check().passed


def test_predict_gives_each_rows_mean(fit, people):
    rows = people.iloc[::200]

    found = fit.predict(rows)

    assert found.estimate.dims == ("row",)
    assert_near(found, np.exp(log_mean(rows)).to_numpy(), 0.3)
    assert list(found.sex) == list(rows.sex)


def test_without_its_column_a_random_effect_is_averaged_over(fit, people):
    rows = people.iloc[:3].drop(columns="site")
    typical = fit._posterior.mean_at(
        read_columns(fit.model._spec, rows, ["age", "sex", "year", "diet", "dose"])
    )
    sd = fit._posterior.variables["group_sd"].to_numpy().reshape(-1, 1)

    assert_allclose(fit.predict(rows).estimate, np.mean(typical * np.exp(sd**2 / 2), axis=0))
    assert_near(fit.summarize("group_sd"), SITES.std(), 0.4)


def test_contrasts_between_any_two_settings(fit):
    ratio = fit.contrast({"year": [2015, 2010]}, {"year": 2005}, kind="ratio")
    sexes = [{"sex": sex, "age": 70} for sex in ("male", "female")]

    assert_near(ratio, np.exp([-0.7, -0.35]), 0.1)
    assert_near(fit.contrast(*sexes, kind="ratio"), np.exp(0.7), 0.2)
    along = fit.difference(group=("male", "female"), grid=[70])
    assert_allclose(fit.contrast(*sexes).estimate, along.estimate)


def test_each_term_has_bands_and_a_plot(fit):
    dims = {name: fit.summarize(name).estimate.dims for name in fit.terms}

    assert dims["s(age, by=sex)"] == ("group", "x")
    assert (dims["year"], dims["diet"], dims["(1 | site)"]) == (("x",), ("group",), ("group",))
    sites = fit.summarize("(1 | site)").estimate
    assert np.corrcoef(np.log(sites), SITES[sites.group.astype(int)])[0, 1] > 0.9
    assert all(fit.plot(term=name, log=True).has_data() for name in fit.terms)


def test_a_surface_and_a_varying_slope_are_recovered():
    rng = np.random.default_rng(2)
    pools = pd.DataFrame(rng.uniform(0, 1, (500, 3)), columns=["a", "b", "z"])
    pools["y"] = rng.normal(np.sin(3 * pools.a) * pools.b + pools.a**2 * pools.z, 0.1)
    at = np.array([0.2, 0.5, 0.8])

    fit = pb.Model("y ~ s(a, b) + s(a, by=z)", pools, size=2, family="normal").fit(
        1, "laplace", draws=100
    )

    surface = fit.summarize("s(a, b)", {"a": at, "b": at})
    truth = np.sin(3 * at) * at[:, None] + at**2 * pools.z.mean()
    assert_allclose(surface.estimate, truth, atol=0.05)
    assert_allclose(fit.summarize("s(a, by=z)", at).estimate, at**2, atol=0.1)
    assert len(fit.plot(term="s(a, b)").get_lines()) == 5


def test_many_groups_are_drawn_in_panels(people):
    fit = pb.Model(
        "y ~ s(age, by=sex:cut(year, 2007, 2010, 2013))",
        people,
        pool="pool",
        family="normal",
        dispersion="~ 1",
    ).fit(1, "laplace", draws=50)

    assert len(fit.plot().figure.axes) == 4  # with the sexes overlaid
    assert len(fit.plot(panels=True).figure.axes) == 8


def test_individuals_add_up_to_their_pools(fit, people):
    draws = fit.individuals(draws=5).to_numpy().reshape(-1, 400, 4)

    assert_allclose(draws.mean(axis=2), np.tile(people.y[::4], (20, 1)))


def test_a_row_that_is_a_pool_gives_the_fit_of_its_members(people):
    pools = people.drop_duplicates("pool").assign(n=4)
    members = pools.loc[pools.index.repeat(4)]
    one, other = (
        pb.Model("y ~ s(age) + year", table, family="gamma", **how).fit(1, "laplace", draws=100)
        for table, how in ((pools, {"size": "n"}), (members, {"pool": "pool"}))
    )

    assert_allclose(one.coefficients().estimate, other.coefficients().estimate, rtol=1e-4)
    assert one.individuals(draws=1).shape == (4, 1, 1600)


def test_results_depend_on_no_units_origin_or_reference_level(people):
    moved = people.assign(y=people.y * 1e-6, year=(people.year - 2010) * 365.25)
    one, other = (
        pb.Model(formula, table, pool="pool", family="lognormal")
        .fit(1, "laplace")
        .predict(table.iloc[:9])
        for formula, table in (("y ~ year * sex", people), ("y ~ year * C(sex, ref='male')", moved))
    )

    assert np.abs((1e6 * other.estimate - one.estimate) / one.sd).max() < 0.15


def test_dates_are_numbers_that_print_as_dates(people):
    dated = people.assign(day=pd.to_datetime(people.year.astype(str)))

    fit = pb.Model("y ~ s(day)", dated, pool="pool", family="lognormal").fit(1, "laplace", draws=50)

    assert_allclose(
        fit.predict({"day": "2010-01-01"}).estimate, fit.predict(["2010-01-01"]).estimate
    )
    assert "day 2005-01-01" in str(fit._posterior.variables["point"].to_numpy())


@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma"])
def test_values_above_a_limit_are_censored_and_not_taken_as_measured(family):
    rng = np.random.default_rng(3)
    values = {"normal": rng.normal(10, 2, (400, 4)), "gamma": rng.gamma(2, 5, (400, 4))}.get(
        family, rng.lognormal(np.log(10) - 0.245, 0.7, (400, 4))
    )
    pools = pd.DataFrame({"y": [f"{v}" if v < 10 else ">10" for v in values.mean(axis=1)]})

    fit = pb.Model("y ~ 1", pools, size=4, family=family).fit(1, draws=100)

    assert_near(fit.predict(pd.DataFrame(index=[0])), 10, 0.05)
    true = fit.individuals(draws=3).to_numpy().reshape(12, 400, 4).mean(axis=2)
    assert (true[:, pools.y == ">10"] > 10).all()
    assert "above the limit" in str(fit)


def test_a_saved_fit_answers_as_it_did(fit, people, tmp_path):
    fit.save(tmp_path / "fit.nc")

    for again in (pb.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        assert str(again.model) == str(fit.model)
        assert_allclose(again.predict(people.iloc[:5]).upper, fit.predict(people.iloc[:5]).upper)
        assert_allclose(again.quantiles(grid=[40]).estimate, fit.quantiles(grid=[40]).estimate)


def test_a_saved_formula_is_never_run_as_code(fit, tmp_path):
    marker = tmp_path / "ran"
    model, call = fit.options["model"], f"open('{marker}', 'w')"
    model = model | {"formula": f"y ~ {call}", "expanded": model["expanded"] | {"mean": [call]}}
    fit._with_options(model=model).save(tmp_path / "fit.nc")

    with pytest.raises(pb.InputError, match="cannot call 'open'"):
        str(pb.load(tmp_path / "fit.nc"))
    assert not marker.exists()


def test_arviz_summarises_the_parameters_that_a_user_knows(fit):
    names = list(library("arviz").summary(fit.idata).index)

    assert {"coefficient[year]", "group_sd[(1 | site)]", "sigma"} <= set(names[:15])


@pytest.mark.filterwarnings("ignore:The leave-one-out")
def test_loo_prefers_the_model_with_the_true_terms(fit, people):
    lesser = pb.Model("y ~ s(age)", people, pool="pool", family="lognormal").fit(
        1, "laplace", draws=250
    )

    table = pb.compare({"lesser": lesser, "true": fit})

    assert table.loc["lesser", "difference"] < -5 * table.loc["lesser", "difference_se"]


ROW = {"age": 40, "sex": "male", "year": 2010, "diet": "fish", "dose": 1.5}


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.predict(ROW | {"sex": "other"}), "'female', 'male'"),
        (lambda f: f.table(population={"site": 99}), "99"),
        (lambda f: f.predict({"age": 40}), "sex|year"),
        (lambda f: f.contrast({"year": 2010}, {"age": 30}), "same variables"),
        (lambda f: f.contrast({"yaer": 1}, {"yaer": 2}), "Did you mean 'year'"),
        (lambda f: f.summarize("s(age)"), r"s\(age, by=sex\)"),
        (lambda f: f.summarize("diet", [1, 2]), "`grid`"),
        (lambda f: f.model.fit(inference="laplace", latent="sampled"), 'inference="nuts"'),
    ],
)
def test_bad_questions_are_refused(fit, ask, message):
    with pytest.raises(pb.InputError, match=message):
        ask(fit)


def test_a_prediction_far_from_the_data_is_warned_of(fit):
    with pytest.warns(pb.PooledBayesWarning, match="2050 is extrapolated"):
        fit.predict(ROW | {"year": 2050})


def test_a_mean_that_extreme_draws_decide_is_warned_of():
    pools = pd.DataFrame({"y": [0.01, 1.0, 90.0]})
    wide = pb.Priors(largest_unit=0)
    fit = pb.Model("y ~ 1", pools, size=3, family="lognormal", priors=wide).fit(1, "laplace")

    with pytest.warns(pb.PooledBayesWarning, match="limits alone"):
        fit.predict(pools)


def test_laplace_loads_neither_pymc_nor_arviz():
    code = """
import sys, pandas as pd, pooled_bayes as pb
pools = pd.DataFrame({"x": range(40), "y": [1 + k % 7 / 9 + k / 20 for k in range(40)]})
fit = pb.Model("y ~ s(x)", pools, size=3, family="gamma").fit(1, "laplace", draws=50)
fit.bands, fit.individuals(), fit.check(), str(fit)
print([name for name in ("pymc", "arviz", "pytensor", "nutpie") if name in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)

    assert (run.stdout.strip(), run.stderr) == ("[]", "")
