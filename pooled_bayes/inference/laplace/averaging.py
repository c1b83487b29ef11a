"""Average over the hyperparameters φ by importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.laplace.algebra import Conditional
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.smoothing.dense import small_matrices

# Proposals in a round, and the least and the most rounds.
PROPOSALS = 200
ROUNDS = (2, 12)
# An effective sample of this size keeps the Monte Carlo error of a curve near 0.05 sd.
_ENOUGH = 300
# A model with more coefficients than this settles for a sample with a fifth more of that error.
_LARGE, _ENOUGH_IF_LARGE = 150, 200
# Heavier tails would waste half the proposals among 20 hyperparameters.
_TAIL_DOF = 20
# A correlation between terms is learnt only from this many effective draws for each dimension.
_DRAWS_FOR_CORRELATIONS = 10
# Factorisations are kept for drawing θ until they hold this many numbers.
_MOST_KEPT = 12_000_000


def resample(weights: Floats, n: int, rng: np.random.Generator) -> Ints:
    """How often each item is picked when n are resampled systematically."""
    edges = np.minimum(np.floor(np.cumsum(weights) * n + rng.random()), n)
    edges[np.flatnonzero(weights)[-1] :] = n
    return np.diff(edges, prepend=0).astype(np.intp)


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to one. Truncation trades a little bias for a finite variance (Ionides,
    2008, Truncated importance sampling)."""
    weights = np.minimum(softmax(log_weights), 1 / np.sqrt(log_weights.size))
    return weights / weights.sum()


def effective_size(weights: Floats) -> float:
    return float(1 / np.sum(weights**2))


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Importance draws of φ, with θ's posterior at those for which it was kept."""

    evidence: Evidence
    phi: Floats
    weights: Floats
    kept: dict[int, Conditional]

    def conditional(self, k: int | np.integer) -> Conditional:
        return self.kept.get(int(k)) or self.evidence.conditional(self.phi[k])


def importance_draws(
    mode: Mode, rng: np.random.Generator, advance: Callable[[int], None] = lambda done: None
) -> WeightedDraws:
    """Adaptive multiple importance sampling, starting from the Laplace approximation.

    A smoothing parameter has a skewed posterior, since more smoothing costs little once a curve is
    nearly a polynomial. Each round therefore moves a Student-t proposal to the weighted moments so
    far, and all draws are weighed against the mixture of the proposals (Cornuet, Marin, Mira and
    Robert, 2012, Adaptive multiple importance sampling).
    """
    evidence, size = mode.evidence, mode.phi.size
    if not size:
        return WeightedDraws(evidence, np.zeros((1, 0)), np.ones(1), {})
    first = np.linalg.inv(mode.normal.precision)
    center, covariance, kept = mode.phi, first, dict[int, Conditional]()
    room = _MOST_KEPT // (mode.conditional.factor.size + mode.conditional.pull.size)
    blocks = [
        np.r_[tuple(evidence.spec.where[term.name, name] for name in term.hyperpriors)]
        for term in evidence.spec.mean.terms
        if term.hyperpriors
    ]
    enough = _ENOUGH if evidence.design.size <= _LARGE else _ENOUGH_IF_LARGE
    proposals: list[tuple[Floats, Floats]] = []
    phi, target = np.empty((0, size)), list[float]()
    with small_matrices():
        for done in range(1, ROUNDS[1] + 1):
            root = np.linalg.cholesky(covariance)
            proposals.append((center, root))
            normal = rng.normal(size=(PROPOSALS // 2, size))
            normal /= np.sqrt(rng.chisquare(_TAIL_DOF, (len(normal), 1)) / _TAIL_DOF)
            phi = np.r_[phi, center + np.r_[normal, -normal] @ root.T]
            for k, fit in enumerate(evidence.conditionals(phi[len(target) :]), len(target)):
                target.append(-np.inf if fit is None else fit.log_density)
                if fit is not None and len(kept) < room:
                    kept[k] = fit
            advance(1)
            weights = normalised(target - logsumexp([_log_t(phi, *p) for p in proposals], axis=0))
            effective = effective_size(weights)
            if done >= ROUNDS[0] and effective >= enough:
                break
            center = weights @ phi
            away = phi - center
            covariance = _adapted((away.T * weights) @ away, effective, first, blocks)
    return WeightedDraws(evidence, phi, weights, kept)


def _adapted(sample: Floats, effective: float, first: Floats, blocks: list[Ints]) -> Floats:
    """The next proposal's covariance. Each term's block follows the `sample` soon, and the rest
    keeps the `first` one's correlations until there are draws enough to do better."""
    stretch = np.eye(len(first))
    for block in (np.ix_(entries, entries) for entries in blocks):
        size = len(first[block])
        own = (effective * sample[block] + size * first[block]) / (effective + size)
        stretch[block] = np.linalg.cholesky(own) @ np.linalg.inv(np.linalg.cholesky(first[block]))
    trust = effective / (effective + _DRAWS_FOR_CORRELATIONS * len(first))
    return trust * sample + (1 - trust) * stretch @ first @ stretch.T


def _log_t(points: Floats, center: Floats, root: Floats) -> Floats:
    distance = np.sum(solve_triangular(root, (points - center).T, lower=True) ** 2, axis=0)
    tail = -0.5 * (_TAIL_DOF + center.size) * np.log1p(distance / _TAIL_DOF)
    return tail - np.log(root.diagonal()).sum()
