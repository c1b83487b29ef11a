"""Text tables: CSV, TSV and their relatives."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from pooled_bayes.data.decoding import decode
from pooled_bayes.data.headings import HEAD_ROWS, Record, count_matches, filled, find_header
from pooled_bayes.data.sheets import Cells, Request, cut_table
from pooled_bayes.errors import InputError
from pooled_bayes.limits import check_rows

_SEPARATORS = ("\t", ";", ",", "|")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_LINE = re.compile(r"[^\r\n]*(?:\r+\n|\r|\n)|[^\r\n]+")


def read_text(
    content: bytes, request: Request, encoding: str | None, separator: str | None
) -> Cells:
    """Read a text table, finding its encoding and its separator unless they are given."""
    check_rows(max(content.count(b"\n"), content.count(b"\r")) - 1, request.origin)
    text, guessed = decode(content, encoding, request.origin, request.wanted)
    if separator is not None:
        separator = _NAMED_SEPARATORS.get(separator, separator)
        if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
            raise InputError(f'`separator` must be one character, or "tab"; got {separator!r}.')
    if declared := re.match(r'"?sep=([,;|\t])"?(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or _find_separator(text, request)
    cells = cut_table(_records(text, separator, request.origin), request, separator)
    return replace(cells, guessed_encoding=guessed)


def _records(text: str, separator: str, origin: str) -> Iterator[Record]:
    lines = (found[0] for found in _LINE.finditer(text))
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and _swallowed_rows(cells, separator):
                raise csv.Error
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"A cell in row {start} of {origin} runs on over the rows below, or is far too long. "
            'Look there for a quotation mark (") that is never closed.'
        ) from None


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell that spans several lines holds what looks like a row of the table."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(separator) >= max(len(cells) - 1, 1) for line in lines)


def _find_separator(text: str, request: Request) -> str:
    """The one that shows most of the wanted headings, and then splits the rows most evenly."""

    def merit(separator: str) -> tuple[int, int]:
        head: list[Record] = []
        with suppress(InputError):  # it is raised again if this separator wins
            for record in _records(text, separator, request.origin):
                head.append(record)
                if len(head) >= HEAD_ROWS + (request.header_row or 0):
                    break
        header = find_header(head, request.wanted, request.header_row)
        if header is None or len(header[1]) < 2:
            return 0, 0
        lengths = Counter(len(cells) for _, cells in head if filled(cells))
        return count_matches(header[1], request.wanted), lengths[len(header[1])]

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][0] == 0 and merit(" ") > max(merits[best], (1, 1)):
        return " "
    return best if any(merits[best]) else ","
