"""Average the closed form over the hyperparameters φ: find their mode, then weigh draws near it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from threadpoolctl import ThreadpoolController

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.evidence import Evidence
from pooled_bayes.model.priors import Gaussian

# With more pools than this the spread is known well enough to be held at its mode while θ is
# averaged, and the cost of a proposal no longer depends on the size of the study.
MANY_POOLS = 2000
_PROPOSALS = 200
_ROUNDS = (3, 12)
_ENOUGH = 300
_TAIL_DOF = 10


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def small_matrices() -> Iterator[None]:
    """BLAS threads only slow down thousands of small factorisations. Far-out φ may overflow."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Importance draws of φ. `held` is the same with the spread as it was held for θ."""

    phi: Floats
    held: Floats
    weights: Floats

    @property
    def effective_size(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def counts(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """How often each draw is picked when n are resampled systematically."""
        edges = np.minimum(np.floor(np.cumsum(self.weights) * n + rng.random()), n)
        edges[-1] = n
        return np.diff(edges, prepend=0).astype(np.intp)


def _free(evidence: Evidence) -> slice:
    many = evidence.values.size > MANY_POOLS and evidence.model.adaptive
    return slice(evidence.n_spread if many else 0, None)


def _climb(evidence: Evidence, phi: Floats, free: slice) -> Floats:
    """Maximise φ's density over the entries `free`, in coordinates where it is nearly round."""
    with_spread = free.start == 0
    curvature = evidence.model.hyperprior.precision + 0.5 * np.eye(phi.size)
    if with_spread:
        curvature = curvature + evidence.spread_information(phi)
    root = Gaussian(phi[free], curvature[free, free]).root
    best = [np.inf, phi]

    def loss(step: Floats) -> tuple[float, Floats]:
        trial = phi.copy()
        trial[free] += root @ step
        try:
            value, slope = evidence.gradient(trial, with_spread=with_spread)
        except np.linalg.LinAlgError:
            return float(best[0]) + 1e3, step  # type: ignore[arg-type]
        if -value < best[0]:  # type: ignore[operator]
            best[:] = -value, trial
        return -value, -slope[free] @ root

    options = {"gtol": 1e-4, "ftol": 0.0, "maxfun": 200, "maxcor": 20}
    minimize(loss, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    return np.asarray(best[1])


def _score_spread(evidence: Evidence, phi: Floats) -> tuple[Floats, float]:
    """One Fisher scoring step on the spread, and its length in standard errors."""
    spread = slice(0, evidence.n_spread)
    curvature = evidence.model.hyperprior.precision + evidence.spread_information(phi)
    slope = evidence.gradient(phi)[1][spread]
    step = np.linalg.solve(curvature[spread, spread], slope)
    moved = phi.copy()
    # Scoring overshoots upwards on a log scale, where the exact step is log(1 + step).
    moved[spread] += np.where(step > 0, np.log1p(np.abs(step)), np.maximum(step, -2))
    return moved, float(np.sqrt(step @ slope))


def find_mode(evidence: Evidence, start: Floats | None = None) -> Floats:
    """The most probable φ."""
    model, free = evidence.model, _free(evidence)
    with small_matrices():
        if start is None:
            start = model.hyperprior.mean.copy()
            if model.adaptive:
                # Starting supple finds a narrow feature that a stiff start would take for noise.
                start[model.where["stiffness"]] = -3
            start[model.where["spread"]] = -1
            residuals = evidence.values - evidence.design @ evidence.conditional(start).mean
            ratio = np.mean(residuals**2 / evidence.pool_variance(start))
            start[model.where["spread"]] += np.log(max(ratio, 1e-7))
        if free.start == 0:
            return _climb(evidence, start, free)
        phi = start
        for _ in range(30):
            phi, distance = _score_spread(evidence, _climb(evidence, phi, free))
            if distance < 0.5:
                break
        return _climb(evidence, phi, free)


def laplace(evidence: Evidence, mode: Floats) -> Gaussian:
    """The normal approximation to φ's posterior, never wider than its prior."""
    prior, free = evidence.model.hyperprior, _free(evidence)
    curvature = prior.precision + evidence.spread_information(mode)
    with small_matrices():
        slopes = [
            evidence.gradient(mode + 1e-2 * step, with_spread=free.start == 0)[1][free]
            for step in np.r_[np.zeros((1, mode.size)), np.eye(mode.size)[free]]
        ]
    change = (slopes[0] - np.array(slopes[1:])) / 1e-2
    curvature[free, free] = (change + change.T) / 2
    root = np.linalg.cholesky(prior.precision)
    values, vectors = np.linalg.eigh(prior.root.T @ curvature @ prior.root)
    return Gaussian(mode, root @ (vectors * np.maximum(values, 1)) @ vectors.T @ root.T)


def importance_draws(evidence: Evidence, rng: np.random.Generator) -> WeightedDraws:
    """Adaptive multiple importance sampling, starting from the Laplace approximation.

    The stiffness has a skewed posterior, since a stiffer curve costs little once it is nearly a
    polynomial. Each round therefore moves a Student-t proposal to the weighted moments so far, and
    all draws are weighed against the mixture of the proposals (Cornuet, Marin, Mira and Robert,
    2012, Adaptive multiple importance sampling).
    """
    start, free = laplace(evidence, find_mode(evidence)), _free(evidence)
    first = np.linalg.inv(start.precision[free, free])
    center, covariance, size = start.mean[free], first, len(first)
    proposals: list[tuple[Floats, Floats]] = []
    held, target = np.empty((0, start.mean.size)), np.empty(0)
    with small_matrices():
        for done in range(1, _ROUNDS[1] + 1):
            root = np.linalg.cholesky(covariance)
            proposals.append((center, root))
            normal = rng.normal(size=(_PROPOSALS // 2, size))
            normal /= np.sqrt(rng.chisquare(_TAIL_DOF, (len(normal), 1)) / _TAIL_DOF)
            new = np.tile(start.mean, (_PROPOSALS, 1))
            new[:, free] = center + np.r_[normal, -normal] @ root.T
            held = np.r_[held, new]
            target = np.r_[target, [_log_density(evidence, phi) for phi in new]]
            mixture = logsumexp([_log_t(held[:, free], *p) for p in proposals], axis=0)
            weights = softmax(target - mixture)
            # Truncation trades a little bias for a finite variance (Ionides, 2008).
            weights = np.minimum(weights, 1 / np.sqrt(weights.size))
            weights /= weights.sum()
            effective = 1 / np.sum(weights**2)
            if done >= _ROUNDS[0] and effective >= _ENOUGH:
                break
            center = weights @ held[:, free]
            away = held[:, free] - center
            covariance = (effective * (away.T * weights) @ away + size * first) / (effective + size)
    phi = held.copy()
    phi[:, : free.start] = start.draw(rng, len(phi))[:, : free.start]
    return WeightedDraws(phi, held, weights)


def _log_density(evidence: Evidence, phi: Floats) -> float:
    try:
        return evidence.conditional(phi).log_density
    except np.linalg.LinAlgError:
        return -np.inf


def _log_t(points: Floats, center: Floats, root: Floats) -> Floats:
    distance = np.sum(np.linalg.solve(root, (points - center).T) ** 2, axis=0)
    tail = -0.5 * (_TAIL_DOF + center.size) * np.log1p(distance / _TAIL_DOF)
    return tail - np.log(root.diagonal()).sum()


def exact_draws(
    evidence: Evidence, n: int, rng: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """n draws of θ and of φ in random order, and the effective number of distinct φ among them."""
    weighted = importance_draws(evidence, rng)
    counts, width = weighted.counts(n, rng), evidence.design.shape[1]
    with small_matrices():
        theta = np.concatenate(
            [
                evidence.conditional(weighted.held[k]).draw(rng.normal(size=(counts[k], width)))
                for k in np.flatnonzero(counts)
            ]
        )
    order = rng.permutation(n)
    return theta[order], np.repeat(weighted.phi, counts, axis=0)[order], weighted.effective_size
