"""Multiple imputation of a pooled exposure: a quick and rough substitute for the joint model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.inference.likelihood import Likelihood
from pooled_bayes.inference.options import stream
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.expressions import quote_column
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings

# Each imputation is close to the one that the outcome's mode was found for.
_NEWTON_STEPS = 3
# Two families' averages over so many imputations differ by chance by a quarter of a posterior sd.
_IMPUTATIONS = 24
_RIVALS = ("lognormal", "gamma")


@dataclass(frozen=True, eq=False)
class Imputation:
    """The exposure's model with the outcome as a further term of its mean and its dispersion.

    Given the outcome, it does not matter whether people were sampled or pooled by it.
    """

    spec: Specification

    @classmethod
    def of(
        cls, exposure: Specification, pools: Pools, outcome: str, family: str | None = None
    ) -> Self:
        values, settings = pools.table[outcome].astype(float), exposure.settings
        table = pools.table.assign(**{outcome: values.fillna(values.mean())})
        # The smooths keep their knots, and the linear terms are coded anew.
        terms = {k: v for k, v in settings["terms"].items() if k not in ("linear", "dispersion")}
        expanded = {k: [*codes, quote_column(outcome)] for k, codes in settings["expanded"].items()}
        longer = {"terms": terms, "expanded": expanded, "family": family or settings["family"]}
        return cls(from_settings(replace(pools, table=table), settings | longer))

    @cached_property
    def mode(self) -> Mode:
        return find_mode(self.spec)

    @property
    def log_likelihood(self) -> float:
        """That of the pools, at the mode."""
        mode = self.mode
        return float(Likelihood(self.spec)(mode.conditional.mean[None], mode.phi[None])[0])

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Rows of everyone's exposure, given the pools and the parameters at their mode."""
        spec, mode = self.spec, self.mode
        theta, phi = (np.tile(part, (n, 1)) for part in (mode.conditional.mean, mode.phi))
        people = spec.people(spec.parameters(theta, phi))
        return spec.observation.individuals(rng, *people[:2], spec.values(phi))

    def effect(self, joint: Joint, mode: Mode, rng: np.random.Generator) -> float:
        """The effect between the quartiles, averaged over the outcome's fits to imputations."""
        spec, effects = joint.outcome, []
        dispersion = spec.dispersion.terms if spec.dispersion else ()
        terms = spec.mean.terms, dispersion, spec.mean.offsets
        for values in self.draw(rng, _IMPUTATIONS)[:, joint.known]:
            people = replace(spec.pools, table=spec.rows.assign(**{joint.name: values}))
            imputed = Specification(people, spec.family, spec.priors, *terms, merge_rows=False)
            imputed.set_units(spec.units)
            theta = mode.conditional.mean
            for _ in range(_NEWTON_STEPS if joint.binary else 1):
                theta = Evidence(imputed, theta, mode.phi).conditional(mode.phi).mean
            effects.append(joint.contrast @ imputed.mean.coefficients(theta))
        return float(np.mean(effects))


def rival_families(joint: Joint, mode: Mode, entropy: int) -> dict[str, dict[str, float]]:
    """For each other family of the exposure: its `shift` of the effect, and its `gain` in
    log-likelihood. `mode` is that of the outcome's model."""
    exposure, outcome = joint.exposure, joint.outcome.pools.names["response"]
    if np.any(exposure.pools.pool_measurements <= 0):
        return {}
    own = Imputation.of(exposure, exposure.pools, outcome)
    own_effect, rivals = own.effect(joint, mode, stream(entropy, "imputations")), {}
    for name in (name for name in _RIVALS if name != exposure.family.name):
        rival = Imputation.of(exposure, exposure.pools, outcome, name)
        rivals[name] = {
            "shift": rival.effect(joint, mode, stream(entropy, "imputations")) - own_effect,
            "gain": rival.log_likelihood - own.log_likelihood,
        }
    return rivals
