"""The likelihood's highest point, and how far a quantity can move before it falls by so much."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from pooled_bayes._types import Floats
from pooled_bayes.screening.likelihood import Likelihood, with_gradient

# The likelihood can have several peaks: errors may explain what prevalence otherwise would.
_START_ERRORS = (0.01, 0.25)
_START_PREVALENCES = np.r_[np.geomspace(1e-7, 0.5, 40), 1 - np.geomspace(0.4, 1e-4, 10)]
_SCOUTS = 500
_TIE = 1e-7


class Maximum:
    """The maximum likelihood estimate `theta`, with its `height`, and profile limits around it."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        # In angles, each test brings about the same information.
        self._step = 1 / np.sqrt(likelihood.tally.count.sum() + likelihood.right.sum())
        self._peaks = [self._climb(start) for start in self._starts()]
        settled = np.array([self._settle(peak) for peak in self._peaks])
        heights = self._height(settled)
        self._tie = _TIE + 1e-14 * abs(heights.max())
        best = int(np.argmax(heights >= heights.max() - self._tie))
        self.angles, self.height = settled[best], float(heights[best])
        self.theta = likelihood.from_angles(self.angles)

    @property
    def boundary(self) -> list[int]:
        """The free parameters whose estimate is 0 or 1."""
        return [k for k in self.likelihood.free if self.theta[k] in (0, 1)]

    @cached_property
    def covariance(self) -> Floats | None:
        """The inverse information of the free parameters. None if that is infinite or singular."""
        information = self.likelihood.information(self.theta)
        scale = np.sqrt(information.diagonal())
        if not np.all((scale > 1e-10) & (scale < 1e20)):
            return None
        correlation = information / np.outer(scale, scale)
        if np.linalg.eigvalsh(correlation)[0] < 1e-11:
            return None
        return np.linalg.inv(correlation) / np.outer(scale, scale)

    def _height(self, angles: Floats) -> Floats:
        return self.likelihood(self.likelihood.from_angles(angles))

    def _slope(self, angles: Floats) -> tuple[float, Floats]:
        theta, jacobian = with_gradient(self.likelihood.from_angles, angles)
        height, score = self.likelihood.with_score(theta)
        return float(height), jacobian @ score

    def _starts(self) -> Floats:
        """The best prevalence for each of a few accuracies, the highest accuracy first."""
        errors = product(_START_ERRORS, repeat=len(self.likelihood.free) - 1)
        angles = np.arcsin(np.sqrt([[(p, *pair) for p in _START_PREVALENCES] for pair in errors]))
        return angles[np.arange(len(angles)), self._height(angles).argmax(axis=1)]

    def _climb(self, start: Floats) -> Floats:
        step = min(self._step, start[0] / 2)

        def loss(moved: Floats) -> tuple[float, Floats]:
            height, slope = self._slope(start + step * moved)
            return -height, -step * slope

        options: Any = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 500}
        found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
        return start + step * found.x

    def _settle(self, angles: Floats) -> Floats:
        """Put a peak exactly on the boundary where that is no lower."""
        least = self._height(angles) - _TIE
        return _snap(angles, lambda moved: bool(self._height(moved) >= least))

    def _axes(self, angles: Floats) -> Floats:
        """Steps, as rows, that each lower the likelihood by about a half from this peak."""
        steps = 1e-3 * self._step * np.eye(angles.size)
        change = np.array([self._slope(angles - s)[1] - self._slope(angles + s)[1] for s in steps])
        curvature, directions = np.linalg.eigh((change + change.T) / (4 * steps[0, 0]))
        return (directions / np.sqrt(np.maximum(np.abs(curvature), 10))).T

    @cached_property
    def _scouting(self) -> tuple[Floats, Floats, Floats]:
        """The axes at the top, and points around every peak and all over, with their heights."""
        rng, size = np.random.default_rng(0), self.angles.size
        near = rng.normal(size=(_SCOUTS, size)) * np.geomspace(0.05, 4, _SCOUTS)[:, None]
        scouts = [peak + near @ self._axes(peak) for peak in self._peaks]
        points = np.vstack([self.angles, *scouts, rng.uniform(0, np.pi / 2, (4 * _SCOUTS, size))])
        return self._axes(self.angles), points, self._height(points)

    def limits(self, quantity: Callable[[Any], Any], drop: float) -> tuple[float, float]:
        """The least and the greatest `quantity(θ)` where the likelihood is within `drop` of its top.

        These are the profile-likelihood limits, even where the region is curved or in pieces.
        """

        def value(angles: Any) -> Any:
            return quantity(self.likelihood.from_angles(angles))

        _, points, heights = self._scouting
        inside = points[heights >= self.height - drop]
        low = -self._push(lambda angles: -value(angles), inside, self.height - drop)
        return low, self._push(value, inside, self.height - drop)

    def parameter_limits(self, drop: float) -> Floats:
        """`limits` for each free parameter, as rows."""
        return np.array([self.limits(entry(k), drop) for k in self.likelihood.free])

    def _push(self, value: Callable[[Any], Any], inside: Floats, floor: float) -> float:
        """Maximise `value` from the best of the points `inside`, never accepting one outside."""
        values, axes = value(inside), self._scouting[0]
        best, spread = inside[np.argmax(values)], np.ptp(values)
        if spread < 1e-15:
            return float(values[0])
        latest: dict[bytes, tuple[float, Floats]] = {}

        def margin(moved: Floats) -> tuple[float, Floats]:
            nonlocal best
            angles = start + moved @ axes
            if (key := angles.tobytes()) not in latest:
                latest[key] = self._slope(angles)
                if latest[key][0] >= floor - self._tie and value(angles) > value(best):
                    best = angles
            return latest[key][0] - floor, axes @ latest[key][1]

        def loss(moved: Floats) -> tuple[float, Floats]:
            here, slope = with_gradient(value, start + moved @ axes)
            return -4 * float(here - values[0]) / spread, -4 * axes @ slope / spread

        within: Any = {"type": "ineq", "fun": lambda u: margin(u)[0], "jac": lambda u: margin(u)[1]}
        options: Any = {"ftol": self._tie / 10, "maxiter": 100}
        for _ in range(3):
            start = best
            found = minimize(
                loss, 0 * start, jac=True, method="SLSQP", constraints=within, options=options
            )
            if found.success and -found.fun * spread / 4 + values[0] >= value(best) - 1e-6 * spread:
                break
        reached = value(best)
        best = _snap(best, lambda to: self._height(to) >= floor and value(to) >= reached)
        return float(value(best))


def drop_for(level: float, n_parameters: int = 1) -> float:
    """How far below its top the log-likelihood is at the edge of a region of this level."""
    return float(chdtri(n_parameters, 1 - level)) / 2


def entry(k: int) -> Callable[[Any], Any]:
    """The function that picks entry `k` of θ."""
    return lambda theta: theta[..., k]


def _snap(angles: Floats, allowed: Callable[[Floats], Any]) -> Floats:
    """Move each angle to an end of its range, if that is `allowed`: the errors first, and to 0."""
    for k in reversed(range(angles.size)):
        for end in (0, np.pi / 2):
            moved = angles.copy()
            moved[k] = end
            if allowed(moved):
                angles = moved
                break
    return angles
