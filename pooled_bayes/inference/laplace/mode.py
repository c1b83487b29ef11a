"""Find the most probable hyperparameters, and the normal approximation around them."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.optimize import minimize

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.inference.laplace.algebra import Conditional
from pooled_bayes.inference.laplace.evidence import Evidence, JointEvidence, Sensitivity, node_step
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.specification import Specification
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# With this many pools, and under a tenth as many effective coefficients, the posterior of the
# dispersion is close to normal.
MANY_POOLS = 1000
_MOST_LEVERAGE = 0.1
_MOST_ROUNDS = 25
_MOST_NEWTON_STEPS = 30
# One step moves no linear predictor by more than this many standard units, and no log dispersion
# by more than this much. Further out the parabolas mislead.
_TRUSTED = 1.5
# The log of the factor by which a parabola's nodes may be too near or too far.
_MISPLACED = 0.4


@dataclass(frozen=True, eq=False)
class Mode:
    """The most probable φ, and the evidence that was expanded there."""

    evidence: Evidence
    phi: Floats
    converged: bool

    @cached_property
    def conditional(self) -> Conditional:
        return self.evidence.conditional(self.phi)

    @cached_property
    def normal(self) -> Gaussian:
        """The normal approximation to φ's posterior, never wider than its prior."""
        prior, steps = self.evidence.spec.hyperprior, 1e-2 * np.eye(self.phi.size)
        if not self.phi.size:
            return prior
        with small_matrices():
            there = [self.evidence.gradient(self.phi + step)[1] for step in steps]
            change = (self.evidence.gradient(self.phi)[1] - np.array(there)) / 1e-2
        root = np.linalg.cholesky(prior.precision)
        values, vectors = np.linalg.eigh(prior.root.T @ (change + change.T) / 2 @ prior.root)
        return Gaussian(self.phi, root @ (vectors * np.maximum(values, 1)) @ vectors.T @ root.T)


def _settle(evidence: Evidence, phi: Floats, tolerance: float) -> tuple[Evidence, float]:
    """Newton's method for θ at one φ. Returns the last expansion, and the length of the first
    step in the posterior sds of the pools' locations."""
    spec, lengths, damping = evidence.spec, [], 1.0
    if not spec.observation.not_gaussian:
        return evidence, 0.0
    nodes = _Nodes(evidence.step)
    for _ in range(_MOST_NEWTON_STEPS):
        fit = evidence.conditional(phi)
        step, variances = fit.mean - evidence.theta, evidence.design.variances(fit)
        lengths.append(float(np.max(np.abs(evidence.design.dot(step)) / np.sqrt(variances))))
        wanted = node_step(spec, variances)
        done = lengths[-1] < tolerance and (tolerance >= 1 or nodes.are_near(wanted))
        if done and nodes.have_swung:  # one more move could swing them out again
            break
        if len(lengths) > 2 and lengths[-1] > 0.9 * lengths[-2]:  # it is going round in circles
            damping = 0.5
        change = np.abs(spec.mean(spec.mean.coefficients(fit.mean)) - evidence.predictor).max()
        theta = evidence.theta + step * min(damping, _trusted(change / spec.units.scale))
        evidence = Evidence.around(spec, theta, phi, nodes.move(wanted), evidence.design)
        if done:
            break
    return evidence, lengths[0]


class _Nodes:
    """The distances between each parabola's nodes, which must suit the posterior that it gives.

    Next to a detection limit that swings between far too wide and far too narrow, so a pool's nodes
    move half as far after each reversal.
    """

    def __init__(self, distances: Floats) -> None:
        self.distances, self._gain, self._last = distances, np.ones_like(distances), 0 * distances

    @property
    def have_swung(self) -> bool:
        return bool(self._gain.min() < 1)

    def are_near(self, wanted: Floats) -> bool:
        return bool(np.abs(np.log(wanted / self.distances)).max() < _MISPLACED)

    def move(self, wanted: Floats) -> Floats:
        widening = np.log(wanted / self.distances)
        self._gain[(widening * self._last < 0) & (np.abs(widening) > _MISPLACED)] /= 2
        self._last, self.distances = widening, self.distances * np.exp(self._gain * widening)
        return self.distances


def _trusted(change: float) -> float:
    """The share of a step with this largest change that may be taken."""
    return _TRUSTED / max(change, _TRUSTED)


def _rescale(evidence: Evidence, phi: Floats, theta: Floats) -> Floats:
    """Move the dispersion's intercept to where the likelihood at `theta` is highest, roughly."""
    spec, observation = evidence.spec, evidence.observation
    rows = spec.rows_at(theta, phi)
    pool = observation.summarise(observation.members, *rows[:2], spec.values(phi))

    @cache
    def height(shift: float) -> float:
        moved = pool._replace(log_dispersion=pool.log_dispersion + shift)
        total = (
            observation.log_likelihood(observation.members, moved, spec.values(phi)) @ spec.powers
        )
        return float(np.nan_to_num(total - 0.5 * (shift / 10) ** 2, nan=-np.inf))

    # It has one peak, so the search stops at the first step down.
    coarse, step = 0.0, 2.0 if height(2.0) > height(0.0) else -2.0
    while -16 < coarse < 8 and height(coarse + step) >= height(coarse):
        coarse += step
    return phi + np.eye(phi.size)[0] * max(coarse + np.linspace(-1, 1, 5), key=height)


def climb(evidence: Evidence, phi: Floats, information: Floats, tolerance: float) -> Floats:
    """Maximise φ's density, in coordinates where it is nearly round."""
    curvature = evidence.spec.hyperprior.precision + 0.5 * np.eye(phi.size)
    curvature[: len(information), : len(information)] += information
    root, best = Gaussian(phi, curvature).root, {"loss": np.inf, "phi": phi}

    def loss(step: Floats) -> tuple[float, Floats]:
        trial = phi + root @ step
        try:
            value, gradient = evidence.gradient(trial)
        except np.linalg.LinAlgError:
            return float(best["loss"]) + 1e3, step  # type: ignore[arg-type]
        if -value < best["loss"]:  # type: ignore[operator]
            best.update(loss=-value, phi=trial)
        return -value, -gradient @ root

    options = {"gtol": tolerance, "ftol": 0.0, "maxfun": 200, "maxcor": 20}
    minimize(loss, np.zeros(phi.size), jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    return np.asarray(best["phi"])


def find_mode(spec: Specification, progress: bool | None = False) -> Mode:
    """The most probable φ."""
    try:
        return _search(spec, progress)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The posterior's mode lies beyond double precision. Look for values in wrong units or "
            "for a code such as 1e30, rescale the response, or leave out terms."
        ) from error


def _search(spec: Specification, progress: bool | None) -> Mode:
    """Expand the likelihood, climb in φ, and repeat until neither moves."""
    phi, n = spec.start, spec.n_likelihood
    with small_matrices(), progress_bar("Finding the mode", _MOST_ROUNDS, progress) as advance:
        evidence = Evidence.around(spec, np.zeros(spec.mean.size), phi)
        if spec.dispersion and spec.observation.not_gaussian:
            phi = _rescale(evidence, phi, evidence.theta)
        evidence = _settle(evidence, phi, 3.0)[0]
        if spec.dispersion:
            phi = _rescale(evidence, phi, evidence.conditional(phi).mean)
        evidence, distance = _settle(evidence, phi, 1.0 if phi.size else 0.01)[0], np.inf
        if not phi.size:
            return Mode(evidence, phi, _settle(evidence, phi, np.inf)[1] < 0.2)
        joint = n > 0 and spec.powers.size >= MANY_POOLS and not spec.observation.skewed_parameters
        joint |= not spec.observation.has_quick_table
        gain, last_step = 1.0, 0 * phi
        for done in range(_MOST_ROUNDS):
            advance(1)
            working, information = evidence, np.zeros((0, 0))
            if joint:
                expanded = JointEvidence(evidence, phi)
                information, variances = (
                    expanded.sensitivity.information,
                    expanded.sensitivity.variances,
                )
                # The search starts with little smoothing, so at first the leverage says nothing.
                joint = not done or evidence.leverage(phi, variances) < _MOST_LEVERAGE
                joint |= not spec.observation.has_quick_table
                working = expanded if joint else evidence
            elif n:
                information = Sensitivity(evidence, phi, evidence.conditional(phi)).information
            last, phi = phi, climb(working, phi, information, 3e-3 if distance < 3 else 0.03)
            if done > 2 and (phi - last) @ last_step < 0:  # two expansions point at each other
                gain /= 2
            last_step, phi = phi - last, last + gain * (phi - last)
            step, distance = (phi - last)[:n], 0.0
            if joint:
                distance = float(np.sqrt(step @ information @ step)) / 5
            if joint or (n and spec.observation.not_gaussian):
                shift = np.abs(spec.log_dispersion(phi) - spec.log_dispersion(last)).max()
                if not spec.observation.has_quick_table:
                    shift = max(shift, 3 * np.abs(step).max())
                phi[:n] = last[:n] + step * _trusted(shift)
            evidence, moved = _settle(evidence, phi, 0.1)
            if (distance := max(distance, moved)) < 0.2 and (done or not joint):
                if not spec.observation.not_gaussian:
                    return Mode(working, climb(working, phi, information, 1e-3), True)
                break
        return Mode(JointEvidence(evidence, phi) if joint else evidence, phi, distance < 1)
