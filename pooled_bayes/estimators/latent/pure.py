"""The pure latent model: stiffness 1 and a constant spread, so the bandwidth does the smoothing."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.smoothing.dense import (
    cholesky,
    leverages,
    small_matrices,
    symmetric,
    weighted_gram,
)
from pooled_bayes.smoothing.roughness import Roughness

_CHUNK = 50_000


@dataclass(frozen=True, eq=False)
class PureFit:
    """The minimiser of the local polynomial likelihood, under a flat prior on the polynomials."""

    basis: Basis
    design: Floats
    precision: Floats
    penalty: Floats
    factor: Floats
    coefficients: Floats
    residuals: Floats
    variance: float
    log_evidence: float

    def covariance(self) -> Floats:
        """The coefficients' sandwich covariance over pools, plus the prior's share for bias."""
        kept = np.maximum(1 - self.precision * leverages(self.design, self.factor), 0.05)
        scores = (self.precision * self.residuals / kept) ** 2
        middle = symmetric(weighted_gram(self.design, scores)) + self.variance * self.penalty
        return cho_solve((self.factor, True), cho_solve((self.factor, True), middle).T)


def pure_fit(data: PooledData, values: Floats, weights: Floats, basis: Basis) -> PureFit:
    """Fit pool `values`, whose likelihoods have the powers `weights`, at the basis's bandwidth."""
    free, roughness = basis.degree + 1, Roughness(basis, data.x)
    design = pooled_basis(basis, data.x, data.pool_index, data.share)
    precision = weights / np.bincount(data.pool_index, data.share**2)
    penalty = data.n_people * roughness.matrix()
    anchored = penalty + data.n_people * roughness.projection.T @ roughness.projection
    gram = weighted_gram(design, precision)
    polynomials = design @ np.linalg.eigh(penalty)[1][:, :free]
    if data.n_pools <= free or np.linalg.cond(polynomials) > 1e7:
        raise InputError(
            f"These pools cannot determine a polynomial of degree {basis.degree} in "
            f"{data.names['x']!r}. Lower `degree`, or form pools that differ more in it."
        )
    factor = cholesky(gram + penalty)
    coefficients = cho_solve((factor, True), (precision * values) @ design)
    residuals = values - design @ coefficients
    squares = max(float(precision @ residuals**2 + coefficients @ penalty @ coefficients), 1e-20)
    dof = max(weights.sum() - free, 1)
    log_ratio = np.log(factor.diagonal() / cholesky(anchored).diagonal()).sum()
    log_evidence = float(-0.5 * dof * np.log(squares) - log_ratio)
    return PureFit(
        basis, design, precision, penalty, factor, coefficients, residuals, squares / dof,
        log_evidence,
    )  # fmt: skip


def best_bandwidth(
    data: PooledData, values: Floats, weights: Floats, degree: int, kernel: str
) -> float:
    """The bandwidth with the highest marginal likelihood, from 4% to 100% of the range of x."""
    candidates = np.ptp(data.x) * np.geomspace(0.04, 1, 15) * (0.5 if degree == 0 else 1)
    bases = [Basis.spanning(data.x, h, degree, kernel) for h in candidates]
    with small_matrices():
        evidence = [pure_fit(data, values, weights, basis).log_evidence for basis in bases]
    return float(candidates[np.argmax(evidence)])


def pooled_basis(basis: Basis, x: Floats, pool_index: np.ndarray, share: Floats) -> Floats:
    """Σ_k a_jk B(X_jk) for each pool j, built a slice of people at a time to bound memory."""
    pooled = np.zeros((pool_index.max() + 1, basis.size))
    order = np.argsort(pool_index, kind="stable")
    for people in np.array_split(order, order.size // _CHUNK + 1):
        first, last = pool_index[people[[0, -1]]]
        mixing = csr_array((share[people], (pool_index[people] - first, np.arange(people.size))))
        pooled[first : last + 1] += (mixing @ basis.sparse(x[people])).toarray()
    return pooled
