"""Average over the hyperparameters by importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic
from pooled_bayes.inference.laplace.approximation import LARGE_COST, Approximation
from pooled_bayes.inference.laplace.diagnostic import LEAST_ESS, MOST_K, wanted_sizes
from pooled_bayes.inference.laplace.weights import effective_size, normalised, pareto_k
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.smoothing.dense import small_matrices

# An effective sample of 200 keeps the Monte Carlo error of a curve under 0.05 sd. Few pools leave
# more to the hyperparameters and need more, but cost little. So here are effective sizes, by the
# cost of one draw.
_SIZE_BY_COST = {5e4: 1000, 3e5: 200, LARGE_COST: 200, 1e8: 50}
# Adapting the proposal takes this many effective draws for each dimension, up to the second.
_FOR_EACH_DIMENSION = (20, 300)
# Where the dispersion is among the dimensions, each takes so many effective draws, up to this share
# of all draws. Half as many leave one real fit in seven off by 0.2 sd in a mean or 15% in an sd.
_EACH_WITH_DISPERSION, _MOST_SHARE = 30, 0.3
# Past this `cost`, those further draws would add seconds.
_MODEST_COST = 4e6
MOST_ROUNDS = 12
# The proposal has this many more degrees of freedom than dimensions. Heavy tails are safe, but in
# many dimensions they waste most proposals.
_SPARE_DOF = 4
# The smoothing parameters' proposal has 1 + √(this / their number) times their variance, and at
# most twice. A curve's sd owes much to the few percent that leave it rough at one end.
_WIDENING = 6.0
# A correlation between terms is learnt only from this many effective draws for each dimension.
_DRAWS_FOR_CORRELATIONS = 10
# Factorisations are kept for drawing θ until they hold this many numbers. From the later ones θ is
# drawn at once, so many times as often as an even share would need.
_MOST_KEPT, _AHEAD = 25_000_000, 1.3


class Sample(NamedTuple):
    """Draws `x` from a normal distribution, and their squared distances in sds from its `mean`."""

    mean: Floats
    x: Floats
    squares: Floats

    @classmethod
    def of(cls, fit: Conditional, count: int, rng: np.random.Generator) -> Self:
        normal = rng.standard_normal((count, fit.mean.size))
        return cls(fit.mean, fit.draw(normal), np.einsum("ij,ij->i", normal, normal))


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Importance draws of the outer hyperparameters, with the rest's posterior where it was
    `kept`, or else draws that were made `ahead` from it."""

    approximation: Approximation
    outer: Floats
    log_weights: Floats
    kept: dict[int, Conditional] = field(default_factory=dict)
    ahead: dict[int, Sample] = field(default_factory=dict)

    @property
    def weights(self) -> Floats:
        return normalised(self.log_weights)

    def conditional(self, k: int | np.integer) -> Conditional:
        return self.kept.get(int(k)) or self.approximation.conditional(self.outer[k])

    def quadratic(self, k: int) -> Quadratic:
        """The approximate log-likelihood at draw k."""
        return self.kept[k].data if k in self.kept else self.approximation.quadratic(self.outer[k])

    def sample(self, k: int, count: int, rng: np.random.Generator) -> Sample:
        if (ready := self.ahead.get(k)) and count <= len(ready.x):
            return Sample(ready.mean, ready.x[:count], ready.squares[:count])
        return Sample.of(self.conditional(k), count, rng)

    def moments(self) -> Gaussian:
        """A normal distribution with their mean and covariance. A smoothing parameter's are far
        from what the mode suggests."""
        first, effective = self.approximation.first, effective_size(self.weights)
        return first.towards(self.outer, effective / (effective + first.mean.size), self.weights)


def importance_draws(
    approximation: Approximation,
    rng: np.random.Generator,
    advance: Callable[[int], None] = lambda done: None,
    n_samples: int = 0,
) -> WeightedDraws:
    """Adaptive multiple importance sampling, starting from the normal approximation at the mode.

    A smoothing parameter has a skewed posterior, since more smoothing costs little once a curve is
    nearly a polynomial. Each round therefore moves a Student-t proposal to the weighted moments so
    far, and all draws are weighed against the mixture of the proposals (Cornuet, Marin, Mira and
    Robert, 2012, Adaptive multiple importance sampling).

    `n_samples` is the number of draws of the other unknowns that will be asked for, in all.
    """
    if not (size := approximation.outer.size):
        return WeightedDraws(approximation, np.zeros((1, 0)), np.zeros(1))
    first, fit = np.linalg.inv(approximation.first.precision), approximation.mode.conditional
    center, covariance, kept = approximation.first.mean, first, dict[int, Conditional]()
    room, enough = (
        _MOST_KEPT // (2 * (fit.factor.size + fit.pull.size)),
        _wanted_size(approximation, n_samples),
    )
    proposals, counts = list[tuple[Floats, Floats]](), [enough // 3]
    outer, target, ahead = np.empty((0, size)), list[float](), dict[int, Sample]()
    with small_matrices():
        for _ in range(MOST_ROUNDS):
            widened = _widened(covariance, approximation)
            proposals.append((center, np.linalg.cholesky(widened)))
            outer = np.r_[outer, center + _student(rng, counts[-1], size) @ proposals[-1][1].T]
            for k, each in enumerate(approximation.conditionals(outer[len(target) :]), len(target)):
                target.append(-np.inf if each is None else each.log_density)
                if each is not None and len(kept) < room:
                    kept[k] = each
                elif each is not None and n_samples:
                    ahead[k] = Sample.of(each, int(_AHEAD * n_samples / enough) + 1, rng)
            advance(1)
            each_round = np.log(counts)[:, None] + [_log_t(outer, *p) for p in proposals]
            log_weights = target - np.logaddexp.reduce(each_round, axis=0)
            weights = normalised(log_weights)
            effective = effective_size(weights)
            if effective >= enough and pareto_k(log_weights) <= MOST_K:
                break
            lacking = sum(counts) * (enough / effective - 1) if effective < enough else np.inf
            counts.append(int(np.clip(lacking, enough // 12, enough // 3)))
            center = weights @ outer
            sample = ((outer - center).T * weights) @ (outer - center)
            covariance = _adapted(sample, effective, first, approximation.by_term)
    return WeightedDraws(approximation, outer, log_weights, kept, ahead)


def _wanted_size(approximation: Approximation, n_samples: int) -> int:
    """With many draws it grows as that of chains does."""
    costs, sizes = zip(*_SIZE_BY_COST.items(), strict=True)
    for_adapting = min(_FOR_EACH_DIMENSION[0] * approximation.outer.size, _FOR_EACH_DIMENSION[1])
    usual = max(int(np.interp(approximation.cost, costs, sizes)), for_adapting)
    size = usual * max(wanted_sizes(n_samples)[0] / LEAST_ESS, 1)
    if not approximation.has_one_quadratic and approximation.cost < _MODEST_COST:
        for_dispersion = _EACH_WITH_DISPERSION * approximation.outer.size
        size = max(size, min(for_dispersion, _MOST_SHARE * n_samples))
    return int(size)


def _student(rng: np.random.Generator, n_pairs: int, size: int) -> Floats:
    """Standard Student-t points in opposite pairs, spread evenly along each axis."""
    strata = rng.permuted(np.tile(np.arange(n_pairs), (size, 1)), axis=1).T
    normal = ndtri((strata + rng.random(strata.shape)) / (2 * n_pairs))
    normal *= rng.choice([-1, 1], normal.shape)
    normal /= np.sqrt(rng.chisquare(size + _SPARE_DOF, (n_pairs, 1)) / (size + _SPARE_DOF))
    return np.r_[normal, -normal]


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


def _widened(covariance: Floats, approximation: Approximation) -> Floats:
    """For the terms that have several hyperparameters. Given those, the rest are as they were.

    Large studies and yes/no pools, which draw no dispersion, go without: it costs a tenth of their
    time.
    """
    own = [k for block in approximation.by_term if block.size > 1 for k in block]
    if approximation.has_one_quadratic or not own:
        return covariance
    explained = covariance[:, own] @ np.linalg.solve(covariance[np.ix_(own, own)], covariance[own])
    return covariance + min(np.sqrt(_WIDENING / len(own)), 1.0) * explained


def _log_t(points: Floats, center: Floats, root: Floats) -> Floats:
    distance = np.sum(solve_triangular(root, (points - center).T, lower=True) ** 2, axis=0)
    dof = center.size + _SPARE_DOF
    tail = -0.5 * (dof + center.size) * np.log1p(distance / dof)
    return tail - np.log(root.diagonal()).sum()
