"""A survey's strata and primary sampling units (PSUs).

Each is a random effect of the mean, since pools mix people from several PSUs and so hide how those
differ. A population's mean is then resampled over the PSUs within each stratum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError, warn
from pooled_bayes.model.statements import RAO, Statement
from pooled_bayes.model.terms.group_specific import GroupSpecific
from pooled_bayes.model.variables import Variable

# A PSU that is left out keeps this weight, so that a cell which lies within it keeps its mean.
_LEFT_OUT = 1e-6
# With fewer degrees of freedom, single draws would decide the mean and the sd.
_LEAST_DOF = 6
_FEW_PSUS = 6
# By so much the prior of the strata's log variance lies below that of other random effects.
_LESS_IN_STRATA = 3.0


@dataclass(frozen=True)
class SurveyDesign:
    """The columns that name them. A PSU's label need only be unique within its stratum."""

    strata: str | None = None
    psu: str | None = None

    def __post_init__(self) -> None:
        for name, column in vars(self).items():
            if not isinstance(column, str | None):
                raise InputError(f"`{name}` must name one column; got {column!r:.80}.")
        if self.psu is not None and self.psu == self.strata:
            raise InputError(f"`strata` and `psu` both name {self.psu!r}. Give each its own.")

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**settings.get("design", {}))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.strata, self.psu) if name is not None)

    def require_several(self, table: pd.DataFrame) -> None:
        """Refuse a design whose PSUs could not be compared within their strata."""
        if self.psu is not None and self.strata is None and table[self.psu].nunique() < _FEW_PSUS:
            warn(
                f"{self.psu!r} has only {table[self.psu].nunique()} levels. If they are numbered "
                "anew in each stratum, as in NHANES, give `strata` too."
            )
        if self.strata is None or self.psu is None:
            return
        if table.groupby(self.strata, observed=True)[self.psu].nunique().max() < 2:
            raise InputError(
                f"No level of {self.strata!r} has two of {self.psu!r}. Check that `strata` and "
                "`psu` are not swapped, or leave `strata` out."
            )

    def set_priors(self, terms: Sequence[GroupSpecific]) -> None:
        """Pools can hardly tell the strata's variance from the PSUs', and only the second widens an
        interval. So the prior gives the PSUs what is in doubt."""
        for term in terms:
            if self.psu is not None and self.is_stratum(term.group) and term.slope_of is None:
                prior = term.hyperpriors["log_variance"]
                term.hyperpriors = {
                    "log_variance": replace(prior, mean=prior.mean - _LESS_IN_STRATA)
                }

    def is_stratum(self, group: Variable) -> bool:
        return group.columns == (self.strata,)

    def is_psu(self, group: Variable) -> bool:
        return self.psu is not None and set(group.columns) == set(self.columns)

    def strata_of(self, psu: Variable, table: pd.DataFrame) -> Ints:
        """The stratum of each level of `psu`."""
        strata = np.zeros(len(psu.levels or ()), np.intp)
        if self.strata is not None:
            strata[psu(table)] = pd.factorize(table[self.strata])[0]
        return strata

    def statements(self) -> list[Statement]:
        if self.psu is None:
            return []
        within = "" if self.strata is None else f" within each stratum ({self.strata})"
        text = f"Population summaries resampled the primary sampling units ({self.psu}){within}"
        return [Statement(text, (RAO,))]


def resampled_weights(strata: Ints, rng: np.random.Generator, n_draws: int) -> Floats:
    """Factors on each PSU's survey weights, over (draw, PSU), whose variance is the design's.

    Of a stratum's n PSUs, n − 1 are drawn with replacement (Rao and Wu, 1988). A PSU that is alone
    in its stratum varies against all the others, which errs towards a wide interval.
    """
    factors = np.empty((n_draws, strata.size))
    for stratum in np.unique(strata):
        own = np.flatnonzero(strata == stratum)
        if (n := own.size) == 1:
            factors[:, own] = rng.exponential(size=(n_draws, 1))
        else:
            factors[:, own] = rng.multinomial(n - 1, np.full(n, 1 / n), n_draws) * n / (n - 1)
    return np.maximum(factors, _LEFT_OUT)


def t_factors(strata: Ints, rng: np.random.Generator, n_draws: int) -> Floats:
    """Over (draw, 1). They turn what resampling adds to a mean from normal into Student's t, since
    a few PSUs give an uncertain variance. Its degrees of freedom are the PSUs less the strata."""
    dof = max(strata.size - np.unique(strata).size, _LEAST_DOF)
    return np.sqrt(dof / rng.chisquare(dof, (n_draws, 1)))
