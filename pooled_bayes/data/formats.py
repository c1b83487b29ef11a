"""Tables whose cells have types: DataFrames, Parquet, and the files of SAS, SPSS, Stata and R."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes import limits
from pooled_bayes.data.columns import Rows
from pooled_bayes.data.decoding import decode
from pooled_bayes.data.files import needs_extra, opening
from pooled_bayes.data.headings import count_matches
from pooled_bayes.data.sheets import Cells, Request
from pooled_bayes.errors import InputError, listing

# The SAS formats of moments and of dates, with the seconds in the unit that each counts from 1960.
_SAS_TIMES = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(DT|DZ|DN|DX|LX)|"
    r"NLDATM\w*|[A-Z]{3}DFDT": 1,
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|"
    r"(YYMMDD|MMDDYY|DDMMYY|MMYY|YYMM|YYQR?)[BCDNPS]?|WEEKDA(TE|TX|Y)|(YY)?WEEK[UVW]|WORDDAT[EX]|"
    r"(E|B|IS)8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|"
    r"MINGUO|NENGO|H(EB)?DATE": 86400,
}
_SECONDS_FROM_1960_TO_1970 = 3653 * 86400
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
        frame = _read_r(content, request, encoding, sheet)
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
        needed = _needed(list(frame), request) if request else list(frame)
        for field, name in zip(reader.fields, frame.columns, strict=True):
            if name not in needed:
                continue
            if field["ntype"] != "numeric":
                joined = b"\n".join(cell.replace(b"\n", b" ") for cell in frame[name])
                frame[name] = decode(joined, encoding, origin)[0].split("\n")[: len(frame)]
                continue
            # pandas reads a SAS zero as 5.4e-79.
            frame[name] = frame[name].mask(frame[name].abs() < 1e-70, 0.0)
            frame[name] = _sas_times(frame[name], field["nform"].decode("latin-1"))
    return frame


def _needed(names: Sequence[str], request: Request) -> list[str]:
    """The columns that `request` asks for, as the file spells and orders them."""
    return [names[place] for place in sorted(set(request.locate(names).values()))]


def _sas_times(column: "pd.Series[Any]", style: str | None) -> Any:
    """A column of numbers as dates, if its SAS format is one for dates."""
    name = re.sub(r"\d*\.?\d*$", "", (style or "").strip().upper())
    for styles, unit in _SAS_TIMES.items():
        if column.dtype.kind in "fi" and re.fullmatch(styles, name):
            return _moments(column * unit - _SECONDS_FROM_1960_TO_1970)
    return column


def _moments(seconds: Any) -> Any:
    """Seconds since 1970 as dates, with NaT for NaN."""
    return np.round(np.ma.filled(np.ma.array(seconds, dtype=float), np.nan) * 1e3).astype("M8[ms]")


def _labelled(column: "pd.Series[Any]", labels: Mapping[Any, str]) -> Any:
    """Codes as categories in their order, if most have labels.

    A label on a few, as on a top age, is a remark. Codes that share a label are one category.
    """
    codes = sorted(column.dropna().unique())
    if 2 * sum(code in labels for code in codes) <= len(codes):
        return column
    names = {code: labels.get(code) or str(code).removesuffix(".0") for code in codes}
    return pd.Categorical(column.map(names), list(dict.fromkeys(names.values())))


def _read_parquet(content: bytes, request: Request) -> pd.DataFrame:
    try:
        from pyarrow import BufferReader, parquet
    except ImportError:
        raise needs_extra(request.origin, "a Parquet file", "parquet") from None
    with opening(request.origin, "a Parquet file"):
        file = parquet.ParquetFile(BufferReader(content))
        limits.check_rows(file.metadata.num_rows, request.origin)
        columns = file.read(columns=_needed(file.schema_arrow.names, request))
        columns.validate(full=True)
        return columns.to_pandas(ignore_metadata=True)


def _read_stata(content: bytes, request: Request) -> pd.DataFrame:
    with opening(request.origin, "a Stata file"):
        reader: Any = pd.read_stata(io.BytesIO(content), iterator=True)
        with reader:
            names, sets = list(reader.variable_labels()), reader.value_labels()
            # pandas has no public way to tell which set of labels belongs to which column.
            labels = {n: sets.get(key, {}) for n, key in zip(names, reader._lbllist, strict=True)}
        frame = pd.read_stata(
            io.BytesIO(content), columns=_needed(names, request), convert_categoricals=False
        )
        return pd.DataFrame({n: _labelled(frame[n], labels[n]) for n in frame.columns})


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
            usecols=_needed(about.column_names, request),
            encoding=encoding,
            dates_as_pandas_datetime=True,
            # ReadStat knows few of SAS's formats for dates.
            disable_datetime_conversion=kind != "spss",
        )
        for name in frame.columns:
            if kind != "spss":
                frame[name] = _sas_times(frame[name], about.original_variable_types.get(name))
            frame[name] = _labelled(frame[name], about.variable_value_labels.get(name, {}))
    return frame


class _RTable(dict[str, Any]):
    """An R data frame, whose columns may be anything."""


def _read_r(
    content: bytes, request: Request, encoding: str | None, sheet: str | int | None
) -> pd.DataFrame:
    try:
        import rdata
    except ImportError:
        raise needs_extra(request.origin, "an R data file", "formats") from None

    def labelled(codes: Any, attributes: Mapping[str, Any]) -> Any:
        named = attributes["labels"]
        names = map(str, named.coords[named.dims[0]].to_numpy())
        return _labelled(pd.Series(codes), dict(zip(named.to_numpy(), names, strict=True)))

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _RTable({str(name): v for name, v in columns.items()}),
        "Date": lambda days, _: _moments(days * 86400.0),
        "POSIXct": lambda seconds, _: _moments(seconds),
        "haven_labelled": labelled,
    }
    with opening(request.origin, "an R data file"):
        parsed = rdata.parser.parse_data(
            content, extension=".rda" if content[:2] == b"RD" else ".rds"
        )
        found = rdata.conversion.convert(parsed, classes, default_encoding=encoding)
        table = found if isinstance(found, _RTable) else _r_table(found, request, sheet)
        columns = {name: table[name] for name in _needed(list(table), request)}
        return pd.DataFrame({name: _r_column(values) for name, values in columns.items()})


def _r_column(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):  # whole numbers or logicals, with NA
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values)  # NumPy warns of R's own NA
    return pd.Series(list(values) if isinstance(values, list) or values.ndim != 1 else values)


def _r_table(objects: Any, request: Request, sheet: str | int | None) -> _RTable:
    """The data frame called `sheet`, or the one that has the wanted columns."""
    named = objects.items() if isinstance(objects, dict) else ()
    tables = {str(name): table for name, table in named if isinstance(table, _RTable)}
    if not tables:
        raise InputError(f"{request.origin} holds no data frame. Save the table as one.")
    if sheet is None:
        found = {name: count_matches(list(table), request.wanted) for name, table in tables.items()}
        best = [name for name in tables if found[name] == max(found.values())]
    else:
        best = [name for place, name in enumerate(tables) if sheet in (place, name)]
    if len(best) != 1:
        raise InputError(
            f"{request.origin} holds the data frames {listing(tables, 30)}. "
            "Choose one with `sheet`."
        )
    return tables[best[0]]
