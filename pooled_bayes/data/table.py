"""A table's columns as numbers, flags, labels or dates, with errors that name the cells."""

import datetime as dt
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.data import codes, dates, labels, numerals
from pooled_bayes.data.captions import Captions
from pooled_bayes.data.columns import Rows
from pooled_bayes.data.sheets import Cells, Request
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.validation import check_positive

_LIKE_A_CT = re.compile(r"[1-4]\d[.,]\d+")
_ROUNDED_ID = re.compile(r"\d[.,]\d{1,5}E\+(1[1-9]|[2-9]\d)")


class ReadOptions(TypedDict, total=False):
    """How a table was saved. Each is found from the file unless given; see `read_pools`."""

    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_order: str | None
    header_row: int | None
    na_values: str | float | Sequence[str | float] | None
    codes: Mapping[str, str] | None
    exact_labels: bool
    negative_limits: bool


@dataclass(frozen=True)
class _Distinct:
    """A column as its distinct cells, so that each is read once. The last cell is the blank."""

    name: str
    cells: list[Any]
    codes: Ints
    rows: Rows

    def describe(self, where: Bools) -> str:
        """Say which cells are picked, and where they stand."""
        shown = listing((labels.tidy(self.cells[i])[:60] for i in np.flatnonzero(where)), 3)
        return f"{self.name!r} holds {shown} in {self.rows.name(where[self.codes])}"

    def refuse(self, where: Bools, reason: str) -> None:
        if where.any():
            raise InputError(f"{self.describe(where)}, {reason}")


class Table:
    """Cells as they were saved. A column gets its meaning from the method that asks for it.

    Attributes
    ----------
    rows : Rows
        The lines of a text file, the rows of a sheet, or positions in a DataFrame.
    origin : str
        The table's name in messages.
    exact_labels : bool
        Whether labels that differ only in case are kept apart.
    """

    def __init__(
        self, cells: Cells, request: Request, options: ReadOptions, read: Callable[[Request], Cells]
    ) -> None:
        self._read_all = partial(read, replace(request, others=True))
        self.rows, self.origin = cells.rows, request.origin
        self._cells, self._options = cells, options
        self.exact_labels = bool(options.get("exact_labels"))
        # The columns that may show the decimal mark. One that is read as labels leaves them.
        self._witnesses = set(request.wanted or cells.columns)
        self._codes = codes.check_codes(options.get("codes"))
        given = options.get("na_values")
        words = [given] if isinstance(given, str | int | float) else list(given or ())
        self._blanks = {labels.label_key(word) for word in words} | {""}
        self._keeps_words = given is not None and self._blanks == {""}
        self._blanks |= {word for word, meaning in self._codes.items() if meaning == "missing"}

    def __contains__(self, name: object) -> bool:
        return name in self._cells.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells.columns)

    def other_columns(self) -> "dict[str, pd.Series[Any]]":
        """The cells of those that were not asked for. The source is read again, so that they have
        no say in how the others are read."""
        every, taken = self._read_all(), set(self._cells.headings.values())
        if not np.array_equal(every.rows.numbers, self.rows.numbers):
            return {}
        return {n: cells for n, cells in every.columns.items() if every.headings[n] not in taken}

    def take(self, rows: Ints) -> "Table":
        """A table of the rows at these positions, which keep their numbers."""
        other = copy(self)
        other.rows = Rows(self.rows.numbers[rows])
        columns = {n: v.iloc[rows].reset_index(drop=True) for n, v in self._cells.columns.items()}
        other._cells = replace(self._cells, columns=columns, rows=other.rows)
        return other

    def with_blanks(self, words: Iterable[str]) -> "Table":
        """The same table, in which these words count as blank too."""
        other = copy(self)
        other._blanks = self._blanks | set(words)
        return other

    def words(self, name: str) -> NDArray[np.str_]:
        """A column's cells, as they are compared with a vocabulary."""
        column = self._distinct(name)
        return np.array([str(labels.label_key(cell)) for cell in column.cells])[column.codes]

    def meanings(self, vocabulary: codes.Vocabulary) -> dict[str, float]:
        """Its words, with those of the option `codes`."""
        return vocabulary.extended(self._codes)

    def is_declared_missing(self, name: str) -> Bools:
        """The cells that `na_values` or `codes` call missing."""
        return np.isin(self.words(name), [str(word) for word in self._blanks - {""}])

    def heading(self, name: str) -> str:
        """The column's name as the file spells it."""
        return self._cells.headings[name]

    @property
    def captions(self) -> Captions:
        """Those that the file or the DataFrame gave its columns."""
        cells = self._cells
        columns = {cells.headings[name]: values for name, values in cells.columns.items()}
        return Captions.of(cells.attrs, columns).renamed(cells.headings)

    def numbers(self, name: str) -> Floats:
        """A column of numbers, with NaN where it is blank."""
        return self._numbers(name, censored=False)[0]

    def levels(self, name: str) -> list[Any] | None:
        """The levels of a column that was saved as a category, in their order."""
        column = self._cells.columns[name]
        return list(column.cat.categories) if column.dtype == "category" else None

    def measurements(self, name: str, limit: str | float | None = None) -> tuple[Floats, Floats]:
        """A column of numbers, and `codes.BELOW` or `codes.ABOVE` where one is a limit.

        "<0.5" and ">100" give their own limits. A word such as "ND" takes `limit`, a number or a
        column, or else the one lower limit that the column states elsewhere.
        """
        values, side = self._numbers(name, censored=True)
        if self._options.get("negative_limits"):
            side, values = np.where(values < 0, codes.BELOW, side), np.abs(values)
        below = side == codes.BELOW
        unstated = below & np.isnan(values)
        stated = np.unique(values[below & ~unstated])
        if limit is not None:
            values = np.where(unstated, self.limits(limit), values)
        elif unstated.any() and stated.size == 1:
            values = np.where(unstated, stated[0], values)
            warn(
                f"{name!r} states no limit in {self.rows.name(unstated)}, so {stated[0]:g} was "
                "taken, as in its other rows. Set `detection_limit` if that is wrong."
            )
        for where, word, remedy in (
            (below, "below", "<0.5, or set `detection_limit` to a number or a column"),
            (side == codes.ABOVE, "above", ">100"),
        ):
            if (lacking := where & np.isnan(values)).any():
                words = pd.unique(self._cells.columns[name].to_numpy()[lacking])
                raise InputError(
                    f"{name!r} holds {listing(words)} in {self.rows.name(lacking)}: {word} a limit "
                    f"that is not stated. Write it as in {remedy}."
                )
        return values, side

    def limits(self, limit: str | float) -> Floats:
        """Each row's detection limit, from a column or from one number."""
        if isinstance(limit, str):
            return self.numbers(limit)
        return np.full(self.rows.numbers.size, check_positive("detection_limit", limit))

    def covariate(self, name: str) -> tuple[Floats, str]:
        """A column of numbers or of dates, and a name for its axis. Dates are counted in days."""
        column = self._cells.columns[name]
        if column.dtype.kind == "M":
            return self.days(name), f"{name}{dates.IN_DAYS}"
        if column.dtype.kind == "m":
            return column.dt.total_seconds().to_numpy() / 86400, f"{name} (days)"
        sample = [cell for cell in column.dropna().iloc[:200] if not self._is_no_number(cell)]
        order = self._options.get("date_order")
        if order in dates.CODES and 2 * dates.count_codes(sample, order) > len(sample):
            return self.days(name), f"{name}{dates.IN_DAYS}"
        words = numerals.read_numbers(sample, ()).unreadable
        dated = (np.isfinite(dates.read_dates(sample, order)) for order in (*dates.ORDERS, "yw"))
        if words.any() and any(np.any(words & each) for each in dated):
            return self.days(name), f"{name}{dates.IN_DAYS}"
        numbers = self.numbers(name)
        if sample and all(np.isfinite(dates.read_dates([cell], "ymd")) for cell in sample):
            days = dates.read_dates(list(numbers[~np.isnan(numbers)]), "ymd")
            if np.isfinite(days).all():
                warn(f"{name!r} was read as dates, since all its numbers are like {sample[0]}.")
                numbers[~np.isnan(numbers)] = days
                return numbers, f"{name}{dates.IN_DAYS}"
        return numbers, name

    def ids(self, name: str, *more: str) -> NDArray[Any]:
        """A column of labels, with None where it is blank. Stray spaces do not count.

        Nor does case, unless the column was saved as a category or `exact_labels` is set.
        Several columns give a label to each combination of theirs.
        """
        if more:
            place, crossed = self.rows.labels(name, {n: self.ids(n) for n in (name, *more)})
            return np.array([*crossed.tolist(), None])[place]
        self._witnesses.discard(name)
        saved = self._cells.columns[name]
        if saved.dtype == np.int64 and len(self._blanks) == 1 and saved.abs().max() < 10**18:
            return saved.to_numpy(copy=True)  # whole numbers have one spelling
        column = self._distinct(name)
        column.refuse(
            np.array([isinstance(c, str) and bool(_ROUNDED_ID.fullmatch(c)) for c in column.cells]),
            "a long label that a spreadsheet has rounded. Export that column again as text.",
        )
        blanks = self._blanks if self._keeps_words else self._blanks | labels.NO_LABEL
        counts = np.bincount(column.codes, minlength=len(column.cells))
        exact = self.exact_labels or saved.dtype == "category"
        found = labels.unify(column.cells, counts, blanks, exact=exact)
        if merged := labels.merged_spellings(column.cells, found):
            others = f", and likewise {len(merged) - 1:,} more" * (len(merged) > 1)
            warn(
                f"In {name!r}, {listing(merged[0])} were taken for one label{others}. If they "
                "differ, as genotypes do, set `exact_labels`."
            )
        if encoding := self._cells.guessed_encoding:
            foreign = [label for label in found if not str(label).isascii()]
            if foreign:
                warn(
                    f"{self.origin} is not UTF-8, and was read as {encoding}. Set `encoding` if "
                    f"these labels of {name!r} look wrong: {listing(dict.fromkeys(foreign), 3)}."
                )
        return found[column.codes]

    def flags(self, name: str, vocabulary: codes.Vocabulary = codes.TEST_RESULTS) -> Floats:
        """A column of words as the numbers that `vocabulary` has for them, or NaN where blank."""
        column, words = self._distinct(name), self.meanings(vocabulary)
        keys = [labels.label_key(cell) for cell in column.cells]
        answers = np.array([words.get(key, np.nan) for key in keys])
        if "+" not in keys and np.nansum(answers == 0) > 1:
            # Beside another word for "no", and with no plus sign, a dash marks an empty cell.
            answers[np.isin(keys, ["-", "−"])] = np.nan
        answers[np.isin(keys, list(self._blanks))] = np.nan
        unknown = np.isnan(answers) & ~np.array([self._is_no_number(key) for key in keys])
        if vocabulary is codes.TEST_RESULTS and unknown.any():
            counts = np.array([str(key).isdigit() for key in keys])
            if len(set(keys)) > 3 and counts[unknown].all():
                column.refuse(
                    unknown,
                    f"{vocabulary.complaint}. If these count positive pools, name the column of "
                    "all pools' number in `n_pools`. If they are Ct values, give `ct_cutoff`. If "
                    "they are a laboratory's codes, give their meanings in `codes`.",
                )
            column.refuse(
                unknown & np.array([bool(_LIKE_A_CT.fullmatch(str(key))) for key in keys]),
                f"{vocabulary.complaint}. If these are Ct values, give `ct_cutoff`.",
            )
        if unknown.any():
            example = {labels.tidy(column.cells[np.argmax(unknown)])[:60]: "MEANING"}
            column.refuse(
                unknown,
                f"{vocabulary.complaint}. Say what each such word means, as in "
                f"codes={json.dumps(example, ensure_ascii=False)}, where MEANING is one of "
                f"{listing([*vocabulary.meanings])} or, if it says nothing, 'missing'.",
            )
        return answers[column.codes]

    def holds_truth_values(self, name: str) -> bool:
        """Whether a column was saved as true or false."""
        column = self._cells.columns[name]
        return column.dtype != "category" and pd.api.types.infer_dtype(column) == "boolean"

    def holds_labels(self, name: str) -> bool:
        """Whether a column was saved as a category, or is mostly words that are not dates."""
        column = self._cells.columns[name]
        if column.dtype == "category" or column.dtype.kind in "biufmM":
            return bool(column.dtype == "category")
        distinct = self._distinct(name)
        readings = self._readings(distinct)
        if (readings.qualified | readings.blank).all():  # classes, such as <50 and ≥50
            return bool(readings.qualified.any())
        no_number = np.isnan(readings.under("."))
        words = readings.unreadable | (readings.side >= codes.MEASURED)
        if no_number.all():  # then U and ND are no qualifiers, but such as urban and North Dakota
            words = ~readings.blank
        if np.sum(words[distinct.codes]) * 2 <= np.sum(~readings.blank[distinct.codes]):
            return False
        sample = [distinct.cells[i] for i in np.flatnonzero(words)[:50]]
        orders = (*dates.ORDERS, self._options.get("date_order") or "ymd")
        return not any(np.isfinite(dates.read_dates(sample, order)).all() for order in orders)

    def variable(self, name: str) -> NDArray[Any]:
        """A column of numbers or dates if most of its cells are, and of labels otherwise."""
        if not self.holds_labels(name):
            return self.covariate(name)[0]
        ids = self.ids(name)
        return np.where(pd.isna(ids), ids, ids.astype(str))

    def _is_no_number(self, cell: object) -> bool:
        key = labels.label_key(cell)
        return key in numerals.NO_NUMBER or key in self._blanks

    def _distinct(self, name: str) -> _Distinct:
        try:
            codes, cells = pd.factorize(self._cells.columns[name])
        except (TypeError, NotImplementedError):
            raise InputError(
                f"{name!r} holds lists or other objects. Give one value a cell."
            ) from None
        return _Distinct(name, [*cells, ""], np.where(codes < 0, len(cells), codes), self.rows)

    def _readings(self, column: _Distinct) -> numerals.Readings:
        cells = column.cells
        if len(self._blanks) > 1:
            cells = ["" if labels.label_key(cell) in self._blanks else cell for cell in cells]
        return numerals.read_numbers(
            cells, numerals.NO_NUMBER, codes.QUALIFIERS.extended(self._codes)
        )

    def _numbers(self, name: str, *, censored: bool) -> tuple[Floats, Floats]:
        saved = self._cells.columns[name]
        if saved.dtype.kind in "biuf":
            if saved.dtype == np.float32:  # single precision stands for the decimal that was typed
                saved = pd.Series(saved.to_numpy().astype(str).astype(float))
            values, side = self.rows.numeric(name, saved), np.zeros(len(saved))
        else:
            column = self._distinct(name)
            readings = self._readings(column)
            numerals.check_readable(readings, column.refuse, column.codes, censored=censored)
            values = readings.under(self._decimal_mark(column, readings))[column.codes]
            side = np.nan_to_num(readings.side)[column.codes]
        absent = numerals.read_numbers(list(self._blanks), ()).under(".")
        return np.where(np.isin(values, absent) & (side == 0), np.nan, values), side

    def _decimal_mark(self, column: _Distinct, readings: numerals.Readings) -> str:
        given = self._options.get("decimal")
        if given or not readings.ambiguous.any():
            return given or "."
        others = (self._readings(self._distinct(n)) for n in self._witnesses - {column.name})
        beside = set[str]()
        if not readings.marks():
            beside = beside.union(*(o.marks() for o in others if not o.unreadable.any()))
        mark = numerals.choose_mark(readings, self._cells.separator, beside)
        if mark is None:
            raise InputError(
                f"{column.describe(readings.ambiguous)}, where the mark may set off decimals or "
                'thousands. Name the decimal mark: decimal="." or decimal=",".'
            )
        if (doubtful := readings.doubtful(mark)).any():
            warn(
                f"{column.describe(doubtful)}, read as thousands. Set `decimal` to confirm or "
                "change that."
            )
        elif beside and mark not in beside:
            warn(
                f"{column.describe(readings.ambiguous)}, read as decimals, although another column "
                "has the other decimal mark. Set `decimal` to confirm or change that."
            )
        return mark

    def days(self, name: str) -> Floats:
        """A column of dates, as days since 1970-01-01."""
        if self._cells.columns[name].dtype.kind == "M":
            return dates.to_days(self._cells.columns[name])
        column = self._distinct(name)
        blank = np.array([self._is_no_number(cell) for cell in column.cells])
        given, orders = self._options.get("date_order"), dates.possible_orders(column.cells)
        remedy = 'Set date_order="dmy", "mdy" or "ymd", or write the dates as 2024-01-31.'
        if orders and not given and any(isinstance(cell, dt.date) for cell in column.cells):
            column.refuse(
                np.array([isinstance(cell, str) for cell in column.cells]) & ~blank,
                "as text among real dates, whose day and month the spreadsheet may have swapped. "
                f"Check those dates. {remedy}",
            )
        tried = [given] if given else orders or ["ymd"]
        if given == "yw" and (week := dates.week_of_mmwr_only(column.cells)):
            tried = ["mmwr"]
            warn(
                f"{name!r} has the week {week}, which ISO 8601 lacks, so all its weeks were read "
                "as "
                'the CDC\'s, which begin on Sundays. Set date_order="mmwr" to confirm that.'
            )
        readings = [np.where(blank, np.nan, dates.read_dates(column.cells, o)) for o in tried]
        days, *others = sorted(readings, key=lambda read: int(np.isnan(read).sum()))
        column.refuse(
            np.isnan(days) & ~blank,
            "which is not a date in the order of the others. Write it as 2024-01-31. For weeks of "
            'ISO 8601, such as 2024-05, set date_order="yw".',
        )
        for other in others:
            if np.isfinite(other[~blank]).all():
                column.refuse(
                    np.abs(other - days) > 0, f"where day and month could be either. {remedy}"
                )
        short = np.array([dates.has_short_year(cell) for cell in column.cells]) & ~blank
        if short.any():
            first, last = dates.from_days([days[short].min(), days[short].max()]).year
            warn(f"{name!r} has years of two digits, which were read as {first} to {last}.")
        return days[column.codes]
