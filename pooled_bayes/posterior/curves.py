"""Draws of curves at any points, from the draws of their coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.posterior.families import Normal
from pooled_bayes.posterior.parameters import DRAWS
from pooled_bayes.smoothing.basis import Basis


def expand(coefficients: xr.DataArray, basis: Basis, x: Floats) -> xr.DataArray:
    """Turn the last dimension of `coefficients` into `x`."""
    kept = coefficients.dims[:-1]
    coords: dict[Any, Any] = {dim: coefficients[dim].to_numpy() for dim in kept}
    return xr.DataArray(coefficients.to_numpy() @ basis(x).T, {**coords, "x": x}, (*kept, "x"))


def over_draws(draws: xr.Dataset, rows: Floats, dim: str, labels: Any) -> xr.DataArray:
    """Lay out one row for each draw over (chain, draw, `dim`)."""
    coords = {**{name: draws[name].to_numpy() for name in DRAWS}, dim: labels}
    shape = [len(values) for values in coords.values()]
    return xr.DataArray(rows.reshape(shape), coords, tuple(coords))


@dataclass(frozen=True, eq=False)
class Curves:
    """An individual's distribution by x, over (chain, draw[, group], x), at average covariates."""

    family: Normal
    basis: Basis
    draws: xr.Dataset

    def mean(self, x: Floats) -> xr.DataArray:
        return self.family.unlink(expand(self.draws["coefficients"], self.basis, x))

    def normal(self, x: Floats) -> tuple[xr.DataArray, xr.DataArray]:
        """The mean and the sd of the response on the link scale."""
        knots = self.draws.sizes["spread_knot"]
        spread = Basis.piecewise_linear(self.basis.low, self.basis.high, knots)
        log_variance = expand(self.draws["log_variance"], spread, x)
        level = expand(self.draws["coefficients"], self.basis, x)
        variance: Any = np.exp(log_variance + self.draws.get("group_log_variance", 0.0))
        return self.family.location(level, variance), variance.transpose(*level.dims) ** 0.5

    def on_grid(self, grid: Floats) -> xr.Dataset:
        """The draws, led by the mean "curve" and, where it differs, the "median" curve."""
        curves = {"curve": self.mean(grid)}
        if not self.family.linear and "log_variance" in self.draws:
            curves["median"] = self.family.unlink(self.normal(grid)[0])
        return xr.Dataset({**curves, **self.draws.data_vars})
