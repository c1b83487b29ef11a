"""Numbers as people type them: either decimal mark, thousands separators, "<0.5" and "n/a"."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data.codes import ABOVE, BELOW, MEASURED, QUALIFIERS, TEST_RESULTS
from pooled_bayes.data.labels import NO_LABEL, label_key, tidy

NO_NUMBER = NO_LABEL | {
    *("-", "--", "–", "—", "?", "n.a.", "n.a", "none", "missing", "unknown"),
    *("qns", "not measured", "not done", "not tested", "not available"),
}
_LIMIT = r"(?:l?lo[dq]|[mi]?dl|rl|[pm]ql|(?:detection )?limit)"
_LESS, _MORE = r"<=?|=<|≤|≦|less than|below", r">=?|=>|≥|≧|greater than|more than|above"
_NOT_DETECTED = (
    rf"(?:{_LESS}) ?{_LIMIT}|n\.?d\.?|bdl|blo?[dq]|bql|(?:not |non[- ]?|un)detect(?:ed|able)?"
)
_TOO_HIGH = rf"(?:{_MORE}) ?u(?:lo[dq]|l)|alq|aql|tntc"
# What may stand before a limit, as in "<0.5", "ND<0.5", "ND (0.5)" and "<LOD (LOD = 0.5)".
_BEFORE = {
    side: re.compile(
        rf"(?:{words})(?:$|(?=[ ,:=@(\[<>≤≥])[ ,:=@(\[]*(?:at )?(?:(?:{sign}) ?)?"
        rf"(?:{_LIMIT}[ :=]*)?(?=[\d.]))|\(?(?:{sign}) ?(?=.)"
    )
    for side, words, sign in ((BELOW, _NOT_DETECTED, _LESS), (ABOVE, _TOO_HIGH, _MORE))
}
_AFTER = re.compile(r"(.*\d) ?\(?([a-z]{1,4}[+-]?)\)?")
# The usual cell, which has one reading: its mark, if it has one, is not followed by three digits.
_COMMON = re.compile(r"-?[0-9]+(?:([.,])(?:[0-9]{1,2}|[0-9]{4,}))?")


def _spelling(mark: str, grouped: str) -> re.Pattern[str]:
    whole = rf"\d+|{grouped}|[1-9]\d{{0,2}}(?:[ '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_SPELLINGS = {
    ".": _spelling(".", r"[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}"),  # also 1,23,456
    ",": _spelling(",", r"[1-9]\d{0,2}(?:\.\d{3})+"),
}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


@dataclass(frozen=True)
class Readings:
    """Distinct cells read under each decimal mark, with NaN where that gives no number."""

    by_mark: dict[str, Floats]
    texts: list[str]
    blank: Bools
    side: Floats  # BELOW, MEASURED or ABOVE where a sign or a code says so, and otherwise NaN

    @property
    def qualified(self) -> Bools:
        """Cells such as "<0.5", "ND" and "1.2 J", which only a measurement can be."""
        return ~np.isnan(self.side)

    @property
    def unreadable(self) -> Bools:
        """Cells that are neither a number, nor blank, nor a word for "not detected"."""
        nothing = np.isnan(self.by_mark["."]) & np.isnan(self.by_mark[","])
        return nothing & ~self.blank & ~self.qualified

    @property
    def ambiguous(self) -> Bools:
        """Cells such as 1,250 and 1.250."""
        return np.abs(self.by_mark["."] - self.by_mark[","]) > 0

    def marks(self) -> set[str]:
        """The decimal marks that some cell cannot be read without."""
        point, comma = (np.isnan(self.by_mark[mark]) for mark in ".,")
        return {mark for mark, only in ((".", comma & ~point), (",", point & ~comma)) if only.any()}

    def under(self, mark: str) -> Floats:
        """The numbers, with `mark` deciding only where a cell can be read in two ways."""
        return np.where(
            np.isnan(self.by_mark[mark]), self.by_mark[_other(mark)], self.by_mark[mark]
        )

    def doubtful(self, mark: str) -> Bools:
        """Cells taken for thousands under `mark`, if no other cell shows that separator in use."""
        grouped = np.array([_other(mark) in text for text in self.texts], dtype=bool)
        proven = grouped & np.isnan(self.by_mark[_other(mark)]) & ~np.isnan(self.by_mark[mark])
        return grouped & self.ambiguous & ~proven.any()


def read_numbers(
    cells: Sequence[Any], blanks: Collection[str], codes: Mapping[str, float] = QUALIFIERS.words
) -> Readings:
    """Read each of a column's distinct cells. A percent sign is dropped if every number has it."""
    texts = [cell if isinstance(cell, str) else "" for cell in cells]
    point, comma, side = np.full((3, len(cells)), np.nan)
    blank, percent = np.zeros((2, len(cells)), dtype=bool)
    for i, cell in enumerate(cells):
        if not isinstance(cell, str):
            if isinstance(cell, Real | np.bool_) or hasattr(cell, "as_integer_ratio"):
                point[i] = comma[i] = _finite(cell)
        elif common := _COMMON.fullmatch(cell):
            if common[1] != ",":
                point[i] = _finite(cell)
            if common[1] != ".":
                comma[i] = _finite(cell.replace(",", "."))
        elif (text := _normal(cell)) in blanks:
            blank[i] = True
        else:
            text, said = _without_qualifier(text, codes)
            percent[i] = text.endswith("%")
            number = text.removesuffix("%").rstrip()
            point[i], comma[i] = _read(number, "."), _read(number, ",")
            if (not text and said != MEASURED) or not (
                math.isnan(point[i]) and math.isnan(comma[i])
            ):
                side[i] = said
    if (~percent & ~(np.isnan(point) & np.isnan(comma))).any():
        point[percent], comma[percent], side[percent] = np.nan, np.nan, np.nan
    return Readings({".": point, ",": comma}, texts, blank, side)


def _without_qualifier(text: str, codes: Mapping[str, float]) -> tuple[str, float]:
    """A cell less the sign, word or code that qualifies it, and what that says of its value."""
    if text[:1].isalpha() and text in codes:
        return "", codes[text]
    said = math.nan
    if (after := _AFTER.fullmatch(text)) and after[2] in codes:
        text, said = after[1], codes[after[2]]
    for side, before in _BEFORE.items():
        if (found := before.match(text)) and said != -side:
            return text[found.end() :].rstrip(")] "), side
    return text, said


def check_readable(
    readings: Readings, refuse: Callable[[Bools, str], None], rows: Ints, *, censored: bool
) -> None:
    """Refuse the cells that are no numbers. `rows` gives each row's cell.

    `na_values` is offered only for a few cells without a digit, which cannot be measurements.
    """
    if not censored:
        refuse(
            readings.qualified,
            "which is not a number but a limit or a qualified value. Only a pool's response may "
            "be one. Write a number in its place: to leave such values out would bias the result.",
        )
    if not (bad := readings.unreadable).any():
        return
    remedy = "Write the number alone, or check that this is the right column."
    worded = not any(re.search(r"[\d<>≤≥]", readings.texts[i]) for i in np.flatnonzero(bad))
    keys = {label_key(readings.texts[i]) for i in np.flatnonzero(bad)}
    said = {TEST_RESULTS.words.get(key) for key in keys}
    if censored and said == {0, 1}:
        remedy = 'For pools that are positive if any member is, use a formula and family="binary".'
    elif censored and "undetermined" in keys:
        remedy = 'If these are Ct values, use a formula with family="binary" and `ct_cutoff`.'
    elif worded and censored:
        remedy = (
            "Correct it, or say in `codes` whether it means 'below' a limit or, only if nothing "
            "was measured, 'missing'."
        )
    elif worded and 2 * np.sum(bad[rows]) < np.sum(~readings.blank[rows]):
        remedy = "Correct it or, if it stands for a missing value, list it in `na_values`."
    elif censored:
        remedy = (
            "Write the number alone, or a limit as in <0.5 or >100. Give the meaning of a "
            "laboratory's qualifier in `codes`."
        )
    refuse(bad, f"which is not a number. {remedy}")


def choose_mark(column: Readings, separator: str | None, beside: set[str]) -> str | None:
    """The decimal mark of a column's ambiguous cells, or None if nothing settles it.

    The column's other cells speak first, then the separator. Only then do the marks of the
    columns `beside` it count, so that an odd one cannot overturn a plain reading.
    """
    written = {mark for mark in ".," for text in column.texts if mark in text}
    # Beside a whole 950, the cell 1,250 is more likely a thousand than one and a quarter.
    hundreds = (np.abs(column.under(".")[~column.ambiguous]) >= 100).any()
    if marks := column.marks():
        return marks.pop() if len(marks) == 1 else None
    if written == {"."} and (separator == "," or not (hundreds or separator == ";")):
        return "."
    if written == {","} and separator == ("," if hundreds else ";"):
        return "." if hundreds else ","
    return next(iter(beside)) if len(beside) == 1 else None


def looks_like_value(cell: object) -> bool:
    """Whether a cell is a number, a value beyond a limit, or a word for a missing number."""
    return not read_numbers([cell], NO_NUMBER).unreadable[0]


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _normal(cell: str) -> str:
    text = tidy(cell).lower()
    if text.isascii():
        return text
    # Only full-width forms are narrowed: the same step would turn 10² into 102.
    narrow = (unicodedata.normalize("NFKC", c) if "！" <= c <= "～" else c for c in text)
    return "".join(narrow).replace("−", "-")


def _read(text: str, mark: str) -> float:
    return _finite(text.translate(_PLAIN[mark])) if _SPELLINGS[mark].fullmatch(text) else math.nan


def _finite(value: Any) -> float:
    try:
        number = float(value)
    except OverflowError:
        return math.nan
    return number if math.isfinite(number) else math.nan
