"""Tables whose cells have types: DataFrames, workbooks, and Parquet, Stata and SAS files."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes import limits
from pooled_bayes.data.columns import Rows
from pooled_bayes.data.decoding import decode
from pooled_bayes.data.files import damaged
from pooled_bayes.data.headings import HEAD_ROWS, Record, count_matches, find_header
from pooled_bayes.data.labels import fold
from pooled_bayes.data.sheets import Cells, Request, cut_table
from pooled_bayes.errors import InputError, listing

# The SAS formats of dates and of moments, with the unit in which each counts from 1960.
_SAS_TIMES: dict[bytes, Any] = {
    rb"DATE|(YYMMDD|MMDDYY|DDMMYY)\w?|(E|B|IS)8601DA": "D",
    rb"DATETIME|(E|B|IS)8601DT": "s",
}


def take_frame(frame: pd.DataFrame, request: Request, *, first_row: int = 0) -> Cells:
    """Take columns, or levels of the index, from a DataFrame, less the rows that are empty."""
    limits.check_rows(len(frame), request.origin)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    labels: list[Any] = [*frame.columns, *levels]
    headings = [" ".join(map(str, h)) if isinstance(h, tuple) else str(h) for h in labels]
    positions, width = request.locate(headings), frame.shape[1]
    used = frame.notna().any(axis=1).to_numpy()

    def column(place: int) -> "pd.Series[Any]":
        if place < width:
            return frame.iloc[used, place]
        return pd.Series(frame.index.get_level_values(labels[place])[used])

    return Cells(
        columns={name: column(place) for name, place in positions.items()},
        headings={name: headings[place] for name, place in positions.items()},
        rows=Rows(np.flatnonzero(used) + first_row),
    )


def read_frame(content: bytes, kind: str, request: Request, encoding: str | None) -> Cells:
    """Read a Parquet, Stata or SAS transport file. Its rows are numbered from 1."""
    if kind == "parquet":
        frame = _read_parquet(content, request)
    elif kind == "stata":
        frame = _read_stata(content, request.origin)
    else:
        frame = read_xport(content, request.origin, encoding)
    return take_frame(frame, request, first_row=1)


def read_workbook(content: bytes, request: Request, sheet: str | int | None) -> Cells:
    """Read the given sheet of a workbook, or the one that has the wanted columns."""
    from python_calamine import CalamineWorkbook

    with _opening(request.origin, "a workbook"):
        _check_extent(content, request.origin)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _find_sheet(book, request) if sheet is None else _given_sheet(book, sheet, request)
        records = _sheet_records(book, name)
    return cut_table(records, replace(request, origin=f"sheet {name!r} of {request.origin}"))


def read_xport(content: bytes, origin: str, encoding: str | None = None) -> pd.DataFrame:
    """Read a SAS transport file, with its zeros, dates and text restored."""
    with _opening(origin, "a SAS transport file"):
        if len(content) % 80:
            raise EOFError("it ends within a record")
        if content.count(b"HEADER RECORD*******MEMBER ") > 1:
            raise InputError(f"{origin} holds several tables. Export one table to a file.")
        reader: Any = pd.read_sas(io.BytesIO(content), format="xport", encoding=None, iterator=True)
        # pandas takes blank text in the last rows for padding, so the rows are counted here.
        size, body = reader.record_length, content[reader.record_start :]
        reader.nobs = max(-(-len(body.rstrip(b" ")) // size), -(-(len(body) - 79) // size))
        if reader.nobs * size > len(body):
            raise EOFError("it ends within a row")
        limits.check_rows(reader.nobs, origin)
        frame: Any = reader.read() if reader.nobs > 0 else pd.DataFrame(columns=reader.columns)
        for field, name in zip(reader.fields, frame.columns, strict=True):
            if field["ntype"] != "numeric":
                joined = b"\n".join(cell.replace(b"\n", b" ") for cell in frame[name])
                frame[name] = decode(joined, encoding, origin)[0].split("\n")[: len(frame)]
                continue
            # pandas reads a SAS zero as 5.4e-79.
            frame[name] = frame[name].mask(frame[name].abs() < 1e-70, 0.0)
            for style, unit in _SAS_TIMES.items():
                if re.fullmatch(style, field["nform"]):
                    frame[name] = pd.to_datetime(frame[name], unit=unit, origin="1960-01-01")
    return frame


@contextmanager
def _opening(origin: str, kind: str) -> Iterator[None]:
    """A damaged file can make another library's reader fail in any way, a Rust panic included."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise damaged(origin, kind, error) from error


def _read_parquet(content: bytes, request: Request) -> pd.DataFrame:
    try:
        from pyarrow import BufferReader, parquet
    except ImportError:
        raise InputError(
            f"{request.origin} is a Parquet file, which needs an extra: "
            'pip install "pooled-bayes[parquet]"'
        ) from None
    with _opening(request.origin, "a Parquet file"):
        file = parquet.ParquetFile(BufferReader(content))
        limits.check_rows(file.metadata.num_rows, request.origin)
        names = file.schema_arrow.names
        needed = {names[place] for place in request.locate(names).values()}
        columns = file.read(columns=list(needed))
        columns.validate(full=True)
        return columns.to_pandas(ignore_metadata=True)


def _read_stata(content: bytes, origin: str) -> pd.DataFrame:
    with _opening(origin, "a Stata file"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        # Codes that all have labels are categories. A label on a few, as on a top age, is a remark.
        with suppress(ValueError):  # two codes share a label
            for name, column in pd.read_stata(io.BytesIO(content)).items():
                if column.dtype == "category" and column.cat.categories.inferred_type == "string":
                    frame[name] = column
    return frame


def _check_extent(content: bytes, origin: str) -> None:
    """A sheet is loaded as a full rectangle, which one stray cell can make vast."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as part:
                found = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', part.read(4096))
            if found:
                width = sum((letter - 64) * 26**i for i, letter in enumerate(found[1][::-1]))
                limits.check_limit(
                    width * int(found[2]),
                    limits.MOST_SHEET_CELLS,
                    f"cells up to {(found[1] + found[2]).decode()} in a sheet of {origin}",
                    "Delete the stray rows and columns, or save the sheet as CSV.",
                )


def _given_sheet(book: Any, sheet: str | int, request: Request) -> str:
    names: list[str] = book.sheet_names
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if isinstance(sheet, str) and fold(name) == fold(sheet):
            return name
    raise InputError(
        f"There is no sheet {sheet!r} in {request.origin}. Its sheets are {listing(names, 30)}."
    )


def _find_sheet(book: Any, request: Request) -> str:
    def matches(name: str) -> int:
        head = _sheet_records(book, name, HEAD_ROWS + (request.header_row or 0))
        header = find_header(head, request.wanted, request.header_row)
        return -1 if header is None else count_matches(header[1], request.wanted)

    names: list[str] = book.sheet_names
    found = {name: matches(name) for name in names} if len(names) > 1 else {names[0]: 0}
    best = [name for name in names if found[name] == max(found.values())]
    if len(best) > 1 and found[best[0]] == count_matches(request.wanted, request.wanted):
        raise InputError(
            f"The sheets {listing(best)} of {request.origin} all have these columns. "
            "Choose one with `sheet`."
        )
    return best[0]


def _sheet_records(book: Any, name: str, count: int | None = None) -> list[Record]:
    sheet = book.get_sheet_by_name(name)
    rows = sheet.to_python(skip_empty_area=False, nrows=count) if sheet.height else []
    # A cell merged down over a pool's rows belongs to each of them.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return list(enumerate(rows, start=1))
