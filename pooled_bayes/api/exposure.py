"""`Model(..., exposure=)`: read the outcome beside the pools, and state the two models."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pooled_bayes.api.exposure_refusals import (
    USE_MATCHED,
    require_plain_sets,
    require_positive_family,
    validate,
)
from pooled_bayes.api.stating import Assumptions, FurtherColumns, StudyTables, state
from pooled_bayes.data.accuracy import check_probability
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.table import Table
from pooled_bayes.data.variables import typed
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.inference.imputation import Imputation
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.formulas.parsing import Formula, column_kinds, parse, response_columns
from pooled_bayes.model.matched_sets import MatchedSets, group_column
from pooled_bayes.model.priors import Priors, check_priors
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings, with_random_effect
from pooled_bayes.validation import check_choice

# So few values are more likely a questionnaire's (yes, no, borderline, refused, unknown).
_MOST_CODES = 5


class ExposureOptions(NamedTuple):
    """The arguments of `Model` that only a pooled exposure takes."""

    exposure: str | None = None
    exposure_family: str = "auto"
    prevalence: Any = None
    matched: str | None = None


def state_with_exposure(
    tables: StudyTables, assumed: Assumptions, options: ExposureOptions
) -> Specification:
    """The outcome's model, with that of the pools as its `exposure`."""
    if options.exposure is None:
        given = [k for k, v in options._asdict().items() if v != options._field_defaults[k]]
        raise InputError(f"Options such as `{given[0]}` belong to `exposure`. Give that too.")
    outcome = Outcome.checked(tables, assumed, options.exposure, options)
    family = options.exposure_family
    of_pools = replace(assumed, formula=options.exposure, family=family, link=None, priors=None)
    if options.matched is not None and assumed.dispersion is None:
        # Beside each group's own effect, a few pools say too little of a dispersion that varies.
        of_pools = replace(of_pools, dispersion="~ 1")
    with _about_the_exposure():
        pooled = state(tables, of_pools, FurtherColumns(outcome.formula, outcome.readers))
    require_positive_family(outcome.formula, pooled)
    spec = from_settings(*outcome.joined(outcome.with_groups(pooled)))
    validate(joint := Joint(spec.exposure or pooled, spec, outcome.prevalence))
    spec.settings["prospective"] = joint.dose_response.has_curve
    return spec


@contextmanager
def _about_the_exposure() -> Iterator[None]:
    """Make a remedy that chooses a family name the exposure's, and not the outcome's."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r'\bfamily="(?!binary)', 'exposure_family="', str(error))) from None


@dataclass(frozen=True)
class Outcome:
    """What `Model` was told of the outcome. Its other arguments describe the exposure's pools."""

    formula: Formula
    exposure: Formula
    family: str
    prevalence: float | str | None
    priors: Priors | None
    matched: str | None

    @classmethod
    def checked(
        cls,
        tables: StudyTables,
        assumed: Assumptions,
        exposure: str,
        options: ExposureOptions,
    ) -> "Outcome":
        prevalence, matched = options.prevalence, options.matched
        if assumed.design.columns:
            raise InputError(
                "A pooled exposure takes no `strata` or `psu`. Put a random effect such as "
                "(1 | psu) in both formulas instead."
            )
        formula = assumed.formula
        with _about_the_exposure():
            other = parse(exposure)
        own = parse(formula)
        if len(response_columns(formula) + response_columns(exposure)) > 2:
            raise InputError(
                "With a pooled exposure, the left of each formula must be one column. Work out the "
                "sum in a column of its own."
            )
        continuous = [name for name, kind in FAMILIES.items() if isinstance(kind, Continuous)]
        if assumed.family in continuous and assumed.family != "normal":
            raise InputError(
                '`family` is the outcome\'s, and must be "binary" or "normal". For the pools\' '
                f'values, write exposure_family="{assumed.family}".'
            )
        check_choice("family", assumed.family, ("auto", "binary", "normal"))
        check_choice("exposure_family", options.exposure_family, ["auto", *continuous])
        check_choice("link", assumed.link or "logit", ["logit"])
        if any(part.function == "strata" for product in own.common for part in product):
            raise InputError(USE_MATCHED)
        if other.response not in own.columns:
            raise InputError(
                f"`exposure` models {other.response!r}, which is not a term of {formula!r}. Add it "
                f'there, as in "{own.response} ~ log2({other.response})".'
            )
        third = parse(assumed.dispersion or "1", response=False).columns
        if own.response in (other.response, *own.columns, *other.columns, *third):
            raise InputError(
                f"{own.response!r} is the outcome, so it cannot be a term of any formula. Leave it "
                "out: the model allows for its link with the exposure."
            )
        if tables.layout["weight"] is not None and prevalence not in (None, "sample"):
            raise InputError(
                "Survey weights already restore the population's share of cases. Leave out "
                "`prevalence`, or `weight`."
            )
        if matched is not None:
            require_plain_sets(matched, tables, prevalence, (*own.columns, *other.columns, *third))
        if isinstance(prevalence, str):
            if prevalence != "sample":
                raise InputError(
                    f'`prevalence` must be a number such as 0.1, or "sample"; got {prevalence!r}.'
                )
        elif prevalence is not None:
            prevalence = check_probability("prevalence", prevalence, ends=False)
        return cls(own, other, assumed.family, prevalence, assumed.priors, matched)

    @property
    def name(self) -> str:
        return str(self.formula.response)

    def readers(self, needed: Sequence[str]) -> dict[str, Callable[[Table], Any]]:
        """For the columns that a member may lack and still count in the pool."""
        own = [n for n in self.formula.columns if n not in (*needed, self.exposure.response)]
        readers = {n: partial(typed, name=n, kind=column_kinds(self.formula)[n]) for n in own}
        sets = (
            {self.matched: partial(typed, name=self.matched, kind="label")} if self.matched else {}
        )
        return {self.name: self._read, **readers, **sets}

    def with_groups(self, exposure: Specification) -> Specification:
        """With matched sets, a random effect takes what a group's pools have in common."""
        if self.matched is None:
            return exposure
        if not np.isin(exposure.pools.table[self.name].dropna(), (0, 1)).all():
            raise InputError(f"`matched` is for cases and controls. Code {self.name!r} as 1 and 0.")
        sets = MatchedSets.checked(exposure.pools, self.matched, self.name)
        groups = sets.group[exposure.pools.pool_index].astype(str)
        return with_random_effect(exposure, group_column(self.matched), groups)

    def _read(self, table: Table) -> Any:
        words = self.family == "auto" and table.holds_labels(self.name)
        return (table.flags if words or self.family == "binary" else table.numbers)(self.name)

    def joined(self, exposure: Specification) -> tuple[Pools, dict[str, Any]]:
        """The study with an imputation of the exposure, and the settings of the whole model."""
        pools, layout = exposure.pools, exposure.settings["layout"]
        if pools.count.max() > 1:
            raise InputError(
                "A pooled exposure needs one row for each person, with that person's outcome. Give "
                "each member a row, and name the column of pool labels in `pool`."
            )
        table = self._complete(pools.table.astype({self.name: float}), layout["missing"])
        family = self._family(table[self.name].dropna().to_numpy(float))
        pools = replace(pools, table=table)
        imputed = Imputation.of(exposure, pools, self.name).draw(np.random.default_rng(0), 1)[0]
        settings = {
            "formula": self.formula.text,
            "dispersion": "~ 1" if family == "normal" else None,
            "family": family,
            "family_asked": self.family,
            "priors": asdict(check_priors(self.priors, FAMILIES[family].outcome_priors)),
            "reading": {},
            "layout": layout,
            "date_order": exposure.settings["date_order"],
            "exposure": exposure.settings,
            "prevalence": self.prevalence,
            "matched": self.matched,
        }
        return replace(pools, table=table.assign(**{pools.names["response"]: imputed})), settings

    def _complete(self, table: pd.DataFrame, missing: str) -> pd.DataFrame:
        """Someone who lacks a covariate of the outcome alone counts as lacking the outcome."""
        blank = table.isna()[table[self.name].notna()]
        if not (lacking := blank.any(axis=1)).any():
            return table
        who = f"{counted(int(lacking.sum()), 'person', 'people')} with an outcome"
        cause = f"{listing(blank.columns[blank.any()])} is missing for {who}"
        if missing == "raise":
            raise InputError(
                f'{cause}. Fill it in, or set missing="drop" to leave out their outcomes. They '
                "then still count in their pools."
            )
        warn(f"{cause}. Their outcomes were left out; they still count in their pools.")
        return table.assign(**{self.name: table[self.name].where(table.notna().all(axis=1))})

    def _family(self, values: Any) -> str:
        if np.unique(values).size < 2:
            found = f"{values[0]:g} throughout" if values.size else "blank throughout"
            raise InputError(f"The outcome {self.name!r} is {found}. Check that column.")
        binary = set(np.unique(values)) == {0, 1}
        if self.family == "auto" and not binary and np.unique(values).size <= _MOST_CODES:
            raise InputError(
                f"The outcome {self.name!r} holds only {listing(np.unique(values))}. Code it as 1 "
                'for a case, 0 for a control and blank if unknown, or set family="normal".'
            )
        family = self.family if self.family != "auto" else "binary" if binary else "normal"
        if family == "normal" and isinstance(self.prevalence, float):
            raise InputError("`prevalence` is for a binary outcome. Leave it out.")
        return family
