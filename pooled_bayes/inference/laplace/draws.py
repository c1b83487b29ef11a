"""Posterior draws from the Laplace approximation, corrected and judged by the exact likelihood."""

from dataclasses import dataclass

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.algebra import Conditional
from pooled_bayes.inference.laplace.averaging import (
    ROUNDS,
    effective_size,
    importance_draws,
    normalised,
    resample,
)
from pooled_bayes.inference.laplace.evidence import JointEvidence
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.model.specification import Specification
from pooled_bayes.parallel import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# The exact likelihood first weighs this many draws. If their weights keep this share of the sample,
# and move no parameter by more than so many sds, moving all draws as far is correction enough. Its
# Monte Carlo error is then under 0.06 sd.
_PILOT, _GOOD_ENOUGH, _MOST_SHIFT = 200, 0.6, 0.35
# Nor may a log weight lie this far under the median, and so many interquartile ranges. A few draws
# that the likelihood rules out cost little of that share, but they would set a limit, as for a
# level with no positive pool. An expansion in the dispersion has a longer tail that does no harm.
_UNLIKELY, _RANGES, _RANGES_IF_JOINT = 2.0, 3.5, 8.0
# Rows times draws for which the exact likelihood is worked out: in all, and at once.
_BUDGET, _AT_ONCE = 200_000_000, 200_000


@dataclass(frozen=True, eq=False)
class LaplaceDraws:
    """Draws of θ and φ in random order.

    `figures` holds "importance_ess", the effective number of distinct φ, and "converged". Unless
    the approximation is exact it also holds "efficiency", the effective share of the draws once
    they are weighed by the exact likelihood, and "corrected", whether they were so resampled.
    """

    theta: Floats
    phi: Floats
    figures: dict[str, float]


def laplace_draws(
    mode: Mode, n: int, rng: np.random.Generator, progress: bool | None = False
) -> LaplaceDraws:
    """Draw φ by importance sampling and θ given φ, and then reweigh by the exact likelihood."""
    spec = mode.evidence.spec
    with progress_bar("Averaging over the hyperparameters", ROUNDS[1], progress) as advance:
        weighted = importance_draws(mode, rng, advance)
    counts = resample(weighted.weights, n, rng)
    theta, approximate = [], []
    with small_matrices():
        for k in np.flatnonzero(counts):
            fit, normal = weighted.conditional(k), rng.normal(size=(counts[k], spec.mean.size))
            theta.append(fit.draw(normal))
            if spec.observation.not_gaussian:
                approximate.append(_approximate_likelihood(fit, normal))
    order = rng.permutation(n)
    drawn, phi = np.concatenate(theta)[order], np.repeat(weighted.phi, counts, axis=0)[order]
    ess = effective_size(weighted.weights) if mode.phi.size else n
    figures = {"importance_ess": ess, "converged": float(mode.converged)}
    if not spec.observation.not_gaussian:
        return LaplaceDraws(drawn, phi, figures)

    width = len(spec.rows) + spec.pools.n_pools
    quadratic, step = np.concatenate(approximate)[order], max(_AT_ONCE // width, 1)

    def log_weights(first: int, last: int) -> Floats:
        parts = [slice(k, min(k + step, last)) for k in range(first, last, step)]
        exact = [np.zeros(0)]
        with small_matrices():
            for some in ((drawn[part], phi[part]) for part in parts):
                exact.append(spec.log_likelihood(*some))
            parts = [slice(k, min(k + _PILOT, last)) for k in range(first, last, _PILOT)]
            prior = [_prior_exponent(spec, drawn[part], phi[part]) for part in parts]
        gaps = np.concatenate(exact) - np.concatenate([[], *prior]) - quadratic[first:last]
        return np.nan_to_num(gaps, nan=-np.inf, neginf=-np.inf)

    found = log_weights(0, min(n, _PILOT))
    pilot = np.c_[drawn[:_PILOT], phi[:_PILOT]]
    shift, poor = np.zeros(pilot.shape[1]), _efficiency(found) < _GOOD_ENOUGH
    if not poor:
        shift = (normalised(found) - 1 / found.size) @ pilot
        ranges = _RANGES_IF_JOINT if isinstance(mode.evidence, JointEvidence) else _RANGES
        far = max(_UNLIKELY, ranges * np.ptp(np.quantile(found, [0.25, 0.75])))
        moved = np.any(np.abs(shift) > _MOST_SHIFT * pilot.std(axis=0) + 1e-12)
        poor = bool(moved or found.min() < np.median(found) - far)
    corrected = poor and _efficiency(found) > 0 and n * width <= _BUDGET
    if corrected:
        found = np.r_[found, log_weights(found.size, n)]
        order = rng.permutation(np.repeat(np.arange(n), resample(normalised(found), n, rng)))
        drawn, phi = drawn[order], phi[order]
    else:
        drawn, phi = drawn + shift[: spec.mean.size], phi + shift[spec.mean.size :]
    figures |= {"efficiency": _efficiency(found), "corrected": float(corrected)}
    return LaplaceDraws(drawn, phi, figures)


def _efficiency(log_weights: Floats) -> float:
    if not np.isfinite(highest := log_weights.max()):
        return 0.0
    weights = np.exp(log_weights - highest)
    return float(weights.sum() ** 2 / (weights @ weights) / weights.size)


def _approximate_likelihood(fit: Conditional, normal: Floats) -> Floats:
    """By Bayes' rule the quadratic log-likelihood at draws of θ is evidence × posterior / prior.
    This is its logarithm, but for the prior's exponent."""
    half_log_det = np.log(fit.factor.diagonal()).sum() + np.log(fit.precision).sum() / 2
    return fit.log_density - fit.log_prior + half_log_det - np.sum(normal**2, axis=1) / 2


def _prior_exponent(spec: Specification, theta: Floats, phi: Floats) -> Floats:
    """θ'Qθ / 2 for each draw."""
    total = np.zeros(len(theta))
    for block in spec.blocks:
        own = theta[:, block.where].reshape(len(theta), block.penalty.copies, -1)
        parts = block.penalty.parts
        if block.penalty.diagonal:
            squares = np.sum(own**2, axis=1).T
        else:
            cells = np.unique(parts.indices)
            row, column = np.divmod(cells, block.penalty.size)
            own, parts = np.ascontiguousarray(own.T), parts[:, cells]
            squares = np.sum(own[row] * own[column], axis=1)
        total += np.sum((parts @ squares).T * block.multipliers(phi), axis=1)
    return total / 2
