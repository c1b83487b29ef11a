"""What `plan_study` is told of the pooled variable, and of how people may be pooled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.api.result import Result
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.reading import read_study
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.inference.laplace.expected import Truth
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.formulas.building import specify
from pooled_bayes.model.formulas.parsing import column_kinds, parse
from pooled_bayes.model.specification import Specification
from pooled_bayes.planning.expected import fitted_law
from pooled_bayes.planning.guess import assay_error, check_earlier
from pooled_bayes.planning.truth import guess_truth, main_number
from pooled_bayes.validation import check_choice, several

# A number with no more values than this, such as a dose or a survey's year, makes strata.
_FEW_VALUES = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Guesses:
    """Those of the pooled variable. `given_reading` has the options of its observation model."""

    formula: str
    family: str | None
    mean: Any
    effects: Mapping[str, float] | None
    sigma: float | None
    earlier: Result | None
    given_reading: Mapping[str, float | None]

    @property
    def reading(self) -> dict[str, Any]:
        """How the pools will be read: as given, or else as in the earlier fit."""
        theirs: dict[str, Any] = {}
        if self.earlier is not None:
            theirs = self.earlier.options["model"].get("reading", {}) | assay_error(self.earlier)
        found = {k: theirs.get(k) if v is None else v for k, v in self.given_reading.items()}
        return {name: value for name, value in found.items() if value is not None}

    def unmeasured(self, people: pd.DataFrame, weight: str | None) -> Specification:
        """The formula's terms for these people, each alone and with a placeholder for a value."""
        family, parsed = FAMILIES[self._planned_family()], parse(self.formula)
        response = str(parsed.response)
        pools = read_study(
            people.assign(**{response: 1.0}),
            response=response,
            columns=parsed.columns,
            kinds=column_kinds(parsed),
            size=1,
            weight=weight,
        )
        return specify(pools, parsed, family, family.priors)[0]

    def truth(self, spec: Specification, people: pd.DataFrame) -> tuple[Truth, list[str]]:
        """The law of each of the `people`, and lines that state what it assumes."""
        known = {} if self.earlier is None else fitted_law(self.earlier, spec.pools.table, people)
        truth, lines = guess_truth(spec, known, self.mean, self.effects, self.sigma)
        lines[0] += "".join(f"; {name} {np.ravel(v)[0]:.3g}" for name, v in self.reading.items())
        return truth, lines

    def _planned_family(self) -> str:
        theirs = None if self.earlier is None else self.earlier.options["model"]["family"]
        planned = [name for name, kind in FAMILIES.items() if not kind.one_part]
        if self.family is None and theirs is None:
            raise InputError(f"Give the `family` that will be fitted: {listing(planned, 10)}.")
        if theirs and self.family not in (None, theirs):
            raise InputError(
                f"The earlier fit has the {theirs} family. Leave out `family`, or fit that study "
                "again."
            )
        return check_choice("family", self.family or theirs, planned)


def in_one_part(earlier: Result) -> Result:
    """A fit of two parts is made again, with a family that a study can be planned for."""
    if not (family := check_earlier(earlier)._posterior.spec.family).one_part:
        return earlier
    warn(
        f"A study cannot be planned for the {family.name} family. This plan is for the "
        f"{family.one_part} family, fitted to the earlier pools, so use it for means only."
    )
    return earlier.model._with_one_part().fit(0, "laplace", progress=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Pooling:
    """The `people`, with the arguments of `plan_study` that say how they may be pooled."""

    people: pd.DataFrame
    design: str
    strata: str | Sequence[str] | None
    weight: str | None
    entropy: int

    def alike(self, spec: Specification, coefficients: Sequence[str]) -> tuple[Floats, Ints]:
        """The number along which people are pooled, and their strata.

        A pool that mixes a variable's values says less of its effect, so a coefficient's own number
        comes before the smooth's.
        """
        table, people = spec.pools.table, self.people
        numbers = [
            n for n, v in table.items() if v.dtype.kind in "fM" and v.nunique() > _FEW_VALUES
        ]
        products = [p for p in spec.linear.products if set(p.names) & set(coefficients)]
        asked = [name for p in products for variable in p.variables for name in variable.columns]
        along = next((n for n in (*asked, main_number(spec), *numbers) if n in numbers), None)
        x = np.zeros(len(table)) if along is None else as_numbers(table[along])
        if self.strata is None:
            keys = table.drop(columns=numbers if self.design == "homogeneous" else list(table))
        else:
            keys = people[[check_choice("strata", n, people.columns) for n in several(self.strata)]]
        if keys.isna().any(axis=None):
            raise InputError(
                "`strata` has missing values. Fill them in, or leave those people out."
            )
        if keys.columns.empty:
            return x, np.zeros(len(table), np.intp)
        return x, np.asarray(keys.groupby(list(keys), observed=True).ngroup(), np.intp)
