"""The people to be pooled, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pooled_bayes import limits
from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.columns import Rows
from pooled_bayes.data.dates import IN_DAYS, from_days
from pooled_bayes.data.suspicions import warn_of_codes
from pooled_bayes.errors import InputError, listing

OWN_HEADINGS = ("pool", "pool_size", "share")


@dataclass(frozen=True, eq=False)
class People:
    """Each person's x and stratum, and the columns by which the sheet describes them."""

    x: Floats
    x_name: str
    stratum: Ints
    table: pd.DataFrame

    @classmethod
    def checked(
        cls,
        x: ArrayLike,
        strata: Any,
        ids: ArrayLike | None,
        names: Mapping[str, str] | None,
        numbers: ArrayLike | None,
    ) -> "People":
        def heading(role: str, column: object, default: str) -> str:
            return str((names or {}).get(role) or getattr(column, "name", None) or default)

        limits.check_rows(int(np.size(x)))
        rows = Rows.of(x, ids, strata, numbers=numbers)
        x_name, id_name = heading("x", x, "x"), heading("ids", ids, "person")
        covariate = rows.numeric(x_name, x)
        _require(rows, x_name, np.isnan(covariate))
        warn_of_codes(x_name, covariate)
        if np.unique(covariate).size < 2:
            raise InputError(
                f"{x_name!r} does not vary, so there is no curve to plan for. Give each person's "
                "covariate, such as age."
            )
        person, labels = rows.labels(id_name, rows.numbers if ids is None else ids)
        _require(rows, id_name, person < 0)
        if (shared := np.bincount(person)[person] > 1).any():
            raise InputError(
                f"{id_name!r} repeats {listing(pd.unique(labels[person[shared]]))} in "
                f"{rows.name(shared)}. Give each specimen one row and a label of its own."
            )
        shown = from_days(covariate) if x_name.endswith(IN_DAYS) else covariate
        columns = [(id_name, labels[person]), (x_name.removesuffix(IN_DAYS), shown)]

        if not isinstance(strata, pd.DataFrame):
            strata = {} if strata is None else {heading("strata", strata, "stratum"): strata}
        stratum = np.zeros(covariate.size, np.intp)
        for name, values in strata.items():
            codes, labels = rows.labels(str(name), values)
            _require(rows, str(name), codes < 0)
            stratum = pd.factorize(stratum * labels.size + codes)[0]
            columns.append((str(name), labels[codes]))

        headings = pd.Index([*OWN_HEADINGS, *(name for name, _ in columns)])
        if (twice := headings[headings.duplicated()]).size:
            raise InputError(
                f"The sheet would have two columns called {listing(twice)}. Rename one."
            )
        return cls(covariate, x_name, stratum, pd.DataFrame(dict(columns)))


def _require(rows: Rows, name: str, blank: np.ndarray) -> None:
    if blank.any():
        raise InputError(
            f"{name!r} is missing in {rows.name(blank)}. Fill it in, or leave those people out."
        )
