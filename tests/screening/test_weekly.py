"""Tables by week, forecasts and the vector index."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import pooled_bayes as pb
from pooled_bayes.data.dates import to_days
from pooled_bayes.data.periods import period_labels

QUICK = {"seed": 1, "draws": 100, "progress": False}


@pytest.fixture(scope="module")
def pools():
    rng, n = np.random.default_rng(1), 900
    day, size = rng.integers(70, size=n), rng.integers(1, 41, n)
    table = pd.DataFrame(
        {"date": pd.Timestamp("2023-07-03") + pd.to_timedelta(day, "D"), "n": size}
    )
    table = table.assign(kind=rng.choice(["a", "b"], n), trap=rng.integers(6, size=n))
    prevalence = 0.015 * np.exp(-(((day - 60) / 25) ** 2)) * np.where(table["kind"] == "a", 2, 1)
    return table.assign(positive=rng.binomial(size, prevalence) > 0)


def fitted(terms, pools, **options):
    return pb.Model(f"positive ~ {terms}", pools, size="n", family="binary", **options).fit(**QUICK)


@pytest.fixture(scope="module")
def fit(pools):
    return fitted("s(date) + ar(date) + kind", pools)


def test_weeks_are_those_of_the_calendars():
    dates = pd.date_range("2014-12-20", "2022-01-10")
    iso = dates.isocalendar()
    mmwr = {"2015-01-03": "2014-W53", "2015-01-04": "2015-W01", "2019-12-29": "2020-W01"}

    assert list(period_labels(to_days(dates), "week")) == [
        f"{y}-W{w:02}" for y, w, _ in iso.to_numpy()
    ]
    assert list(period_labels(to_days(pd.to_datetime([*mmwr])), "mmwr_week")) == [*mmwr.values()]


@pytest.mark.parametrize(("se", "sp"), [(1, 1), (0.9, 0.99)])
def test_a_table_has_each_cells_own_figures(pools, se, sp):
    table = fitted("date", pools, sensitivity=se, specificity=sp).table(
        bins={"date": "week"}, per=1000
    )

    weeks = pools.groupby(pools["date"].dt.strftime("%G-W%V"))
    assert table["date"].tolist() == list(weeks.groups)
    assert table["n_positive"].tolist() == weeks["positive"].sum().tolist()
    assert_allclose(
        table["minimum_infection_rate"], 1000 * weeks["positive"].sum() / weeks["n"].sum()
    )
    for found, (_, week) in zip(table["direct_mean"], weeks, strict=True):

        def loss(p, week=week):
            chance = se - (se + sp - 1) * (1 - p) ** week["n"]
            return -np.log(np.where(week["positive"], chance, 1 - chance)).sum()

        best = minimize_scalar(loss, bounds=(0, 0.2), options={"xatol": 1e-9}).x
        assert found == pytest.approx(1000 * best, abs=1e-3)


def test_months_and_years(fit):
    assert fit.table(bins={"date": "month"})["date"].tolist() == ["2023-07", "2023-08", "2023-09"]
    assert fit.table(bins={"date": "year"})["n_pools"].tolist() == [900]
    with pytest.raises(pb.InputError, match="Did you mean 'week'"):
        fit.table(bins={"date": "weekly"})


@pytest.mark.filterwarnings("ignore:The data run")
def test_a_forecast_is_the_prediction_for_the_recent_catch(fit, pools):
    recent = pools[pools["date"] > "2023-08-13"].groupby("kind")["n"].sum()
    each = fit.draws.predict({"date": "2023-09-17", "kind": ["a", "b"]}, per=1000)

    whole, by_kind = fit.forecast(per=1000, threshold=15), fit.forecast(by="kind", per=1000)

    draws = each.to_numpy() @ recent.to_numpy() / recent.sum()
    assert whole["date"].tolist() == [pd.Timestamp("2023-09-17")]
    assert whole["estimate"].item() == pytest.approx(draws.mean(), rel=0.01)
    assert whole["probability_above"].item() == pytest.approx(np.mean(draws > 15), abs=0.02)
    assert_allclose(by_kind["estimate"], each.mean(("chain", "draw")))
    assert_allclose(fit.draws.forecast(per=1000).mean(), whole["estimate"])
    assert_allclose(fit.draws.forecast(per=1000, threshold=15).mean(), whole["probability_above"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("kind", "one column of dates"),
        ("date + (1 | date)", "write ar"),
        ("date + (1 | week)", "'week'"),
    ],
)
def test_a_forecast_that_lacks_what_it_needs_is_refused(pools, terms, message):
    with pytest.raises(pb.InputError, match=message):
        fitted(terms, pools.assign(week=pools["date"].dt.strftime("%V"))).forecast()


def test_the_vector_index_is_the_catch_times_the_prevalence(fit, pools):
    month, options = (
        pools["date"].dt.month,
        {"bins": {"date": "month"}, "trap_night": ["trap", "date"]},
    )
    infected = pd.DataFrame(
        (fit.draws.predict(pools) * pools["n"].to_numpy()).to_numpy().reshape(400, -1)
    )
    nights = pools.drop_duplicates(["trap", "date"]).groupby(month).size()
    literal = infected.T.groupby(month).sum().T / nights

    found = fit.vector_index(pools, "n", threshold=0.5, **options)

    assert_allclose(found["estimate"], literal.mean())
    assert_allclose(found["probability_above"], (literal > 0.5).mean())
    assert_allclose(found["catch_per_night"], pools.groupby(month)["n"].sum() / nights)
    assert_allclose(
        fit.draws.vector_index(pools, "n", **options).to_numpy().reshape(400, -1), literal
    )


def test_a_catch_may_be_given_for_one_night(fit):
    catch = {"date": "2023-09-01", "kind": ["a", "b"], "caught": [30, 10]}

    found = fit.vector_index(catch, "caught")["estimate"].item()

    assert found == pytest.approx(fit.predict(catch)["estimate"].to_numpy() @ [30, 10])
    with pytest.raises(pb.InputError, match="must count insects"):
        fit.vector_index({**catch, "caught": [30, np.nan]}, "caught")


def weekly_pools(first_days, weeks):
    dates = [pd.date_range(first, periods=weeks, freq="7D") for first in first_days]
    pools = pd.DataFrame({"date": np.concatenate(dates)}).loc[lambda t: t.index.repeat(3)]
    return pools.assign(n=10, positive=np.arange(len(pools)) % 4 == 0).reset_index(drop=True)


def test_seasons_that_lie_years_apart_have_gaps_between_them():
    pools = weekly_pools([f"{year}-06-01" for year in (2007, 2009, 2011, 2013)], 18)

    with pytest.warns(pb.PooledBayesWarning, match="no pools in 3 long stretches"):
        pb.Model("positive ~ cyclic(date) + ar(date)", pools, size="n", family="binary")


def test_a_forecast_takes_sites_that_are_visited_in_turn_and_doubts_a_far_date():
    pools = weekly_pools(["2023-06-05"], 12)
    pools["site"] = np.where(pools.index // 3 % 2, "north", "south")
    fit = pb.Model("positive ~ date + site", pools, size="n", family="binary").fit(1, draws=50)

    assert list(fit.forecast(by="site")["site"]) == ["north", "south"]
    with pytest.warns(pb.PooledBayesWarning, match="147 days after the last pool"):
        fit.forecast("2024-01-15")
    with pytest.raises(pb.InputError, match="give per=1000 too"):
        fit.forecast(threshold=5)


def test_the_catch_of_rows_that_count_pools():
    rows = pd.DataFrame({"n": [10, 20], "pools": [30, 5], "positive": [6, 2]})
    model = pb.Model("positive ~ 1", rows, size="n", n_pools="pools", family="binary")

    index = model.fit(1, draws=50).vector_index(rows, "n")

    assert index["catch_per_night"].item() == 400
