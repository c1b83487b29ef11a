"""Checks of options that several topics share."""

import difflib
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Seed
from pooled_bayes.errors import InputError, listing


def scalar(value: Any) -> Any:
    """The value inside an array without dimensions, such as a Dataset's entry. Others stay."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    text = str(value).lower()
    nearest = difflib.get_close_matches(text, choices, n=1)
    alike = [choice for choice in choices if choice[:3].lower() == text[:3]]
    # "binomial" is spelt more like "normal", and means "binary".
    if nearest and nearest[0] not in alike and len(alike) == 1:
        nearest = alike
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"`{name}` must be one of {listing(choices, 20)}; got {value!r}.{hint}")


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value := scalar(value), Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    limits = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise InputError(f"`{name}` must be a whole number {limits}; got {value!r}.")


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` if it is one finite number above zero."""
    if isinstance(value := scalar(value), Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    kind = "zero or one positive number" if or_zero else "one positive number"
    raise InputError(f"`{name}` must be {kind}; got {value!r}.")


def check_level(level: object, name: str = "level") -> float:
    """Return `level` if it lies strictly between 0 and 1."""
    if isinstance(level := scalar(level), Real) and 0 < float(level) < 1:
        return float(level)
    raise InputError(f"`{name}` must lie between 0 and 1, such as 0.95; got {level!r}.")


def check_cv(cv: object) -> float:
    """Return `cv` if it can be an assay's coefficient of variation."""
    if (number := check_positive("assay_cv", cv, or_zero=True)) >= 1:
        raise InputError(f"`assay_cv` is a fraction, such as 0.08 for 8%; got {cv!r}.")
    return number


def several(names: str | Sequence[str] | None) -> list[str]:
    """Return no name, one name or many as a list."""
    if names is None:
        return []
    # A Series of values is kept whole, for the reader to refuse as no name.
    listed = isinstance(names, Iterable) and not isinstance(names, str | pd.Series)
    return list(names) if listed else [names]  # type: ignore[list-item]


def make_rng(seed: Seed) -> np.random.Generator:
    """Return a generator for `seed`, without touching NumPy's global state."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = check_integer("seed", seed, 0)
    return np.random.default_rng(seed)
