"""A table's columns as the variables of a model: numbers, dates or categories."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd

from pooled_bayes.data import dates
from pooled_bayes.data.labels import match_labels
from pooled_bayes.data.sources import Source, read_table
from pooled_bayes.data.table import ReadOptions, Table
from pooled_bayes.errors import InputError, listing

# What a column is known to hold. A "label" is text whatever it looks like, and a "factor" stays a
# number or a date if that loses nothing. What follows "by" is a factor if it has few labels.
Kind: TypeAlias = Literal["any", "label", "factor", "by", "number", "date"]
_FEW_LABELS = 20
# For a table to predict at. A level such as "NA" was a label in the fit, so it is one here.
EXACTLY: ReadOptions = {"na_values": [], "exact_labels": True}


def typed(table: Table, name: str, kind: Kind = "any") -> Any:
    """A column as floats, as dates or as a Categorical of text."""
    if kind == "by" and pd.Series(table.ids(name)).nunique() <= _FEW_LABELS:
        kind = "any" if _values_are_distinct(table, name) else "label"
    if kind == "label" or (kind == "factor" and not _values_are_distinct(table, name)):
        return categories(table, name)
    if not table.holds_labels(name):
        return _values(table, name, as_levels=kind == "factor")
    if kind == "date":
        return dates.from_days(table.days(name))
    if kind == "number" and table.levels(name) is not None:
        with suppress(InputError):  # the formula then says that it needs numbers
            return _values(table, name)
    return categories(table, name)


def _values(table: Table, name: str, *, as_levels: bool = False) -> Any:
    values, axis = table.covariate(name)
    if axis == f"{name}{dates.IN_DAYS}":
        return dates.from_days(values)
    if not as_levels:
        dates.warn_of_calendar_codes(name, values)
    return values


def _values_are_distinct(table: Table, name: str) -> bool:
    """Whether each label is a number or a date, and no two are equal, as 1.1 and 1.10 are."""
    try:
        with warnings.catch_warnings(action="ignore"):
            values, labels = pd.Series(table.covariate(name)[0]), pd.Series(table.ids(name))
    except InputError:
        return False
    return values.nunique() >= labels.nunique() and not (values.abs() >= 2**53).any()


def typed_if_possible(table: Table, name: str, kind: Kind = "any") -> Any:
    """As `typed`, but None for a column that would draw an error or a warning."""
    with suppress(InputError), warnings.catch_warnings(record=True, action="always") as caught:
        values = typed(table, name, kind)
        return None if caught else values
    return None


def categories(table: Table, name: str) -> "pd.Categorical[Any]":
    """A column of labels, in the order of levels that it was saved with, or else sorted."""
    codes, found = pd.factorize(table.ids(name))
    labels = [_level(label) for label in found]
    if (saved := table.levels(name)) is not None:
        place = match_labels(labels, [_level(level) for level in saved])
        levels = [labels[k] for k in np.argsort(place)]
    else:
        levels = sorted(labels)
        with suppress(ValueError):  # numbers sort as numbers
            levels = sorted(levels, key=float)
    return pd.Categorical.from_codes(codes, pd.Index(labels)).reorder_categories(levels)


def read_rows(
    source: Source | Mapping[str, Any] | Table,
    like: pd.DataFrame,
    new_levels: Collection[str] = (),
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Read a table to predict at: the columns of `like`, with the same types and levels.

    `source` is a DataFrame, a file, or a dict of columns, in which a single value is repeated.
    The columns in `new_levels` may hold other levels too.

    Examples
    --------
    >>> like = pd.DataFrame({"age": [30.0], "year": pd.Categorical(["2005"])})
    >>> read_rows({"age": ["20", 40], "year": 2005.0}, like).to_dict("list")
    {'age': [20.0, 40.0], 'year': ['2005', '2005']}
    """
    if isinstance(source, Mapping):
        source = as_frame(source)
    if isinstance(source, pd.DataFrame):
        # This column keeps a row of blanks from being skipped as empty.
        source = source.assign(**{" ": 0})
        if like.columns.empty:
            return pd.DataFrame(index=pd.RangeIndex(len(source)))
    table = (
        source
        if isinstance(source, Table)
        else read_table(source, like.columns, **EXACTLY | options)
    )
    columns = {name: _as(table, name, like[name], name in new_levels) for name in like.columns}
    for name, values in columns.items():
        if (blank := np.asarray(pd.isna(values))).any():
            raise InputError(
                f"{name!r} is missing in {table.rows.name(blank)}. Fill it in, or remove that row."
            )
    return pd.DataFrame(columns, index=pd.RangeIndex(table.rows.numbers.size))


def as_frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    single = all(np.ndim(values) == 0 for values in columns.values())
    try:
        return pd.DataFrame(dict(columns), index=[0] if single else None)
    except (ValueError, TypeError):
        shapes = listing(f"{name}: {np.size(values)}" for name, values in columns.items())
        raise InputError(
            f"The columns must be flat and of one length; got {shapes}. Give each column one "
            "value for each row, or a single value."
        ) from None


def _as(table: Table, name: str, like: "pd.Series[Any]", may_be_new: bool) -> Any:
    if like.dtype.kind == "M":
        return dates.from_days(table.days(name))
    if not isinstance(like.dtype, pd.CategoricalDtype):
        values, axis = table.covariate(name)
        if axis == f"{name}{dates.IN_DAYS}":
            raise InputError(f"{name!r} holds dates, but held numbers in the fit. Give numbers.")
        if like.dtype.kind == "b" and not np.isin(values, (0, 1)).all():
            raise InputError(f"{name!r} was true or false in the fit. Give it as such, or 0 or 1.")
        return values.astype(bool) if like.dtype.kind == "b" else values
    given, levels = categories(table, name), like.cat.categories
    place = np.r_[match_labels(given.categories, levels), -1]
    if may_be_new and (new := np.flatnonzero(place[:-1] < 0)).size:
        place[new] = len(levels) + np.arange(new.size)
        return pd.Categorical.from_codes(place[given.codes], levels.append(given.categories[new]))
    if (unseen := (place[given.codes] < 0) & (given.codes >= 0)).any():
        raise InputError(
            f"{name!r} is {listing(given[unseen].unique())} in {table.rows.name(unseen)}, which "
            f"the fit has not seen. Use one of its levels: {listing(levels, 30)}."
        )
    return pd.Categorical.from_codes(place[given.codes], dtype=like.dtype)


def _level(label: object) -> str:
    """A label as text. A date is the same level with or without its midnight."""
    return str(label).removesuffix(" 00:00:00")
