"""The files of SAS, SPSS and R, which need the extra `formats`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import pooled_bayes as pb
from pooled_bayes.data.reading import read_study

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
