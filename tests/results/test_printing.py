"""Printed numbers keep their meaning: years, dates and small values."""

import numpy as np
import pandas as pd
import pytest

import pooled_bayes as pb
from pooled_bayes.checks.parts import Reference, check_agreement
from pooled_bayes.data.dates import IN_DAYS, format_column

STEP = np.arange(120)
VISITS = pd.DataFrame(
    {
        "day": pd.date_range("2022-01-01", periods=120, freq="7D"),
        "pool": STEP // 2,
        "y": 1e-7 * (2 + np.sin(STEP // 2 / 9) + np.cos(STEP // 2 * 5) / 9),
    }
)


@pytest.fixture(scope="module")
def dated():
    return pb.read_pools(VISITS, x="day", response="y", pool="pool")


@pytest.mark.parametrize(
    ("x", "name", "shown"),
    [
        ([2005, 2017, 2020], "year", "year 2017 ("),
        ([2005, 2017.4321, 2020], "year", "year 2017.4 ("),
        ([19000, 19753, 20000], f"day{IN_DAYS}", "day 2024-01-31 ("),
        ([1e-9, 2.5e-9, 4e-9], "dose", "dose 2.5e-09 ("),
        ([1.7e9, 1.7e9 + 3600, 1.7e9 + 7200], "second", "second 1700003600 ("),
    ],
)
def test_a_check_names_its_point_in_the_covariates_own_terms(x, name, shown):
    judge = Reference("the estimator", np.array(x, dtype=float), np.array([0, 1.0, 0]))

    assert shown in check_agreement([judge], name, "").finding


def test_summaries_and_warnings_show_dates(dated):
    summary = str(pb.fit(dated, inference="closed-form", seed=1))

    assert "by day, 2022-01-01 to 2024-04-13" in repr(dated)
    assert "2023-01-01" in summary
    assert "e-07" in summary
    with pytest.warns(pb.PooledBayesWarning) as caught:
        pb.smooth(dated, bandwidth=60, grid=["2026-01-01"])
    assert "to 2024-04-13, so the estimate at 2026-01-01" in str(caught[0].message)
    assert "NaN at 2026-01-01" in str(caught[1].message)


def test_a_warning_keeps_the_digits_of_a_small_point():
    data = pb.PooledData(1e-9 * STEP, VISITS["pool"], VISITS["y"])

    with pytest.warns(pb.PooledBayesWarning, match="at 2.5e-07"):
        pb.smooth(data, bandwidth=2e-8, grid=[2.5e-7])


def test_close_points_are_told_apart():
    assert format_column(np.array([2020.001, 2020.002]), "year") == ["2020.001", "2020.002"]
    assert format_column(np.array([0.25, 0.5]), IN_DAYS) == ["1970-01-01 06:00", "1970-01-01 12:00"]


def test_a_small_prevalence_keeps_its_digits():
    tests = pb.screening.PoolTests(size=100, positive=np.arange(1000) < 2)

    assert "0.0000200" in str(pb.screening.report(tests, sensitivity=1, specificity=1))


def test_a_value_above_a_limit_is_never_taken_as_measured():
    data = pb.PooledData(STEP, VISITS["pool"], VISITS["y"], above_limit=VISITS["pool"] == 7)

    with pytest.warns(pb.PooledBayesWarning, match="1 pool above it"):
        bands = pb.smooth(data, bandwidth=20)
    with pytest.raises(pb.InputError, match="above an upper one, in 1 pool"):
        pb.density(data)
    key = pb.plot_curve(bands, data=data).figure.findobj(lambda a: hasattr(a, "get_text"))
    assert "Above the limit" in [text.get_text() for text in key]
