"""Questions that users ask of a fit's curve. Each answer is in the bands schema."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.posterior.cells import People, kinds
from pooled_bayes.posterior.mixture import Mixture
from pooled_bayes.posterior.one_sided import Widening
from pooled_bayes.posterior.populations import Populations
from pooled_bayes.posterior.ranges import warn_beyond_groups
from pooled_bayes.posterior.statistics import Statistic
from pooled_bayes.validation import check_level, check_points

_DENSITY_DRAWS, _VALUES_AT_ONCE = 400, 1_000_000
# Kinds of people who stand for everyone at one point of a curve.
_MOST_KINDS = 60


class CurveQuestions(Populations):
    """Its mean curve is for a person whose other variables are at their average."""

    # Whether quantiles, shares and densities are of everyone at an x, with the allowance for what
    # pools cannot show. If not, they are of that average person, as the family has them.
    _describes_everyone = True

    def _answer(self, draws: xr.DataArray, quantity: str, **attrs: Any) -> xr.Dataset:
        return self._summarise(draws, response_name=quantity.format(**self._names), **attrs)

    def _curve_mixtures(self, table: pd.DataFrame, n_draws: int | None = None) -> Iterable[Mixture]:
        """The distribution at each of the curves' points."""
        family, cells = self._continuous, np.arange(len(table))
        if self._describes_everyone and (others := [c for c in self._columns if c not in table]):
            return self._mixtures(self._people_near(table, others), n_draws and n_draws // 4)
        law, which = self._law_at(table), self._evenly(n_draws or self._n_draws)
        law = Summary(law.location[which], law.log_dispersion[which])
        ones = np.ones_like(law.location)
        return [Mixture(family, self._spec.members, self._values(which), law, ones, cells)]

    def _people_near(self, table: pd.DataFrame, others: list[str]) -> People:
        """At each point, the `others` of its group's people, weighted by their nearness in x."""
        pools, by = self._spec.pools, self._by
        kind, first = kinds(pools.table[others])
        rows = pools.table[others].iloc[first]
        # In order of their means, so that a systematic sample of the kinds spans them.
        anywhere = pools.table.iloc[first].assign(**table[[self._along]].iloc[0])
        without, typical = self._groups_along(table), self._parameters.mean.mean(axis=0)
        order = np.argsort(self._spec.mean(typical, anywhere, without))
        width = max(self._x.std() * pools.n_rows**-0.2, 1e-300)  # Scott's rule
        own, wanted = (by(t) if by else np.zeros(len(t)) for t in (pools.table, table))
        picks, weights, effective = [], [], []
        for x, level in zip(as_numbers(table[str(self._along)]), wanted, strict=True):
            squares = np.where(own == level, ((self._x - x) / width) ** 2, np.inf)
            near = self._weight * np.exp((squares.min() - squares) / 2)
            effective.append(near.sum() ** 2 / (near**2 / pools.count).sum())
            mass = np.bincount(kind, near)[order]
            if mass.size > _MOST_KINDS:
                ranks = (np.arange(_MOST_KINDS) + 0.5) / _MOST_KINDS * mass.sum()
                mass = 1.0 * np.bincount(np.searchsorted(mass.cumsum(), ranks), None, mass.size)
            picks.append(order[kept := mass > 1e-9 * mass.sum()])
            weights.append(mass[kept])
        cell, picked = np.repeat(np.arange(len(table)), list(map(len, picks))), np.hstack(picks)
        sides = [side.reset_index(drop=True) for side in (table.iloc[cell], rows.iloc[picked])]
        # One bootstrap serves all points, as if of the number of people near a typical one.
        size = np.maximum(np.bincount(kind, pools.count) * np.mean(effective) / pools.n_people, 1)
        return People(
            pd.concat(sides, axis=1), cell, np.hstack(weights), picked, size, None, without
        )

    def _curves_of(
        self, statistics: list[Statistic], grid: ArrayLike | None, quantity: str, **attrs: Any
    ) -> list[xr.Dataset]:
        """Bands along the curves for each statistic of the individuals."""
        table, coords = self._curve_table(self._points(grid, copies=3 * len(statistics)))
        pool_size = self._pool_size if self._describes_everyone else 1
        found = self._statistics(self._curve_mixtures(table), statistics, pool_size)
        shape, answers, withheld = tuple(map(len, coords.values())), [], {}
        for statistic in statistics:
            draws = found[statistic]
            widened = xr.DataArray(draws.widened.reshape(1, -1, *shape), coords, (*DRAWS, *coords))
            bands = self._answer(widened, quantity, **attrs)
            bands["estimate"].values = draws.plain.mean(axis=0).reshape(shape)
            hidden = draws.undetermined(self._spec.family).reshape(shape)
            answers.append(bands.where(bands["estimate"].copy(data=~hidden)))
            withheld[statistic.name] = int(hidden.sum())
        lowest = min(float(bands["lower"].fillna(0).min()) for bands in answers)
        self._caution("shares" if statistics[0].kind == "share" else "quantiles", lowest, withheld)
        return answers

    def _quantile_draws(self, probabilities: Any, grid: ArrayLike | None) -> xr.DataArray:
        """The average person's quantiles along the curves, just as the family has them."""
        table, coords = self._curve_table(self._points(grid, copies=len(probabilities)))
        family, scores = self._continuous, ndtri(probabilities)[:, None, None]
        found = family.link.inverse(family.quantile(scores, self._law_at(table), self._values()))
        return self._over_draws(np.moveaxis(found, 0, 1), quantile=list(probabilities), **coords)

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
        return self._curves_of([Statistic("median", "quantile", 0.5)], grid, "median {response}")[0]

    def quantiles(
        self, probabilities: ArrayLike = (0.05, 0.5, 0.95), grid: ArrayLike | None = None
    ) -> xr.Dataset:
        """Bands over (`quantile`, `x`) for quantiles of individuals, such as the 95th percentile.

        Pools say little about the shape of the tails, so the answer leans on the family.
        """
        wanted = [check_level(p, "probabilities") for p in np.ravel(probabilities).tolist()]
        if not wanted:
            raise InputError("`probabilities` is empty. Give some, such as [0.5, 0.95].")
        statistics = [Statistic(f"p{100 * p:g}", "quantile", p) for p in wanted]
        each = self._curves_of(statistics, grid, "{response}")
        dims = (*each[0]["estimate"].dims[:-1], "quantile", "x")
        stacked = {name: (dims, np.stack([b[name] for b in each], axis=-2)) for name in each[0]}
        return xr.Dataset(stacked, {**each[0].coords, "quantile": wanted}, each[0].attrs)

    def share_above(self, threshold: float, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the share of people whose response exceeds `threshold`."""
        family = self._continuous
        if not isinstance(threshold, Real) or not family.link.lowest < float(threshold) < np.inf:
            kind = "positive" if family.link.lowest == 0 else "finite"
            raise InputError(f"`threshold` must be one {kind} number; got {threshold!r}.")
        share = Statistic("the share", "share", float(threshold))
        quantity = f"share with {{response}} above {threshold:g}"
        return self._curves_of([share], grid, quantity, threshold=threshold)[0]

    def density(self, grid: ArrayLike | None = None, y_grid: ArrayLike | None = None) -> xr.Dataset:
        """The predictive `density` and `cdf` of a new individual's response, over (`x`, `y`)."""
        link, (table, coords) = self._continuous.link, self._curve_table(self._points(grid))
        mixtures = list(self._curve_mixtures(table, _DENSITY_DRAWS))
        y = link.inverse(mixtures[0].quantiles_of_components([-3.0, 3.0]).mean(axis=1))
        y = np.linspace(y.min(), y.max(), 200) if y_grid is None else check_points("y_grid", y_grid)
        n_draws = sum(len(mixture.weight) for mixture in mixtures)
        check_memory(
            n_draws * len(table), y.size, "values of y", "Use a shorter `grid` or `y_grid`."
        )
        both, possible = np.zeros((2, len(table), y.size)), np.flatnonzero(y > link.lowest)
        for mixture in mixtures:
            step = max(_VALUES_AT_ONCE // mixture.weight.size, 1)
            for k in (possible[i : i + step] for i in range(0, possible.size, step)):
                below, height = mixture.distribution(link(y[k])[:, None, None])
                both[0][:, k] += height.sum(axis=1).T * np.exp(link.log_derivative(y[k])) / n_draws
                both[1][:, k] += below.sum(axis=1).T / n_draws
        shaped, dims = both.reshape(2, *map(len, coords.values()), -1), (*coords, "y")
        variables = {"density": (dims, shaped[0]), "cdf": (dims, shaped[1])}
        return xr.Dataset(variables, {**coords, "y": y}, self._attrs())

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
            points = self._points(x, "x")
            both = self._curve_at(points)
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
            points = self._points(grid)
            both = self._curve_at(points)
        dim, picked = ("x", [0, 1]) if group is None else ("group", picked)
        row = both[0, 0].copy(data=np.arange(both[0, 0].size).reshape(both.shape[2:]))
        rows = np.ravel([row.isel({dim: k}) for k in picked])
        table, means = (
            self._curve_table(points)[0].iloc[rows],
            both.to_numpy().reshape(self._n_draws, -1)[:, rows],
        )
        if group is not None and grid is None:
            warn_beyond_groups(self._spec, table)
        draws = combine(*(both.isel({dim: k}, drop=True) for k in picked))
        bands = self._answer(
            draws, name + " of {response}", compared=f"{pair[0]} against {pair[1]}"
        )
        plain = np.subtract if name == "difference" else np.divide
        return self._widened_contrast(bands, means, self._exact_limits.widening(table), plain)

    def _widened_contrast(
        self, bands: xr.Dataset, means: Floats, widening: Widening, combine: Any
    ) -> xr.Dataset:
        """Exact limits where a setting's data lie on one side. `means` has the draws of the first
        settings and then those of the second."""
        if not widening.one_sided.any():
            return bands
        like, tail = bands["estimate"], (1 - self.options["level"]) / 2
        low, high = (
            np.split(self._exact_limits.moved(means, shift), 2, axis=1)
            for shift in (widening.lower, widening.upper)
        )
        marked = like.copy(data=widening.one_sided.reshape(2, *like.shape).any(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            lower = np.quantile(combine(low[0], high[1]), tail, axis=0, method="lower")
            upper = np.quantile(combine(high[0], low[1]), 1 - tail, axis=0, method="higher")
        for name in (name for name in map(str, bands) if name.endswith(("lower", "upper"))):
            wider, limit = (np.fmin, lower) if name.endswith("lower") else (np.fmax, upper)
            bands[name] = bands[name].where(~marked, wider(bands[name], limit.reshape(like.shape)))
        return bands.assign_coords(one_sided=marked)


def divide(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
    if ((bottom > 0).any(DRAWS) & (bottom <= 0).any(DRAWS)).any():
        warn(
            "The denominator may be zero, so the ratio's estimate and sd are unstable. Use "
            '`difference`, or family="lognormal" for a positive response.'
        )
    return top / bottom
