"""Codes and limits that pass for numbers are named. Sound data draw no such warning."""

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb
from pooled_bayes.data.reading import read_study
from pooled_bayes.datasets import nhanes_pooled


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    return pd.DataFrame({"age": rng.integers(12, 81, 200), "y": rng.lognormal(-5, 0.6, 200)})


def with_first(table, name, value):
    return table.assign(**{name: [value, *table[name][1:]]})


@pytest.mark.parametrize("code", [999, 99, -9, -999, 7777, 998])
@pytest.mark.parametrize("formula", ["y ~ s(age)", "y ~ age"])
def test_a_missing_code_is_named_and_can_be_declared(table, formula, code):
    coded = with_first(table, "age", code)

    with pytest.warns(pb.PooledBayesWarning, match=f"'age' is {code} in 1 place.*12 to 80"):
        pb.Model(formula, coded, size=5)
    with pytest.warns(pb.PooledBayesWarning, match="Left out 1 pool"):
        pb.Model(formula, coded, size=5, na_values=[code], missing="drop")


def test_every_reader_names_a_code(table):
    age, y, row = with_first(table, "age", 999)["age"], table["y"], table.index

    for read in (
        lambda: pb.PooledData(age, row, y),
        lambda: pb.PooledData(table["age"], row, with_first(table, "y", 999)["y"]),
        lambda: pb.screening.PoolTests(5, row % 2, x=age),
        lambda: pb.clustered.ClusteredData(age, row // 4, y),
    ):
        with pytest.warns(pb.PooledBayesWarning, match="is 999 in 1 place"):
            read()


def test_any_stray_is_named_under_a_smooth_and_among_dates(table):
    stray = with_first(table, "age", 450)
    dates = table.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["age"], "D"))

    pb.Model("y ~ age", stray, size=5)
    pb.Model("y ~ s(log(age))", stray, size=5)
    with pytest.warns(pb.PooledBayesWarning, match="is 450"):
        pb.Model("y ~ s(age)", stray, size=5)
    with pytest.warns(pb.PooledBayesWarning, match="is 1900-01-01"):
        pb.Model("y ~ day", with_first(dates, "day", pd.Timestamp("1900-01-01")), size=5)


def test_negated_limits_are_named_and_can_be_read(table):
    low = table["y"] < 0.004
    negated = table.assign(y=table["y"].mask(low, -0.004))

    with pytest.warns(pb.PooledBayesWarning, match=r"-0.004 means below.*`negative_limits`"):
        pb.Model("y ~ age", negated, size=5)
    model = pb.Model("y ~ age", negated, size=5, negative_limits=True)

    assert model.family == "gengamma"
    assert_array_equal(model._spec.pools.pool_below_limit, low)
    assert_allclose(model._spec.pools.pool_value, table["y"].clip(lower=0.004))


def test_sound_values_draw_no_warning():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x, signed = rng.integers(0, 100, 60), rng.normal(seed % 3, 1, 60).round(seed % 4)
        skewed = rng.lognormal(0, 1, 60).round(2)
        limit = np.quantile(skewed, 0.3 + 0.2 * (seed % 3))

        assert pb.PooledData(x, range(60), signed).n_pools == 60
        pb.PooledData(x, range(60), np.maximum(skewed, limit), below_limit=skewed < limit)


@pytest.mark.parametrize(("side", "sign"), [("below_limit", 1), ("above_limit", -1)])
def test_a_limit_far_from_the_measured_values_is_named(table, side, sign):
    beyond = sign * (table["y"] - table["y"].median()) < 0
    wrong = table.assign(y=table["y"].mask(beyond, table["y"].median() / 2**sign), flag=beyond)

    with pytest.warns(pb.PooledBayesWarning, match=r"far \w+ the stated limit"):
        pb.Model("y ~ age", wrong, size=5, **{side: "flag"})


@pytest.mark.parametrize("cycle", [2007, [2007, 2015]])
def test_the_limit_of_pcb_189_in_2007_is_doubted(outside, cycle):
    people = nhanes_pooled(cycle, "pcb189", folder=outside / "data").dropna(subset="pcb189")
    roles = {"pool": "pool", "below_limit": "pcb189_below_lod", "detection_limit": "pcb189_lod"}

    with pytest.warns(pb.PooledBayesWarning, match="begin at 2.5, far above"):
        read_study(people, response="pcb189", columns=people.columns[:1], **roles)


@pytest.mark.parametrize(
    ("style", "expected"), [('0.00" U"', "below"), ("0.00\\ \\U", "below"), ('0.0" (gt)"', "above")]
)
def test_a_qualifier_in_a_number_format_is_read(tmp_path, style, expected):
    with xlsxwriter.Workbook(tmp_path / "s.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["y", 2.0, 3.0])
        sheet.write(3, 0, 0.5, book.add_format({"num_format": style}))
        sheet.write(4, 0, 4.0, book.add_format({"num_format": '0.0" ug/L"'}))

    with pytest.warns(pb.PooledBayesWarning, match="read as shown"):
        pools = read_study(tmp_path / "s.xlsx", response="y", columns=[], size=5)

    assert_array_equal(getattr(pools, f"pool_{expected}_limit"), [False, False, True, False])


def test_a_53rd_week_that_only_the_cdc_has_makes_all_weeks_the_cdcs():
    table = pd.DataFrame({"week": [202553, 202552, 202601], "y": [1.0, 2, 3], "n": 202001})
    roles = {"response": "y", "columns": ["week"], "size": 5}

    with pytest.warns(pb.PooledBayesWarning, match="week 202553.*mmwr"):
        guessed = read_study(table, date_order="yw", **roles).table["week"]

    assert list(guessed.astype(str)) == ["2025-12-28", "2025-12-21", "2026-01-04"]
    assert guessed.equals(read_study(table, date_order="mmwr", **roles).table["week"])
    with pytest.raises(pb.InputError, match="'202353'"):
        read_study(table.assign(week=[202353, 202352, 202401]), date_order="yw", **roles)


def test_too_many_people_are_refused_however_they_are_counted(table):
    with pytest.raises(pb.InputError, match="16,000,000 people"):
        pb.Model("y ~ age", table, size=80_000)
    with pytest.raises(pb.InputError, match="16,000,000 people"):
        pb.screening.PoolTests(80_000, table.index % 2, x=table["age"])


def test_a_substitute_for_values_below_a_limit_is_named(table):
    below = table["y"] < 0.005
    filled = table.assign(y=table["y"].mask(below, 0.003536), below=below)

    with pytest.warns(pb.PooledBayesWarning, match=f"exactly 0.003536.* in {below.sum()} pools"):
        model = pb.Model("y ~ age", filled, size=5)
    assert model.family == "gengamma"
    pb.Model("y ~ age", filled, size=5, below_limit="below", detection_limit=0.005)
    pb.Model("y ~ age", table.assign(y=table["y"].round(3)), size=5)
