"""What a report holds, before it is laid out as a page or a workbook."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pooled_bayes.answers.one_sided import bounds
from pooled_bayes.collecting import collected_warnings
from pooled_bayes.errors import InputError
from pooled_bayes.model.statements import Reference

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Drawing

# What a table may give of one quantity. A page shows them in one cell, and a workbook in four.
PARTS = ("estimate", "sd", "lower", "upper")


@dataclass(frozen=True)
class Text:
    """A paragraph. Its `tone` is "plain", "note", "caution", "passed", "failed" or "code"."""

    text: str
    tone: str = "plain"


@dataclass(frozen=True)
class Facts:
    """Short answers, each under its label."""

    entries: Mapping[str, str | int]


@dataclass(frozen=True)
class References:
    works: list[Reference]


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` has the columns (heading, part): a part is one of `PARTS`, or "" for a plain column.

    `name` is ours, never a user's, and names its sheet. `links` gives, for a label in the first
    column, the anchor of its chapter. A page has a variable's name as it is `shown`, and may have
    only the `last_rows`.
    """

    name: str
    frame: pd.DataFrame
    caption: str
    links: Mapping[str, str] = field(default_factory=dict)
    shown: Mapping[str, str] = field(default_factory=dict)
    last_rows: int | None = None

    @classmethod
    def of(cls, name: str, columns: Mapping[str, Any], caption: str, **more: Any) -> "Table":
        """From a sequence for each plain column, and a mapping of parts for each quantity."""
        flat: dict[tuple[str, str], Any] = {}
        for heading, column in columns.items():
            parts = column if isinstance(column, Mapping) else {"": column}
            flat |= {(heading, part): list(values) for part, values in parts.items()}
        return cls(name, pd.DataFrame(flat), caption, **more)


@dataclass(frozen=True)
class Figure:
    """`draw` is called only if the report is a page. It returns the drawing and its caption."""

    name: str
    draw: Callable[[], tuple["Drawing", str]]


Block = Text | Facts | References | Table | Figure


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]


@dataclass(frozen=True)
class Chapter:
    """One analyte of a batch. `title` is its name, to which `heading` adds any label."""

    title: str
    heading: str
    anchor: str
    sections: list[Section]


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    sections: list[Section]
    chapters: list[Chapter] = field(default_factory=list)


def attempt(what: str, build: Callable[[], Iterable[Any]], *, required: bool = False) -> list[Any]:
    """The blocks that `build` gives, then the reason if it stops short, then its warnings."""
    blocks: list[Any] = []
    with collected_warnings() as notes:
        try:
            for block in build():
                blocks.append(block)  # one by one, to keep those before an error
        except InputError as error:
            if required:
                raise
            blocks.append(Text(f"{what} is left out. {error}", "note"))
    return blocks + [Text(note, "caution") for note in notes]


def quantity(bands: Any, name: str | None = None) -> dict[str, Any]:
    """The parts of a Dataset or a DataFrame of bands, or those of its variable `name`. Of an entry
    that rests on the prior, only the limit that the data give is kept."""
    ends = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    variables, bound = dict(zip(PARTS, PARTS, strict=True)) if name is None else ends, bounds(bands)
    return {
        part: np.where((bound == "") | (bound == part), bands[variable], np.nan)
        for part, variable in variables.items()
    }


def limits(level: float) -> str:
    return f"posterior means with {100 * level:g}% credible intervals"
