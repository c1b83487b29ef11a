"""Predictions for groups that are nested, new or few."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pooled_bayes as pb


def fit(formula, table, seed=1, **options):
    options = {"size": 5, "family": "normal", "dispersion": "~ 1", **options}
    return pb.Model(formula, table, **options).fit(seed, "laplace")


@pytest.fixture(scope="module")
def sites():
    rng, site = np.random.default_rng(1), np.arange(240) // 8
    table = pd.DataFrame({"site": [f"s{k}" for k in site], "village": [f"v{k // 5}" for k in site]})
    table["truth"] = 20 + rng.normal(0, 3, 6)[site // 5] + rng.normal(0, 1, 30)[site]
    return table.assign(y=table["truth"] + rng.normal(0, 0.05, 240), number=site % 5)


@pytest.mark.parametrize("terms", ["(1 | village / site)", "(1 | village) + (1 | site)"])
def test_a_site_alone_has_its_own_value(sites, terms):
    found, truth = fit(f"y ~ {terms}", sites), sites.groupby("site")["truth"].first()

    ratio = found.contrast({"site": "s1"}, {"site": "s17"}, kind="ratio")

    assert_allclose(found.predict({"site": list(truth.index)}).estimate, truth, atol=0.07)
    assert_allclose(ratio.estimate, truth["s1"] / truth["s17"], atol=0.005)
    for ask in (found.predict, lambda setting: found.contrast(setting, {"site": "s1"})):
        with pytest.raises(pb.InputError, match="no site of 'nonsense'"):
            ask({"site": "nonsense"})


def test_a_label_that_every_village_uses_needs_its_village(sites):
    found = fit("y ~ (1 | village / number)", sites)

    with pytest.raises(pb.InputError, match="Give 'village' too"):
        found.contrast({"number": 1}, {"number": 2})


@pytest.mark.parametrize("terms", ["village + (1 | site)", "(1 | village / site)"])
def test_a_new_site_has_the_mean_of_such_sites_and_their_variation(sites, terms):
    found = fit(f"y ~ {terms}", sites)
    over_all, sd = found.predict({"village": "v2"}), found.summarize("group_sd").estimate[-1]

    with pytest.warns(pb.PooledBayesWarning, match="taken for a new group"):
        new = found.predict({"village": "v2", "site": ["new", "new", "s11"]})
    with pytest.warns(pb.PooledBayesWarning, match="taken for a new group"):
        pair = found.contrast(*({"village": "v2", "site": s} for s in (["a", "b"], "a")))

    assert_allclose(new.estimate[0], over_all.estimate, atol=0.1)
    assert_allclose(new.sd[0], np.hypot(over_all.sd, sd), rtol=0.07)
    assert new.estimate[0] == new.estimate[1]
    assert new.sd[2] < 0.05
    assert_allclose(pair.sd, [0, np.sqrt(2) * sd], rtol=0.07)


def test_a_file_may_lack_the_groups_too(sites, tmp_path):
    found = fit("y ~ village + (1 | site)", sites)
    sites[["village"]].head(1).to_csv(tmp_path / "rows.csv")

    assert found.predict(tmp_path / "rows.csv").equals(found.predict({"village": "v0"}))


def test_the_mean_over_three_sites_is_stable():
    rng, site = np.random.default_rng(1), np.arange(60) % 3
    y = 10 * np.exp(np.array([-0.5, 0, 0.5])[site] + rng.normal(0, 0.1, 60))
    table = pd.DataFrame({"site": site, "y": y})

    fits = [fit("y ~ (1 | site)", table, seed, family="lognormal") for seed in range(6)]

    found = pd.concat(each.predict(pd.DataFrame(index=[0])).to_dataframe() for each in fits)
    assert found["estimate"].between(11, 15).all()
    assert found["upper"].max() < 1.25 * found["upper"].min()
    assert (found["lower"] < 11).all()


def test_a_trend_is_drawn_without_each_years_own_departure(tmp_path):
    rng, year = np.random.default_rng(1), 2005 + 2 * (np.arange(120) % 6)
    y = 50 - (year - 2005) + np.array([1, -1, 0, 0, -1, 1])[np.arange(120) % 6]
    found = fit(
        "y ~ year + (1 | year)", pd.DataFrame({"year": year, "y": y + rng.normal(0, 0.1, 120)})
    )

    drawn = found.plot(term="year").lines[0].get_xydata()

    assert_allclose(drawn[:, 1], 50 - (drawn[:, 0] - 2005), atol=0.15)
    assert np.ptp(np.diff(found.median([2005, 2006, 2007]).estimate)) < 0.01
    assert_allclose(found.predict({"year": [2005, 2007]}).estimate, [51, 47], atol=0.1)
    assert "has seen no" not in found.report(tmp_path / "r.html").read_text(encoding="utf-8")
