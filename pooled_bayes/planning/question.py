"""What a study is to estimate, and how precisely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pooled_bayes.api.result import Result
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_choice, check_level, check_positive, several

_TABLE_OPTIONS = ("by", "bins", "statistics", "above", "per", "population", "population_weight")


@dataclass(frozen=True, kw_only=True, eq=False)
class Question:
    """Coefficients by name, or else the arguments of a table. `goal` names what is `wanted`."""

    coefficients: list[str]
    table: Mapping[str, Any] | None
    level: float
    goal: str | None
    wanted: float

    @classmethod
    def checked(
        cls,
        names: Sequence[str],
        usual: Sequence[str],
        *,
        coefficient: str | Sequence[str] | None,
        table: Mapping[str, Any] | None,
        level: float,
        **goals: float | None,
    ) -> Self:
        """`names` are the model's coefficients. Without a question, it is the `usual` ones."""
        if coefficient is not None and table is not None:
            raise InputError("Ask for a `coefficient` or for a `table`, and plan for each in turn.")
        if not isinstance(table, Mapping | None):
            raise InputError(
                '`table` must hold the arguments of `Result.table`, such as {"by": "sex", '
                f'"statistics": "p95"}}; got {table!r:.60}.'
            )
        for option in table or {}:
            check_choice("table", option, _TABLE_OPTIONS)
        asked = [check_choice("coefficient", name, names) for name in several(coefficient)]
        if table is None and not (asked := asked or list(usual)):
            table = {}
        given = {name: value for name, value in goals.items() if value is not None}
        if len(given) > 1:
            raise InputError("Give one of `width`, `relative_error` and `power`.")
        goal, level = next(iter(given), None), check_level(level)
        wanted = check_positive(goal, given[goal]) if goal else np.nan
        if goal == "power" and not (table is None and 1 - level < wanted < 1):
            raise InputError(
                f"`power` is for a `coefficient`, and lies between {1 - level:g} and 1, such as "
                "0.8. For a table give `width` or `relative_error`."
            )
        return cls(coefficients=asked, table=table, level=level, goal=goal, wanted=wanted)

    @property
    def _z(self) -> float:
        return float(ndtri(0.5 + self.level / 2))

    def ask(self, fit: Result) -> pd.DataFrame:
        """The labels of each quantity, with its `estimate` and `sd`."""
        if self.table is None:
            found = fit.coefficients()[["estimate", "sd"]].sel(term=self.coefficients)
            return found.to_dataframe().reset_index()
        return fit.table(**self.table).drop(columns=["lower", "upper", "n_people", "n_pools"])

    def answer(self, asked: pd.DataFrame) -> pd.DataFrame:
        """Add the interval's width, and the power or the relative error."""
        answer, z = asked.assign(width=2 * self._z * asked["sd"]), self._z
        size = asked["estimate"].abs() / asked["sd"]
        if self.table is None:
            return answer.assign(power=ndtr(size - z) + ndtr(-size - z))
        return answer.assign(relative_error=z / size)

    def shortfall(self, asked: pd.DataFrame) -> float:
        """The greatest ratio of an sd to the one that reaches the goal."""
        size: Any = asked["estimate"].abs()
        if self.goal == "power":
            needed = size / (self._z + ndtri(self.wanted))
        else:
            needed = (self.wanted / 2 if self.goal == "width" else self.wanted * size) / self._z
        return float((asked["sd"] / needed).max())

    def __str__(self) -> str:
        return f"a {str(self.goal).replace('_', ' ')} of {self.wanted:g}"
