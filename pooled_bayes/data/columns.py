"""Checks of one column of a study, with messages that name the column and the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError, listing


@dataclass(frozen=True)
class Rows:
    """The number by which the user knows each row: a position, or a line of a file."""

    numbers: NDArray[Any]

    def name(self, where: NDArray[Any]) -> str:
        """Name the rows picked by a mask or by positions."""
        return name_labels(self.numbers[where], "row")

    def series(self, name: str, values: ArrayLike) -> "pd.Series[Any]":
        """Return a column that has one entry for each row."""
        if np.ndim(values) != 1 or np.size(values) != self.numbers.size:
            raise InputError(
                f"{name!r} must hold one entry for each of the {self.numbers.size:,} rows; "
                f"it has shape {np.shape(values)}. Give one flat column."
            )
        return pd.Series(values).reset_index(drop=True)  # type: ignore[arg-type]

    def numeric(self, name: str, values: ArrayLike) -> Floats:
        """Return a column as floats, with NaN where it is blank."""
        column = self.series(name, values)
        if column.dtype.kind in "mMc":
            raise InputError(
                f"{name!r} holds {column.dtype} values. Convert them to real numbers, such as "
                "days, or read the table with `read_pools`."
            )
        parsed = pd.to_numeric(column, errors="coerce")
        numbers = parsed.to_numpy(dtype=float, na_value=np.nan, copy=True)
        bad = ~np.isfinite(numbers) & column.notna().to_numpy()
        if bad.any():
            raise InputError(
                f"{name!r} is not a finite number in {self.name(bad)}: {listing(column[bad])}. "
                "Correct those entries or leave them blank."
            )
        return numbers

    def labels(self, name: str, values: ArrayLike) -> tuple[Ints, NDArray[Any]]:
        """Return a code for each row, −1 where blank, and the labels in order of appearance."""
        column = self.series(name, values)
        codes, found = pd.factorize(column)
        labels = np.asarray(found.infer_objects())
        if labels.dtype.kind not in "iuf":
            text = np.array([str(label) for label in labels], dtype=str)
            blank = np.char.strip(text) == ""
            if np.unique(text).size < text.size:
                raise InputError(
                    f"{name!r} holds the same label as a number and as text. Use one type."
                )
            renumbered = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)
            codes, labels = renumbered[codes], text[~blank]
        return codes.astype(np.intp), labels


def name_labels(labels: NDArray[Any], noun: str = "pool") -> str:
    """Write "pool 'a'" or "pools 1, 2"."""
    return f"{noun}{'' if labels.size == 1 else 's'} {listing(labels)}"


def per_label(
    rows: Rows, name: str, numbers: Floats, codes: Ints, labels: NDArray[Any], noun: str = "pool"
) -> Floats:
    """Collapse a column that is repeated on the rows of each label, or given on some of them."""
    given = ~np.isnan(numbers)
    value = np.full(labels.size, np.nan)
    value[codes[given]] = numbers[given]
    differs = np.abs(numbers - value[codes]) > 1e-12 * np.abs(numbers)
    if differs.any():
        torn = np.bincount(codes[differs], minlength=value.size) > 0
        first = given & (codes == np.argmax(torn))
        raise InputError(
            f"The rows of {name_labels(labels[torn], noun)} disagree on {name!r}: "
            f"{rows.name(first)} hold {listing(numbers[first])}. A {noun} has one value: repeat "
            "it, or give it once."
        )
    return value


def check_filled(rows: Rows, name: str, codes: Ints) -> None:
    """Refuse rows that belong to no pool."""
    if (codes < 0).any():
        raise InputError(
            f"{name!r} is missing in {rows.name(codes < 0)}. Fill in the pool, or remove rows "
            "that belong to none, such as totals and people who were never pooled."
        )
