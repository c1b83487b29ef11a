import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pooled_bayes as pb
from benchmarks.planning.questions import SETTINGS, compare
from pooled_bayes.cli.main import main
from pooled_bayes.planning.search import fewest_people

PEOPLE = pd.DataFrame({"age": np.repeat(np.linspace(20, 80, 200), 2), "sex": ["f", "m"] * 200})
NORMAL = {"family": "normal", "mean": 10, "sigma": 2, "effects": {"sex[m]": 0.5}, "seed": 1}


def test_a_difference_has_the_textbook_width_and_power():
    plan = pb.plan_study("y ~ sex", PEOPLE, sizes=4, assay_sd=1, **NORMAL)
    sd = np.sqrt(2 * (2**2 / 4 + 1) / 50)
    (found,) = plan.expected.itertuples()
    assert found.width == pytest.approx(2 * 1.96 * sd, rel=0.04)
    assert found.power == pytest.approx(norm.cdf(0.5 / sd - 1.96), abs=0.03)


def test_a_prevalence_has_the_textbook_width():
    guess = {"family": "binary", "mean": 0.04, "sensitivity": 0.9, "specificity": 0.98}
    plan = pb.plan_study("y ~ 1", PEOPLE, sizes=10, n_people=5000, **guess)
    positive = 0.9 - 0.88 * 0.96**10
    sd = np.sqrt(positive * (1 - positive) / 500) / (0.88 * 10 * 0.96**9)
    assert_allclose(plan.expected[["estimate", "sd"]], [[0.04, sd]], rtol=0.04)


@pytest.mark.parametrize("name", ["ratio", "percentiles, a fifth unpooled"])
def test_widths_are_within_15_percent_of_simulated_ones(name):
    assert_allclose(compare(SETTINGS[name], 5, np.random.default_rng(1))["ratio"], 1, atol=0.15)


@pytest.mark.slow
def test_the_cheapest_design_weighs_assays_against_people():
    goal = {"sizes": [1, 16], "assay_sd": 1, "power": 0.8, **NORMAL}
    dear_assays = pb.plan_study("y ~ sex", PEOPLE, assay_cost=10, person_cost=1, **goal)
    # 4 (σ² + size × assay variance) (1.96 + 0.84)² / effect² people
    needed = 4 * (4 + np.array([1, 16])) * 2.8016**2 / 0.25
    table = dear_assays.comparison
    assert_allclose(table["n_people"].astype(float), needed, rtol=0.08)
    assert list(table["cost"]) == list(10 * table["n_assays"] + table["n_people"])
    assert list(table["planned"]) == [False, True]
    assert 0.8 <= dear_assays.expected["power"].item() < 0.83
    with pytest.raises(pb.InputError, match="lists fewer"):
        _ = dear_assays.sheet
    dear_people = pb.plan_study("y ~ sex", PEOPLE, assay_cost=1, person_cost=1, **goal)
    assert dear_people.n_people == dear_people.n_assays


@pytest.mark.parametrize("start", [3, 700, 90_000])
@pytest.mark.parametrize("rate", [0.5, 0.3])
def test_the_search_finds_the_least_number(start, rate):
    def shortfall(n):
        return (1000 / n) ** rate if n > 10 else np.inf

    assert 1000 <= fewest_people(shortfall, start, 100_000) <= 1080
    assert fewest_people(lambda n: 1.2 + shortfall(n), start, 100_000) is None


def test_mixed_sizes_keep_their_shares_their_strata_and_the_range():
    plan = pb.plan_study("y ~ age + sex", PEOPLE, sizes={1: 0.2, 8: 0.8}, n_people=200, **NORMAL)
    sheet = plan.sheet
    assert sheet["pool_size"].value_counts().to_dict() == {8: 160, 1: 40}
    assert not sheet.duplicated(["age", "sex"]).any()
    assert (sheet.groupby("pool")["sex"].nunique() == 1).all()
    alone = sheet[sheet["pool_size"] == 1].groupby("sex")["age"]
    assert (alone.size() == 20).all()
    assert (alone.max() - alone.min() > 50).all()


def test_pooling_is_never_more_precise_and_random_pools_cost_the_root_of_their_size():
    def sd(**design):
        return pb.plan_study("y ~ age + sex", PEOPLE, **design, **NORMAL).expected["sd"]

    alone = sd(sizes=1)
    assert (sd(sizes=2) / alone).between(1, 1.04).all()
    assert_allclose(sd(sizes=4, design="random") / alone, 2, rtol=0.15)


def test_an_earlier_fit_supplies_the_guesses_and_effects_replace_its_own():
    rng = np.random.default_rng(1)
    pilot = PEOPLE.assign(site=np.arange(400) // 20)
    male = pilot["sex"] == "m"
    pilot["y"] = male + rng.normal(size=20)[pilot["site"]] + (1 + male) * rng.normal(size=400)
    formula = "y ~ sex + (1 | site)"
    earlier = pb.Model(formula, pilot, size=1, assay_sd=0.3).fit(seed=1, inference="laplace")
    own = earlier.coefficients().sel(term="sex[m]")

    same = pb.plan_study(formula, pilot, sizes=1, earlier=earlier)
    less = pb.plan_study(formula, pilot, sizes=1, earlier=earlier, effects={"sex[m]": 0.2})

    assert_allclose(same.expected[["estimate", "sd"]], [[own.estimate, own.sd]], rtol=0.08)
    assert less.expected["estimate"].item() == pytest.approx(0.2, abs=0.02)
    assert "assay_sd 0.3" in repr(same)
    with pytest.raises(pb.InputError, match="depends on 'sex'"):
        pb.plan_study("y ~ age", pilot, sizes=1, earlier=earlier)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": {1: 10, 8: 90}}, "add up to 100"),
        ({"sizes": [4, 8]}, "give a goal"),
        ({"sizes": 400}, "at least 3 pools"),
        ({"family": None}, "Give the `family`"),
        ({"mean": None}, "Give `mean`"),
        ({"sigma": None}, "Give `sigma`"),
        ({"family": "binary", "sigma": None}, "prevalence as a fraction"),
        ({"effects": {"sex": 1}}, r"sex\[m\]"),
        ({"coefficient": "age"}, r"sex\[m\]"),
        ({"coefficient": "sex[m]", "table": {}}, "each in turn"),
        ({"table": {"statistic": "p95"}}, "statistics"),
        ({"table": {}, "power": 0.8}, "is for a `coefficient`"),
        ({"power": 80}, "such as 0.8"),
        ({"power": 0.8, "width": 1}, "one of"),
        ({"power": 0.8, "effects": None}, "taken to be zero"),
        ({"width": 1, "n_people": 50}, "Leave out `n_people`"),
        ({"width": 1e-3}, "No design reaches a width of 0.001"),
        ({"formula": "y ~ sex + (1 | age)"}, "sd of the random effect"),
        ({"strata": "town"}, "`strata`"),
        ({"people": "people.csv"}, "must be a DataFrame"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.plan_study(**{"formula": "y ~ sex", "people": PEOPLE, "sizes": 4, **NORMAL, **options})


def test_the_command_plans_for_a_question(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PEOPLE.assign(vial=[f"{n:03}" for n in range(400)]).to_csv("p.csv", index=False)
    line = "plan p.csv --formula y~sex --id vial --family normal --mean 10 --sigma 2 --out plan "
    line += "--effect sex[m]=1 --sizes 4,1=0.5+4=0.5 --by sex --statistic mean --width 0.8"

    with pytest.raises(SystemExit, match="0"):
        main(line.split())

    assert "Pools of 4; homogeneous" in capsys.readouterr().out
    expected, sheet = (pd.read_csv(f"plan/{name}.csv") for name in ("expected", "sheet"))
    assert_allclose(expected["estimate"], [9.5, 10.5], atol=0.02)
    assert len(sheet) == pytest.approx(2 * (2 * 1.96 * 2 / 0.8) ** 2, rel=0.2)
    for more, message in [("--sd 2", "--sd is for a curve"), ("--sizes 1+8", "give --sizes")]:
        with pytest.raises(SystemExit, match="2"):
            main(f"{line} --overwrite {more}".split())
        assert message in capsys.readouterr().err


def test_the_next_survey_is_planned_from_a_fit_with_a_trend():
    rng = np.random.default_rng(1)
    past = pd.DataFrame({"year": np.repeat([2005, 2010, 2015], 100), "sex": ["f", "m"] * 150})
    past["y"] = rng.normal(2030 - past["year"], 1)
    earlier = pb.Model("y ~ sex + year", past, size=1, family="normal").fit(1, draws=100)
    options = {"sizes": 4, "earlier": earlier, "table": {"statistics": "mean"}}

    plan = pb.plan_study("y ~ sex", past[["sex"]].assign(year=2020), **options)

    assert plan.expected["estimate"].item() == pytest.approx(10, abs=0.4)
    with pytest.raises(pb.InputError, match="a column with its one value"):
        pb.plan_study("y ~ sex", past[["sex"]], **options)


def test_survey_weights_widen_a_mean_by_kishs_factor():
    people = pd.DataFrame({"g": ["a", "b"] * 400, "weight": [1.0, 5.0] * 400})
    options = {"sizes": 4, "table": {"statistics": "mean"}, "seed": 1, **NORMAL, "effects": {}}

    plain, weighted = (
        pb.plan_study("y ~ g", people, weight=weight, **options).expected["sd"].item()
        for weight in (None, "weight")
    )

    assert weighted / plain == pytest.approx(np.sqrt(13 / 9), rel=0.06)
