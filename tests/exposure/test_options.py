"""Each option of a pooled exposure recovers a known effect."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pooled_bayes as pb
from pooled_bayes.checks.linearity import check_linearity
from pooled_bayes.model.exposure import Joint

QUICK = {"seed": 1, "draws": 100, "progress": False}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The exposure's formula has"),
    pytest.mark.filterwarnings("ignore:The answer leans"),
]


def cohort(effect, *, binary=True, singly=0, shares=False, seed=0, n=1200):
    """Pools of three, within outcome if that is binary. `effect` is a function of the people."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"own": rng.lognormal(0, 0.7, n), "g": rng.choice(["a", "b"], n)})
    if binary:
        people = people.assign(y=1 * (rng.random(n) < expit(effect(people))))
        people = people[:singly].pipe(
            lambda first: pd.concat([first, people[singly:].sort_values("y", kind="stable")])
        )
    else:
        people["y"] = effect(people) + rng.normal(size=n)
    place = np.arange(n)
    people = people.assign(pool=np.where(place < singly, -1 - place, place // 3))
    people["volume"] = rng.uniform(1, 4, n) if shares else 1.0
    sums = people.assign(x=people["own"] * people["volume"]).groupby("pool")[["x", "volume"]]
    return people.assign(x=sums.transform("sum").eval("x / volume"))


def doubling(people):
    return 0.6 * np.log2(people["own"])


def fitted(people, formula="y ~ log2(x)", **options):
    layout = {"pool": "pool", "share": "volume", "exposure_family": "lognormal"}
    return pb.Model(formula, people, exposure="x ~ g", **layout, **options).fit(**QUICK)


def assert_recovers(fit, term="log2(x)", truth=0.6, largest_sd=0.13):
    found = fit.coefficients().sel(term=term)
    assert abs(found.estimate - truth) < 2.6 * found.sd < 2.6 * largest_sd


def test_pools_beyond_either_limit():
    people = cohort(doubling)
    people = people.assign(low=people["x"] < 0.9, high=people["x"] > 2, x=people["x"].clip(0.9, 2))

    assert_recovers(fitted(people, below_limit="low", above_limit="high"))


def test_an_assays_error_would_otherwise_weaken_the_effect():
    people = cohort(doubling, binary=False)
    errors = np.random.default_rng(1).lognormal(-0.043, np.sqrt(np.log1p(0.09)), 400)
    people["x"] *= errors[people["pool"]]

    assert_recovers(fitted(people, assay_cv=0.3))
    assert fitted(people).coefficients().sel(term="log2(x)").upper < 0.6


@pytest.mark.parametrize("design", [{"shares": True}, {"singly": 150}, {"binary": False}], ids=str)
def test_unequal_shares_single_people_and_a_normal_outcome(design):
    assert_recovers(fitted(cohort(doubling, **design)))


def test_a_skewed_outcome_gets_a_caution():
    people = cohort(doubling, binary=False)

    with pytest.warns(pb.PooledBayesWarning, match="y has a skewness of 0.[6-9]"):
        fitted(people.assign(y=np.exp(people["y"] / 5)))

    assert not any("skewness" in caution for caution in fitted(people).cautions)


def test_an_interaction():
    fit = fitted(cohort(lambda p: doubling(p) * (p["g"] == "b"), binary=False), "y ~ log2(x) * g")

    assert_recovers(fit, truth=0.0, largest_sd=0.15)
    assert_recovers(fit, "log2(x):g[b]", largest_sd=0.25)


def test_a_smooth_dose_response():
    people = cohort(lambda p: 2.5 * np.tanh(p["own"]), binary=False, singly=150, n=600)
    grid = np.array([0.5, 1.5, 3.0])

    bands = fitted(people, "y ~ s(x)").dose_response(grid, reference=1)

    assert np.all(np.abs(bands.estimate - 2.5 * (np.tanh(grid) - np.tanh(1))) < 3 * bands.sd)
    assert bands.sd.max() < 0.35


def test_a_curve_does_not_bend_to_fit_the_exposures_of_cases_and_controls():
    """The exposures have two modes, which the family lacks, and no effect."""
    rng, y = np.random.default_rng(1), np.repeat([0, 1], 600)
    own = rng.lognormal(2.5 * (rng.random(1200) < 0.15), 0.4).reshape(-1, 2)
    people = pd.DataFrame({"y": y, "x": own.mean(axis=1).repeat(2), "pool": np.arange(1200) // 2})
    model = pb.Model("y ~ s(x)", people, pool="pool", exposure="x ~ 1", prevalence=0.1)

    fit = model.fit(1, "laplace", draws=100, progress=False)

    bands = fit.dose_response([0.5, 3, 10], reference=1)
    assert fit.check().sampler.passed
    assert np.all((bands.lower < 1) & (bands.upper > 1) & (bands.upper < 3 * bands.lower))


@pytest.mark.parametrize("exposure", ["x ~ 1", "x ~ g"])
def test_survey_weights_give_the_populations_effect(exposure):
    """Only group b has an effect, and it is a tenth of the population but half of the sample."""
    people = cohort(lambda p: 2 * doubling(p) * (p["g"] == "b"), binary=False)
    people = people.sort_values("g", kind="stable").assign(pool=np.arange(1200) // 3)
    people["x"] = people.groupby("pool")["own"].transform("mean")
    people["weight"] = np.where(people["g"] == "a", 9.0, 1.0)
    options = {"pool": "pool", "exposure": exposure, "exposure_family": "lognormal"}

    fit = pb.Model("y ~ log2(x)", people, weight="weight", **options).fit(**QUICK)

    assert_recovers(fit, truth=0.12)
    assert fit.table(statistics="mean")[["n_people", "n_pools"]].iloc[0].tolist() == [1200, 400]


def test_weights_within_pools_are_warned_of_once():
    people = cohort(doubling, binary=False)
    people["weight"] = np.random.default_rng(1).lognormal(0, 1, len(people))

    with pytest.warns(pb.PooledBayesWarning, match="Survey weights differ") as said:
        pb.Model("y ~ log2(x)", people, pool="pool", exposure="x ~ 1", weight="weight").fit(**QUICK)

    assert [each.filename for each in said] == [__file__]


@pytest.mark.filterwarnings("ignore:Survey weights differ")
def test_weights_within_pools_do_not_raise_the_information_that_pools_keep():
    people = cohort(doubling, binary=False)
    people["weight"] = np.random.default_rng(1).lognormal(0, 1, len(people))
    options = {"pool": "pool", "exposure": "x ~ 1", "exposure_family": "lognormal"}

    plain, weighted = (
        str(pb.Model("y ~ log2(x)", people, weight=weight, **options).fit(**QUICK))
        for weight in (None, "weight")
    )

    kept = [int(re.search(r"keep about (\d+)%", text)[1]) for text in (plain, weighted)]
    assert kept[1] == pytest.approx(kept[0], rel=0.3)


def test_the_check_says_when_the_effect_is_not_linear_in_the_exposure():
    people = cohort(lambda p: 2 * doubling(p), binary=False)

    wrong, right = (fitted(people, formula).check().terms for formula in ("y ~ x", "y ~ log2(x)"))

    assert (wrong.passed, right.passed) == (False, True)
    assert "Write log2(x) or s(log(x))" in wrong.advice


def test_a_misfit_of_the_exposures_model_does_not_pass_for_a_bend():
    """The exposure has no effect, and its model lacks a curve in z."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=2400)
    y, own = 1 * (z + rng.logistic(size=z.size) > 2), rng.lognormal(1.5 * np.tanh(2 * z), 0.6)
    people = pd.DataFrame({"y": y, "z": z, "x": own}).sort_values("y", kind="stable")
    people["pool"] = np.arange(z.size) // 2
    people["x"] = people.groupby("pool")["x"].transform("mean")
    model = pb.Model("y ~ log2(x) + z", people, pool="pool", exposure="x ~ z", prevalence=0.02)

    assert check_linearity(Joint.of(model._spec)).passed


def test_the_remedy_for_zeros_names_the_exposures_family():
    people = cohort(doubling, binary=False)
    people["x"] = people["x"].mask(people["pool"] < 5, 0.0)

    with pytest.warns(pb.PooledBayesWarning, match='pass exposure_family="normal"'):
        pb.Model("y ~ x", people, pool="pool", exposure="x ~ 1")
