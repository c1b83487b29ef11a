"""A document as an Excel workbook: its words on the first sheet, and a sheet for each table."""

import io
import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import pandas as pd
from xlsxwriter import Workbook

from pooled_bayes.report.document import Document, Facts, References, Section, Table, Text

_TEXT_WIDTH = 110
_WIDEST_COLUMN = 60


def render(document: Document) -> bytes:
    file = io.BytesIO()
    with Workbook(file, {"in_memory": True}) as book:
        styles = {
            "heading": book.add_format({"bold": True, "bottom": 1}),
            "label": book.add_format({"bold": True, "valign": "top", "text_wrap": True}),
            "text": book.add_format({"valign": "top", "align": "left", "text_wrap": True}),
        }
        sheet = book.add_worksheet("Summary")
        sheet.set_column(0, 0, 26)
        sheet.set_column(1, 1, _TEXT_WIDTH)
        for row, (label, text) in enumerate(_summary(document)):
            _write(sheet, row, 0, label, styles["label"])
            _write(sheet, row, 1, text, styles["text"])
        for name, frame in _tables(document).items():
            _fill(book.add_worksheet(name), frame, styles["heading"])
    return file.getvalue()


def _summary(document: Document) -> Iterator[tuple[str, Any]]:
    yield "Title", document.title
    yield "", document.subtitle
    yield from _words(document.sections, "")
    for chapter in document.chapters:
        yield from _words(chapter.sections, f"{chapter.title}: ")


def _words(sections: list[Section], prefix: str) -> Iterator[tuple[str, Any]]:
    for section in sections:
        rows: list[tuple[str, Any]] = []
        for block in section.blocks:
            if isinstance(block, Text):
                rows.append(("", block.text))
            elif isinstance(block, Facts):
                rows += block.entries.items()
            elif isinstance(block, References):
                rows += [("", w.entry + (f" doi:{w.doi}" if w.doi else "")) for w in block.works]
            elif isinstance(block, Table):
                rows.append(("", f'Sheet "{block.name}": {block.caption}'))
        if rows:
            yield from [("", ""), ((prefix + section.title), ""), *rows]


def _tables(document: Document) -> dict[str, pd.DataFrame]:
    """The tables by name. Those of a batch's analytes are stacked."""
    found: dict[str, list[pd.DataFrame]] = {}
    parts = [(None, document.sections), *((c.title, c.sections) for c in document.chapters)]
    for analyte, sections in parts:
        for table in (b for s in sections for b in s.blocks if isinstance(b, Table)):
            frame = table.frame.copy()
            if analyte is not None:
                frame.insert(0, ("Analyte", ""), analyte, allow_duplicates=True)
            found.setdefault(table.name, []).append(frame)
    return {name: pd.concat(frames, ignore_index=True) for name, frames in found.items()}


def _fill(sheet: Any, frame: pd.DataFrame, heading_style: Any) -> None:
    headings: Any = frame.columns
    for column, (heading, part) in enumerate(headings):
        title = heading if part in ("", "estimate") else f"{heading}, {part}"
        values = frame.iloc[:, column].to_list()
        _write(sheet, 0, column, title, heading_style)
        for row, value in enumerate(values, start=1):
            _write(sheet, row, column, value)
        longest = max(len(text) for text in [title, *values] if isinstance(text, str))
        sheet.set_column(column, column, min(max(longest + 2, 10), _WIDEST_COLUMN))
    sheet.freeze_panes(1, 0)


def _write(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Never `sheet.write`, which takes text that begins with "=" for a formula."""
    if pd.isna(value) or value == "":
        return
    if isinstance(value, Real) and math.isfinite(value):
        sheet.write_number(row, column, float(value), style)
    elif (text := str(value)).startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would copy this into the file as its own markup. In pieces it is escaped.
        sheet.write_rich_string(row, column, "<", "r", text[2:], *filter(None, [style]))
    else:
        sheet.write_string(row, column, text, style)
