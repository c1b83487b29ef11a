import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import pooled_bayes as pb
from pooled_bayes.answers.reading import read_columns

BINS = {"age": [40, 60]}


def literal(fit, rows, weight):
    """Each statistic of a lognormal mixture over every row, averaged over some draws."""
    rows = read_columns(fit.model._spec, rows, ["age", "sex", "site"])
    law, found = fit.model._spec.people(fit._posterior.parameters[::4], rows), []
    for log_mean, log_variance in zip(law.location, law.log_dispersion, strict=True):
        sd = np.exp(log_variance / 2)
        centre = log_mean - sd**2 / 2

        def excess(at, p, centre=centre, sd=sd):
            return np.average(norm.cdf((at - centre) / sd), weights=weight) - p

        found.append(
            [
                np.average(np.exp(log_mean), weights=weight),
                np.exp(np.average(centre, weights=weight)),
                *(np.exp(brentq(excess, -9, 9, (p,), xtol=1e-4)) for p in (0.5, 0.95)),
                -excess(np.log(8), 1),
            ]
        )
    return np.mean(found, axis=0)


def test_a_cell_is_the_weighted_mixture_of_its_people(fit, people):
    table = fit.table(["sex", "age"], BINS, above=8).set_index(["sex", "age"]).sort_index()
    cell = people.query("sex == 'male' and 40 <= age < 60")

    found = table.loc["male", "40 to <60"]

    assert list(found["statistic"]) == ["mean", "geometric_mean", "median", "p95", "share_above_8"]
    assert_allclose(found["estimate"], literal(fit, cell, cell["weight"]), rtol=0.015)
    assert set(found["n_people"]) == {len(cell)}
    assert set(found["n_pools"]) == {cell["pool"].nunique()}


def test_without_cells_everyone_is_in_one(fit, people):
    table = fit.table(above=8)

    assert_allclose(table["estimate"], literal(fit, people, people["weight"]), rtol=0.015)
    assert_allclose(table["sd"][0], fit.population_mean()["sd"], rtol=0.1)
    assert (
        fit.population_mean().to_dataframe().equals(table[["estimate", "sd", "lower", "upper"]][:1])
    )


def test_rows_are_sorted_and_columns_are_as_documented(fit):
    table = fit.table(["age", "sex"], {"age": [30, 100]}, ["p2.5", "mean"])

    figures = ["estimate", "sd", "lower", "upper"]
    assert list(table) == ["age", "sex", "statistic", *figures, "n_people", "n_pools"]
    assert list(table["age"]) == ["<30"] * 4 + ["30 to <100"] * 4
    assert list(table["statistic"][:2]) == ["p2.5", "mean"]
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    pd.testing.assert_frame_equal(
        table, fit.table(["age", "sex"], {"age": [30, 100]}, ["p2.5", "mean"])
    )


def test_standardising_keeps_the_other_variables_of_each_cell(fit, people):
    standard = pd.DataFrame({"age": [25, 70], "n": [9, 1]})
    women = people.query("sex == 'female'").groupby(["sex", "site"], as_index=False)["weight"].sum()
    crossed = women.merge(standard, how="cross")

    table = fit.table("sex", above=8, population=standard, population_weight="n")

    expected = literal(fit, crossed, crossed["weight"] * crossed["n"])
    assert_allclose(table["estimate"][:5], expected, rtol=0.02)


def test_a_population_of_one_person_gives_the_prediction(fit):
    person = {"age": 50.5, "sex": "male", "site": "west"}

    row = fit.table("age", statistics="mean", population=person, discrepancy=False).iloc[0]

    band = fit.predict(person).isel(row=0)
    assert_allclose([row["estimate"], row["upper"]], [band["estimate"], band["upper"]])
    assert row["n_people"] == row["n_pools"] == 0


def test_an_unused_column_of_counts_is_pointed_out(fit):
    with pytest.warns(pb.PooledBayesWarning, match="'n' is not used.*`population_weight`"):
        fit.table(statistics="mean", population={"age": [25, 70], "n": [9, 1]})


def test_per_scales_shares_alone(fit):
    plain, scaled = (fit.table(statistics="mean", above=8, per=per) for per in (None, 1000))

    assert_allclose(scaled["upper"] / plain["upper"], [1, 1000])


def test_exact_pools_still_leave_the_sampling_of_people():
    age = np.random.default_rng(1).uniform(20, 60, 400)
    people = pd.DataFrame({"age": age, "pool": np.arange(400) // 2})
    people["y"] = people.groupby("pool")["age"].transform("mean")

    fit = pb.Model("y ~ age", people, pool="pool", family="normal").fit(1, "laplace", draws=200)

    assert_allclose(fit.table(statistics="mean")["sd"], age.std() / 20, rtol=0.1)


def test_the_groups_of_a_random_effect_are_a_sample_too():
    rng = np.random.default_rng(1)
    pools = pd.DataFrame({"site": np.arange(240) // 8})
    pools["y"] = rng.normal(size=30)[pools["site"]] + rng.normal(0, 0.1, 240)
    fit = pb.Model("y ~ (1 | site)", pools, size=4, family="normal").fit(1, "laplace", draws=200)

    overall, by_site = fit.table(statistics=["mean", "p84"]), fit.table("site", statistics="mean")

    assert_allclose(overall["sd"][0], pools["y"].std() / np.sqrt(30), rtol=0.15)
    assert_allclose(overall["estimate"][1], pools["y"].quantile(0.84), atol=0.2)
    assert by_site["sd"].max() < 0.05


def test_quantile_curves_describe_everyone_there(fit):
    table = fit.table(bins={"age": [42, 59]}, statistics=["median", "p95"], above=8)
    everyone = table[table["age"] == "42 to <59"]

    quantiles, share = fit.quantiles([0.5, 0.95], [50]), fit.share_above(8, [50])
    y = np.linspace(0.01, 90, 900)
    density = fit.density([50], y).isel(x=0)

    for name in ("estimate", "lower", "upper"):
        assert_allclose([*quantiles[name][:, 0], share[name][0]], everyone[name], rtol=0.06)
    assert_allclose(1 - density["cdf"].interp(y=8), share["estimate"], atol=0.01)
    assert_allclose(density["density"].cumulative_integrate("y"), density["cdf"], atol=1e-3)


def test_the_discrepancy_widens_every_statistic_of_the_distribution(fit):
    usual, bare = (fit.table(above=8, discrepancy=on) for on in (True, False))

    assert_allclose(usual["estimate"], bare["estimate"], rtol=0.02)
    assert 0.97 * bare["sd"][0] < usual["sd"][0] < 1.1 * bare["sd"][0]
    assert (usual["sd"][1:] > 1.1 * bare["sd"][1:]).all()


def test_dates_are_cut_at_dates():
    days = pd.date_range("2024-01-01", periods=60, freq="5D")
    pools = pd.DataFrame({"day": days, "y": np.random.default_rng(1).normal(size=60)})
    fit = pb.Model("y ~ day", pools, size=3).fit(1, "laplace", draws=50)

    table = fit.table(bins={"day": ["2024-01-11"]}, statistics="mean")

    assert list(table["day"]) == ["<2024-01-11", "2024-01-11+"]
    assert list(table["n_people"]) == [6, 174]
    with pytest.raises(pb.InputError, match="Cut it at dates"):
        fit.table(bins={"day": [3]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "weight"}, "not a variable of the model.*'age', 'sex', 'site'"),
        ({"by": "sex", "bins": BINS}, "not in `by`"),
        ({"bins": [40]}, "`bins` must be"),
        ({"bins": {"age": [60, 40]}}, "must rise"),
        ({"bins": {"sex": [1]}}, "holds labels"),
        ({"statistics": ["p100"]}, "no statistic 'p100'"),
        ({"statistics": []}, "is empty"),
        ({"above": 0}, "positive number"),
        ({"above": "high"}, "no statistic"),
        ({"per": 1000}, "has none"),
        ({"population": {"bmi": [20]}}, "some of the model's variables"),
        ({"population": {"site": "east"}}, "has not seen"),
        ({"population": {"age": 30, "n": -1}, "population_weight": "n"}, "none negative"),
        ({"population_weight": "n"}, "Give that too"),
    ],
)
def test_bad_arguments_are_refused(fit, arguments, message):
    with pytest.raises(pb.InputError, match=message):
        fit.table(**arguments)


@pytest.fixture(scope="module")
def skewed():
    rng = np.random.default_rng(1)
    age = rng.uniform(20, 80, 1200)
    return pb.form_pools(age, rng.lognormal(age / 40, 1.2), 4, "homogeneous", seed=1)


def test_the_normal_family_warns_of_its_quantiles_on_skewed_pools(skewed):
    result = pb.fit(skewed, inference="closed-form", draws=100, seed=1, grid=[50])

    with pytest.warns(pb.PooledBayesWarning, match='limits reach -.*family="gengamma"'):
        result.quantiles([0.05])
    with pytest.warns(pb.PooledBayesWarning, match='skewness.*family="gengamma"'):
        table = result.table(bins={"x": [50]}, statistics="p95")
    assert len(table) == 2
    with pytest.raises(pb.InputError, match="no geometric mean"):
        result.table(statistics="geometric_mean")


def test_fit_warns_of_negative_limits_for_positive_pools():
    rng = np.random.default_rng(1)
    age = rng.uniform(20, 80, 400)
    data = pb.form_pools(age, rng.lognormal(age / 12, 1), 8, seed=1)

    with pytest.warns(pb.PooledBayesWarning, match='lower limit reaches -.*family="gengamma"'):
        pb.fit(data, inference="closed-form", draws=100, seed=1)
