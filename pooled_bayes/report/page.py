"""A document as one HTML file that needs no network and runs no script."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pooled_bayes.errors import format_number
from pooled_bayes.report.document import Document, Figure, Table, attempt


@dataclass(frozen=True)
class Image:
    source: str
    caption: str


@dataclass(frozen=True)
class Cell:
    text: str
    limits: str = ""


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
        "shown": _shown,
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
        drawing.savefig(file, format="svg", metadata={"Date": None}, facecolor="white")
    # XML forbids most control characters, and one in a label would void the whole image.
    content = file.getvalue().translate(None, bytes(set(range(32)) - {9, 10, 13}))
    yield Image(f"data:image/svg+xml;base64,{base64.b64encode(content).decode()}", caption)


def _columns(table: Table) -> list[tuple[str, bool, list[Cell]]]:
    """Each heading, whether it is over numbers, and its cells."""
    columns = []
    frame: Any = table.frame
    for heading in frame.columns.unique(0):
        parts = {part: values for (name, part), values in frame.items() if name == heading}
        if "" in parts:
            cells = [Cell(_shown(value)) for value in parts[""]]
        else:
            cells = list(map(_interval, parts["estimate"], parts["lower"], parts["upper"]))
        columns.append((heading, "" not in parts or parts[""].dtype.kind in "fiu", cells))
    return columns


def _shown(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        whole = number.is_integer() and abs(number) < 1e15
        return (f"{number:.0f}" if whole else format_number(number, 3)).replace("-", "−")
    return str(value)


def _interval(estimate: float, lower: float, upper: float) -> Cell:
    """All three to one decimal place, which gives two digits of the interval's width.

    A positive quantity also keeps two digits of its estimate, and one of its lower limit.

    >>> _interval(1302.4, 1180.2, 1433.9), _interval(0.96213, 0.9551, 0.9692).limits
    (Cell(text='1,302', limits='(1,180 to 1,434)'), '(0.955 to 0.969)')
    """
    if math.isnan(estimate):
        return Cell("")
    wanted = (upper - lower, estimate, 10 * lower) if lower > 0 else (upper - lower,)
    sizes = [size for size in wanted if 0 < size < math.inf] or [abs(estimate) or 1]
    # A limit that only just clears zero must not lengthen the others without end.
    least = max(min(sizes), sizes[0] / 100)
    places = max(1 - math.floor(math.log10(least)), 0) if math.isfinite(least) else 0

    def written(value: float) -> str:
        if math.isinf(value):
            return "∞" if value > 0 else "−∞"
        digits = max(3, places + 1 + math.floor(math.log10(abs(value) or 1)))
        if abs(value) >= 1e9:
            return f"{value:.3g}".replace("-", "−")
        text = f"{value:z,.{places}f}" if places <= 6 else f"{value:.{min(digits, 12)}g}"
        return text.replace("-", "−")

    return Cell(written(estimate), f"({written(lower)} to {written(upper)})")
