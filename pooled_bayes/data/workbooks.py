"""Workbooks: the sheet to read, and cells that show something other than what they store."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pooled_bayes import limits
from pooled_bayes.data.codes import ABOVE, BELOW, MEASURED
from pooled_bayes.data.files import opening
from pooled_bayes.data.headings import HEAD_ROWS, Record, count_matches, find_header
from pooled_bayes.data.labels import fold, label_key
from pooled_bayes.data.sheets import Cells, Request, cut_table
from pooled_bayes.errors import InputError, listing, warn

_CELL = re.compile(rb"<(?:\w+:)?c ([^>]*[^/>])>(.*?)</(?:\w+:)?c>", re.DOTALL)
_FORMULA, _VALUE = re.compile(rb"<(?:\w+:)?f[ />]"), re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_CONDITION = re.compile(r"\[([<>=]{1,2}) ?(-?[\d.]+)\]")
_SIGNS = re.compile(r"[<>≤≥]|\b(?:n\.?d|bdl|blq)\b", re.IGNORECASE)


class _Uncalculated(str):
    """Stands for a formula whose value the file does not hold."""


class _Shown(str):
    """A number as its format shows it, such as <0.5."""


def read_workbook(
    content: bytes, request: Request, sheet: str | int | None, qualifiers: Mapping[str, float]
) -> Cells:
    """Read the given sheet of a workbook, or the one that has the wanted columns.

    `qualifiers` are the words, such as U, by which a number format may show a value as a limit.
    """
    from python_calamine import CalamineWorkbook

    with opening(request.origin, "a workbook"):
        _check_extent(content, request.origin)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _find_sheet(book, request) if sheet is None else _given_sheet(book, sheet, request)
        records, marked = _sheet_records(book, name), False
        for row, column, cell in _disguised(content, name, qualifiers):
            records += [(number + 1, []) for number in range(len(records), row + 1)]
            cells, marked = records[row][1], True
            cells += [""] * (column + 1 - len(cells))
            cells[column] = cell
    request = replace(request, origin=f"sheet {name!r} of {request.origin}")
    table = cut_table(records, request)
    return _reported(table, request) if marked else table


def _reported(table: Cells, request: Request) -> Cells:
    """Refuse or report the marked cells of the columns in use."""
    columns = dict(table.columns)
    for name, column in table.columns.items():
        kinds = np.array([type(cell) for cell in column])
        uncalculated, shown = kinds == _Uncalculated, kinds == _Shown
        if name in request.optional and name not in request.wanted:
            if uncalculated.any():
                del columns[name]
        elif uncalculated.any():
            raise InputError(
                f"{name!r} holds formulas with no stored values in {table.rows.name(uncalculated)} "
                f"of {request.origin}. Open the workbook in a spreadsheet, recalculate and save it."
            )
        elif shown.any():
            warn(
                f"A number format shows {name!r} as {listing(column[shown].unique(), 3)} in "
                f"{table.rows.name(shown)} of {request.origin}, and it was read as shown. If "
                "those are measured values, clear the format."
            )
    return replace(table, columns=columns)


def _disguised(
    content: bytes, sheet: str, qualifiers: Mapping[str, float]
) -> Iterator[tuple[int, int, str]]:
    """The row, the column and a marked text for each such cell of an .xlsx sheet."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        xml, styles = (
            archive.read(_sheet_path(archive, book, sheet)),
            _limit_formats(archive, qualifiers),
        )
    if not styles and not _FORMULA.search(xml):
        return
    formulas = []
    for head, body in (found.groups() for found in _CELL.finditer(xml)):
        about = dict(re.findall(r'(\w+)="([^"]*)"', head.decode()))
        if not (place := re.fullmatch(r"([A-Z]{1,3})(\d{1,7})", about.get("r", ""))):
            continue
        at, value = (int(place[2]) - 1, _width(place[1].encode()) - 1), _VALUE.search(body)
        if _FORMULA.search(body):
            # A formula may well give empty text, and is then marked as text.
            stored = value[1] if value else b"" if about.get("t") == "str" else None
            formulas.append((at, stored))
        number = value and about.get("t", "n") == "n" and about.get("s") in styles
        if value and number and (text := _shown(float(value[1]), styles[about["s"]], qualifiers)):
            yield *at, _Shown(text)
    # Some writers store 0 for every formula, and ask the spreadsheet to calculate on opening.
    asked = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    zeros = asked and all(stored in (b"0", None) for _, stored in formulas)
    yield from ((*at, _Uncalculated("=")) for at, stored in formulas if stored is None or zeros)


def _sheet_path(archive: zipfile.ZipFile, book: ElementTree.Element, name: str) -> str:
    entry = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == name)
    key = next(value for attribute, value in entry.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _limit_formats(archive: zipfile.ZipFile, qualifiers: Mapping[str, float]) -> dict[str, str]:
    """The number formats that can show a value as a limit, by the number of their style."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes = {f.get("numFmtId"): f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/*")}
    used = [codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/*")]
    return {
        str(number): code
        for number, code in enumerate(used)
        if any(_sign(section, qualifiers) for section in code.split(";"))
    }


def _sign(section: str, qualifiers: Mapping[str, float]) -> str | None:
    """What makes a section of a number format show a limit, as text to put before the number."""
    section = re.sub(r"\[.*?\]", "", section)
    if found := _SIGNS.search(section):
        return found[0]
    # A spreadsheet quotes a format's letters, or puts a backslash before each.
    literal = "".join(map("".join, re.findall(r'"(.*?)"|\\(.)|([uU])', section)))
    return {BELOW: "<", ABOVE: ">"}.get(qualifiers.get(label_key(literal.strip(" ()")), MEASURED))


def _shown(value: float, code: str, qualifiers: Mapping[str, float]) -> str | None:
    """The limit that the format `code` shows for `value`, or None if it shows a plain number."""
    sections = code.split(";")
    if _CONDITION.search(code):
        section = next((each for each in sections if _applies(each, value)), "")
    else:  # for positive numbers, negative numbers and zero
        place = 0 if value > 0 else 1 if value < 0 else 2
        section = sections[place if place < len(sections) else 0]
    section = re.sub(r"\[.*?\]", "", section)
    if not (sign := _sign(section, qualifiers)):
        return None
    if not re.search(r"[0#?@]|general", re.sub(r'".*?"|\\.', "", section), re.IGNORECASE):
        return re.sub(r'["\\]', "", section).strip()
    number = np.format_float_positional(value, trim="-")
    # Three decimals alone could be taken for thousands.
    return f"{sign} {number}{'0' * (number[-4:-3] == '.')}"


def _applies(section: str, value: float) -> bool:
    if not (found := _CONDITION.search(section)):
        return True
    bound = float(found[2])
    return ("<" if value < bound else ">" if value > bound else "=") in found[1]


def _width(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))


def _check_extent(content: bytes, origin: str) -> None:
    """A sheet is loaded as a full rectangle, which one stray cell can make vast."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as part:
                found = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', part.read(4096))
            if found:
                limits.check_limit(
                    _width(found[1]) * int(found[2]),
                    limits.MOST_SHEET_CELLS,
                    f"cells up to {(found[1] + found[2]).decode()} in a sheet of {origin}",
                    "Delete the stray rows and columns, or save the sheet as CSV.",
                )


def _given_sheet(book: Any, sheet: str | int, request: Request) -> str:
    names: list[str] = book.sheet_names
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if isinstance(sheet, str) and fold(name) == fold(sheet):
            return name
    raise InputError(
        f"There is no sheet {sheet!r} in {request.origin}. Its sheets are {listing(names, 30)}."
    )


def _find_sheet(book: Any, request: Request) -> str:
    def matches(name: str) -> int:
        head = _sheet_records(book, name, HEAD_ROWS + (request.header_row or 0))
        header = find_header(head, request.wanted, request.header_row)
        return -1 if header is None else count_matches(header[1], request.wanted)

    names: list[str] = book.sheet_names
    found = {name: matches(name) for name in names} if len(names) > 1 else {names[0]: 0}
    best = [name for name in names if found[name] == max(found.values())]
    if len(best) > 1 and found[best[0]] == count_matches(request.wanted, request.wanted):
        raise InputError(
            f"The sheets {listing(best)} of {request.origin} all have these columns. "
            "Choose one with `sheet`."
        )
    return best[0]


def _sheet_records(book: Any, name: str, count: int | None = None) -> list[Record]:
    sheet = book.get_sheet_by_name(name)
    rows = sheet.to_python(skip_empty_area=False, nrows=count) if sheet.height else []
    # A cell merged down over a pool's rows belongs to each of them.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return list(enumerate(rows, start=1))
