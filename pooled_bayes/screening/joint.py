"""Joint confidence regions for prevalence, sensitivity and specificity."""

import os
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma

from pooled_bayes._types import Bools, Floats
from pooled_bayes.errors import InputError, warn
from pooled_bayes.results.style import save_figure
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.screening.likelihood import Asked, Likelihood, in_chunks, mesh
from pooled_bayes.screening.maximum import Maximum, drop_for
from pooled_bayes.screening.plots import plot_shadows
from pooled_bayes.validation import check_choice, check_level

METHODS = ("likelihood-ratio", "score", "wald")
_NODES = {2: 200, 3: 56}
# The grid spans the likelihood-ratio region of this many times the drop, and the Wald region.
_MARGIN = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Regions:
    """The likelihood-ratio, score and Wald regions of the parameters that are not fixed.

    A point is an array with an entry for each of `parameters` on its last axis.
    """

    _maximum: Maximum
    level: float

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(PARAMETERS[k] for k in self._maximum.likelihood.free)

    @property
    def estimate(self) -> Floats:
        return self._maximum.theta[self._maximum.likelihood.free]

    @property
    def critical_value(self) -> float:
        """The chi-square quantile that each statistic is compared with."""
        return 2 * drop_for(self.level, len(self.parameters))

    def statistic(self, point: ArrayLike, method: str = "likelihood-ratio") -> Floats:
        """The test statistic at each point: "likelihood-ratio", "score" or "wald"."""
        check_choice("method", method, METHODS)
        maximum, likelihood, points = self._maximum, self._maximum.likelihood, self._checked(point)
        if method == "wald":
            return _wald(points - self.estimate, self._covariance)
        theta = likelihood.complete(points)
        if method == "score":
            found = in_chunks(self._score_statistic, theta, likelihood.layout.cells)
        else:
            found = 2 * np.maximum(maximum.height - likelihood(theta), 0)
        return np.where(theta[..., 1:].sum(axis=-1) >= 1, found, np.inf)

    def contains(self, point: ArrayLike, method: str = "likelihood-ratio") -> Bools:
        """Whether each point is in the region."""
        return self.statistic(point, method) < self.critical_value

    def volume(self, method: str = "likelihood-ratio") -> float:
        """The whole Wald ellipsoid's volume, or another region's on the grid that is plotted."""
        size = len(self.parameters)
        if method == "wald":
            ball = (np.pi * self.critical_value) ** (size / 2) / gamma(size / 2 + 1)
            return float(ball * np.sqrt(np.linalg.det(self._covariance)))
        middles = (self._axes[:, 1:] + self._axes[:, :-1]) / 2
        return float(
            self.contains(mesh(middles), method).mean() * np.ptp(self._axes, axis=1).prod()
        )

    def plot(self, *, save: str | os.PathLike[str] | None = None) -> Any:
        """Draw each region's shadow on each pair of parameters. Returns the array of axes.

        `save` is as in `plot_curve`.
        """
        pairs = list(combinations(range(len(self.parameters)), 2))
        shadows = {method: self._shadows(method, pairs) for method in METHODS[:2]}
        if self._maximum.covariance is not None:
            shadows["wald"] = [self._ellipse(pair) for pair in pairs]
        axes = plot_shadows(self.parameters, pairs, shadows, self.estimate, self.level)
        save_figure(axes[0], save)
        return axes

    def _shadows(self, method: str, pairs: list[tuple[int, int]]) -> list[tuple[Floats, Floats]]:
        """For each pair, its axes and the least statistic there, over the critical value."""
        share = self.statistic(mesh(self._axes), method) / self.critical_value
        hidden = [tuple(set(range(share.ndim)) - set(pair)) for pair in pairs]
        return [
            (self._axes[list(p)], share.min(axis=h)) for p, h in zip(pairs, hidden, strict=True)
        ]

    def _ellipse(self, pair: tuple[int, int]) -> tuple[Floats, Floats]:
        both = list(pair)
        axes = np.linspace(self._axes[both, 0], self._axes[both, -1], 400, axis=1)
        statistic = _wald(mesh(axes) - self.estimate[both], self._covariance[np.ix_(both, both)])
        return axes, statistic / self.critical_value

    @property
    def _covariance(self) -> Floats:
        if self._maximum.covariance is None:
            raise InputError(
                "There is no Wald region, since the information at the estimate is infinite or "
                'singular. Use method="likelihood-ratio".'
            )
        return self._maximum.covariance

    @cached_property
    def _axes(self) -> Floats:
        low, high = self._maximum.parameter_limits(_MARGIN * self.critical_value / 2).T
        if self._maximum.covariance is not None:
            reach = 1.05 * np.sqrt(self.critical_value * self._covariance.diagonal())
            low, high = (
                np.minimum(low, self.estimate - reach),
                np.maximum(high, self.estimate + reach),
            )
        return np.linspace(np.maximum(low, 0), np.minimum(high, 1), _NODES[low.size], axis=1)

    def _score_statistic(self, theta: Floats) -> Floats:
        """U'I⁻¹U. The dissertation prints I in place of its inverse."""
        likelihood = self._maximum.likelihood
        theta = np.clip(theta, 1e-9, 1 - 1e-9)  # the statistic's limit, where I is infinite
        information = likelihood.information(theta)
        scale = np.sqrt(information.diagonal(axis1=-2, axis2=-1)) + 1e-100
        score = likelihood.with_score(theta)[1][:, likelihood.free] / scale
        correlation = information / (scale[:, None] * scale[..., None])
        solved = np.linalg.solve(correlation + 1e-13 * np.eye(score.shape[1]), score[..., None])
        return np.sum(score * solved[..., 0], axis=-1)

    def _checked(self, point: ArrayLike) -> Floats:
        try:
            points = np.asarray(point, dtype=float)
        except (TypeError, ValueError):
            points = np.empty(0)
        valid = points.size and np.all((points >= 0) & (points <= 1))
        if points.shape[-1:] != self.estimate.shape or not valid:
            raise InputError(
                f"`point` must hold the {', '.join(self.parameters)}, each from 0 to 1; "
                f"got {point!r:.80}."
            )
        return points

    def __repr__(self) -> str:
        at = ", ".join(f"{n} {v:.4g}" for n, v in zip(self.parameters, self.estimate, strict=True))
        return f"<Joint {100 * self.level:g}% regions around {at}>"


def regions(
    tests: PoolTests,
    *,
    sensitivity: Asked = None,
    specificity: Asked = None,
    level: float = 0.95,
) -> Regions:
    """Joint likelihood-ratio, score and Wald regions. The arguments are those of `estimate`.

    Examples
    --------
    >>> from pooled_bayes.screening import simulate
    >>> joint = regions(simulate(0.05, 0.95, 0.95, size=5, n_pools=1000, seed=1))
    >>> joint.contains([[0.05, 0.95, 0.95], [0.1, 0.95, 0.95]], "score")
    array([ True, False])
    """
    likelihood = Likelihood.as_asked(tests, sensitivity, specificity)
    if likelihood.assumed:
        warn(
            f"Without retests, these regions learn the {' and '.join(likelihood.assumed)} from "
            "pool sizes alone, which dilution or clustering can mislead badly. `estimate` assumes "
            'a perfect test. Give validation counts, or "estimate" if you mean it.'
        )
        both = ("estimate" if given is None else given for given in (sensitivity, specificity))
        likelihood = Likelihood.as_asked(tests, *both)  # type: ignore[arg-type]
    if len(likelihood.free) == 1:
        raise InputError(
            "With `sensitivity` and `specificity` both fixed there is only the prevalence, and no "
            "joint region. `estimate` gives its interval."
        )
    return Regions(Maximum(likelihood), check_level(level))


def _wald(gap: Floats, covariance: Floats) -> Floats:
    return np.sum(gap @ np.linalg.inv(covariance) * gap, axis=-1)
