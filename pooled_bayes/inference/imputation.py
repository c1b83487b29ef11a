"""Imputation of a pooled exposure, which sets the scales of the outcome's terms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.inference.laplace.mode import Mode, find_mode
from pooled_bayes.model.expressions import quote_column
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.stating import from_settings


@dataclass(frozen=True, eq=False)
class Imputation:
    """The exposure's model with the outcome as a further term of its mean and its dispersion.

    Given the outcome, it does not matter whether people were sampled or pooled by it.
    """

    spec: Specification

    @classmethod
    def of(cls, exposure: Specification, pools: Pools, outcome: str) -> Self:
        values, settings = pools.table[outcome].astype(float), exposure.settings
        table = pools.table.assign(**{outcome: values.fillna(values.mean())})
        # The smooths keep their knots, and the linear terms are coded anew.
        terms = {k: v for k, v in settings["terms"].items() if k not in ("linear", "dispersion")}
        expanded = {k: [*codes, quote_column(outcome)] for k, codes in settings["expanded"].items()}
        longer = {"terms": terms, "expanded": expanded}
        return cls(from_settings(replace(pools, table=table), settings | longer))

    @cached_property
    def mode(self) -> Mode:
        return find_mode(self.spec)

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Rows of everyone's exposure, given the pools and the parameters at their mode."""
        spec, mode = self.spec, self.mode
        theta, phi = (np.tile(part, (n, 1)) for part in (mode.conditional.mean, mode.phi))
        people = spec.people(spec.parameters(theta, phi))
        return spec.observation.individuals(rng, *people[:2], spec.values(phi))
