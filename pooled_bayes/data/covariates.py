"""Covariates as the columns of a linear term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pooled_bayes._types import Bools, Floats
from pooled_bayes.errors import InputError, listing

MOST_COLUMNS = 200


def encode(covariates: Mapping[str, NDArray[Any]], n_rows: int) -> tuple[list[str], Floats]:
    """Names and columns: a number as it is, a category as indicators against its first level."""
    named: dict[str, Any] = {}
    for name, values in covariates.items():
        levels = np.unique(values)
        if levels.size == 1:
            raise InputError(
                f"The covariate {name!r} is {listing(levels)} throughout. Leave it out."
            )
        if values.dtype.kind == "f":
            named[name] = values
        elif len(named) + levels.size > MOST_COLUMNS:
            raise InputError(
                f"The covariate {name!r} has {levels.size:,} categories, and the limit over all is "
                f"{MOST_COLUMNS}. Merge some, or give it as numbers."
            )
        else:
            named |= {f"{name}[{level}]": values == level for level in levels[1:]}
    return list(named), np.array(list(named.values()), dtype=float).reshape(len(named), n_rows).T


def redundant(known: Floats, columns: Floats) -> Bools:
    """Flag the `columns` that `known` and the earlier ones explain. All are in units of about 1."""
    both = np.c_[known, columns]
    new = np.zeros(both.shape[1])
    new[: min(both.shape)] = np.abs(np.linalg.qr(both, mode="r").diagonal())
    return new[known.shape[1] :] < 1e-6 * np.sqrt(len(both))
