"""Levels whose pools are all negative, all positive or all beyond a limit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb

# Twelve pools of ten are all positive with the chance 0.05 at the first, and negative at the
# second.
LOWER = 1 - (1 - 0.05 ** (1 / 12)) ** (1 / 10)
UPPER = 1 - 0.05 ** (1 / 120)
KINDS = {
    "text": lambda odd: np.where(odd, "odd", "usual"),
    "truth": lambda odd: odd,
    "number": lambda odd: 3.0 * odd,
}


def fit(formula, table, caution=None, **options):
    def state():
        return pb.Model(formula, table, **{"size": 10, "family": "binary", **options})

    if caution is None:
        return state().fit(1, "laplace")
    with pytest.warns(pb.PooledBayesWarning, match=caution):
        model = state()
    return model.fit(1, "laplace")


def study(kind, result):
    odd = np.arange(52) < 12
    return pd.DataFrame({"g": KINDS[kind](odd), "y": np.where(odd, result, np.arange(52) % 2)})


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_study_of_positive_pools_has_the_exact_lower_limit(link):
    found = fit("y ~ 1", pd.DataFrame({"y": [1] * 12}), "No negative pool", link=link)

    for answer in (found.table(), found.predict(pd.DataFrame(index=[0])), found.population_mean()):
        assert_allclose(answer["lower"], LOWER, rtol=0.02)
        assert np.all(answer["upper"] == 1)
        assert np.all(answer["one_sided"])
    assert "report lower limits only" in str(found)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("result", "limits"), [(1, [LOWER, 1]), (0, [0, UPPER])])
def test_a_level_has_exact_limits_in_any_kind_of_column(kind, result, limits):
    table = study(kind, result)

    found = fit("y ~ g", table, "No negative pool" if result else None)

    cells, rows = found.table("g"), found.predict(table.iloc[[0, -1]]).to_dataframe()
    assert_allclose(cells[cells["one_sided"]][["lower", "upper"]], [limits], rtol=0.02)
    assert_allclose(rows[["lower", "upper"]].iloc[0], limits, rtol=0.02)
    assert 0.03 < rows["lower"].iloc[1] < rows["upper"].iloc[1] < 0.12
    assert "nan" not in str(found.check())


def test_ratios_with_such_a_level_are_open_on_one_side():
    found = fit("y ~ C(g, ref='usual')", study("text", 0))

    ratio = found.contrast({"g": "odd"}, {"g": "usual"}, kind="ratio")
    inverse = found.contrast({"g": "usual"}, {"g": "odd"}, kind="ratio")
    odds = found.coefficients().sel(term="g[odd]")

    assert ratio.lower == odds.odds_ratio_lower == 0
    assert 0.1 < ratio.upper < 1
    assert np.isinf(inverse.upper)
    assert_allclose(inverse.lower, 1 / ratio.upper, rtol=0.02)
    assert np.isfinite(found.coefficients().sel(term="Intercept").lower)


@pytest.mark.slow
def test_a_groups_curve_has_them_too():
    table = study("text", 1).assign(x=np.arange(52) % 12)

    found = fit("y ~ s(x, by=g)", table, "No negative pool")

    assert (found.bands["upper"].sel(group="odd") == 1).all()
    assert (found.bands["upper"].sel(group="usual") < 1).all()
    assert (found.ratio(group=("odd", "usual"), grid=[5]).one_sided).all()
    assert found.plot().has_data()


@pytest.mark.slow
@pytest.mark.parametrize(("family", "end"), [("lognormal", 0), ("normal", -np.inf)])
def test_a_level_below_the_limit_is_bounded_from_above_only(family, end, tmp_path):
    table = study("text", 0)
    below = table["g"] == "odd"
    table = table.assign(
        y=np.where(below, 7, np.random.default_rng(1).normal(10, 1, 52)), low=below
    )
    options = {"below_limit": "low", "family": family, "dispersion": "~ 1"}

    found = fit("y ~ g", table, "Every pool was below", **options)

    odd, usual = found.table("g", statistics="mean").itertuples()
    assert odd.lower == end
    # Each of 12 pools lies below 7 with the chance 0.05^(1/12), which is 0.77 sds above its mean.
    assert 6 < odd.upper < 6.7
    assert (odd.one_sided, usual.one_sided) == (True, False)
    assert "Every pool was below" in found.report(tmp_path / "r.html").read_text(encoding="utf-8")


def test_one_accuracy_on_its_boundary_leaves_the_other_sds_alone():
    tests = pb.screening.PoolTests(5, np.arange(60) < 29)

    with pytest.warns(pb.PooledBayesWarning):
        found = pb.screening.estimate(tests, (45, 50), (10000, 10000), interval="wald")

    assert found["sd"].sel(parameter="prevalence") == pytest.approx(0.0282, abs=1e-4)
    assert found["sd"].sel(parameter="specificity") > 0
