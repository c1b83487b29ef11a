"""The precision to expect of the odds ratio of a pooled exposure.

One very large study of each design is simulated, and the curvature of its log-likelihood is scaled
down to the number of people that is asked for.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, log_expit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.api.model import Model
from pooled_bayes.errors import InputError, PooledBayesWarning
from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.laplace.expansion import Expansion
from pooled_bayes.inference.options import stream
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.formulas.parsing import response_of
from pooled_bayes.model.terms.base import columns_of
from pooled_bayes.planning.designs import Asked, Designs, Shares
from pooled_bayes.planning.stating import Guesses, Pooling
from pooled_bayes.planning.truth import checked_effects

# The large study has so many pools, within these numbers of people. The sd that it gives then has
# a Monte Carlo error of a few per cent.
_POOLS, _PEOPLE = 1500, (4000, 12_000)
# Each person's exposure is picked from so many draws, by the likelihood of their outcome.
_CANDIDATES = 100
# A prevalence that the fit will learn is taken to be this, or the sample's if that is lower.
_USUAL_PREVALENCE = 0.1


@dataclass(frozen=True, kw_only=True)
class OutcomeGuesses:
    """The arguments of `Model` that state the outcome, and guesses of its coefficients."""

    formula: str
    exposure_family: str
    prevalence: float | str | None
    effects: Mapping[str, float] | None


class OddsRatioDesigns(Designs):
    """The people's outcomes are known. Homogeneous pools lie within outcome."""

    def __init__(
        self, outcome: OutcomeGuesses, exposure: Guesses, pooling: Pooling, asked: Asked
    ) -> None:
        self._outcome, self._exposure = outcome, exposure
        if (name := response_of(outcome.formula)) not in pooling.people:
            raise InputError(
                f"`people` has no column {name!r}. A plan for an odds ratio needs to know who is a "
                "case. Add that column, with 1 for a case and 0 for a control."
            )
        self.spec, self.pooling = exposure.unmeasured(pooling.people, pooling.weight), pooling
        try:
            self._truth, assumed = exposure.truth(self.spec, pooling.people)
        except InputError as error:  # the argument that holds these guesses has another name
            raise InputError(re.sub(r"\beffects(?=[=`])", "exposure_effects", str(error))) from None
        everyone = np.arange(len(pooling.people))
        self._alone = alone = self._joint(everyone, everyone, self._truth.simulate(self.spec))
        linear = alone.outcome.linear
        own = [p for p in linear.products if alone.name in columns_of(p.variables)]
        super().__init__(self.spec, asked(linear.names, [n for p in own for n in p.names]), pooling)
        _require_plannable(alone, self.question.coefficients)
        self._effects = checked_effects(outcome.effects, list(linear.names[1:]))
        self._cases = alone.outcome.pools.pool_value
        if pooling.design == "homogeneous":
            self.stratum = 2 * self.stratum + self._cases.astype(np.intp)
        self._large: dict[Any, tuple[JointMode, int]] = {}
        effects = "; ".join(f"{name} {value:g}" for name, value in self._effects.items())
        self.lines = [
            f"{outcome.formula}, with {exposure.formula} in pools",
            f"Assumed: {effects or 'no effect'}; prevalence {self._prevalence:.3g}",
            assumed[0].replace("Assumed:", f"Assumed of {alone.name}:"),
        ]

    def without_effect(self) -> list[str]:
        return [name for name in self.question.coefficients if not self._effects.get(name)]

    def expected(self, shares: Shares, n: int) -> pd.DataFrame:
        found, n_large = self._large_study(shares)
        unknowns, mode, terms = found.likelihood.spec, found.mode, self.question.coefficients
        data, outcome = mode.evidence.quadratic(mode.phi), unknowns.joint.outcome
        scaled = data.scaled(n / n_large)
        rows = np.zeros((len(terms), unknowns.size))
        picked = [outcome.linear.names.index(name) for name in terms]
        rows[:, unknowns.outcome.theta] = outcome.mean.transform[picked].toarray()
        sd = np.sqrt(Expansion(unknowns, scaled).conditional(mode.phi).variance(rows))
        estimate = [self._effects.get(name, 0.0) for name in terms]
        return pd.DataFrame({"term": terms, "estimate": estimate, "sd": sd})

    def _large_study(self, shares: Shares) -> tuple[JointMode, int]:
        """Its mode, and its number of people."""
        if (key := tuple(sorted(shares.items()))) not in self._large:
            pools_each = sum(share / size for size, share in shares.items())
            who, pool = self.assign(shares, int(np.clip(_POOLS / pools_each, *_PEOPLE)))
            rng = stream(self.pooling.entropy, "exposures")
            means = np.bincount(pool, self._exposures(who, rng)) / np.bincount(pool)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PooledBayesWarning)  # given for the people alone
                joint = self._joint(who, pool, self._read(means, rng)[pool])
            self._large[key] = JointMode.of(joint), who.size
        return self._large[key]

    def _joint(self, who: Ints, pool: Ints, values: Floats) -> Joint:
        """The model that will be fitted, of these people in these pools."""
        people, outcome = self.pooling.people.iloc[who], self._outcome
        label = max(map(str, people.columns), key=len) + " pool"  # no column has this name
        model = Model(
            outcome.formula,
            people.assign(**{label: pool, self.spec.pools.names["response"]: values}),
            **({"size": 1} if pool.max() + 1 == pool.size else {"pool": label}),
            weight=self.pooling.weight,
            exposure=self._exposure.formula,
            exposure_family=outcome.exposure_family,
            prevalence=outcome.prevalence,
            **self._exposure.reading,
        )
        joint = Joint.of(model._spec)
        assert joint is not None
        return joint

    @property
    def _prevalence(self) -> float:
        given, share = self._outcome.prevalence, self._alone.case_share
        if given == "sample" or self.pooling.weight:
            return float(np.average(self._cases, weights=self._alone.outcome.weight))
        return min(_USUAL_PREVALENCE, share) if given is None else float(given)

    def _exposures(self, who: Ints, rng: np.random.Generator) -> Floats:
        """Draws of these people's own, given their outcomes."""
        observation, law = self.spec.observation, self._truth.of_pools(self.spec)
        mean, exposures = self._alone.outcome.mean, np.empty(who.size)
        coefficients = np.zeros((_CANDIDATES, mean.width))
        for name, value in self._effects.items():
            coefficients[:, self._alone.outcome.linear.names.index(name)] = value
        repeat, intercept = pd.Series(who).groupby(who).cumcount().to_numpy(), None
        for turn in range(repeat.max() + 1):
            candidates = np.array([observation.replicate(rng, *law) for _ in range(_CANDIDATES)])
            log_odds = self._alone.dose_response(coefficients, candidates)
            intercept = self._intercept(log_odds) if intercept is None else intercept
            fit = log_expit((2 * self._cases - 1) * (intercept + log_odds))
            picked = np.argmax(fit + rng.gumbel(size=fit.shape), axis=0)
            own = who[repeat == turn]
            exposures[repeat == turn] = candidates[picked[own], own]
        return exposures

    def _intercept(self, log_odds: Floats) -> float:
        """That which gives the prevalence, among people who are weighted to have it."""
        wanted, weight = self._prevalence, self._alone.outcome.weight
        share = np.average(self._cases, weights=weight)
        weight = weight * np.where(self._cases, wanted / share, (1 - wanted) / (1 - share))

        def excess(intercept: float) -> float:
            return float(
                np.average(expit(intercept + log_odds).mean(axis=0), weights=weight) - wanted
            )

        return float(brentq(excess, -log_odds.max() - 40, -log_odds.min() + 40))

    def _read(self, means: Floats, rng: np.random.Generator) -> Floats:
        """What the assay gives for these true values."""
        reading = self._exposure.reading
        sd = np.hypot(reading.get("assay_sd", 0.0), reading.get("assay_cv", 0.0) * means)
        if self.spec.family.link.lowest < 0:
            return rng.normal(means, sd)
        variance = np.log1p((sd / means) ** 2)
        return means * rng.lognormal(-variance / 2, np.sqrt(variance))


def _require_plannable(joint: Joint, coefficients: list[str]) -> None:
    if not joint.binary:
        raise InputError("A plan for a pooled exposure needs an outcome of cases and controls.")
    if joint.known.size < joint.exposure.pools.n_people:
        outcome = joint.outcome.pools.names["response"]
        raise InputError(f"{outcome!r} is missing for some people. Leave them out of the plan.")
    if not coefficients:
        raise InputError(
            f"A plan for a pooled exposure is for a coefficient, such as that of {joint.name} or "
            f"log2({joint.name}). Put one in the formula, and leave out `table`."
        )
