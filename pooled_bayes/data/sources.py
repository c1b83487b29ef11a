"""The one table reader, on which every topic's `read_...` function is built."""

import os
from collections.abc import Iterable
from functools import partial
from typing import IO, Any, TypeAlias, Unpack

import pandas as pd

from pooled_bayes import limits
from pooled_bayes.data import codes, dates, files, formats
from pooled_bayes.data.delimited import read_text
from pooled_bayes.data.sheets import Cells, Request
from pooled_bayes.data.table import ReadOptions, Table
from pooled_bayes.data.workbooks import read_workbook
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_choice, check_integer

Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame


def read_table(
    source: Source,
    columns: Iterable[str | None] = (),
    optional: Iterable[str | None] = (),
    **options: Unpack[ReadOptions],
) -> Table:
    """Read `columns`, and those of `optional` that exist, from a file or a DataFrame.

    The columns also tell which sheet, separator and header row are meant. Entries that are None
    are ignored, and with no columns at all the whole table is read.
    """
    _check_options(options)
    content, origin = (b"", "the DataFrame")
    if not isinstance(source, pd.DataFrame):
        content, origin = files.load(source)
    request = Request(
        origin=origin,
        wanted=_names(columns),
        optional=_names(optional),
        header_row=options.get("header_row"),
    )
    read = partial(_cells, source if isinstance(source, pd.DataFrame) else content, options)
    cells = read(request)
    if cells.rows.numbers.size == 0:
        raise InputError(f"There are no rows below the header of {origin}.")
    limits.check_rows(cells.rows.numbers.size, origin)
    return Table(cells, request, options, read)


def _cells(content: pd.DataFrame | bytes, options: ReadOptions, request: Request) -> Cells:
    encoding, sheet = options.get("encoding"), options.get("sheet")
    if isinstance(content, pd.DataFrame):
        return formats.take_frame(content, request)
    if (kind := files.detect_format(content, request.origin)) == "text":
        return read_text(content, request, encoding, options.get("separator"))
    if kind == "workbook":
        qualifiers = codes.QUALIFIERS.extended(codes.check_codes(options.get("codes")))
        return read_workbook(content, request, sheet, qualifiers)
    return formats.read_frame(content, kind, request, encoding, sheet)


def require_columns(**roles: object) -> None:
    """Refuse None, or no names at all, for a column that a reader cannot do without."""
    for role, name in roles.items():
        if name is None or (isinstance(name, list | tuple) and not name):
            raise InputError(f"`{role}` is {name}. Give the name of the column that holds it.")


def _names(columns: Iterable[Any]) -> list[str]:
    names = [name for name in columns if name is not None]
    for name in names:
        if not isinstance(name, str | int):
            raise InputError(
                f"A column is given by its name; got {type(name).__name__}. "
                "To pass arrays, build the data directly, as with `PooledData`."
            )
    return names


def _check_options(options: ReadOptions) -> None:
    for name in options:
        if name not in ReadOptions.__annotations__:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
    if (decimal := options.get("decimal")) is not None:
        check_choice("decimal", decimal, (".", ","))
    if (order := options.get("date_order")) is not None:
        check_choice("date_order", order, (*dates.ORDERS, *dates.CODES))
    if (row := options.get("header_row")) is not None:
        check_integer("header_row", row, 1, 100_000)
