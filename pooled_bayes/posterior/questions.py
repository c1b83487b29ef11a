"""Questions that users ask of a fit's curve. Each answer is in the bands schema."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.posterior.populations import Populations
from pooled_bayes.validation import check_level, check_points

_DENSITY_DRAWS = 400


class CurveQuestions(Populations):
    """Its curves are for a person whose other variables are at their average."""

    def _answer(self, draws: xr.DataArray, quantity: str, **attrs: Any) -> xr.Dataset:
        return self._summarise(draws, response_name=quantity.format(**self._names), **attrs)

    def _distribution(
        self, grid: ArrayLike | None, copies: int = 1
    ) -> tuple[Summary, dict[str, Any]]:
        """One person's law at each point of the curves, and those points' coordinates."""
        table, coords = self._curve_table(self._points(grid, copies=copies))
        return self._law_at(table), coords

    def _quantile_draws(
        self, probabilities: Sequence[float], grid: ArrayLike | None
    ) -> xr.DataArray:
        family, (law, coords) = self._continuous, self._distribution(grid, len(probabilities))
        found = family.quantile(ndtri(probabilities)[:, None, None], law, self._values())
        rows = family.link.inverse(np.moveaxis(found, 0, 1))
        return self._over_draws(rows, quantile=list(probabilities), **coords)

    def slope(self, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the mean curve's slope, in units of the response per unit of x."""
        x, step = self._points(grid), 1e-3 * float(np.ptp(self._x))
        low, high = self._x.min(), self._x.max()
        # At an edge of the data the difference is one-sided, to stay within them.
        left, right = (
            np.maximum(x - step, np.minimum(x, low)),
            np.minimum(x + step, np.maximum(x, high)),
        )
        rise = self._curve_at(right).assign_coords(x=x) - self._curve_at(left).assign_coords(x=x)
        return self._answer(rise / (right - left), "slope of {response}")

    def median(self, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the individuals' median: in the lognormal family, their geometric mean."""
        draws = self._quantile_draws([0.5], grid).squeeze("quantile", drop=True)
        return self._answer(draws, "median {response}")

    def quantiles(
        self, probabilities: ArrayLike = (0.05, 0.5, 0.95), grid: ArrayLike | None = None
    ) -> xr.Dataset:
        """Bands over (`quantile`, `x`) for quantiles of individuals, such as the 95th percentile.

        Pools say little about the shape of the tails, so the answer leans on the family.
        """
        wanted = [check_level(p, "probabilities") for p in np.ravel(probabilities).tolist()]
        draws = self._quantile_draws(wanted, grid).transpose(..., "quantile", "x")
        return self._answer(draws, "{response}")

    def share_above(self, threshold: float, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the share of people whose response exceeds `threshold`."""
        family = self._continuous
        if not isinstance(threshold, Real) or not family.link.lowest < float(threshold) < np.inf:
            kind = "positive" if family.link.lowest == 0 else "finite"
            raise InputError(f"`threshold` must be one {kind} number; got {threshold!r}.")
        law, coords = self._distribution(grid)
        score = family.score(self._spec.members, family.link(threshold), law, self._values())[0]
        quantity = f"share with {{response}} above {threshold:g}"
        return self._answer(self._over_draws(ndtr(-score), **coords), quantity, threshold=threshold)

    def density(self, grid: ArrayLike | None = None, y_grid: ArrayLike | None = None) -> xr.Dataset:
        """The predictive `density` and `cdf` of a new individual's response, over (`x`, `y`)."""
        family, (law, coords) = self._continuous, self._distribution(grid)
        some = slice(None, None, max(self._n_draws // _DENSITY_DRAWS, 1))
        law, values = Summary(law.location[some], law.log_dispersion[some]), self._values(some)
        ends = family.quantile(np.array([-3.0, 3.0])[:, None, None], law, values).mean(axis=1)
        y = family.link.inverse(ends)
        y = np.linspace(y.min(), y.max(), 200) if y_grid is None else check_points("y_grid", y_grid)
        check_memory(law.location.size, y.size, "values of y", "Use a shorter `grid` or `y_grid`.")
        both = np.zeros((2, law.location.shape[1], y.size))
        for k in np.flatnonzero(y > family.link.lowest):
            score, log_derivative = family.score(self._spec.members, family.link(y[k]), law, values)
            log_height = log_derivative + family.link.log_derivative(y[k]) - score**2 / 2
            both[..., k] = np.exp(log_height).mean(0) / np.sqrt(2 * np.pi), ndtr(score).mean(0)
        shaped, dims = both.reshape(2, *map(len, coords.values()), -1), (*coords, "y")
        variables = {"density": (dims, shaped[0]), "cdf": (dims, shaped[1])}
        return xr.Dataset(variables, {**coords, "y": y}, self._attrs())

    def population_mean(self) -> xr.Dataset:
        """Bands for the mean response of the population that the study's people stand for.

        People count by their survey weights, with their own covariates. The limits allow for
        their being a sample of it, by the Bayesian bootstrap.
        """
        spec, rng, means = self._spec, self._rng("population"), []
        for people, _ in self._people():
            mean = spec.family.link.inverse(people.location)[:, spec.row]
            weight = self._weight / spec.pools.count * rng.gamma(spec.pools.count, size=mean.shape)
            means.append(np.average(mean, axis=1, weights=weight))
        return self._answer(
            self._over_draws(np.concatenate(means)), "population mean of {response}"
        )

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
        return self._contrast(divide, "ratio", x, group, grid)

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
            labels = [str(label) for label in self._group_labels]
            if unknown := [label for label in group if str(label) not in labels]:
                known = (
                    f"Its groups are {listing(labels, 30)}."
                    if labels
                    else "Give the data a `group`, or the formula s(x, by=g)."
                )
                raise InputError(f"The fit has no group {listing(unknown)}. {known}")
            picked = [labels.index(str(label)) for label in group]
            both = self._curve_at(self._points(grid)).isel(group=picked).rename(group="pair")
        draws = combine(*(both.isel(pair=k, drop=True) for k in (0, 1)))
        return self._answer(draws, name + " of {response}", compared=f"{pair[0]} against {pair[1]}")


def divide(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
    if ((bottom > 0).any(DRAWS) & (bottom <= 0).any(DRAWS)).any():
        warn(
            "The denominator may be zero, so the ratio's estimate and sd are unstable. Use "
            '`difference`, or family="lognormal" for a positive response.'
        )
    return top / bottom
