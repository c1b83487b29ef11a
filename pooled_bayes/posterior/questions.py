"""Questions that users ask of a fitted curve. Each answer is in the bands schema."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.estimators.latent.terms import population_shares
from pooled_bayes.inference.options import check_memory
from pooled_bayes.posterior.curves import Curves, over_draws
from pooled_bayes.posterior.parameters import DRAWS
from pooled_bayes.posterior.pooled_base import PooledPosterior
from pooled_bayes.posterior.pools import PoolDraws
from pooled_bayes.posterior.specification import Specification
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.validation import check_level, check_points

_DENSITY_DRAWS = 400


class LatentPosterior(PooledPosterior):
    """A posterior of the latent model. Its curves are for a person with average covariates."""

    @cached_property
    def _spec(self) -> Specification:
        data = self.data
        if "curves" in self.options:  # a model of the user's own has no linear terms
            data = copy.copy(data)
            data.covariates = None
        return Specification.restored(data, self.options["model"])

    @cached_property
    def _curves(self) -> Curves:
        own = self.options.get("curves", {}).get("curve")
        return Curves(self._spec.family, Basis(**own) if own else self._spec.basis, self._draws)

    def _curve_at(self, x: Floats) -> xr.DataArray:
        return self._curves.mean(x)

    def _require(self, variable: str, what: str) -> None:
        if variable not in self._draws:
            raise InputError(
                f"This model does not follow a built-in family, so it has no {what}. "
                "Work it out from the draws in `idata`."
            )

    def _answer(self, draws: xr.DataArray, quantity: str, **attrs: Any) -> xr.Dataset:
        return self._summarise(draws, response_name=quantity.format(**self.data.names), **attrs)

    def _distribution(self, grid: ArrayLike | None, copies: int = 1) -> tuple[Any, Any]:
        self._require("log_variance", "distribution of individuals")
        return self._curves.normal(self._points(grid, copies=copies))

    def slope(self, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the mean curve's slope, in units of the response per unit of x."""
        x, step = self._points(grid), 1e-3 * float(np.ptp(self.data.x))
        low, high = self.data.x.min(), self.data.x.max()
        # At an edge of the data the difference is one-sided, to stay within them.
        left, right = (
            np.maximum(x - step, np.minimum(x, low)),
            np.minimum(x + step, np.maximum(x, high)),
        )
        rise = self._curve_at(right).assign_coords(x=x) - self._curve_at(left).assign_coords(x=x)
        return self._answer(rise / (right - left), "slope of {response}")

    def median(self, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the individuals' median: in the lognormal family, their geometric mean."""
        location = self._distribution(grid)[0]
        return self._answer(self._spec.family.unlink(location), "median {response}")

    def quantiles(
        self, probabilities: ArrayLike = (0.05, 0.5, 0.95), grid: ArrayLike | None = None
    ) -> xr.Dataset:
        """Bands over (`quantile`, `x`) for quantiles of individuals, such as the 95th percentile.

        Pools say little about the shape of the tails, so the answer leans on the family.
        """
        wanted = [check_level(p, "probabilities") for p in np.ravel(probabilities).tolist()]
        location, sd = self._distribution(grid, len(wanted))
        normal = xr.DataArray(ndtri(wanted), {"quantile": wanted}, "quantile")
        draws = self._spec.family.unlink(location + sd * normal)
        return self._answer(draws.transpose(..., "quantile", "x"), "{response}")

    def share_above(self, threshold: float, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the share of people whose response exceeds `threshold`."""
        family = self._spec.family
        if not isinstance(threshold, Real) or not (
            np.isfinite(threshold) and (family.linear or threshold > 0)
        ):
            kind = "finite" if family.linear else "positive"
            raise InputError(f"`threshold` must be one {kind} number; got {threshold!r}.")
        location, sd = self._distribution(grid)
        share = ndtr((location - family.link(threshold)) / sd)
        return self._answer(
            share, f"share with {{response}} above {threshold:g}", threshold=threshold
        )

    def density(self, grid: ArrayLike | None = None, y_grid: ArrayLike | None = None) -> xr.Dataset:
        """The predictive `density` and `cdf` of a new individual's response, over (`x`, `y`)."""
        family = self._spec.family
        location, sd = (part.stack(sample=DRAWS) for part in self._distribution(grid))
        some = slice(None, None, max(location.sizes["sample"] // _DENSITY_DRAWS, 1))
        location, sd = location.isel(sample=some), sd.isel(sample=some)
        ends = [(location + z * sd).mean("sample").to_numpy().ravel() for z in (-3.0, 3.0)]
        y = family.unlink(np.concatenate(ends))
        y = np.linspace(y.min(), y.max(), 200) if y_grid is None else check_points("y_grid", y_grid)
        check_memory(location.size, y.size, "values of y", "Use a shorter `grid` or `y_grid`.")
        possible = xr.DataArray(family.linear | (y > 0), {"y": y}, "y")
        safe = possible["y"].where(possible, 1.0)
        margin = (family.link(safe) - location) / sd
        height = np.exp(family.log_jacobian(safe) - 0.5 * margin**2) / (sd * np.sqrt(2 * np.pi))
        both = xr.Dataset({"density": height, "cdf": ndtr(margin)}).mean("sample")
        return both.where(possible, 0.0).transpose(..., "x", "y").assign_attrs(self._attrs())

    def population_mean(self) -> xr.Dataset:
        """Bands for the mean response of the population that the study's people stand for.

        People count by their survey weights, with their own x, group and covariates. The limits
        allow for their being a sample of it, by the Bayesian bootstrap.
        """
        self._require("person_level" if "curves" in self.options else "curve", "population mean")
        pools, shares = PoolDraws(self._spec, self._draws), population_shares(self.data)
        rng, means = self._rng("population"), np.empty((pools.count, 1))
        for rows, level, _ in pools.people():
            weight = shares * rng.exponential(size=level.shape)
            means[rows, 0] = np.average(self._spec.family.unlink(level), axis=1, weights=weight)
        draws = over_draws(self._draws, means, "all", [0]).squeeze("all", drop=True)
        return self._answer(draws, "population mean of {response}")

    def difference(
        self,
        x: Sequence[float] | None = None,
        *,
        group: Sequence[Any] | None = None,
        grid: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Bands for the mean at the first of two values less the mean at the second.

        Parameters
        ----------
        x : pair of float, optional
            Two values of x, such as ``(60, 20)``. The answer is one number for each group.
        group : pair of labels, optional
            Two groups, such as ``("male", "female")``. The answer is a curve over `grid`.
        """
        return self._contrast(np.subtract, "difference", x, group, grid)

    def ratio(
        self,
        x: Sequence[float] | None = None,
        *,
        group: Sequence[Any] | None = None,
        grid: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Bands for the mean at the first of two values over the second, as in `difference`."""
        return self._contrast(_divide, "ratio", x, group, grid)

    def _contrast(
        self, combine: Callable[[Any, Any], Any], name: str, x: Any, group: Any, grid: Any
    ) -> xr.Dataset:
        pair = x if group is None else group
        if (x is None) == (group is None) or np.shape(np.array(pair, dtype=object)) != (2,):
            raise InputError(
                f"A {name} needs either two values of x, as x=(60, 20), or two groups, as "
                f'group=("male", "female"); got x={x!r} and group={group!r}.'
            )
        if group is None:
            both = self._curve_at(self._points(x, "x")).rename(x="pair")
        else:
            labels = [str(label) for label in self._spec.model.groups.labels]
            if unknown := [label for label in group if str(label) not in labels]:
                known = (
                    f"Its groups are {listing(labels, 30)}."
                    if labels
                    else "Give the data a `group`."
                )
                raise InputError(f"The fit has no group {listing(unknown)}. {known}")
            picked = [labels.index(str(label)) for label in group]
            both = self._curve_at(self._points(grid)).isel(group=picked).rename(group="pair")
        draws = combine(*(both.isel(pair=k, drop=True) for k in (0, 1)))
        return self._answer(draws, name + " of {response}", compared=f"{pair[0]} against {pair[1]}")


def _divide(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
    if ((bottom > 0).any(DRAWS) & (bottom <= 0).any(DRAWS)).any():
        warn(
            "The denominator may be zero, so the ratio's estimate and sd are unstable. Use "
            '`difference`, or family="lognormal" for a positive response.'
        )
    return top / bottom
