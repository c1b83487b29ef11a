"""Tables whose cells have types: DataFrames, Parquet, and the files of SAS, SPSS, Stata and R."""

import io
import json
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes import limits
from pooled_bayes.data.columns import Rows
from pooled_bayes.data.decoding import decode
from pooled_bayes.data.files import needs_extra, opening
from pooled_bayes.data.labels import labelled
from pooled_bayes.data.package_dates import sas_dates, spss_dates, stata_dates
from pooled_bayes.data.r_files import read_r
from pooled_bayes.data.sheets import Cells, Request
from pooled_bayes.errors import InputError

_READSTAT = {
    "sas7bdat": ("a SAS data set", "read_sas7bdat"),
    "xport8": ("a SAS transport file of version 8", "read_xport"),
    "spss": ("an SPSS file", "read_sav"),
}


def take_frame(frame: pd.DataFrame, request: Request, *, first_row: int = 0) -> Cells:
    """Take columns, or levels of the index, from a DataFrame, less the rows that are empty."""
    limits.check_rows(len(frame), request.origin)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    labels: list[Any] = [*frame.columns, *levels]
    headings = [" ".join(map(str, h)) if isinstance(h, tuple) else str(h) for h in labels]
    positions, width = request.locate(headings), frame.shape[1]
    # pandas would copy the attributes deeply for each column, at every step.
    bare = pd.DataFrame(frame, copy=False)
    used = bare.notna().any(axis=1).to_numpy()

    def column(place: int) -> "pd.Series[Any]":
        if place < width:
            return bare.iloc[used, place]
        return pd.Series(frame.index.get_level_values(labels[place])[used])

    return Cells(
        columns={name: column(place) for name, place in positions.items()},
        headings={name: headings[place] for name, place in positions.items()},
        rows=Rows(np.flatnonzero(used) + first_row),
        attrs=frame.attrs,
    )


def read_frame(
    content: bytes, kind: str, request: Request, encoding: str | None, sheet: str | int | None
) -> Cells:
    """Read a file of a statistical package, or Parquet. Its rows are numbered from 1.

    Only the columns asked for are interpreted, so that no other can spoil them.
    """
    if kind == "parquet":
        frame = _read_parquet(content, request)
    elif kind == "stata":
        frame = _read_stata(content, request)
    elif kind == "r":
        frame = read_r(content, request, encoding, sheet)
    elif kind == "xport":
        frame = read_xport(content, request.origin, encoding, request)
    else:
        frame = _read_with_readstat(content, kind, request, encoding)
    return take_frame(frame, request, first_row=1)


def read_xport(
    content: bytes, origin: str, encoding: str | None = None, request: Request | None = None
) -> pd.DataFrame:
    """Read a SAS transport file, with its zeros, dates and text restored."""
    with opening(origin, "a SAS transport file"):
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
        needed = request.needed(list(frame)) if request else list(frame)
        for field, name in zip(reader.fields, frame.columns, strict=True):
            if name not in needed:
                continue
            if field["ntype"] != "numeric":
                joined = b"\n".join(cell.replace(b"\n", b" ") for cell in frame[name])
                frame[name] = decode(joined, encoding, origin)[0].split("\n")[: len(frame)]
                continue
            # pandas reads a SAS zero as 5.4e-79.
            frame[name] = frame[name].mask(frame[name].abs() < 1e-70, 0.0)
            frame[name] = sas_dates(frame[name], field["nform"].decode("latin-1"))
        labels = (field["label"].decode(encoding or "latin-1") for field in reader.fields)
        frame.attrs["labels"] = dict(zip(frame.columns, labels, strict=True))
    return frame


def _read_parquet(content: bytes, request: Request) -> pd.DataFrame:
    try:
        from pyarrow import BufferReader, parquet
    except ImportError:
        raise needs_extra(request.origin, "a Parquet file", "parquet") from None
    with opening(request.origin, "a Parquet file"):
        file = parquet.ParquetFile(BufferReader(content))
        limits.check_rows(file.metadata.num_rows, request.origin)
        columns = file.read(columns=request.needed(file.schema_arrow.names))
        columns.validate(full=True)
        frame = columns.to_pandas(ignore_metadata=True)
        frame.attrs = json.loads((columns.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    return frame


def _read_stata(content: bytes, request: Request) -> pd.DataFrame:
    with opening(request.origin, "a Stata file"):
        reader: Any = pd.read_stata(io.BytesIO(content), iterator=True)
        with reader:
            described, sets = reader.variable_labels(), reader.value_labels()
            names = list(described)
            # pandas has no public way to tell a column's set of labels, or its format.
            labels = {n: sets.get(key, {}) for n, key in zip(names, reader._lbllist, strict=True)}
            styles = dict(zip(names, reader._fmtlist, strict=True))
        frame = pd.read_stata(
            io.BytesIO(content),
            columns=request.needed(names),
            convert_categoricals=False,
            convert_dates=False,  # pandas leaves some formats as numbers
        )
        for name in frame.columns:
            frame[name] = stata_dates(frame[name], styles[name])
            frame[name] = labelled(frame[name], labels[name])
        frame.attrs["labels"] = described
    return frame


def _read_with_readstat(
    content: bytes, kind: str, request: Request, encoding: str | None
) -> pd.DataFrame:
    what, function = _READSTAT[kind]
    try:
        import pyreadstat
    except ImportError:
        raise needs_extra(request.origin, what, "formats") from None
    read = getattr(pyreadstat, function)
    with opening(request.origin, what):
        about = read(io.BytesIO(content), metadataonly=True, encoding=encoding)[1]
        limits.check_rows(about.number_rows or 0, request.origin)
        frame, about = read(
            io.BytesIO(content),
            usecols=request.needed(about.column_names),
            encoding=encoding,
            disable_datetime_conversion=True,  # ReadStat knows only some formats for dates
        )
        as_dates = spss_dates if kind == "spss" else sas_dates
        for name in frame.columns:
            frame[name] = as_dates(frame[name], about.original_variable_types.get(name))
            frame[name] = labelled(frame[name], about.variable_value_labels.get(name, {}))
        frame.attrs["labels"] = about.column_names_to_labels
    return frame
