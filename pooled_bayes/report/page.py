"""A document as one HTML file that needs no network and runs no script."""

import base64
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pooled_bayes.report.document import Document, Figure, Table, attempt
from pooled_bayes.report.numbers import Cell, interval, shown


@dataclass(frozen=True)
class Image:
    source: str
    caption: str


def render(document: Document) -> bytes:
    environment = Environment(
        loader=PackageLoader("pooled_bayes.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "drawn": lambda figure: attempt(figure.name, partial(_drawn, figure)),
        "columns": _columns,
        "rows": _rows,
        "shown": shown,
    }
    page = environment.get_template("page.html").render(document=document)
    return page.encode("utf-8", "replace")


def _drawn(figure: Figure) -> Iterator[Image]:
    """An SVG file in an address: it prints sharply, and a browser runs nothing that is in it."""
    from matplotlib import rc_context

    file = io.BytesIO()
    drawing, caption = figure.draw()
    # The browser sets the text, so it has every script's letters. A fixed salt fixes the ids.
    with (
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        # Left to `savefig`, the layout would cost a whole further drawing.
        if engine := drawing.get_layout_engine():
            engine.execute(drawing)
            drawing.set_layout_engine(None)
        drawing.savefig(file, format="svg", metadata={"Date": None}, facecolor="white")
    # XML forbids most control characters, and one in a label would void the whole image.
    content = file.getvalue().translate(None, bytes(set(range(32)) - {9, 10, 13}))
    yield Image(f"data:image/svg+xml;base64,{base64.b64encode(content).decode()}", caption)


def _rows(table: Table) -> pd.DataFrame:
    return table.frame.tail(table.last_rows or len(table.frame))


def _columns(table: Table) -> list[tuple[str, bool, list[Cell]]]:
    """Each heading, whether it is over numbers, and its cells."""
    columns = []
    frame: Any = _rows(table)
    for heading in frame.columns.unique(0):
        parts = {part: values for (name, part), values in frame.items() if name == heading}
        if heading == "Variable" and "" in parts:  # each is named once
            names = parts[""].where(parts[""] != parts[""].shift(), "")
            cells = [Cell(table.shown.get(name, shown(name))) for name in names]
        elif "" in parts:
            cells = [Cell(shown(value)) for value in parts[""]]
        else:
            cells = list(map(interval, parts["estimate"], parts["lower"], parts["upper"]))
        is_numeric = "" not in parts or parts[""].dtype.kind in "fiu"
        columns.append((table.shown.get(heading, heading), is_numeric, cells))
    return columns
