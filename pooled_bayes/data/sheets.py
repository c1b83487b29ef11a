"""Cut a table out of the rows of a text file or a worksheet."""

import re
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.data.columns import Rows, name_labels
from pooled_bayes.data.headings import HEAD_ROWS, Record, filled, find_header, locate
from pooled_bayes.data.labels import fold, tidy
from pooled_bayes.data.numerals import looks_like_value
from pooled_bayes.errors import InputError, listing, warn

_COMMENT = re.compile(r"# |#$|##|```|~~~|\x1a")
_TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|mean|average):?")
_VOID = frozenset({"", "-", "--", "---"})
_FOOTER_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to take from a file, and the name by which messages call the file."""

    origin: str
    wanted: Sequence[str]
    optional: Sequence[str] = ()
    header_row: int | None = None
    # Whether to take every other column too that has a heading of its own.
    others: bool = False

    def needed(self, names: Sequence[str]) -> list[str]:
        """The columns that are asked for, as a file with these `names` spells and orders them."""
        return [names[place] for place in sorted(set(self.locate(names).values()))]

    def locate(self, headings: Sequence[Any]) -> dict[str, int]:
        """The position of each column asked for, or of every column if none was."""
        wanted = self.wanted or [tidy(heading) for heading in headings if tidy(heading)]
        places = locate(headings, wanted, self.optional, self.origin)
        names = [tidy(heading) for heading in headings] if self.others else []
        return {n: k for k, n in enumerate(names) if n and names.count(n) == 1} | places

    def head(self, records: Iterable[Record]) -> list[Record]:
        """As many of the first records as the search for the header needs."""
        return list(islice(records, HEAD_ROWS + (self.header_row or 0)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Cells:
    """The columns asked for, as saved, with what the file showed about its conventions."""

    columns: "dict[str, pd.Series[Any]]"
    headings: dict[str, str]
    rows: Rows
    separator: str | None = None
    guessed_encoding: str | None = None
    attrs: Mapping[Any, Any] = field(default_factory=dict)


def cut_table(records: Iterable[Record], request: Request, separator: str | None = None) -> Cells:
    """Take the rows below the header, less empty rows, repeated headers, units and notes."""
    records = iter(records)
    head = request.head(records)
    header = find_header(head, request.wanted, request.header_row)
    if header is None:
        where = "" if request.header_row is None else f" at `header_row` {request.header_row}"
        raise InputError(f"{request.origin} is empty{where}. It needs a header and rows below it.")
    start, headings = header
    first = [record for record in head if record[0] > start and filled(record[1])]
    if separator not in (None, ",") and _has_row_names(first, len(headings)):
        headings = ["", *headings]
    positions = request.locate(headings)
    if _are_units([cells for _, cells in first[:10]], list(positions.values())):
        line, units = first.pop(0)
        warn(f"Skipped row {line} of {request.origin} as units: {listing(filter(None, units))}.")
    body = _Body(headings, first, request.origin, separator)
    taken, lines = body.take(chain(first, records), list(positions.values()))
    return Cells(
        columns={name: pd.Series(taken[:, i], dtype=object) for i, name in enumerate(positions)},
        headings={name: tidy(headings[place]) for name, place in positions.items()},
        rows=Rows(lines),
        separator=separator,
    )


def _has_row_names(first: list[Record], width: int) -> bool:
    """R's write.table puts a name before each row, and no heading above the names."""
    rows = [cells for _, cells in first]
    distinct = len({cells[0] for cells in rows}) == len(rows) > 1
    return distinct and all(len(cells) == width + 1 and cells[-1] != "" for cells in rows)


def _are_units(rows: list[list[Any]], positions: list[int]) -> bool:
    """Whether the first row has words above the numbers, and nothing above the labels."""
    if len(rows) < 3 or any(len(cells) <= max(positions, default=0) for cells in rows):
        return False
    named = [place for place in positions if tidy(rows[0][place]).strip("-")]
    return bool(named) and all(
        not looks_like_value(rows[0][place])
        and not re.match(r"[<>~]?\s*\d", tidy(rows[0][place]))
        and (
            tidy(rows[0][place])[0] in "(["
            or all(looks_like_value(cells[place]) for cells in rows[1:])
        )
        for place in named
    )


class _Body:
    """The rows below a header. A row whose cells may have shifted is never taken silently."""

    def __init__(
        self, headings: list[Any], first: list[Record], origin: str, separator: str | None
    ) -> None:
        self.headings, self.origin, self.separator = headings, origin, separator
        self.named = max(i + 1 for i, heading in enumerate(headings) if tidy(heading))
        lengths = Counter(len(cells) for _, cells in first)
        usual = lengths.most_common(1)[0][0] if lengths else 0
        # Some programs end every row, but not the header, with a separator.
        if any(1 < length <= len(headings) for length in lengths):
            usual = min(usual, len(headings))
        self.width = max(usual, self.named)
        self.last_is_filled = self.width == self.named and all(
            len(cells) >= self.named and cells[self.named - 1] != "" for _, cells in first
        )
        self.short: list[int] = []

    def take(self, records: Iterable[Record], positions: list[int]) -> tuple[Any, Any]:
        """Return the cells at `positions`, one row each, and the rows' numbers."""
        taken: list[Any] = []
        lines, last = array("q"), deque[list[Any]](maxlen=_FOOTER_ROWS)
        corner, watched = self.headings[0], positions[-1] or self.named - 1
        # Most rows pass these few comparisons, and are spared the closer look.
        plain_width = self.width if self.width <= len(self.headings) else None
        for line, cells in records:
            if len(cells) != plain_width or cells[watched] in _VOID or cells[0] == corner:
                if self._is_filler(cells):
                    continue
                cells = self._fitted(line, cells)
            lines.append(line)
            last.append(cells)
            taken.extend([cells[place] for place in positions])
        footer = []
        while len(last) > 1 and self._is_footer(last.pop(), last[-1], positions):
            footer.append(lines.pop())
        if footer:
            rows = name_labels(np.array(footer[::-1]), "row")
            warn(f"Skipped {rows} of {self.origin}, as a note or a total below the table.")
        if short := [line for line in self.short if line not in footer]:
            warn(
                f"There are fewer cells than headings in {name_labels(np.array(short), 'row')} of "
                f"{self.origin}. The last columns were taken as blank."
            )
        table = np.array(taken, dtype=object).reshape(-1, len(positions))
        return table[: len(lines)], np.array(lines)

    def _is_filler(self, cells: list[Any]) -> bool:
        """Whether a row is empty, a rule of dashes, a comment, or the header again."""
        if not any(cell not in _VOID and tidy(cell) for cell in cells):
            return True
        comment = _COMMENT.match(str(cells[0])) and filled(cells) == 1
        return bool(comment) or cells[: self.named] == self.headings[: self.named]

    def _is_footer(self, cells: list[Any], above: list[Any], positions: list[int]) -> bool:
        """Whether a last row is a lone remark, or begins with a word such as "Total"."""
        place = next((i for i, cell in enumerate(cells[: self.named]) if tidy(cell)), 0)
        text = fold(cells[place])
        if filled(cells) == 1 and self.named > 1 and isinstance(cells[0], str) and " " in text:
            return place == 0
        unlike_data = place in positions or any(cells[i] == "" for i in positions)
        return bool(_TOTAL.fullmatch(text)) and unlike_data and cells[place] != above[place]

    def _fitted(self, line: int, cells: list[Any]) -> list[Any]:
        spilled = filled(cells[min(self.width, len(self.headings)) :]) > 0
        # An empty extra cell may be the last column's, pushed out by a separator in a value.
        unclear = len(cells) > self.width and not self.last_is_filled
        gap = self.separator == " " and len(cells) < self.named and filled(cells) > 1
        if spilled or unclear or gap:
            raise InputError(
                f"Row {line} of {self.origin} has {len(cells)} cells under {self.named} headings: "
                f"{listing(cells, 12):.200}. Give each column a heading and each row one cell for "
                f"it, and put quotes around a value that holds the separator {self.separator!r}."
            )
        if len(cells) < self.named:
            self.short.append(line)
        return cells + [""] * (self.named - len(cells))
