"""R's .rds and .RData files. Only the wanted columns of one data frame are converted, so that no
function, model or odd column beside them can spoil the reading."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.data.files import needs_extra, opening
from pooled_bayes.data.headings import count_matches
from pooled_bayes.data.labels import labelled
from pooled_bayes.data.package_dates import moments, month_starts
from pooled_bayes.data.sheets import Request
from pooled_bayes.errors import InputError, listing

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


def read_r(
    content: bytes, request: Request, encoding: str | None, sheet: str | int | None
) -> pd.DataFrame:
    """The wanted columns of the data frame called `sheet`, or of the one that has them."""
    try:
        import rdata
    except ImportError:
        raise needs_extra(request.origin, "an R data file", "formats") from None

    is_workspace = content[:2] == b"RD"
    with opening(request.origin, "an R data file"), warnings.catch_warnings():
        # Such a class, as vctrs_vctr is, leaves the values as they are.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        convert = rdata.conversion.SimpleConverter(
            {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES},
            default_encoding=encoding or parsed.extra.encoding,
        ).convert
        tables = dict(_tables(parsed.object, convert, is_workspace))
        table = _choose(tables, request, sheet)
        names = request.needed(list(table))
        frame = pd.DataFrame({name: _column(convert(table[name])) for name in names})
        attributes = {name: dict(_pairs(table[name].attributes, convert)) for name in names}
        frame.attrs["labels"] = {
            name: str(np.ravel(convert(own["label"]))[0])
            for name, own in attributes.items()
            if "label" in own
        }
    return frame


def _pairs(node: Any, convert: Any) -> Iterator[tuple[str, Any]]:
    """The names and the unconverted values of a pairlist."""
    while node is not None and node.info.type.name == "LIST":
        yield str(convert(node.tag)), node.value[0]
        node = node.value[1]


def _columns(node: Any, convert: Any) -> dict[str, Any]:
    """The unconverted entries of a named list, and nothing for any other object."""
    names = dict(_pairs(node.attributes, convert)).get("names")
    if node.info.type.name != "VEC" or names is None:
        return {}
    return dict(zip(map(str, convert(names)), node.value, strict=True))


def _is_data_frame(node: Any, convert: Any) -> bool:
    classes = dict(_pairs(node.attributes, convert)).get("class")
    return classes is not None and "data.frame" in convert(classes)


def _tables(top: Any, convert: Any, is_workspace: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """The data frames of a workspace or of a list, or the one that a file holds alone."""
    objects = dict(_pairs(top, convert)) if is_workspace else _columns(top, convert)
    if not is_workspace and _is_data_frame(top, convert):
        objects = {"": top}
    for name, node in objects.items():
        if node.info.type.name == "VEC" and _is_data_frame(node, convert):
            yield name, _columns(node, convert)


def _choose(
    tables: dict[str, dict[str, Any]], request: Request, sheet: str | int | None
) -> dict[str, Any]:
    if not tables:
        raise InputError(f"{request.origin} holds no data frame. Save the table as one.")
    if sheet is None or "" in tables:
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


def _column(values: Any) -> "pd.Series[Any]":
    if isinstance(values, np.ma.MaskedArray):  # whole numbers or logicals, with NA
        numbers = pd.Series(np.ma.filled(values.astype(float), np.nan))
        return numbers.astype("boolean") if values.dtype == bool else numbers
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values)  # NumPy warns of R's own NA
    return pd.Series(
        list(values) if isinstance(values, list | dict) or values.ndim != 1 else values
    )


def _haven_labelled(codes: Any, attributes: Mapping[str, Any]) -> Any:
    """With the values that SPSS declares missing as such."""
    column = _column(codes)
    column = column.mask(column.isin(np.ravel(attributes.get("na_values", []))))
    if (ends := attributes.get("na_range")) is not None:
        column = column.mask(column.between(*np.ravel(ends)))
    if (named := attributes.get("labels")) is None or not len(named):
        return column
    names = map(str, named.coords[named.dims[0]].to_numpy())
    return labelled(column, dict(zip(named.to_numpy(), names, strict=True)))


def _integer64(bits: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps an integer in the bytes of a double, and the least one means NA."""
    whole = np.ascontiguousarray(bits, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _posixlt(parts: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
    year, month, day, hour, minute, second = (
        _column(parts[name]).to_numpy(dtype=float)
        for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    within = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    return month_starts(12 * (year - 70) + month) + (1e3 * within).astype("m8[ms]")


def _difftime(amounts: Any, attributes: Mapping[str, Any]) -> Any:
    unit = _SECONDS[str(np.ravel(attributes["units"])[0])]
    return pd.to_timedelta(_column(amounts) * unit, unit="s")


def _year_fractions(years: Any, attributes: Mapping[str, Any]) -> Any:
    return month_starts(12 * (_column(years) - 1970))


_CLASSES = {
    "Date": lambda days, _: moments(_column(days) * 86400.0),
    "POSIXct": lambda seconds, _: moments(_column(seconds)),
    "POSIXlt": _posixlt,
    "difftime": _difftime,
    "haven_labelled": _haven_labelled,
    "integer64": _integer64,
    "yearmon": _year_fractions,
    "yearqtr": _year_fractions,
}
