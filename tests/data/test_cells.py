"""What a typed cell means."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pooled_bayes as pb
from pooled_bayes.data.sources import read_table

nan = np.nan
LAST_OF_JANUARY = 19753  # 2024-01-31


def table(cells, mark=";", other="a", **options):
    rows = [f'"{other}"{mark}"{cell}"' for cell in cells]
    return read_table(io.StringIO("\n".join([f"other{mark}v", *rows])), ["v", "other"], **options)


@pytest.mark.parametrize(
    ("cells", "mark", "expected"),
    [
        (["1,25", "1 234,5", "2.5", "n/a", "", "-"], ",", [1.25, 1234.5, 2.5, nan, nan, nan]),
        (["1e-3", "+2.", ".5", "−4", "１２", "1'234.5"], ",", [0.001, 2, 0.5, -4, 12, 1234.5]),
        (["1,234", "2,345.5", "1,23,456"], ",", [1234, 2345.5, 123456]),
        (["1.234", "2.345,5"], ";", [1234, 2345.5]),
        (["1,234", "0,125"], ",", [1.234, 0.125]),
        (["1,234", "12,345"], ";", [1.234, 12.345]),
        (["1.234", "950"], ",", [1.234, 950]),
        (["1.234", "12.345"], "\t", [1.234, 12.345]),
        (["5.4%", "6 %", "NA"], ",", [5.4, 6, nan]),
    ],
)
def test_numbers(cells, mark, expected):
    assert_array_equal(table(cells, mark).numbers("v"), expected)


@pytest.mark.parametrize(
    ("cells", "mark"),
    [
        (["1,234", "12,345"], ","),
        (["1.234", "12.345"], ";"),
        (["1.234", "950"], "\t"),
        (["1,234", "950"], ";"),
        (["1,234", "2.5", "2,5"], ","),
    ],
)
def test_a_number_that_reads_two_ways_needs_the_decimal_mark(cells, mark):
    with pytest.raises(pb.InputError, match=r"1.234.* in rows? 2.*decimal="):
        table(cells, mark).numbers("v")

    assert {table(cells, mark, decimal=d).numbers("v")[0] for d in ".,"} == {1.234, 1234}


def test_another_column_can_settle_the_decimal_mark():
    assert_array_equal(table(["1.234"], ";", other="0.5").numbers("v"), [1.234])


@pytest.mark.parametrize("beside", ["2.5", "950"])
def test_thousands_on_slight_evidence_are_reported(beside):
    with pytest.warns(pb.PooledBayesWarning, match="'1,250' in row 2, read as thousands"):
        assert table(["1,250", beside], ",").numbers("v")[0] == 1250


@pytest.mark.parametrize(
    "cell",
    [
        "about 3",
        "3 mg",
        "1_000",
        "1 2",
        "1,2,3",
        "10²",
        "inf",
        "1e999",
        "#DIV/0!",
        ">9",
        "<1",
        "5%",
    ],
)
def test_anything_else_is_refused_with_its_row(cell):
    with pytest.raises(pb.InputError, match="in row 3, which is not a number"):
        table(["1", cell, "2"]).numbers("v")


def test_codes_for_a_missing_value_can_be_added():
    found = table(["-999.00", "Spilt", "NA", "1"], na_values=[-999, "spilt"]).numbers("v")
    typed = read_table(pd.DataFrame({"v": [-999.0, 1.0]}), na_values=-999).numbers("v")

    assert_array_equal(found, [nan, nan, nan, 1])
    assert_array_equal(typed, [nan, 1])


def test_values_below_a_limit():
    cells = ["<0.5", "≤ 0,25", "< LOD", "ND", "not detected", "3", "n/a"]

    values, side = table(cells).measurements("v", 0.1)

    assert_array_equal(values, [0.5, 0.25, 0.1, 0.1, 0.1, 3, nan])
    assert_array_equal(side, [-1, -1, -1, -1, -1, 0, 0])
    assert_array_equal(table(["ND"], other="0,2").measurements("v", "other")[0], [0.2])
    with pytest.raises(pb.InputError, match=r"'< LOD', 'ND'.* rows 4, 5, 6.*`detection_limit`"):
        table(cells).measurements("v")
    with pytest.warns(pb.PooledBayesWarning, match="row 3, so 0.5 was taken"):
        assert_array_equal(table(["<0.5", "ND"]).measurements("v")[0], [0.5, 0.5])


@pytest.mark.parametrize(
    "pair",
    ["pos/neg", "Positive/NEGATIVE.", "Y/N", "TRUE/False", "1.0/0", "detected/not detected", "+/-"],
)
def test_yes_and_no(pair):
    assert_array_equal(table([*pair.split("/"), "", "NA"]).flags("v"), [1, 0, nan, nan])


def test_a_dash_beside_a_word_for_no_is_blank_and_other_words_are_refused():
    assert_array_equal(table(["pos", "neg", "-"]).flags("v"), [1, 0, nan])
    with pytest.raises(pb.InputError, match="'inconclusive', '2' in rows 3, 4"):
        table(["pos", "inconclusive", "2"]).flags("v")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "7", "7.0", "1.1", "1.10"], ["007", "7", "7", "1.1", "1.10"]),
        (["3", "3.0", "NA", ""], [3, 3, None, None]),
        (["Zürich", "Zu\u0308rich", "none"], ["Zürich", "Zürich", "none"]),
    ],
)
def test_labels(cells, expected):
    assert list(table(cells).ids("v")) == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["p2", "P2 ", "P2", "p10"], ["P2", "P2", "P2", "p10"]),
        (["Bern", "Bern.", "."], ["Bern", "Bern", None]),
    ],
)
def test_spellings_of_a_label_are_merged_with_a_warning(cells, expected):
    with pytest.warns(pb.PooledBayesWarning, match="taken for one label"):
        assert list(table(cells).ids("v")) == expected


def test_na_can_be_kept_as_a_label():
    assert list(table(["NA", "EU"], na_values=[]).ids("v")) == ["NA", "EU"]


def test_one_mistyped_number_does_not_turn_a_covariate_into_categories():
    assert list(table(["low", "high", "3"]).variable("v")) == ["low", "high", "3"]
    assert list(table(["2024-01-31"]).variable("v")) == [LAST_OF_JANUARY]
    with pytest.raises(pb.InputError, match="'2O' in row 4"):
        table(["21", "25", "2O"]).variable("v")


@pytest.mark.parametrize(
    "style",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d%b%Y"],
)
@pytest.mark.parametrize(
    ("time", "fraction"), [("", 0), (" 18:00", 0.75), (" 6:00:00 PM", 0.75), ("T18:00-06:00", 1)]
)
def test_dates(style, time, fraction):
    cells = [day.strftime(style) + time for day in pd.date_range("2024-01-31", periods=3)]

    days, name = table([*cells, ""]).covariate("v")

    assert_allclose(days, LAST_OF_JANUARY + fraction + np.array([0, 1, 2, nan]), rtol=1e-12)
    assert name == "v (days since 1970-01-01)"


def test_day_and_month_are_never_guessed():
    cells = ["01/02/2024", "03/02/2024"]

    with pytest.raises(pb.InputError, match=r"'01/02/2024'.*could be either.*date_order"):
        table(cells).covariate("v")
    assert table(cells, date_order="dmy").covariate("v")[0][0] == LAST_OF_JANUARY + 1
    assert table(cells, date_order="mdy").covariate("v")[0][0] == LAST_OF_JANUARY - 29


@pytest.mark.parametrize("odd", ["01/31/2024", "30/02/2024", "soon", "45000"])
def test_a_date_unlike_the_others_is_refused(odd):
    with pytest.raises(pb.InputError, match="in row 4, which is not a date"):
        table(["30/01/2024", "31/01/2024", odd]).covariate("v")


@pytest.mark.parametrize(
    ("cell", "warning"), [("31/01/24", "2024 to 2024"), ("20240131", "was read as dates")]
)
def test_shortened_dates_are_read_aloud(cell, warning):
    with pytest.warns(pb.PooledBayesWarning, match=warning):
        assert table([cell]).covariate("v")[0] == [LAST_OF_JANUARY]
