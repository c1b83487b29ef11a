"""The closed form: for normal responses, θ given φ is normal, and it integrates out."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk, dtrmm
from scipy.linalg.lapack import dpotrf, dpotri, dtrtri, dtrtrs

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.model import LatentModel

# In standard units. It keeps the precision finite when the data have no noise at all.
VARIANCE_FLOOR = 1e-8
_CHUNK = 2048


def cholesky(matrix: Floats) -> Floats:
    """The lower factor, read from the lower triangle."""
    factor, info = dpotrf(matrix, lower=True, clean=True)
    if info:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


@dataclass(frozen=True, eq=False)
class Conditional:
    """θ given φ, with the Cholesky factor of its precision, and φ's log posterior density."""

    mean: Floats
    factor: Floats
    log_density: float

    def draw(self, normal: Floats) -> Floats:
        """Turn rows of standard normal numbers into draws of θ."""
        return self.mean + dtrtrs(self.factor, normal.T, lower=True, trans=1)[0].T

    def variance(self, rows: Floats) -> Floats:
        """The variance of each entry of `rows` @ θ."""
        return np.sum(dtrtrs(self.factor, rows.T, lower=True)[0] ** 2, axis=0)


@dataclass(frozen=True, eq=False)
class Information:
    """The data's part of the log density, constant + θ'shift − θ'gram θ / 2, at one spread."""

    spread: Floats
    variance: Floats
    gram: Floats
    shift: Floats
    constant: float


class Evidence:
    """The model Z_j ~ N(Σ_k a_jk m_jk, Σ_k a_jk² σ_jk² + noise_j), in standard units.

    One evaluation costs O(J D² + N) for J pools, N people and D entries of θ, or O(D³) when the
    spread is the same as in the last one.
    """

    def __init__(
        self,
        model: LatentModel,
        values: Floats,
        *,
        noise: Floats | float = 0.0,
        share: Floats | None = None,
    ) -> None:
        self.model, self.values, self.noise = model, values, noise
        self.weights = model.weights
        share = model.data.share if share is None else share
        self.design, self.squared_share = model.pooled_design(share), share**2
        self.n_spread = model.spread_design.shape[1]
        projection = model.roughness.projection
        self._polynomial = projection.T @ projection
        self._last: Information | None = None

    def _person_variance(self, phi: Floats) -> Floats:
        return self.squared_share * np.exp(self.model.spread_design @ phi[: self.n_spread])

    def pool_variance(self, phi: Floats) -> Floats:
        pooled = np.bincount(self.model.data.pool_index, self._person_variance(phi))
        return pooled + self.noise + VARIANCE_FLOOR

    def information(self, phi: Floats) -> Information:
        """The data's part at φ's spread. Only the lower triangle of its `gram` is filled."""
        spread = phi[: self.n_spread]
        if self._last is None or not np.array_equal(self._last.spread, spread):
            variance = self.pool_variance(phi)
            precision = self.weights / variance
            constant = -0.5 * float(self.weights @ np.log(variance) + precision @ self.values**2)
            gram, shift = weighted_gram(self.design, precision), precision * self.values
            self._last = Information(spread.copy(), variance, gram, shift @ self.design, constant)
        return self._last

    def _prior(self, phi: Floats) -> tuple[Floats, Floats, Floats]:
        stiffness, (extra_offset, extra_matrix) = self.model.stiffness(phi), self.model.extra_map
        penalty = self.model.roughness.matrix(stiffness)
        return stiffness, penalty, np.exp(extra_offset + extra_matrix @ phi)

    def _anchored(self, stiffness: Floats, penalty: Floats) -> tuple[Floats, float]:
        """Factor P + κC'C. Its determinant is κ^rank(C) times P's pseudo-determinant, up to a
        constant, and a κ on P's own scale keeps it well conditioned."""
        anchor = stiffness.sum() / stiffness.size
        factor = cholesky(penalty + anchor * self._polynomial)
        free = len(self.model.roughness.projection)
        return factor, np.log(factor.diagonal()).sum() - 0.5 * free * np.log(anchor)

    def _total(self, penalty: Floats, extra: Floats, gram: Floats) -> Floats:
        """θ's prior precision plus the data's part."""
        size, total = len(penalty), np.zeros((self.design.shape[1],) * 2, order="F")
        total[:size, :size] = (penalty + self._polynomial / self.model.priors.polynomial_sd**2).T
        np.fill_diagonal(total[size:, size:], extra)
        return total + gram

    def conditional(self, phi: Floats) -> Conditional:
        """θ's posterior given φ. Raises LinAlgError at a φ too extreme for double precision."""
        return self._evaluate(phi)[0]

    def _evaluate(self, phi: Floats) -> tuple[Conditional, Floats, Floats]:
        data, (stiffness, penalty, extra) = self.information(phi), self._prior(phi)
        prior_factor, half_log_det = self._anchored(stiffness, penalty)
        factor = cholesky(self._total(penalty, extra, data.gram))
        half = dtrtrs(factor, data.shift, lower=True)[0]
        away = phi - self.model.hyperprior.mean
        log_density = (
            data.constant
            + 0.5 * (half @ half + np.log(extra).sum())
            + half_log_det
            - np.log(factor.diagonal()).sum()
            - 0.5 * away @ self.model.hyperprior.precision @ away
        )
        if not np.isfinite(log_density):
            raise np.linalg.LinAlgError("the log density overflowed")
        mean = dtrtrs(factor, half, lower=True, trans=1)[0]
        return Conditional(mean, factor, float(log_density)), prior_factor, extra

    def gradient(self, phi: Floats, *, with_spread: bool = True) -> tuple[float, Floats]:
        """φ's log posterior density and its gradient. Without the spread's part it costs O(D³)."""
        model, size = self.model, self.model.basis.size
        fit, prior_factor, extra = self._evaluate(phi)
        second = _inverse(fit.factor) + np.outer(fit.mean, fit.mean)
        slope = (
            0.5 * model.through_penalty(phi, _inverse(prior_factor) - second[:size, :size])
            + 0.5 * (1 - extra * second.diagonal()[size:]) @ model.extra_map[1]
            - model.hyperprior.precision @ (phi - model.hyperprior.mean)
        )
        if with_spread:
            slope[: self.n_spread] += self.spread_slope(phi, self.expected_squares(fit))
        return fit.log_density, slope

    def spread_slope(self, phi: Floats, squares: Floats) -> Floats:
        """The log-likelihood's slope in the spread, for pools with these squared residuals."""
        variance = self.information(phi).variance
        per_pool = 0.5 * self.weights * (squares / variance - 1) / variance
        per_person = per_pool[self.model.data.pool_index] * self._person_variance(phi)
        return per_person @ self.model.spread_design

    def expected_squares(self, fit: Conditional) -> Floats:
        """Each pool's squared residual, averaged over θ."""
        return (self.values - self.design @ fit.mean) ** 2 + leverages(self.design, fit.factor)

    def spread_information(self, phi: Floats) -> Floats:
        """The Fisher information on φ that the pools' variances carry."""
        index, person = self.model.data.pool_index, self._person_variance(phi)
        slopes = np.array([np.bincount(index, person * c) for c in self.model.spread_design.T])
        slopes /= self.pool_variance(phi)
        information = np.zeros((phi.size, phi.size))
        information[: self.n_spread, : self.n_spread] = 0.5 * (slopes * self.weights) @ slopes.T
        return information


def weighted_gram(design: Floats, weights: Floats) -> Floats:
    """The lower triangle of M'WM, summed over slices of rows that stay in the cache."""
    gram = np.zeros((design.shape[1],) * 2, order="F")
    for start in range(0, len(design), _CHUNK):
        rows = design[start : start + _CHUNK] * np.sqrt(weights[start : start + _CHUNK, None])
        gram = dsyrk(1.0, rows.T, beta=1.0, c=gram, lower=True, overwrite_c=True)
    return gram


def leverages(design: Floats, factor: Floats) -> Floats:
    """m'(LL')⁻¹m for each row m of the design."""
    inverse, parts = dtrtri(factor, lower=True)[0], []
    for start in range(0, len(design), _CHUNK):
        solved = dtrmm(1.0, inverse, design[start : start + _CHUNK].T, lower=True)
        parts.append(np.einsum("ij,ij->j", solved, solved))
    return np.concatenate(parts)


def symmetric(lower: Floats) -> Floats:
    """The symmetric matrix whose lower triangle this is; the upper one must be zero."""
    return lower + lower.T - np.diag(lower.diagonal())


def _inverse(factor: Floats) -> Floats:
    return symmetric(dpotri(factor, lower=True)[0])
