"""The files of SAS, SPSS and R, which need the extra `formats`."""

import datetime
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import pooled_bayes as pb
from pooled_bayes.data.reading import read_study
from pooled_bayes.data.sources import read_table
from pooled_bayes.data.variables import typed

FILES = Path(__file__).with_name("files")
ROLES = {"response": "pcb", "pool": "pool"}
DAYS = pd.date_range("2024-01-31", periods=6)
FRAME = pd.DataFrame(
    {
        "pool": ["A1", "A1", "Zürich", "Zürich", "C3", "C3"],
        "age": [0.0, 25, 31, 47, 52, 68],
        "pcb": [1234.5, np.nan, 0.25, 0.25, 7, 7],
        "race": [1.0, 1, 2, 2, 3, 3],
    }
)


def assert_is_the_study(pools):
    assert_array_equal(pools.table["age"], FRAME["age"])
    assert_array_equal(pools.pool_value, [1234.5, 0.25, 7])
    assert_array_equal(pools.pool_labels, ["A1", "Zürich", "C3"])


@pytest.mark.parametrize("compress", [False, True])
def test_spss_keeps_its_labels_in_order_and_its_dates(tmp_path, compress):
    labels = {"race": {1: "w", 2: "b", 3: "a"}, "age": {68: "68 and over"}}
    frame = FRAME.assign(day=DAYS)
    pyreadstat.write_sav(frame, tmp_path / "s", variable_value_labels=labels, compress=compress)

    pools = read_study(tmp_path / "s", columns=["age", "race", "day"], **ROLES)

    assert_is_the_study(pools)
    assert list(pools.table["race"].cat.categories) == ["w", "b", "a"]
    assert list(pools.table["day"]) == list(DAYS)


@pytest.mark.parametrize("write", [pyreadstat.write_sas7bdat, pyreadstat.write_xport])
def test_sas_files_are_read_with_their_dates(tmp_path, write):
    frame = FRAME.assign(day=23406.0 + np.arange(6), time=86400 * (23406.0 + np.arange(6)))
    write(frame, tmp_path / "s", variable_format={"day": "MONYY7.", "time": "E8601DZ20."})

    pools = read_study(tmp_path / "s", columns=["age", "day", "time"], **ROLES)

    assert_is_the_study(pools)
    assert list(pools.table["day"]) == list(pools.table["time"]) == list(DAYS)


@pytest.mark.parametrize("name", ["study.rds", "study.RData"])
def test_r_keeps_its_factors_dates_and_missing_values(name):
    pools = read_study(
        FILES / name,
        columns=["age", "race", "sex", "time"],
        optional_columns=["day", "note", "nested", "square"],
        below_limit="low",
        **ROLES,
    )

    table = pools.table
    assert_is_the_study(pools)
    assert list(table["race"].cat.categories) == ["w", "b", "a"]
    assert list(table["sex"].cat.categories) == ["male", "female"]
    assert list(table["day"]) == [*DAYS[:5], pd.NaT]
    assert list(table["time"]) == list(DAYS + pd.Timedelta(hours=12))
    assert table["note"].isna().tolist() == [False, True, False, False, False, False]
    assert_array_equal(pools.pool_below_limit, [False, True, False])


def test_a_data_frame_of_a_workspace_is_chosen_by_name():
    with pytest.raises(pb.InputError, match="data frames 'sites', 'study'"):
        read_study(FILES / "study.RData", columns=[], sheet="other", **ROLES)
    with pytest.raises(pb.InputError, match="no column 'pool'"):
        read_study(FILES / "study.RData", columns=[], sheet="sites", **ROLES)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_sas7bdat])
def test_a_file_that_is_cut_short_is_refused(tmp_path, write):
    write(pd.concat([FRAME] * 500), tmp_path / "s")
    content = (tmp_path / "s").read_bytes()
    (tmp_path / "s").write_bytes(content[: len(content) * 3 // 4])

    with pytest.raises(pb.InputError, match="cut short"):
        read_study(tmp_path / "s", columns=[], **ROLES)


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)

    with pytest.raises(pb.InputError, match=r"pooled-bayes\[formats\]"):
        read_study(FILES / "study.rds", columns=[], **ROLES)


def test_r_classes_are_read_beside_a_function():
    expected = {
        "coded": [10, 20, np.nan, 50],
        "ranged": pd.Categorical(["m", "f", None, None], ["m", "f"]),
        "long": [10, 5e9, np.nan, -3],
        "unlabelled": [1.0, 2, 3, 4],
        "idate": pd.to_datetime(["2020-01-01", None, "2020-01-03", "2020-01-04"]),
        "posixlt": pd.date_range("2020-01-01", periods=4),
        "month": pd.date_range("2020-01-01", periods=4, freq="MS"),
        "weeks": [7.0, 14, 21, 28],
    }

    table = read_table(FILES / "classes.RData", expected)

    for name, values in expected.items():
        assert list(map(str, typed(table, name))) == [str(v) for v in pd.Series(values)], name


def written_date(path):
    return typed(read_table(path, ["day"]), "day")[0]


@pytest.mark.parametrize("write", [pyreadstat.write_sas7bdat, pyreadstat.write_xport])
@pytest.mark.parametrize("style", ["DATE9.", "YYMMDD10.", "MMDDYY10.", "DATETIME20.", "YYQ6."])
def test_each_sas_format_gives_the_date(tmp_path, write, style):
    count = 23406.0 * (86400 if "TIME" in style else 1)
    write(pd.DataFrame({"day": [count, np.nan]}), tmp_path / "s", variable_format={"day": style})

    assert written_date(tmp_path / "s") == DAYS[0]


@pytest.mark.parametrize(
    "style",
    ["DATE11", "ADATE10", "EDATE10", "JDATE7", "SDATE10", "DATETIME20", "MOYR8", "QYR8", "WKYR10"],
)
def test_each_spss_format_gives_the_date(tmp_path, style):
    seconds = (DAYS[0].date() - datetime.date(1582, 10, 14)).total_seconds()
    frame = pd.DataFrame({"day": [seconds, np.nan]})
    pyreadstat.write_sav(frame, tmp_path / "s", variable_format={"day": style})

    assert written_date(tmp_path / "s") == DAYS[0]


@pytest.mark.parametrize(
    ("style", "count"),
    [
        *[(style, 23376) for style in ("%td", "%-td", "%d", "%tdCCYY-NN-DD")],
        *[(style, 23376 * 86400e3) for style in ("%tc", "%tC")],
        *{"%tw": 64 * 52, "%tm": 64 * 12, "%tq": 64 * 4, "%th": 64 * 2, "%ty": 2024}.items(),
    ],
)
def test_each_stata_format_gives_the_date(tmp_path, style, count):
    frame = pd.DataFrame({"day": [count, np.nan]})
    pyreadstat.write_dta(frame, tmp_path / "s", variable_format={"day": style})

    assert written_date(tmp_path / "s") == pd.Timestamp("2024-01-01")
