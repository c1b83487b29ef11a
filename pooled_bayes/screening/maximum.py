"""The likelihood's highest point, and how far a quantity can move before it falls by so much."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from pooled_bayes._types import Floats
from pooled_bayes.screening.likelihood import Likelihood, mesh, with_gradient

# The likelihood can have several peaks: errors may explain what prevalence otherwise would.
_ERRORS = (0.01, 0.1, 0.25, 0.5, 0.75, 0.95)
_PREVALENCES = np.r_[np.geomspace(1e-7, 0.4, 40), 1 - np.geomspace(0.5, 1e-4, 10)]
_CONTENDER = 10
_SCOUTS = 1000
_TIE = 1e-7


class Maximum:
    """The maximum likelihood estimate `theta`, with its `height`, and profile limits around it."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        # In angles, each test brings about the same information.
        self._step = 1 / np.sqrt(likelihood.tally.count.sum() + likelihood.right.sum())
        self._peaks = self._find_peaks()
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
        return _inverse(self.likelihood.information(self.theta))

    @cached_property
    def interior_covariance(self) -> Floats | None:
        """The same with each accuracy that is 0 or 1 held there, so that its rows are zero."""
        inside = np.array([k not in self.boundary for k in self.likelihood.free])
        block, covariance = np.ix_(inside, inside), np.zeros((inside.size, inside.size))
        inverse = _inverse(self.likelihood.information(self.theta)[block]) if inside[0] else None
        if inverse is None:
            return None
        covariance[block] = inverse
        return covariance

    def _height(self, angles: Floats) -> Floats:
        return self.likelihood(self.likelihood.from_angles(angles))

    def _slope(self, angles: Floats) -> tuple[float, Floats]:
        theta, jacobian = with_gradient(self.likelihood.from_angles, angles)
        height, score = self.likelihood.with_score(theta)
        return float(height), jacobian @ score

    def _find_peaks(self) -> list[Floats]:
        """Climb from a coarse grid: from good accuracies first, and then from any contender."""
        n_errors = len(self.likelihood.free) - 1
        grid = np.arcsin(np.sqrt(mesh([_PREVALENCES, *[_ERRORS] * n_errors])))
        heights = self._height(grid)

        def best(part: Any) -> tuple[Floats, float]:
            return grid[part].reshape(-1, n_errors + 1)[heights[part].argmax()], heights[part].max()

        peaks = [self._climb(best((slice(None), *[k] * n_errors))[0]) for k in (0, 2)]
        corners = self._corners()
        others = [best(part) for part in np.s_[:25, 25:40, 40:]]
        for start, height in [*others, *zip(corners, self._height(corners), strict=True)]:
            if height > self._height(np.array(peaks)).max() - _CONTENDER:
                peaks.append(self._climb(start))
        theta = self.likelihood.from_angles(np.array(peaks))
        same = np.abs(theta[:, None] - theta).max(axis=-1) < 0.01 * self._step
        return [peaks[k] for k in np.unique(same.argmax(axis=1))]

    def _corners(self) -> Floats:
        """The ends of the thin ridge on which every test is positive with the same chance."""
        tally = self.likelihood.tally
        rate = (
            tally.count @ (tally.cells.positive + tally.cells.hits) / self.likelihood.tests.n_tests
        )
        corners = [[0, 1, 1 - rate], [0, rate, 1 - rate], [1, rate, 1 - rate], [1, rate, 1]]
        theta = self.likelihood.complete(np.array(corners)[:, self.likelihood.free])
        return np.arcsin(np.sqrt(np.clip(self.likelihood.shares(theta), 1e-6, 1 - 1e-6)))

    def _climb(self, start: Floats) -> Floats:
        step = min(self._step, max(start[0] / 2, 1e-4))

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
    def _scouting(self) -> list[tuple[Floats, Floats, Floats]]:
        """For each peak and high corner: its axes, points near and far, and their heights."""
        rng, size, found = np.random.default_rng(0), self.angles.size, []
        corners = self._corners()
        for peak in [*self._peaks, *corners[self._height(corners) > self.height - 2 * _CONTENDER]]:
            near = rng.normal(size=(_SCOUTS, size)) * np.geomspace(0.05, 6, _SCOUTS)[:, None]
            far = np.clip(rng.uniform(-0.3, 1.9, (_SCOUTS, size)), 1e-3, np.pi / 2 - 1e-3)
            axes = self._axes(peak)
            points = np.vstack([self._settle(peak), peak + near @ axes, far])
            found.append((axes, points, self._height(points)))
        return found

    def limits(self, quantity: Callable[[Any], Any], drop: float) -> tuple[float, float]:
        """The range of `quantity(θ)` where the log-likelihood is within `drop` of its top.

        These are the profile-likelihood limits, even where the region is curved or in pieces.
        """

        def value(angles: Any) -> Any:
            return quantity(self.likelihood.from_angles(angles))

        floor = self.height - drop
        scouts = [
            (axes, at[high >= floor]) for axes, at, high in self._scouting if high.max() >= floor
        ]

        def highest(signed: Callable[[Any], Any]) -> float:
            leading = sorted(scouts, key=lambda each: -signed(each[1]).max())[:2]
            return max(self._push(signed, *each, floor) for each in leading)

        return -highest(lambda angles: -value(angles)), highest(value)

    def parameter_limits(self, drop: float) -> Floats:
        """`limits` for each free parameter, as rows."""
        return np.array([self.limits(entry(k), drop) for k in self.likelihood.free])

    def _push(
        self, value: Callable[[Any], Any], axes: Floats, inside: Floats, floor: float
    ) -> float:
        """Maximise `value` from the best of the points `inside`, never accepting one outside."""
        values = value(inside)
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


def _inverse(information: Floats) -> Floats | None:
    scale = np.sqrt(information.diagonal())
    if not np.all((scale > 1e-10) & (scale < 1e20)):
        return None
    correlation = information / np.outer(scale, scale)
    if np.linalg.eigvalsh(correlation)[0] < 1e-11:
        return None
    return np.linalg.inv(correlation) / np.outer(scale, scale)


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
