"""Newton's method for the coefficients θ, at one setting of the hyperparameters φ."""

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.evidence import Evidence, node_step

_MOST_NEWTON_STEPS = 30
# One step moves no linear predictor by more than this many standard units, and no log dispersion
# by more than this much. Further out the parabolas mislead.
_TRUSTED = 1.5
# The log of the factor by which a parabola's nodes may be too near or too far.
_MISPLACED = 0.4


def settle(evidence: Evidence, phi: Floats, tolerance: float) -> tuple[Evidence, float]:
    """Returns the last expansion, and the length of the first step in the posterior sds of the
    pools' locations."""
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
        theta = evidence.theta + step * min(damping, trusted(change / spec.units.scale))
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


def trusted(change: float) -> float:
    """The share of a step with this largest change that may be taken."""
    return _TRUSTED / max(change, _TRUSTED)
