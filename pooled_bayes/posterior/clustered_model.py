"""The latent model with pools of one and an effect for each cluster, and its closed form.

The effects integrate out. With w a row's precision, a = Σ w and b = Σ w r over a cluster, and τ²
the effects' variance, an effect given the residuals r is N(k b, k), where k = 1 / (1/τ² + a).
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.clustered.data import ClusteredData
from pooled_bayes.clustered.heights import require_identified
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.evidence import (
    VARIANCE_FLOOR,
    Evidence,
    Information,
    leverages,
    weighted_gram,
)
from pooled_bayes.estimators.latent.model import LatentModel
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.posterior.specification import Specification

# The prior of log τ², in standard units.
_EFFECT_PRIOR = Gaussian.independent(-2.0, 2.5)


class ClusteredModel(LatentModel):
    """φ holds the spread, log τ², the stiffness and the tension, in that order."""

    def _hyperpriors(self) -> dict[str, Gaussian]:
        blocks = super()._hyperpriors()
        return {"spread": blocks.pop("spread"), "cluster": _EFFECT_PRIOR, **blocks}


class ClusteredSpecification(Specification):
    """Clustered data as pools of one. `members` sums rows into their clusters."""

    def __init__(self, clusters: ClusteredData, **settings: Any) -> None:
        if clusters.n_rows < (needed := 6 + len(clusters.covariate_names)):
            raise InputError(
                f"The posterior needs at least {needed} rows here, and there are "
                f"{clusters.n_rows}. Use `clustered.smooth`, or collect more."
            )
        require_identified(clusters)
        rows = np.arange(clusters.n_rows)
        covariates = dict(zip(clusters.covariate_names, clusters.covariates.T, strict=True))
        pools = PooledData(
            clusters.x, rows, clusters.response, covariates=covariates, names=clusters.names
        )
        super().__init__(pools, **settings)
        self.index = clusters.cluster_index
        self.members = csr_array((np.ones(rows.size), (self.index, rows)))

    @cached_property
    def model(self) -> ClusteredModel:
        return ClusteredModel(self.data, self.basis, self.priors)

    def evidence(self) -> "ClusteredEvidence":
        return ClusteredEvidence(self)


class ClusteredEvidence(Evidence):
    """θ given φ, and φ's density. log τ² counts as the last entry of the spread."""

    def __init__(self, spec: ClusteredSpecification) -> None:
        super().__init__(spec.model, spec.values)
        self.members, self.index = spec.members, spec.index
        self.n_spread += 1

    def pool_variance(self, phi: Floats) -> Floats:
        """Each row's own variance, without its cluster's."""
        return np.exp(self.model.spread_design @ phi[: self.n_spread - 1]) + VARIANCE_FLOOR

    def precisions(self, phi: Floats) -> tuple[Floats, Floats, float]:
        """w for each row, k for each cluster, and τ²."""
        w, effect = 1 / self.pool_variance(phi), float(np.exp(phi[self.n_spread - 1]))
        return w, effect / (1 + effect * (self.members @ w)), effect

    def cluster_sums(self, w: Floats) -> tuple[Floats, Floats]:
        """Σ w times the design, and times the values, in each cluster."""
        weighted = self.members.multiply(w)
        return weighted @ self.design, weighted @ self.values

    def information(self, phi: Floats) -> Information:
        spread = phi[: self.n_spread]
        if self._last is None or not np.array_equal(self._last.spread, spread):
            w, k, effect = self.precisions(phi)
            design, values = self.cluster_sums(w)
            squares = w @ self.values**2 - k @ values**2
            self._last = Information(
                spread.copy(),
                1 / w,
                weighted_gram(self.design, w) - weighted_gram(design, k),
                (w * self.values) @ self.design - (k * values) @ design,
                0.5 * (np.log(w).sum() + np.log(k / effect).sum() - squares),
            )
        return self._last

    def gradient(self, phi: Floats, *, with_spread: bool = True) -> tuple[float, Floats]:
        log_density, slope = super().gradient(phi, with_spread=False)
        if with_spread:
            fit, (w, k, effect) = self.conditional(phi), self.precisions(phi)
            design, values = self.cluster_sums(w)
            design, values = k[:, None] * design, k * values

            def squares(rows: Floats, targets: Floats) -> Floats:
                return (targets - rows @ fit.mean) ** 2 + leverages(rows, fit.factor)

            own = squares(self.design - design[self.index], self.values - values[self.index])
            per_row = 0.5 * (w * (own + k[self.index]) - 1) * (1 - w * VARIANCE_FLOOR)
            slope[: self.n_spread - 1] += per_row @ self.model.spread_design
            slope[self.n_spread - 1] += 0.5 * np.sum((squares(design, values) + k) / effect - 1)
        return log_density, slope

    def spread_information(self, phi: Floats) -> Floats:
        (w, k, effect), rows, last = (
            self.precisions(phi),
            self.model.spread_design,
            self.n_spread - 1,
        )
        sums = k[:, None] * (self.members @ (w[:, None] * rows))
        information = np.zeros((phi.size, phi.size))
        information[:last, :last] = (rows.T * (1 - 2 * k[self.index] * w)) @ rows + sums.T @ sums
        information[last, :last] = information[:last, last] = (k / effect) @ sums
        information[last, last] = np.sum((1 - k / effect) ** 2)
        return information / 2
