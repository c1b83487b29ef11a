import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb


@pytest.fixture(scope="module")
def crossed(people):
    """Its effect of sex changes with age, so the order of averaging and comparing matters."""
    model = pb.Model("y ~ age * sex + site", people, pool="pool", weight="weight")
    return model.fit(1, "laplace", draws=250)


def everyone_as(fit, people, **values):
    """Draws of the weighted mean of `predict`, with these values for everyone."""
    draws = fit.draws.predict(people.assign(**values))
    return np.average(draws, axis=-1, weights=people["weight"])


@pytest.mark.parametrize(("kind", "combine"), [("ratio", np.divide), ("difference", np.subtract)])
def test_it_compares_everyones_predictions(crossed, people, kind, combine):
    table = crossed.average_contrast("sex", "male", kind=kind, by="site", discrepancy=False)

    assert list(table.columns[:3]) == ["sex", "site", "statistic"]
    assert list(table["sex"]) == ["female"] * 3
    for (_, own), (_, row) in zip(people.groupby("site"), table.iterrows(), strict=True):
        literal = combine(*(everyone_as(crossed, own, sex=sex) for sex in ("female", "male")))
        assert abs(row["estimate"] - literal.mean()) < 0.1 * literal.std()
        assert 0.95 < row["sd"] / literal.std() < 1.4


def test_a_step_raises_everyones_number(crossed, people):
    with pytest.warns(pb.PooledBayesWarning, match="extrapolated"):
        row = crossed.average_contrast("age", step=10).iloc[0]
    with pytest.warns(pb.PooledBayesWarning, match="extrapolated"):
        literal = everyone_as(crossed, people, age=people["age"] + 10) / everyone_as(
            crossed, people
        )

    assert row["age"] == "+10"
    assert_allclose([row["estimate"], row["sd"]], [literal.mean(), literal.std()], rtol=0.03)


def test_a_standard_population_takes_the_place_of_the_studys_ages(crossed, people):
    standard = {"age": [25, 75], "n": [9, 1]}

    row = crossed.average_contrast(
        "sex", population=standard, population_weight="n", discrepancy=False
    ).iloc[0]

    male, female = (
        9 * everyone_as(crossed, people, sex=sex, age=25)
        + everyone_as(crossed, people, sex=sex, age=75)
        for sex in ("male", "female")
    )
    assert_allclose(row["estimate"], np.mean(male / female), rtol=0.002)


def test_a_percentile_is_that_of_the_whole_population(fit):
    tables = {
        sex: fit.table(statistics="p95", population={"sex": [sex]}, discrepancy=False)
        for sex in ("male", "female")
    }

    row = fit.average_contrast("sex", statistic="p95", kind="difference", discrepancy=False)

    gap = tables["male"]["estimate"] - tables["female"]["estimate"]
    assert_allclose(row["estimate"], gap, rtol=0.01)


@pytest.mark.parametrize(
    ("term", "variable", "levels"),
    [("C(year, ref=2003)", "year", [2001, 2005]), ("exposed", "exposed", [True])],
)
def test_the_formula_gives_the_levels_and_the_reference(term, variable, levels):
    pools = pd.DataFrame({"year": np.tile([2001, 2003, 2005], 20), "exposed": np.arange(60) < 30})
    pools["y"] = np.random.default_rng(1).lognormal(0, 0.2, 60)
    fit = pb.Model(f"y ~ {term}", pools, size=4).fit(1, "laplace", draws=20)

    assert list(fit.average_contrast(variable)[variable]) == levels


def test_a_level_with_no_positive_pool_has_an_open_limit():
    pools = pd.DataFrame({"g": np.repeat(["a", "b"], 20), "y": [0, 1] * 10 + [0] * 20})
    fit = pb.Model("y ~ g", pools, size=5, family="binary").fit(1, "laplace")

    row = fit.average_contrast("g").iloc[0]

    assert row["one_sided"]
    assert row["lower"] == 0 < row["upper"] < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "bmi"}, "not a variable of the model"),
        ({"variable": "sex", "reference": "man"}, "Use one of its levels"),
        ({"variable": "sex", "by": "sex"}, "cannot be in `by` too"),
        ({"variable": "sex", "step": 1}, "`reference` alone"),
        ({"variable": "age", "step": 0}, "other than 0"),
        ({"variable": "age", "reference": 40}, "Give `step`"),
        ({"variable": "sex", "kind": "odds"}, "`kind`"),
    ],
)
def test_a_question_without_an_answer_is_refused(fit, arguments, message):
    with pytest.raises(pb.InputError, match=message):
        fit.average_contrast(**arguments)


def test_a_contrast_says_that_it_is_of_two_settings(fit):
    assert "average_contrast" in fit.contrast({"sex": "male"}, {"sex": "female"}).attrs["note"]


@pytest.mark.slow
def test_the_standardised_ratio_of_pcb_153_by_race():
    people = (
        pb.datasets.nhanes_pooled("all").dropna(subset="pcb153_lipid").dropna(subset="pcb153_lipid")
    )
    layout = {"pool": ["year", "pool"], "share": "volume_share", "weight": "survey_weight"}
    model = pb.Model("pcb153_lipid ~ s(age, by=sex:race) + C(year)", people, **layout)

    table = model.fit(1, "laplace").average_contrast("race", "Non-Hispanic White")

    black = table.set_index("race").loc["Non-Hispanic Black"]
    assert 1.3 < black["lower"] < 1.48 < black["upper"] < 1.7
