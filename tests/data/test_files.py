"""One study, saved in many ways, gives one result."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import re
import struct
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pooled_bayes as pb
from pooled_bayes import limits
from pooled_bayes.data.sources import read_table

ROLES = {"x": "age", "response": "pcb", "pool": "pool"}
TEXT = "pool,age,pcb\nA1,0,1234.5\nA1,25,1234.5\nB2,31,0.25\nB2,47,0.25\nC3,52,7\nC3,68,7\n"
FRAME = pd.read_csv(io.StringIO(TEXT))
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def read(content, **options):
    raw = content.encode() if isinstance(content, str) else content
    return pb.read_pools(io.BytesIO(raw), **ROLES | options)


def assert_is_the_study(data):
    assert_array_equal(data.x, [0, 25, 31, 47, 52, 68])
    assert_array_equal(data.pool_index, [0, 0, 1, 1, 2, 2])
    assert_array_equal(data.pool_value, [1234.5, 0.25, 7])


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(edit=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    edit(sheet)
    return written(book.save)


def xport(frame, formats=None):
    """A version 5 transport file, laid out as in SAS's technical paper TS-140."""

    def padded(content):
        return content + b" " * (-len(content) % 80)

    def header(kind, digits="0" * 30):
        return padded(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}".encode())

    def cell(value):
        if isinstance(value, str):
            return f"{value:8}".encode()
        power = int(np.floor(np.log(value) / np.log(16))) + 1 if value else -64
        return bytes([64 + power]) + int(value / 16.0**power * 2**56).to_bytes(7, "big")

    stamp, fields = "01JAN24:00:00:00", b""
    for i, name in enumerate(frame):
        kind = 1 if frame[name].dtype.kind in "if" else 2
        names = f"{name:48}{(formats or {}).get(name, ''):8}".encode()
        fields += struct.pack(">4h56s8x8s4xl52x", kind, 0, 8, i + 1, names, b" " * 8, 8 * i)
    return b"".join(
        [
            header("LIBRARY"),
            f"{'SAS     SAS     SASLIB  9.4':64}{stamp}{stamp:80}".encode(),
            header("MEMBER", "000000000000000001600000000140"),
            header("DSCRPTR"),
            f"{'SAS     STUDY   SASDATA 9.4':64}{stamp}{stamp:80}".encode(),
            header("NAMESTR", f"000000{frame.shape[1]:04}{'0' * 20}"),
            padded(fields),
            header("OBS"),
            padded(b"".join(cell(v) for row in frame.itertuples(index=False) for v in row)),
        ]
    )


ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]
SAVED = {
    "csv": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(study=TEXT),
    "excel": workbook(notes=[["Read me"]], data=[["PCB study"], [], *ROWS]),
    "stata 114": written(lambda file: FRAME.to_stata(file, version=114)),
    "stata 118": written(lambda file: FRAME.to_stata(file, version=118)),
    "parquet": written(FRAME.set_index("pool").to_parquet),
    "xport": xport(FRAME),
}
TYPED = {
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{repr(end): TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n \n")},
    **{repr(mark): TEXT.replace(",", mark) for mark in ("\t", ";", "|", " , ", "   ")},
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "no-break spaces": EUROPEAN.replace("1234", "1\xa0234").encode("cp1252"),
    "thousands commas": TEXT.replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "PCB, by age, pool and sex\nExported: 2024-01-31\nx,age\n\n" + TEXT,
    "headings": TEXT.replace("pool,age,pcb", " Pool,AGE\xa0,ＰＣＢ"),
    "ids": TEXT.replace("A1,25", " A1\u200b ,25"),
    "whole ids": TEXT.replace("A1,0", "1,0").replace("A1", "1.0"),
    "value once": TEXT.replace("25,1234.5", "25,").replace("31,0.25", "31,n/a"),
    "two files joined": TEXT.replace("C3,52", "pool,age,pcb\nC3,52"),
    "empty rows": TEXT.replace("B2,31", ",,\nB2,31") + ",,\n,,",
    "dashes for units": TEXT.replace("pcb\n", "pcb\n,-,-\n"),
    "comments": "# by the lab\n" + TEXT + "# end of file\n\x1a",
    "rows end with a separator": TEXT.replace("\n", ",\n").replace("pcb,", "pcb"),
    "a note on two lines": TEXT.replace("\n", ',"a,\nb"\n').replace('pcb,"a,\nb"', "pcb,note"),
    "row names of R": FRAME.to_csv(sep="\t", index_label=False),
}


@pytest.mark.parametrize("name", SAVED | TYPED)
def test_a_file_gives_the_same_study_however_it_was_saved(name):
    assert_is_the_study(read((SAVED | TYPED)[name]))


def test_paths_pipes_and_data_frames_are_read(tmp_path, monkeypatch):
    (tmp_path / "wrongly named.XLS").write_text(TEXT)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    frames = FRAME.set_index("pool"), FRAME.convert_dtypes(), FRAME.astype("category")

    for source in (tmp_path / "wrongly named.XLS", "-", io.StringIO(TEXT), *frames):
        assert_is_the_study(pb.read_pools(source, **ROLES))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (TEXT.replace("pcb\n", "pcb\n,years,pg/g\n"), "row 2 .* as units: 'years', 'pg/g'"),
        (TEXT + "\nMeasured in May\n", "row 9 .* as a note"),
        (TEXT + "Total,223,2483.5\nMean:,37.2,\n", "rows 8, 9 .* a total"),
        (TEXT.replace("25,1234.5", "25"), "fewer cells than headings in row 3"),
    ],
)
def test_what_is_skipped_or_padded_is_reported(content, warning):
    with pytest.warns(pb.PooledBayesWarning, match=warning):
        assert_is_the_study(read(content))


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Zürich", "cp1252"), ("Новосибирск", "cp1251"), ("とうきょう支店", "cp932")],
)
def test_a_code_page_is_guessed_aloud_or_given(label, encoding):
    content = TEXT.replace("A1", label).encode(encoding)

    with pytest.warns(pb.PooledBayesWarning, match="Set `encoding`"):
        assert_is_the_study(read(content))
    assert read(content, encoding=encoding).pool_labels[0] == label


def test_the_headings_settle_a_code_page():
    assert_is_the_study(read(TEXT.replace("age", "věk").encode("cp1250"), x="věk"))


def test_a_stray_windows_letter_does_not_split_a_pool():
    content = TEXT.replace("A1", "Zürich").encode().replace("ü".encode(), b"\xfc", 1)

    with pytest.warns(pb.PooledBayesWarning, match="mixed with cp1252"):
        assert_is_the_study(read(content))


def test_sheets_are_chosen_by_name_or_position_and_never_by_guessing():
    content = workbook(old=ROWS[:5], new=ROWS)

    assert_is_the_study(read(content, sheet=" NEW"))
    assert_is_the_study(read(content, sheet=1))
    with pytest.raises(pb.InputError, match=r"'old', 'new'.*`sheet`"):
        read(content)
    with pytest.raises(pb.InputError, match="Its sheets are 'old', 'new'"):
        read(content, sheet="newer")


def test_merged_cells_belong_to_each_of_their_rows():
    def merge(sheet):
        for cells in ("A2:A3", "C2:C3", "A6:A7"):
            sheet.merge_cells(cells)

    assert_is_the_study(read(workbook(merge, data=ROWS)))


def test_dates_of_each_format_become_the_same_days():
    days = FRAME["age"] + 19_000
    dated = FRAME.assign(age=pd.to_datetime(days, unit="D"))
    contents = [
        written(dated.to_parquet),
        written(dated.to_excel),
        written(lambda file: dated.to_stata(file, convert_dates={"age": "td"})),
        xport(FRAME.assign(age=days + 3653), {"age": "DATE"}),
    ]

    for content in contents:
        assert_array_equal(read(content).x, days)


def test_text_dates_among_real_ones_are_not_trusted():
    rows = [["age"], [dt.date(2024, 1, 2)], ["13/02/2024"]]

    with pytest.raises(pb.InputError, match=r"row 3.*may have swapped"):
        read_table(io.BytesIO(workbook(data=rows))).covariate("age")


def test_labelled_codes_of_stata_are_categories_unless_few_are_labelled():
    frame = FRAME.assign(race=[1, 1, 2, 2, 3, 3], bmi=np.float32(21.1))
    labels = {"race": {1: "a", 2: "b", 3: "c"}, "age": {68: "68 and over"}}
    content = written(lambda file: frame.to_stata(file, value_labels=labels))

    data = read(content, covariates=["race", "bmi"])

    assert_is_the_study(data)
    assert data.covariates.to_dict("list") == {"race": list("aabbcc"), "bmi": [21.1] * 6}


@pytest.mark.parametrize(
    "style",
    [
        "MONYY",
        "WORDDATE",
        "WEEKDATE",
        "JULIAN",
        "NLDATE",
        "YYMM",
        "YYQ",
        "DATEAMPM",
        "DTDATE",
        "E8601DZ",
    ],
)
def test_every_kind_of_sas_date_is_a_date(style):
    unit = 86400 if style in ("DATEAMPM", "DTDATE", "E8601DZ") else 1
    frame = FRAME.assign(age=(FRAME["age"] + 19_000 + 3653) * unit, unused=1e60)

    data = read(xport(frame, {"age": style, "unused": "DATE", "pcb": "BEST"}))

    assert_array_equal(data.x, FRAME["age"] + 19_000)
    assert_array_equal(data.response, FRAME["pcb"])


def test_codes_that_share_a_label_spoil_no_column():
    frame = FRAME.assign(race=[1, 1, 2, 2, 3, 4], why=[1, 7, 9, 1, 7, 9])
    labels = {"race": {1: "w", 2: "b", 3: "a"}, "why": {1: "yes", 7: "unsure", 9: "unsure"}}
    content = written(lambda file: frame.to_stata(file, value_labels=labels))

    assert list(read(content, covariates="race").covariates["race"]) == list("wwbba4")
    assert read_table(io.BytesIO(content), ["why"]).levels("why") == ["yes", "unsure"]


def flagged(flag, style="General"):
    def change(sheet):
        for row in range(2, 8):
            sheet.cell(row, 4, flag)
            sheet.cell(row, 3).number_format = style if row in (4, 5) else "General"

    return workbook(change, data=[[*ROWS[0], "low"], *ROWS[1:]])


def with_stored(content, attributes, value):
    """The workbook as a program saves it that stores `value` for each formula."""
    parts = zipfile.ZipFile(io.BytesIO(content))
    stored = rb"%s>\1<v>%s</v>" % (attributes, value)
    formula = rb">(<f>[^<]*</f>)<v ?(?:/>|></v>)"
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in parts.namelist():
            archive.writestr(name, re.sub(formula, stored, parts.read(name)))
    return buffer.getvalue()


def test_formulas_without_values_are_refused_only_where_they_are_used():
    content = flagged("=IF(C2=0,1,0)")

    for uncalculated in (content, with_stored(content, b"", b"0")):
        with pytest.raises(pb.InputError, match="'low' holds formulas with no stored values"):
            read(uncalculated, below_limit="low")
    assert_is_the_study(read(content))
    assert read(with_stored(content, b"", b"1"), below_limit="low").pool_below_limit.all()
    assert_is_the_study(read(with_stored(content, b' t="str"', b""), below_limit="low"))


@pytest.mark.parametrize(
    ("style", "value"), [('"<"0.00', 0.25), ("\\<General", 0.25), ('[<0.5]"<0.5";0.0', 0.5)]
)
def test_a_limit_that_only_the_number_format_shows_is_read_as_shown(style, value):
    with pytest.warns(pb.PooledBayesWarning, match="A number format shows 'pcb' .* rows 4, 5"):
        data = read(flagged(0, style))

    assert_array_equal(data.pool_value, [1234.5, value, 7])
    assert_array_equal(data.pool_below_limit, [False, True, False])


@pytest.mark.parametrize("style", ["[<1]0.00;0", '[<0.1]"<0.1";0.00', '0.00;-0.00;"ND"'])
def test_other_number_formats_change_nothing(style):
    assert_is_the_study(read(flagged(0, style)))


def test_parquet_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)

    with pytest.raises(pb.InputError, match=r"pooled-bayes\[parquet\]"):
        read(SAVED["parquet"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("pool,age,pcb\n", "no rows"),
        (TEXT.replace("31,0.25", "31,0,25"), "Row 4 .* has 4 cells under 3 headings"),
        (TEXT.replace("pcb", "pcb,").replace("31,0.", "31,0,"), "Row 4 .* has 4 cells"),
        (TEXT.replace("\n", ",\n").replace("pcb,", "pcb,note").replace(".", ","), "Row 2"),
        (TEXT.replace(".", ","), "Row 2 .* has 4 cells"),
        (TEXT.replace("\n", ",\n").replace("pcb,", "pcb,note").replace("0.", "0,"), "Row 4"),
        (TEXT.replace("B2,31", '"B2,31'), "row 4 .* never closed"),
        (TEXT.replace("31,", '"31,').replace("52,", '52",'), "row 4 .* never closed"),
        (TEXT.replace(",", " ").replace("31 ", ""), "Row 4 .* has 2 cells"),
        (TEXT.replace("pcb\n", "pcb,age\n"), "Columns 2, 4 .* all called 'age'"),
        (TEXT + ",223,\n", "'pool' is missing in row 8"),
        ("Title\n\n" + TEXT.replace("B2,31", "\nB2,"), "'age' is missing in row 7"),
        (TEXT.replace("A1", "1.23457E+12"), "a spreadsheet has rounded"),
        ("<!DOCTYPE html><p>Sign in", "a web page"),
        (b"%PDF-1.7", "a PDF"),
        (bytes(range(256)), "neither text nor a known format"),
        (SAVED["parquet"].replace(b"B2", b"\xef2"), "damaged"),
        (zipped(a=TEXT, b=TEXT), "an archive of 'a', 'b'"),
        *[(SAVED[kind][:-21], "cut short") for kind in ("gzip", "excel", "parquet", "xport")],
    ],
    ids=lambda value: None if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_file_that_would_be_misread_is_refused(content, message):
    with pytest.raises(pb.InputError, match=message):
        read(content)


def test_options_override_what_would_be_found():
    content = "pool:age:pcb\n" + TEXT.replace(",", ":")

    assert_is_the_study(read(content, separator=":", header_row=2))
    for name, value in {"separator": "ab", "encoding": "utf-9", "header_row": 0}.items():
        with pytest.raises(pb.InputError, match=f"`{name}`"):
            read(TEXT, **{name: value})


@pytest.mark.parametrize("name", SAVED)
def test_too_many_rows_are_refused(name, monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 5)

    with pytest.raises(pb.InputError, match=r"6 rows in .* the limit is 5"):
        read(SAVED[name])


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped(a=content)])
def test_too_many_bytes_are_refused_also_once_unpacked(pack, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)

    with pytest.raises(pb.InputError, match="the limit is 10,000"):
        read(pack(TEXT.encode() * 1000))


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded():
    with pytest.raises(pb.InputError, match="ZZ900000"):
        read(workbook(lambda sheet: sheet.cell(900_000, 702, "x"), data=ROWS))


def read_or_refuse(content):
    """Damage may draw any of the reader's own warnings, and no other."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            data = read(content)
    except pb.InputError:
        return
    assert {warning.category for warning in caught} <= {pb.PooledBayesWarning}
    assert data.n_pools >= 2
    assert np.isfinite([data.x, data.response]).all()


@settings(max_examples=100)
@given(
    st.sampled_from([b"", b"pool,age,pcb\n", TEXT.encode()]),
    st.binary() | st.text('01,;."<-e\n ').map(str.encode),
)
def test_arbitrary_bytes_give_data_or_an_input_error(start, rest):
    read_or_refuse(start + rest)


@pytest.mark.parametrize("name", SAVED)
def test_a_damaged_file_gives_data_or_an_input_error(name):
    rng = np.random.default_rng(1)
    for _ in range(40):
        content = np.frombuffer(SAVED[name], np.uint8).copy()
        content[rng.integers(content.size, size=2)] = rng.integers(256, size=2)

        read_or_refuse(content.tobytes())
