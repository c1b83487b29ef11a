"""Plans for the odds ratio of a pooled exposure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb
from pooled_bayes.cli.main import main

pytestmark = pytest.mark.slow
PEOPLE = pd.DataFrame({"case": ["no", "yes"] * 400})
GUESSES = {"exposure": "x ~ 1", "mean": 10, "sigma": 2, "exposure_family": "normal", "seed": 1}


@pytest.fixture(autouse=True)
def smaller_simulation(monkeypatch):
    monkeypatch.setattr("pooled_bayes.planning.odds_ratio._PEOPLE", (3000, 3000))


def planned(sizes, effect=0.1, **options):
    options = {**GUESSES, "effects": {"x": effect}, "prevalence": 0.01, **options}
    return pb.plan_study("case ~ x", PEOPLE, sizes=sizes, **options)


@pytest.mark.parametrize("sizes", [4, {1: 0.2, 8: 0.8}], ids=str)
def test_within_outcome_a_small_effect_has_the_sd_of_a_difference_of_means(sizes):
    """For a normal exposure the log odds ratio is that difference over the variance."""
    plan = planned(sizes, effect=0.05)

    assert_allclose(plan.expected["sd"], np.sqrt(4 / 800) / 2, rtol=0.08)
    assert (plan.sheet.groupby("pool")["case"].nunique() == 1).all()


def test_mixed_pools_and_an_assays_error_widen_the_interval():
    within, mixed, noisy = (
        planned(4, **options).expected["sd"].item()
        for options in ({}, {"design": "random"}, {"assay_sd": 1.0})
    )

    assert mixed / within == pytest.approx(2, rel=0.15)
    # That error doubles the variance of a pool of 4.
    assert noisy / within == pytest.approx(np.sqrt(2), rel=0.15)


def test_the_people_for_a_power():
    plan = planned([2, 4], power=0.8)

    assert_allclose(plan.comparison["n_people"].astype(float), (2.8016 / 0.1) ** 2, rtol=0.2)
    assert list(plan.comparison["planned"]) == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": 0.0, "power": 0.8}, "taken to be zero"),
        ({"table": {}}, "is for a coefficient"),
        ({"exposure": None}, "belong to `exposure`"),
        ({"family": "normal"}, "binary"),
        ({"exposure_effects": {"age": 0.1}}, "`exposure_effects` must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pb.InputError, match=message):
        planned(4, **options)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PEOPLE.assign(age=np.arange(800) % 47).to_csv("people.csv", index=False)
    flags = "--mean 5 --sigma .7 --effect log2(x)=.4 --exposure-effect age=.01 --prevalence .05"
    formulas = ["--formula", "case ~ log2(x) + age", "--exposure", "x ~ age"]

    with pytest.raises(SystemExit) as stopped:
        main(["plan", "people.csv", *formulas, *f"{flags} --sizes 4 --seed 1 --out o".split()])

    assert not stopped.value.code
    expected = pd.read_csv("o/expected.csv")
    assert list(expected["term"]) == ["log2(x)"]
    assert 0.06 < expected["sd"].item() < 0.12


def test_people_without_the_outcome_are_refused():
    people = pd.DataFrame({"age": np.arange(20, 80)})

    with pytest.raises(pb.InputError, match="`people` has no column 'y'"):
        pb.plan_study("y ~ x + age", people, exposure="x ~ age", mean=1, sigma=0.5, sizes=4)
