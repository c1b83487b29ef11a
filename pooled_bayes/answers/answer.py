"""An answer is its draws. Its bands are their summary, but for exact limits at a boundary."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from pooled_bayes._types import Bools, Floats
from pooled_bayes.errors import warn
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.results.bands import DRAWS, summarize


class Limits(NamedTuple):
    """The entries of an answer that the data bound on one side only, and limits for those."""

    one_sided: Bools
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Answer:
    """`limits` are flat, in the order of the draws' entries."""

    draws: xr.DataArray
    level: float
    limits: Limits | None = None

    @classmethod
    def of(
        cls, posterior: Posterior, draws: xr.DataArray, limits: Limits | None = None, **attrs: Any
    ) -> Self:
        """The draws with the posterior's attributes and these, and with a mark where they are
        one-sided."""
        every = {**posterior.attrs, **draws.attrs, **attrs}
        draws = draws.assign_attrs({k: v for k, v in every.items() if v is not None})
        if limits is None or not limits.one_sided.any():
            return cls(draws, posterior.level)
        marks = draws.dims[len(DRAWS) :], limits.one_sided.reshape(draws.shape[len(DRAWS) :])
        return cls(draws.assign_coords(one_sided=marks), posterior.level, limits)

    def bands(self) -> xr.Dataset:
        bands = summarize(self.draws, self.level)
        if self.limits is None:
            return bands
        marked, lower, upper = (part.reshape(bands["estimate"].shape) for part in self.limits)
        for name in map(str, bands):
            if name.endswith("lower"):
                bands[name].values = np.where(marked, np.fmin(bands[name], lower), bands[name])
            elif name.endswith("upper"):
                bands[name].values = np.where(marked, np.fmax(bands[name], upper), bands[name])
        return bands

    def bands_of_means(self) -> xr.Dataset:
        return checked_means(self.bands())


def checked_means(bands: xr.Dataset) -> xr.Dataset:
    """The same bands, with a warning if a few extreme draws decide an estimate."""
    beyond = bands["estimate"] > bands["upper"] + 1e-9 * abs(bands["upper"])
    if bands.attrs["level"] >= 0.9 and beyond.any():
        warn(
            "A posterior mean lies above its upper limit, as a few extreme draws decide it. "
            "Report the limits alone there. More pools, or fewer terms, would help."
        )
    return bands


def compared(kind: str, first: Floats, second: Floats) -> Floats:
    """The "difference" or the "ratio" of two arrays with a row for each draw."""
    if kind == "difference":
        return first - second
    if np.any((second > 0).any(axis=0) & (second <= 0).any(axis=0)):
        warn(
            "The denominator may be zero, so the ratio's estimate and sd are unstable. Ask for the "
            'difference, or use family="lognormal" for a positive response.'
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return first / second
