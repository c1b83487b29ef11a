"""Find the most probable hyperparameters, and the normal approximation around them."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.optimize import minimize

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.inference.laplace.algebra import Conditional
from pooled_bayes.inference.laplace.evidence import Evidence, JointEvidence, Sensitivity
from pooled_bayes.inference.laplace.marginal import Marginal
from pooled_bayes.inference.laplace.newton import settle, trusted
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.specification import Specification
from pooled_bayes.progress import progress_bar
from pooled_bayes.smoothing.dense import small_matrices

# With this many pools, and under a tenth as many effective coefficients, the posterior of the
# dispersion is close to normal.
MANY_POOLS = 1000
_MOST_LEVERAGE = 0.1
_MOST_ROUNDS = 25
# The length of a round's step, in posterior sds: where the search ends, where its last step still
# counts as converged, and under which φ is worth finding precisely.
_SETTLED, _CONVERGED, _NEAR = 0.2, 1.0, 3.0
# A joint quadratic holds over so many sds of the likelihood's parameters.
_JOINT_REACH = 5.0
# The likelihood levels off in the logit of a shape, so its quadratic holds only this far.
_LONGEST_SCALAR_STEP = 0.5


@dataclass(frozen=True, eq=False)
class Mode:
    """The most probable φ, and the evidence that was expanded there."""

    evidence: Marginal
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


def _fit_likelihood(evidence: Evidence, phi: Floats, fit: Conditional) -> Floats:
    """Newton's method in the likelihood's part of φ, with θ at the mean of `fit`."""
    spec, own = evidence.spec, slice(evidence.spec.n_likelihood)
    prior, phi = spec.hyperprior, phi.copy()
    for _ in range(_MOST_ROUNDS):
        found = Sensitivity(evidence, phi, fit, at_mean=True)
        gradient = found.gradient - (prior.precision @ (phi - prior.mean))[own]
        step = np.zeros(phi.size)
        step[own] = np.linalg.solve(found.information + prior.precision[own, own], gradient)
        phi += step * trusted(_dispersion_shift(spec, step))
        if gradient @ step[own] < _JOINT_REACH**2:
            break
    return phi


def _dispersion_shift(spec: Specification, step: Floats) -> float:
    design = spec.dispersion_design
    return float(np.abs(design @ step[: design.shape[1]]).max())


def climb(evidence: Marginal, phi: Floats, information: Floats, tolerance: float) -> Floats:
    """Maximise φ's density, in coordinates where it is nearly round."""
    curvature = evidence.spec.hyperprior.precision + 0.5 * np.eye(phi.size)
    curvature += evidence.prior_information(phi)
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
    with small_matrices(), progress_bar("Finding the mode", _MOST_ROUNDS, progress) as advance:
        evidence, phi = _start(spec)
        if not phi.size:
            return Mode(evidence, phi, settle(evidence, phi, np.inf)[1] < _SETTLED)
        search = _Search(evidence, phi)
        while search.rounds < _MOST_ROUNDS and not search.has_settled:
            advance(1)
            search.step()
        return search.mode()


def _start(spec: Specification) -> tuple[Evidence, Floats]:
    """A first expansion, with the dispersion at about the right level."""
    phi = spec.start
    evidence = Evidence.around(spec, np.zeros(spec.mean.size), phi)
    if spec.dispersion and spec.observation.not_gaussian:
        phi = _rescale(evidence, phi, evidence.theta)
    evidence = settle(evidence, phi, 3.0)[0]
    if spec.dispersion:
        fit = evidence.conditional(phi)
        phi = _rescale(evidence, phi, fit.mean)
        if _has_many_pools(spec) and not spec.observation.not_gaussian:
            phi = _fit_likelihood(evidence, phi, fit)  # which saves two rounds of the search
    return settle(evidence, phi, 1.0 if phi.size else 0.01)[0], phi


def _has_many_pools(spec: Specification) -> bool:
    """So many that the posterior of the likelihood's parameters is nearly normal."""
    return spec.powers.size >= MANY_POOLS and not spec.observation.skewed_parameters


class _Search:
    """While it is `joint`, it climbs on a `JointEvidence`, which is quicker to evaluate."""

    def __init__(self, evidence: Evidence, phi: Floats) -> None:
        self.spec = spec = evidence.spec
        self.evidence, self.phi = evidence, phi
        self._is_costly = not spec.observation.has_quick_table
        self.joint = self._is_costly or (spec.n_likelihood > 0 and _has_many_pools(spec))
        self.rounds, self._distance, self._gain, self._last_step = 0, np.inf, 1.0, 0 * phi
        self._next_distance, self._suits_joint = np.inf, False

    @property
    def has_settled(self) -> bool:
        return self._next_distance < _SETTLED and (self._suits_joint or not self.joint)

    def step(self) -> None:
        """Climb in φ on one expansion, and then expand anew around the θ that suits it."""
        self._surface, self._information = self._expanded()
        tolerance = 3e-3 if self._distance < _NEAR else 0.03
        step = climb(self._surface, self.phi, self._information, tolerance) - self.phi
        if self.rounds > 2 and step @ self._last_step < 0:  # two expansions point at each other
            self._gain /= 2
        self._last_step, step = step, self._gain * step
        own = step[: self.spec.n_likelihood]
        distance = (
            float(np.sqrt(own @ self._information @ own)) / _JOINT_REACH if self.joint else 0.0
        )
        own *= self._trusted_share(step)
        if self.joint:
            scalars = own[self.spec.dispersion_design.shape[1] :]
            scalars[:] = np.clip(scalars, -_LONGEST_SCALAR_STEP, _LONGEST_SCALAR_STEP)
        self.phi = self.phi + step
        self.evidence, moved = settle(self.evidence, self.phi, 0.1)
        last, self._distance = self._distance, max(distance, moved)
        # Once the steps are short, each shrinks by at least as much as the last did.
        shrinking = self._distance / last if self.rounds and self._distance < _CONVERGED else 1.0
        self._next_distance = self._distance * min(shrinking, 1.0)
        self.rounds += 1

    def _expanded(self) -> tuple[Evidence, Floats]:
        """What to climb on, and the information about the likelihood's part of φ."""
        evidence, phi = self.evidence, self.phi
        if not self.spec.n_likelihood:
            return evidence, np.zeros((0, 0))
        if not self.joint:
            return evidence, Sensitivity(evidence, phi, evidence.conditional(phi)).information
        expanded = JointEvidence(evidence, phi)
        variances = expanded.sensitivity.variances
        self._suits_joint = self._is_costly or evidence.leverage(phi, variances) < _MOST_LEVERAGE
        # The search starts with little smoothing, so at first a high leverage says nothing.
        self.joint = self._suits_joint or not self.rounds
        return expanded if self.joint else evidence, expanded.sensitivity.information

    def _trusted_share(self, step: Floats) -> float:
        """That of a step in the likelihood's part of φ, if the expansion depends on it."""
        spec, own = self.spec, step[: self.spec.n_likelihood]
        if not (own.size and (self.joint or spec.observation.not_gaussian)):
            return 1.0
        shift = _dispersion_shift(spec, step)
        return trusted(max(shift, 3 * np.abs(own).max()) if self._is_costly else shift)

    def mode(self) -> Mode:
        if self.has_settled and not self.spec.observation.not_gaussian:
            phi = climb(self._surface, self.phi, self._information, 1e-3)
            return Mode(self._surface, phi, True)
        evidence = JointEvidence(self.evidence, self.phi) if self.joint else self.evidence
        return Mode(evidence, self.phi, self._distance < _CONVERGED)
