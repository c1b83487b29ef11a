"""One row a pool, with no retests: the files of mosquito, tick and swab surveillance."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pooled_bayes as pb
from pooled_bayes.screening import estimate, goodness_of_fit, read_tests, simulate

# Large pools are positive less often than one prevalence predicts.
TRAPS = pd.DataFrame(
    [(1, 1000, 9), (3, 1500, 24), (10, 1000, 65), (30, 600, 90), (50, 500, 55)],
    columns=["n", "pools", "positive"],
)
SUMMARY = {"size": "n", "n_pools": "pools", "pool_result": "positive"}


def prevalence(bands):
    return float(bands["estimate"].sel(parameter="prevalence"))


def fit(formula, table, **options):
    return pb.Model(formula, table, size="n", family="binary", **options).fit(1, "laplace")


def season(dates):
    return expit(-5 + 2.5 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 220) / 365))


@pytest.fixture(scope="module")
def summers():
    rng = np.random.default_rng(1)
    days = 365 * rng.integers(0, 3, 1500) + rng.integers(150, 290, 1500)
    dates, n = pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D"), rng.integers(1, 31, 1500)
    return pd.DataFrame({"date": dates, "n": n, "y": rng.binomial(n, season(dates)) > 0})


def test_pool_sizes_alone_tell_the_accuracy_only_on_request():
    tests = read_tests(TRAPS, **SUMMARY)

    with pytest.warns(pb.PooledBayesWarning) as caught:
        default, asked = estimate(tests), estimate(tests, "estimate", "estimate")

    assert prevalence(default) == pytest.approx(0.00438, abs=2e-5)
    assert "a sensitivity and a specificity of 1 were assumed" in str(caught[0].message)
    assert prevalence(asked) > 5 * prevalence(default)


def test_large_pools_that_are_positive_too_seldom_fail_the_test():
    with pytest.warns(pb.PooledBayesWarning, match="55 pools of 50 are positive.*Dilution"):
        found = goodness_of_fit(read_tests(TRAPS, **SUMMARY), sensitivity=1, specificity=1)

    table = found.by_size
    seen, due = (np.r_[table[k], table["pools"] - table[k]] for k in ("positive", "expected"))
    usual = stats.power_divergence(seen, due, ddof=len(table), lambda_=0)
    assert_allclose([found.deviance, found.dof], [usual.statistic, len(table) - 1], rtol=1e-5)
    # Two sizes share a class, so the deviance is only nearly chi-squared.
    assert found.p_value == pytest.approx(usual.pvalue, rel=0.05)
    assert found.p_value < 0.01


@pytest.mark.slow
def test_p_values_by_size_are_uniform():
    design = {"size": range(1, 51), "n_pools": 1500, "retest": False}
    studies = (simulate(0.005, **design, seed=seed) for seed in range(40))

    found = [goodness_of_fit(tests).p_value for tests in studies]

    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_summary_rows():
    row = pd.DataFrame({"n": [5], "pools": [60], "positive": [29]})

    assert prevalence(estimate(read_tests(row, **SUMMARY), 1, 1)) == pytest.approx(0.1237, abs=5e-5)
    with pytest.raises(pb.InputError, match="no more positive pools than pools"):
        read_tests(row.assign(positive=61), **SUMMARY)


def test_a_pool_keeps_its_date_and_one_of_no_size_can_be_left_out():
    pools = pd.DataFrame({"n": [2, 0, None, 1, 1], "y": [1, 0, 0, 0, 0], "day": [7, 8, 9, 10, 12]})

    with pytest.raises(pb.InputError, match='missing="drop"'):
        read_tests(pools, size="n", pool_result="y")
    with pytest.warns(pb.PooledBayesWarning, match="Left out 2 pools"):
        tests = read_tests(pools, size="n", pool_result="y", x="day", missing="drop")

    assert (tests.x.tolist(), tests.n_pools_dropped) == ([7, 7, 10, 12], 2)


@pytest.mark.parametrize("cause", ["dilution", "clustering"])
def test_the_check_sees_a_cause_that_the_model_can_then_learn(cause):
    rng = np.random.default_rng(1)
    n = rng.choice([1, 5, 20, 50], 4000)
    if cause == "dilution":
        truth, chance = 0.25, n**-0.25 * (1 - 0.98**n)
    else:
        truth, chance = 4, 1 - (1 + n * (0.98**-4 - 1)) ** -0.25
    pools = pd.DataFrame({"n": n, "y": rng.random(n.size) < chance})

    plain, mended = fit("y ~ 1", pools), fit("y ~ 1", pools, **{cause: True})

    assert "too seldom" in plain.check().family.text
    assert plain.predictive_check()["p_value"].min() < 0.01
    assert plain.table()["upper"].item() < 0.02
    assert mended.check().passed
    assert abs(mended.table(per=1000)["estimate"].item() - 20) < 3e3 * mended.table()["sd"].item()
    assert abs(mended.summarize(cause)["estimate"] - truth) < 3 * mended.summarize(cause)["sd"]


def test_a_cyclic_curve_repeats_and_is_drawn_once(summers):
    with pytest.warns(pb.PooledBayesWarning, match="no pools in 2 long stretches of 'date'"):
        found = fit("y ~ cyclic(date)", summers)
    dates = pd.to_datetime(["2021-06-15", "2021-08-08", "2021-10-01"])

    first, later = (found.predict({"date": dates + pd.Timedelta(days=k)}) for k in (0, 365.2425))
    ax = found.plot()

    assert np.all(abs(first["estimate"] - season(dates)) < 3 * first["sd"])
    assert_allclose(first["estimate"], later["estimate"], rtol=1e-6)
    days, drawn = ax.lines[0].get_xydata().T
    assert np.ptp(days) == pytest.approx(139, abs=1)
    assert days[drawn.argmax()] + 1 == pytest.approx(220, abs=10)
    assert found.plot_predictive().get_xlabel() == "pool size"


def test_one_long_curve_is_blank_in_the_winters(summers):
    with pytest.warns(pb.PooledBayesWarning, match=r"2 long stretches.*cyclic\(date\)"):
        ax = fit("y ~ s(date)", summers).plot()

    days, drawn = ax.lines[0].get_xydata().T
    day_of_year = pd.to_datetime(days, unit="D").day_of_year
    assert "No pools" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert np.array_equal(np.isnan(drawn), (day_of_year < 150) | (day_of_year > 291))
    assert np.isnan(drawn).sum() == 2


def test_a_cyclic_curve_of_numbers_needs_its_period(summers):
    with pytest.raises(pb.InputError, match="period=52"):
        fit("y ~ cyclic(week)", summers.assign(week=summers["date"].dt.day_of_year // 7))


def test_a_gap_that_other_years_fill_is_no_gap_in_a_cyclic_curve():
    dates = pd.date_range("2020-01-01", "2022-12-31").to_series()
    pools = pd.DataFrame({"date": dates.drop(dates["2021-03":"2021-08"].index)})
    pools["y"] = np.arange(len(pools)) % 7 == 0

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pb.Model("y ~ cyclic(date)", pools, size=5, family="binary")
    with pytest.warns(pb.PooledBayesWarning, match="2021-02-28 to 2021-09-01"):
        pb.Model("y ~ cyclic(date) + s(date)", pools, size=5, family="binary")


def test_a_table_for_another_family_or_reader_is_sent_there():
    worded = pd.DataFrame({"n": 5, "pcr": ["Positive", "negative", "negative"]})

    with pytest.raises(pb.InputError, match='family="binary"'):
        pb.Model("pcr ~ 1", worded, size="n")
    with pytest.raises(pb.InputError, match=r"count positive pools, name .* `n_pools`"):
        fit("positive ~ 1", TRAPS)
