"""A pooled exposure and each person's outcome: two specifications, joined by the exposures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pools import Pools
from pooled_bayes.model.dose_response import DoseResponse
from pooled_bayes.model.matched_sets import MatchedSets
from pooled_bayes.model.members import distinct_rows
from pooled_bayes.model.outcomes import BinaryOutcomes, NormalOutcomes, Outcomes
from pooled_bayes.model.specification import Specification

# An unknown prevalence is a part of the sample's share of cases, whose log odds have this sd. A
# cohort (a part above 0.9) and a rare disease (below 0.1) each have about a quarter of the prior.
PREVALENCE_SD = 3.0
# The outcome's variance within pools, over its whole variance, is 0 for pools formed within outcome
# and 1 for random ones. This lies midway.
_WITHIN_VARIANCE = 0.5


def people_of(pools: Pools, outcome: str) -> Pools:
    """Those whose outcome is known, each as a pool of one that measured it."""
    known = np.flatnonzero(pools.table[outcome].notna())
    table = pools.table.iloc[known].reset_index(drop=True)
    values, ones = table.pop(outcome).to_numpy(float), np.ones(known.size, np.intp)
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    return Pools(
        table=table,
        person=pools.person[known],
        count=ones,
        pool_index=np.arange(known.size),
        share=ones.astype(float),
        weight=None if pools.weight is None else pools.weight[known],
        pool_labels=pools.person[known],
        pool_size=ones,
        pool_value=values,
        pool_measurements=values[:, None],
        pool_below_limit=ones == 0,
        pool_above_limit=ones == 0,
        n_pools_dropped=pools.n_pools_dropped,
        names={"response": outcome, "pool": "person"},
        captions=pools.captions,
    )


@dataclass(frozen=True, eq=False)
class Joint:
    """`exposure` is the model of the pools, and `outcome` that of `people_of` them.

    The pools' table holds the outcome and one imputation of the exposure. The imputation sets the
    terms' scales, knots and priors, and takes no part in the likelihood.

    If cases were sampled e^δ times as readily as controls, the sample's log odds η are the
    population's plus δ. With p the population's law of the exposure x, a person then has the
    likelihood p(x) exp(y η(x)) / (1 + exp(η(x) − δ)), over its total for all x and y. That is the
    prospective likelihood for δ = 0, and for a large δ the controls follow p. δ follows from the
    population's `prevalence`, which is a number, "sample" for δ = 0, or None if it is an unknown.

    The pools show the sample's law, and p only through δ and η. So the exposure's formula states a
    law f that is near the sample's, and p is f times exp(−λ link(x)), where λ undoes the sampling
    between the quartiles. That keeps p in the family.
    """

    exposure: Specification
    outcome: Specification
    prevalence: float | str | None

    @classmethod
    def of(cls, spec: Specification) -> Self | None:
        """That of an outcome's specification, if it has a pooled exposure."""
        return cls(spec.exposure, spec, spec.settings["prevalence"]) if spec.exposure else None

    @property
    def name(self) -> str:
        """The exposure's column."""
        return self.exposure.pools.names["response"]

    @property
    def binary(self) -> bool:
        return not self.outcome.family.has_dispersion

    @cached_property
    def known(self) -> Ints:
        """The positions of the people whose outcome is known."""
        return np.flatnonzero(
            self.exposure.pools.table[self.outcome.pools.names["response"]].notna()
        )

    @cached_property
    def dose_response(self) -> DoseResponse:
        return DoseResponse(self.outcome.mean, self.name, self.exposure.family.link)

    def outcomes(self, people: Ints) -> Outcomes:
        """The likelihood of the outcomes of these among the `known` people."""
        kind = BinaryOutcomes if self.binary else NormalOutcomes
        return kind(self.outcome.pools.pool_value[people])

    @property
    def may_oversample(self) -> bool:
        """Whether the share of cases may be the design's, and not the population's."""
        return self.binary and self.prevalence != "sample" and self.exposure.pools.weight is None

    @property
    def by_outcome(self) -> bool:
        """Whether δ is in the likelihood: people may have been sampled by their outcome, and were
        pooled by it.

        Pools that mix outcomes show the law of the sample's exposures, so f is taken for that law,
        and δ is 0. With δ, any misfit of the family would pass for a mixture of cases and controls,
        which raised log odds ratios by half on real people. It would also pass for a bend in a
        dose-response curve, so a model with one is stated as "prospective". Survey weights undo
        any sampling.
        """
        prospective = self.outcome.settings.get("prospective") or self.sets
        return self.may_oversample and self.within_outcome and not prospective

    @cached_property
    def sets(self) -> MatchedSets | None:
        """With these, δ is 0, and the likelihood is given that each set has one case."""
        matched, outcome = (
            self.outcome.settings.get("matched"),
            self.outcome.pools.names["response"],
        )
        return MatchedSets.checked(self.exposure.pools, matched, outcome) if matched else None

    @property
    def learns_prevalence(self) -> bool:
        return self.by_outcome and self.prevalence is None

    @property
    def case_share(self) -> float:
        return float(self.outcome.pools.pool_value.mean()) if self.binary else 0.5

    def log_oversampling(self, prevalence: Floats | None = None) -> Any:
        """δ, at the stated prevalence or at draws of one."""
        if not self.by_outcome:
            return 0.0
        share: Any = self.prevalence if prevalence is None else prevalence
        return logit(self.case_share) - logit(share)

    @cached_property
    def alike(self) -> tuple[Ints, Ints]:
        """Of people with an outcome who share all covariates: the first of each kind, and each
        one's kind."""
        columns: list[Any] = [name for name in self.outcome.mean.columns if name != self.name]
        table = self.outcome.rows[columns].assign(**{self.name: self.exposure.row[self.known]})
        kind = distinct_rows(table, [*columns, self.name])[1]
        return np.unique(kind, return_index=True)[1], kind

    @cached_property
    def quartiles(self) -> Floats:
        return np.quantile(self.outcome.rows[self.name], [0.25, 0.75])

    @cached_property
    def contrast(self) -> Floats:
        """Turns the outcome's coefficients into the people's mean effect between the quartiles."""
        mean = self.outcome.mean
        low, high = (mean.design(mean.rows.assign(**{self.name: x})) for x in self.quartiles)
        return (high - low).mean(axis=0)

    @cached_property
    def within_outcome(self) -> bool:
        """Whether the pools were formed within outcome, or mostly so."""
        y, pool = self.outcome.pools.pool_value, self.exposure.pools.pool_index[self.known]
        _, pool, size = np.unique(pool, return_inverse=True, return_counts=True)
        squares = np.sum((y - (np.bincount(pool, y) / size)[pool]) ** 2)
        return bool(squares <= _WITHIN_VARIANCE * y.var() * (y.size - size.size))
