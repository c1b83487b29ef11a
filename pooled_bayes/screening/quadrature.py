"""The posterior of a constant prevalence and the accuracy, by summing over a grid.

The likelihood is summed over all assays that are better than chance. Validation counts are part of
it, which gives an accuracy the prior Beta(1 + correct, 1 + wrong).
"""

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from pooled_bayes._types import Floats
from pooled_bayes.results.bands import make_bands
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.likelihood import mesh
from pooled_bayes.screening.maximum import Maximum

# The grid spans the region where the likelihood is within this factor, in logs, of its top.
_DROP = 14.0
_NODES = {1: 2000, 2: 300, 3: 56}


class Quadrature:
    """The marginal posteriors of the free parameters, by the midpoint rule in their angles.

    `theta` holds the nodes, as rows, and `weights` their posterior probabilities.
    """

    def __init__(self, maximum: Maximum) -> None:
        self.maximum, likelihood = maximum, maximum.likelihood
        size = len(likelihood.free)
        ends = np.arcsin(np.sqrt(maximum.parameter_limits(_DROP)))
        angles = np.linspace(ends[:, 0], ends[:, 1], 2 * _NODES[size] + 1, axis=1)
        self._edges, self._nodes = np.sin(angles[:, ::2]) ** 2, np.sin(angles[:, 1::2]) ** 2
        theta = likelihood.complete(mesh(self._nodes))
        volume = mesh(np.diff(self._edges)).prod(axis=-1)
        height = np.where(theta[..., 1:].sum(axis=-1) >= 1, likelihood(theta), -np.inf)
        mass = volume * np.exp(height - height.max())
        margins = [
            np.moveaxis(mass, k, 0).reshape(_NODES[size], -1).sum(axis=1) for k in range(size)
        ]
        self.theta, self.weights = theta[mass > 0], mass[mass > 0] / mass.sum()
        self._mass = np.array(margins) / mass.sum()
        self._below = np.pad(np.cumsum(self._mass, axis=1), [(0, 0), (1, 0)])

    def cdf(self, k: int, values: Floats) -> Floats:
        """The distribution function of free parameter number `k`."""
        edges = self._edges[k]
        return PchipInterpolator(edges, self._below[k])(np.clip(values, edges[0], edges[-1]))

    def bands(self, level: float) -> xr.Dataset:
        """Each parameter's mean, sd and equal-tailed limits."""
        likelihood, tails = self.maximum.likelihood, [0.5 - level / 2, 0.5 + level / 2]
        mean, sd = np.sum(self._mass * self._nodes, axis=1), np.zeros(3)
        sd[likelihood.free] = np.sqrt(
            np.sum(self._mass * (self._nodes - mean[:, None]) ** 2, axis=1)
        )
        fine = np.linspace(self._edges[:, 0], self._edges[:, -1], 20_000, axis=1)
        limits = [np.interp(tails, self.cdf(k, values), values) for k, values in enumerate(fine)]
        lower, upper = likelihood.complete(np.transpose(limits))
        return make_bands(
            {"parameter": PARAMETERS},
            estimate=likelihood.complete(mean),
            sd=sd,
            level=level,
            limits=(lower, upper),
            attrs={"method": "quadrature"},
        )
