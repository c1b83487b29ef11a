"""A formula recovers the truth that it states: no term is lost, and none is read otherwise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.model.formulas.parsing import parse
from pooled_bayes.model.formulas.syntax import read
from pooled_bayes.model.variables import bind


def estimates(fit):
    return fit.coefficients()["estimate"].to_series()


@pytest.mark.parametrize(
    "terms", ["age + cut(age, 50)", "cut(age, 50) + age", "age * cut(age, 50)"]
)
def test_a_number_and_its_classes_are_two_terms(pools, fitted, terms):
    fit = fitted(f"y ~ {terms}", pools, 0.1 * pools.age + 5 * (pools.age >= 50))

    assert_allclose(estimates(fit)[["age", "age[50+]"]], [0.1, 5], rtol=0.03)
    assert {"age", "cut(age, 50)"} <= set(fit.terms)
    assert fit.plot(term="cut(age, 50)").has_data()


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("cut(age, 30) + cut(age, 50)", {"cut(age, 30)", "cut(age, 50)"}),
        ("C(sex) + sex + factor(sex)", {"sex"}),
        ("C(sex, ref='m') + s(age, by=sex)", {"sex", "s(age, by=sex)"}),
        ("sex:bmi + s(age, by=sex)", {"sex:bmi", "sex", "s(age, by=sex)"}),
        ("s(age) + age:sex", {"s(age)", "age:sex"}),
        ("s(age, bmi) + s(bmi, age)", {"s(age)", "s(bmi)", "s(age, bmi)"}),
        ("(1 | cut(age, 30)) + (1 | cut(age, 50))", {"(1 | cut(age, 30))", "(1 | cut(age, 50))"}),
        ("(1 | sex:race) + (1 | race:sex)", {"(1 | sex:race)"}),
        ("male + s(age, by=male:race)", {"male", "race", "male:race", "s(age, by=male:race)"}),
        (
            "s(age, by=bmi) + s(age, by=cut(bmi, 26))",
            {"bmi", "cut(bmi, 26)", "s(age, by=bmi)", "s(age, by=cut(bmi, 26))"},
        ),
        (
            "s(bmi, by=sex:race) + s(age, by=sex)",
            {"sex", "race", "sex:race", "s(bmi, by=sex:race)", "s(age, by=sex)"},
        ),
    ],
)
def test_each_term_is_there_once(pools, terms, expected):
    spec = pb.Model(f"y ~ {terms}", pools.assign(y=pools.x), size=5)._spec

    assert sorted(name for term in spec.mean.terms for name in term.effects) == sorted(expected)


def test_classes_with_a_curve_each_keep_their_heights(pools, fitted):
    truth = 0.2 * pools.bmi + 4 * (pools.bmi >= 26) + np.sin(pools.age / 15)

    fit = fitted("y ~ bmi + s(age, by=cut(bmi, 26))", pools, truth)

    assert_allclose(fit.predict(pools).estimate, truth, atol=0.1)
    means = pools.groupby(pools.bmi >= 26)["bmi"].mean()
    assert_allclose(np.diff(fit.predict([40]).estimate[:, 0]), 4 + 0.2 * np.ptp(means), atol=0.1)


def test_a_smooth_by_crossed_factors_brings_their_interaction(pools, fitted):
    higher = np.where((pools.sex == "m") & (pools.race == "b"), 1.35, 1)
    fit = fitted("y ~ s(age, by=sex:race) + sex + race", pools, 10 * higher)

    ratio = fit.contrast({"sex": "m", "race": "b"}, {"sex": "f", "race": "b"}, kind="ratio")

    assert_allclose(ratio.estimate, 1.35, atol=0.02)


@pytest.mark.parametrize("other", ["s(age, bmi)", "s(age, by=bmi)", "s(age, by=sex)"])
def test_a_bandwidth_holds_in_either_order(pools, other):
    for terms in (f"{other} + s(age, bandwidth=2)", f"s(age, bandwidth=2) + {other}"):
        spec = pb.Model(f"y ~ {terms}", pools.assign(y=pools.x), size=5)._spec

        assert spec.smooth.basis.bandwidth == 2


@pytest.mark.parametrize(
    "code",
    [
        *("exp(-x**2)", "2**-x", "2**x**2", "-2**x", "x - -x * 3 / 2 / 4", "1e-2 * x", "x % 0.7"),
        *("x // 0.5", "-1 < x < 1", "x > 0 == 0", "(x > 0) + (x > 1)", "-(x > 0)", "+x - (1 - x)"),
    ],
)
def test_arithmetic_means_what_it_does_in_python(pools, code):
    expected = [eval(code, {"x": x, "exp": np.exp}) for x in pools.x.tolist()]

    for tree in (read(f"I({code})"), read(read(f"I({code})").code)):
        assert_allclose(bind(tree, pools)(pools), np.array(expected, float))


def test_a_caret_is_a_power_and_comparisons_can_be_joined(pools):
    values = bind(read("I(-x^2 + (x > 1 | age < 20 & bmi > 25))"), pools)(pools)

    assert_allclose(values, -(pools.x**2) + ((pools.x > 1) | (pools.age < 20) & (pools.bmi > 25)))


def test_a_bell_curve_is_recovered(pools, fitted):
    fit = fitted("y ~ exp(-x**2)", pools, 10 + 3 * np.exp(-(pools.x**2)))

    assert_allclose(estimates(fit), [10, 3], rtol=0.02)


@pytest.mark.parametrize("truth_value", ["male", "I(sex == 'm')"])
@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_truth_value_is_a_factor(pools, fitted, truth_value, dtype, tmp_path):
    table, slopes = pools.astype({"male": dtype}), np.where(pools.male, 0.3, 0.1)

    fitted(f"y ~ {truth_value}:age", table, slopes * pools.age).save(tmp_path / "fit.nc")

    assert_allclose(estimates(pb.load(tmp_path / "fit.nc"))[1:], [0.1, 0.3], rtol=0.02)
    assert list(estimates(fitted(f"y ~ {truth_value}", table, slopes)).index)[1] == truth_value


def test_a_slope_on_its_own_pivots_at_zero(pools, fitted):
    slope = pools.race.map({"a": -0.1, "b": 0.05, "c": 0.2})

    fit = fitted("y ~ (0 + age | race)", pools, 20 + slope * pools.age)

    assert_allclose(fit.predict(pools).estimate, 20 + slope * pools.age, atol=0.05)


@pytest.mark.parametrize("stored", [lambda d: d, lambda d: d.astype(str).astype("category")])
@pytest.mark.parametrize("term", ['I(date > "2020-10-02")', "cut(date, '2020-10-03')"])
def test_a_date_can_make_a_step(pools, fitted, term, stored):
    table = pools.assign(date=stored(pools.date))

    fit = fitted(f"y ~ {term}", table, 2 * (pools.date > "2020-10-02"))

    assert_allclose(fit.predict({"date": ["2020-10-02", "2020-10-03"]}).estimate, [0, 2], atol=0.03)


def test_a_level_may_hold_a_quote(pools, fitted):
    table = pools.assign(g=pools.race.replace("b", "d'Ivoire"))

    fit = fitted('y ~ C(g, ref="d\'Ivoire")', table, pools.x)

    assert fit.coefficients().attrs["references"] == "g: d'Ivoire"


@pytest.mark.parametrize("empty", [("f", "a"), ("m", "a"), ("m", "c")])
def test_an_empty_cell_leaves_the_others_and_is_refused_itself(pools, fitted, empty):
    table = pools[(pools.sex != empty[0]) | (pools.race != empty[1])]
    truth = pd.factorize(table.sex + table.race)[0] ** 2

    fit = fitted("y ~ sex * race", table, truth)

    assert_allclose(fit.predict(table).estimate, truth, atol=0.05)
    assert len(fit.table(["sex", "race"], statistics="mean")) == 5
    with pytest.raises(pb.InputError, match=f"has sex '{empty[0]}' with race '{empty[1]}'"):
        fit.predict({"sex": empty[0], "race": empty[1]})
    with pytest.warns(pb.PooledBayesWarning, match="averages leave out"):
        assert np.isfinite(fit.summarize("sex").estimate).all()


def test_a_slope_that_a_cell_cannot_show_is_refused_there(pools, fitted):
    table = pools[(pools.sex != "m") | (pools.race != "c")].copy()
    table.loc[(table.sex == "m") & (table.race == "b"), "age"] = 40

    fit = fitted("y ~ sex:race + age:sex:race", table, 0.1 * table.age)

    assert_allclose(fit.predict({"sex": "m", "race": "b", "age": 40}).estimate, 4, atol=0.05)
    with pytest.raises(pb.InputError, match="No one in the study has"):
        fit.predict({"sex": "m", "race": "b", "age": 60})


@pytest.mark.parametrize(
    ("terms", "n_terms"), [("(age + bmi)**99999999", 3), ("((((a+b+c+d)**4)**4)**4)**4", 15)]
)
def test_a_vast_power_is_answered(terms, n_terms):
    assert len(parse(f"y ~ {terms}").common) == n_terms


@pytest.mark.parametrize(
    "terms",
    [
        f"I(x * {'9' * 400})",
        "I(x * 9**9**9**9)",
        "s(x, bandwidth=9**9**9)",
        f"I({'x+' * 900}x)",
        f"I({'(1<' * 40}x{'<2)' * 40})",
        f"({'+'.join(f'x{k}' for k in range(300))})**300",
        "x + 1 | race",
        "x:(1 | race)",
        "(1 + x):age",
        "x + 2",
        "x > 1",
        "x ~ age",
        "I(x & age)",
        'I(date > "last week")',
        "s(x, bandwidth=1) + s(x, bandwidth=2)",
    ],
    ids=lambda terms: terms[:20],
)
def test_what_has_no_meaning_is_refused(pools, terms):
    with pytest.raises(pb.InputError):
        pb.Model(f"y ~ {terms}", pools.assign(y=pools.bmi), size=5)


@pytest.fixture(scope="module")
def sexes():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"male": np.arange(120) % 2 == 1, "age": rng.uniform(20, 80, 120)})
    return table.assign(y=rng.normal(10 + table["male"] * (2 + 0.1 * table["age"]), 0.1))


def quick_fit(formula, table, **options):
    return pb.Model(formula, table, size=5, family="normal", **options).fit(1, "laplace", draws=50)


@pytest.mark.parametrize("formula", ["y ~ s(age, by=male)", "y ~ s(age, by=I(male > 0))"])
def test_true_and_false_each_have_a_curve(sexes, formula):
    bands = quick_fit(formula, sexes).predict([30])

    assert list(bands["group"]) == ["False", "True"]
    assert_allclose(bands["estimate"][:, 0], [10, 15], atol=0.2)


def test_a_curve_never_runs_along_true_and_false(sexes):
    fit = quick_fit("y ~ male * age", sexes)

    assert fit.bands.attrs["x_name"] == "age"
    assert list(fit.summarize("male")["group"]) == ["False", "True"]
    assert fit.plot(term="male").get_ylabel() == "male"
    assert list(fit.table("male", statistics="mean")["male"]) == [False, True]


@pytest.mark.parametrize("labels", [["20-59", "<20", "60+"], ["1.1", "1.10", "2"]])
def test_labels_after_by_stay_distinct(sexes, labels):
    fit = quick_fit("y ~ s(age, by=g)", sexes.assign(g=np.tile(labels, 40)))

    assert sorted(fit.bands["group"]) == sorted(labels)


@pytest.mark.parametrize(
    ("order", "written", "asked", "date"),
    [
        ("dmy", "{:02d}/03/2021", "02/03/2021", "2021-03-02"),
        ("yw", "2021{:02d}", 202110, "2021-03-08"),
        ("mmwr", "2021{:02d}", 202110, "2021-03-07"),
    ],
)
def test_a_question_writes_dates_as_the_study_did(order, written, asked, date):
    pools = pd.DataFrame({"day": [written.format(k) for k in range(1, 13)], "y": np.arange(12) % 5})

    bands = quick_fit("y ~ day", pools.assign(y=pools["y"] + 9), date_order=order).predict(
        {"day": [asked]}
    )

    assert bands["day"] == np.datetime64(date)


def test_a_site_brings_its_village_when_that_is_a_fixed_effect():
    sites = pd.DataFrame(
        {"site": np.repeat(list("abcdef"), 10), "village": np.repeat(["u", "v"], 30)}
    )
    sites["y"] = np.random.default_rng(1).normal(np.repeat([9, 10, 11, 19, 20, 21], 10), 0.1)
    fit = quick_fit("y ~ village + (1 | site)", sites)

    assert_allclose(fit.contrast({"site": "e"}, {"site": "b"})["estimate"], 10, atol=0.2)
    assert_allclose(fit.summarize("(1 | site)")["estimate"], [9, 10, 11, 19, 20, 21], atol=0.2)
    with pytest.warns(pb.PooledBayesWarning, match="site 'e' has the village 'v'"):
        fit.predict({"site": ["e"], "village": "u"})


def test_a_mean_that_rests_on_a_one_sided_level_says_so():
    pools = pd.DataFrame({"g": np.repeat(["a", "b"], 20), "y": [0, 1] * 10 + [1] * 20})
    with pytest.warns(pb.PooledBayesWarning, match="No negative pool"):
        fit = pb.Model("y ~ g", pools, size=10, family="binary").fit(1, "laplace")

    with pytest.warns(pb.PooledBayesWarning, match="that part rests on the prior"):
        fit.population_mean()


def test_a_groups_curve_beyond_its_own_data_is_marked(sexes):
    fit = quick_fit("y ~ s(age, by=male)", sexes[sexes["male"] | (sexes["age"] < 40)])

    assert fit.bands["extrapolated"].isel(x=-1).to_numpy().tolist() == [True, False]
    with pytest.warns(pb.PooledBayesWarning, match="For male 'False' the data run"):
        fit.summarize("s(age, by=male)", [75])
