"""Checks of one column of a study, with messages that name the column and the rows."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.errors import InputError, listing, warn

# Joins the parts of a label that several columns make up.
CROSS = " / "


@dataclass(frozen=True)
class Rows:
    """The number by which the user knows each row: a position, or a line of a file.

    `index` holds the labels of the first pandas input, by which the others are aligned.
    """

    numbers: NDArray[Any]
    index: "pd.Index[Any] | None" = None

    @classmethod
    def of(cls, first: Any, *others: Any, numbers: ArrayLike | None = None) -> "Rows":
        """The rows of the column `first`, which `others` share. Any may be a dict of columns."""
        columns = [
            column
            for given in (first, *others)
            for column in (given.values() if isinstance(given, Mapping) else [given])
        ]
        indexes = (c.index for c in columns if isinstance(c, pd.Series | pd.DataFrame))
        if numbers is None:
            one = columns[0] if columns else ()
            numbers = np.arange(len(one) if isinstance(one, pd.DataFrame) else np.size(one))
        return cls(np.array(numbers), next(indexes, None))

    def name(self, where: NDArray[Any]) -> str:
        """Name the rows picked by a mask or by positions."""
        return name_labels(self.numbers[where], "row")

    def series(self, name: str, values: ArrayLike) -> "pd.Series[Any]":
        """Return a column that has one entry for each row, in the rows' order."""
        if values is None:
            raise InputError(f"{name!r} is None. Give a column, with one entry for each row.")
        if np.ndim(values) != 1 or np.size(values) != self.numbers.size:
            raise InputError(
                f"{name!r} must hold one entry for each of the {self.numbers.size:,} rows; "
                f"it has shape {np.shape(values)}. Give one flat column."
            )
        if isinstance(values, pd.Series):
            values = self._aligned(name, values)
        return pd.Series(values).reset_index(drop=True)  # type: ignore[arg-type]

    def _aligned(self, name: str, column: "pd.Series[Any]") -> "pd.Series[Any]":
        if self.index is None or self.index.equals(column.index):
            return column
        comparable = self.index.nlevels == column.index.nlevels and len(self.index) == len(column)
        if comparable and self.index.is_unique and column.index.is_unique:
            place = column.index.get_indexer(self.index)
            if (place >= 0).all():
                return column.iloc[place]
        warn(
            f"The index of {name!r} cannot be matched with that of the other columns, so its rows "
            "were taken by position. If that is right, pass it with `.to_numpy()`."
        )
        return column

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

    def labels(self, name: str, values: Any) -> tuple[Ints, NDArray[Any]]:
        """Return a code for each row, −1 where blank, and the labels in order of appearance.

        A DataFrame or a dict of columns gives a label to each combination of its columns' labels.
        """
        if isinstance(values, pd.DataFrame | Mapping):
            parts = [self.labels(str(heading), column) for heading, column in values.items()]
            if not parts:
                raise InputError(f"{name!r} has no columns. Give at least one.")
            return parts[0] if len(parts) == 1 else _crossed(parts)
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


def _crossed(parts: list[tuple[Ints, NDArray[Any]]]) -> tuple[Ints, NDArray[Any]]:
    filled = np.all([codes >= 0 for codes, _ in parts], axis=0)
    joint = np.zeros(int(filled.sum()), dtype=np.intp)
    for codes, labels in parts:
        joint = pd.factorize(joint * labels.size + codes[filled])[0]
    first = np.flatnonzero(filled)[np.unique(joint, return_index=True)[1]]

    def spelled(label: object) -> str:
        text = str(label).removesuffix(".0") if isinstance(label, float) else str(label)
        # Quotes keep ("a / b", "c") apart from ("a", "b / c").
        return repr(text) if CROSS in f" {text} " or text[0] in "'\"" else text

    texts = [np.array([*map(spelled, labels)], dtype=str)[codes[first]] for codes, labels in parts]
    crossed = np.full(filled.size, -1, dtype=np.intp)
    crossed[filled] = joint
    return crossed, np.array([CROSS.join(row) for row in zip(*texts, strict=True)], dtype=str)


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """A read-only copy, with text as NumPy strings whichever way it was held."""
    array = values.copy() if values.dtype.kind in "biufU" else values.astype(object).astype(str)
    array.flags.writeable = False
    return array


def name_labels(labels: NDArray[Any], noun: str = "pool") -> str:
    """Write "pool 'a'" or "pools 1, 2"."""
    return f"{noun}{'' if labels.size == 1 else 's'} {listing(labels)}"


def per_label(
    rows: Rows,
    name: str,
    numbers: Floats,
    codes: Ints,
    labels: NDArray[Any],
    pool: Sequence[str] = (),
) -> Floats:
    """Collapse a column that is repeated on the rows of each pool, or given on some of them.

    `pool` names the columns of labels, if they were read from a table.
    """
    given = ~np.isnan(numbers)
    value = np.full(labels.size, np.nan)
    value[codes[given]] = numbers[given]
    differs = np.abs(numbers - value[codes]) > 1e-12 * np.abs(numbers)
    if differs.any():
        torn = np.bincount(codes[differs], minlength=value.size) > 0
        first = given & (codes == np.argmax(torn))
        raise InputError(
            f"The rows of {name_labels(labels[torn])} disagree on {name!r}: "
            f"{rows.name(first)} hold {listing(numbers[first])}. A pool has one value: repeat "
            f"it, or give it once. {labels_may_repeat(pool)}"
        )
    return value


def labels_may_repeat(pool: Sequence[str]) -> str:
    """Suggest telling pools apart by one more column than those of `pool`."""
    start = "If the labels start again in each year or survey,"
    if not pool:
        return f"{start} give `pool` as a DataFrame of both columns."
    example = json.dumps(["survey" if "year" in pool else "year", *pool], ensure_ascii=False)
    return f"{start} name that column too, as in pool={example}."


def missing_error(
    cause: str,
    dropped: str,
    lost: Bools,
    kinds: Mapping[str, Bools] | None = None,
    remedy: str = "Fill it in",
) -> InputError:
    """The error for a missing value. It offers missing="drop" only where that is safe to follow.

    That would leave out `dropped`, which are the pools or rows marked `lost`. It is unsafe if it
    loses most of them, or all of one of `kinds`.
    """
    gone = [kind for kind, where in (kinds or {}).items() if where.any() and lost[where].all()]
    if 2 * lost.sum() > lost.size or np.sum(~lost) < 2:
        loss = f"{lost.sum():,} of the {lost.size:,}"
    elif gone:
        loss = f"every {gone[0]}"
    else:
        return InputError(f'{cause}. {remedy}, or pass missing="drop" to leave out {dropped}.')
    return InputError(f"{cause}. {remedy}: leaving out {dropped} would lose {loss}.")


def check_filled(rows: Rows, name: str, codes: Ints) -> None:
    """Refuse rows that belong to no pool."""
    if (codes < 0).any():
        raise InputError(
            f"{name!r} is missing in {rows.name(codes < 0)}. Fill in the pool, or remove rows "
            "that belong to none, such as totals and people who were never pooled."
        )
