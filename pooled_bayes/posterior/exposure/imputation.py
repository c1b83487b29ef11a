"""Multiple imputation of the exposures: a quick and rough stand-in for the joint model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.expressions import quote_column
from pooled_bayes.model.specification import Specification

if TYPE_CHECKING:
    from pooled_bayes.posterior.model import Model

# Each imputation is close to the one that the outcome's mode was found for.
_NEWTON_STEPS = 3


@dataclass(frozen=True, eq=False)
class Imputation:
    """The exposure's model with the outcome as a further term of its mean and its dispersion.

    Given the outcome, it does not matter whether people were sampled or pooled by it.
    """

    model: "Model"

    @classmethod
    def of(
        cls, exposure: "Model", pools: Pools, outcome: str, family: str | None = None
    ) -> "Imputation":
        values, settings = pools.table[outcome], exposure._settings
        table = pools.table.assign(**{outcome: values.fillna(values.mean())})
        # The smooths keep their knots, and the linear terms are coded anew.
        terms = {k: v for k, v in settings["terms"].items() if k not in ("linear", "dispersion")}
        expanded = {k: [*codes, quote_column(outcome)] for k, codes in settings["expanded"].items()}
        longer = {"terms": terms, "expanded": expanded, "family": family or settings["family"]}
        return cls(type(exposure)._restored(replace(pools, table=table), settings | longer))

    @cached_property
    def mode(self) -> Mode:
        return find_mode(self.model._spec)

    @property
    def log_likelihood(self) -> float:
        """That of the pools, at the mode."""
        mode = self.mode
        return float(
            self.model._spec.log_likelihood(mode.conditional.mean[None], mode.phi[None])[0]
        )

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Rows of everyone's exposure, given the pools and the parameters at their mode."""
        spec, mode = self.model._spec, self.mode
        theta, phi = (np.tile(part, (n, 1)) for part in (mode.conditional.mean, mode.phi))
        people = spec.people(spec.parameters(theta, phi))
        return spec.observation.individuals(rng, *people[:2], spec.values(phi))

    def effect(self, joint: Joint, mode: Mode, rng: np.random.Generator, n: int) -> float:
        """The effect between the quartiles, averaged over the outcome's fits to n imputations."""
        spec, found = joint.outcome, []
        dispersion = spec.dispersion.terms if spec.dispersion else ()
        terms = spec.mean.terms, dispersion, spec.mean.offsets
        for values in self.draw(rng, n)[:, joint.known]:
            people = replace(spec.pools, table=spec.rows.assign(**{joint.name: values}))
            other = Specification(people, spec.family, spec.priors, *terms, merge_rows=False)
            theta = mode.conditional.mean
            for _ in range(_NEWTON_STEPS if joint.binary else 1):
                theta = Evidence(other, theta, mode.phi).conditional(mode.phi).mean
            found.append(joint.contrast @ other.mean.coefficients(theta))
        return float(np.mean(found))
