"""What the draws of any specification imply for people and for pools."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.dates import IN_DAYS, as_numbers, from_days
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError, warn
from pooled_bayes.model.expressions import Expression
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import Parameters, Specification, context_of
from pooled_bayes.model.terms.base import Term
from pooled_bayes.model.variables import Variable
from pooled_bayes.posterior.base import DRAWS, CurvePosterior
from pooled_bayes.posterior.one_sided import ExactLimits, OneSided, Widening
from pooled_bayes.posterior.random_effects import random_terms
from pooled_bayes.posterior.ranges import warn_beyond_groups
from pooled_bayes.results.bands import name_attrs
from pooled_bayes.validation import check_grid

# Rows times draws in one array, so that it stays near the processor's cache.
_VALUES_AT_ONCE = 250_000
# From each chain, for a limit within about a twentieth.
_LIMIT_DRAWS = 500


class Fitted(CurvePosterior):
    """Arrays have a row for each draw, chain after chain.

    Its curve runs along the first smooth, or else the first number, with a curve for each level
    of that smooth's factor. The other variables are averaged over the people on the link scale.
    """

    @property
    @abstractmethod
    def _spec(self) -> Specification: ...

    @property
    @abstractmethod
    def _parameters(self) -> Parameters: ...

    @property
    def _n_draws(self) -> int:
        return self._draws.sizes["chain"] * self._draws.sizes["draw"]

    def _some(self, per_chain: int | None) -> Any:
        """The positions of the first so many draws of each chain."""
        return (
            np.arange(self._n_draws).reshape(self._draws.sizes["chain"], -1)[:, :per_chain].ravel()
        )

    def _over_draws(self, rows: Floats, **coords: Any) -> xr.DataArray:
        """Lay out one row for each draw over (chain, draw) and these dimensions."""
        shaped = rows.reshape(self._draws.sizes["chain"], -1, *map(len, coords.values()))
        own = {dim: np.arange(size) for dim, size in zip(DRAWS, shaped.shape, strict=False)}
        return xr.DataArray(shaped, {**own, **coords}, (*DRAWS, *coords))

    def _values(self, which: Any = slice(None)) -> Values:
        """The likelihood's scalar parameters."""
        return self._spec.values(self._parameters.phi[which])

    def _law_of_people(self, which: Any) -> Summary:
        """The law of each of the study's distinct rows, for these draws."""
        return self._spec.people(self._parameters[which])

    def _people(self, per_chain: int | None = None) -> Iterator[tuple[Summary, Values]]:
        """The same with the scalar parameters, a slice of the draws at a time."""
        wanted, step = self._some(per_chain), max(_VALUES_AT_ONCE // self._spec.pools.n_rows, 1)
        for start in range(0, wanted.size, step):
            which = wanted[start : start + step]
            yield self._law_of_people(which), self._values(which)

    def _pools(self, per_chain: int | None = None) -> Iterator[tuple[Summary, Values]]:
        """Each pool's law, likewise."""
        observation = self._spec.observation
        for people, values in self._people(per_chain):
            yield observation.summarise(observation.members, *people[:2], values), values

    @cached_property
    def _weight(self) -> Floats:
        """How many of the population each row of the study stands for."""
        return context_of(self._spec.pools, self._spec.priors).weight

    def _groups_along(self, table: pd.DataFrame) -> list[Term]:
        """The random effects whose groups are values of a number in `table`, as in year +
        (1 | year). A curve along that number is its trend, and leaves them out."""
        people = self._spec.pools.table
        numbers = {name for name in table if people[name].dtype.kind in "fM"}
        return [term for term in random_terms(self._spec) if numbers & set(term.group.columns)]

    def _predictor_at(self, table: pd.DataFrame, without: Sequence[Term] | None = None) -> Floats:
        """The linear predictor at `table`, averaged over the people in the columns it lacks."""
        people = self._spec.pools.table, self._weight
        without = self._groups_along(table) if without is None else without
        return self._spec.mean.averaged(self._parameters.mean, table, *people, without)

    def _law_at(self, table: pd.DataFrame) -> Summary:
        """One person's law there."""
        if self._spec.dispersion is None:
            return Summary(self._predictor_at(table))
        people = self._spec.pools.table, self._weight
        dispersion = self._spec.dispersion.averaged(self._parameters.dispersion, table, *people)
        return Summary(self._predictor_at(table), dispersion)

    def _mean_at(self, table: pd.DataFrame, without: Sequence[Term] | None = None) -> Floats:
        return self._spec.family.link.inverse(self._predictor_at(table, without))

    @cached_property
    def _exact_limits(self) -> ExactLimits:
        # A plan's expected fit never saw the values of its pools.
        if self.options.get("expected") or not OneSided.found_in(self._spec):
            return ExactLimits(self._spec, {})
        draws = self._parameters[self._some(_LIMIT_DRAWS)]
        return ExactLimits.of(self._spec, draws, self.options["level"])

    def _widened(self, bands: xr.Dataset, widening: Widening) -> xr.Dataset:
        """Bands of means with exact limits where the data lie on one side, which are so marked."""
        if not widening.one_sided.any():
            return bands
        like = bands["estimate"]
        for name in (name for name in map(str, bands) if name.endswith(("lower", "upper"))):
            shift = (widening.lower if name.endswith("lower") else widening.upper).reshape(
                like.shape
            )
            bands[name] = like.copy(data=self._exact_limits.moved(bands[name].to_numpy(), shift))
        return bands.assign_coords(one_sided=(like.dims, widening.one_sided.reshape(like.shape)))

    def _curve_bands(self, x: Floats) -> xr.Dataset:
        widening = self._exact_limits.widening(self._curve_table(x)[0])
        return self._widened(super()._curve_bands(x), widening)

    @cached_property
    def bands(self) -> xr.Dataset:
        """The curve's mean, sd, and pointwise and simultaneous limits on the grid."""
        widening = self._exact_limits.widening(self._curve_table(self._grid)[0])
        return self._widened(self._summarise(self._curve_draws()), widening)

    def _points(self, x: ArrayLike | None, name: str = "grid", copies: int = 1) -> Floats:
        points = super()._points(x, name, copies)
        if x is not None:
            warn_beyond_groups(self._spec, self._curve_table(points)[0])
        return points

    @cached_property
    def _along(self) -> str | None:
        """The column that the curve runs along."""
        smooth, table = self._spec.smooth, self._spec.pools.table
        variables = (
            [smooth.along] if smooth and smooth.along else self._spec.mean.terms[0].variables
        )
        columns = [name for v in variables if v.levels is None for name in v.columns]
        return next((name for name in columns if table[name].dtype.kind in "fM"), None)

    @property
    def _by(self) -> Variable | None:
        return self._spec.smooth.by if self._spec.smooth else None

    @property
    def _group_labels(self) -> Any:
        return np.array(self._by.levels if self._by else [], dtype=str)

    def _axis_name(self, column: str) -> str:
        return column + IN_DAYS * (self._spec.pools.table[column].dtype.kind == "M")

    @property
    def _names(self) -> dict[str, str]:
        names = {"x": self._axis_name(self._along) if self._along else "x"}
        return {**self._spec.pools.names, **names, "group": self._by.name if self._by else "group"}

    @cached_property
    def _x(self) -> Floats:
        if self._along is None:
            raise InputError(
                "This model has no numeric variable, so it has no curve. Ask it for "
                "`coefficients`, `predict` on a table, or `table`."
            )
        return as_numbers(self._spec.pools.table[self._along])

    @property
    def _grid(self) -> Floats:
        return self._default_points(str(self._along), self._x)

    def _default_points(self, column: str, observed: Floats) -> Floats:
        """An even grid, or the column's own values if a factor has a level for each."""
        random = [term.group for term in random_terms(self._spec)]
        factors = [v for v in self._spec.mean.variables if v.levels and v not in random]
        if any(
            Expression(column, column) in v.expression.arguments and "cuts" not in v.learnt
            for v in factors
        ):
            return np.unique(observed)
        return check_grid(None, observed)

    @property
    def _n_curves(self) -> int:
        return max(self._group_labels.size, 1)

    def _points_of(self, column: str, x: Floats) -> pd.DataFrame:
        """Numbers as values of a column, which may hold dates."""
        dated = self._spec.pools.table[column].dtype.kind == "M"
        return pd.DataFrame({column: from_days(x) if dated else x})

    def _levels_of(self, factor: Variable) -> pd.DataFrame:
        """A row for each level of a factor, with the columns that make it."""
        table = self._spec.pools.table[list(factor.columns)]
        return table.iloc[self._typical_rows(table, factor(table))].reset_index(drop=True)

    def _typical_rows(self, table: pd.DataFrame, cell: Ints) -> Ints:
        """A row of each cell. Where cells are classes of a number, it is the nearest to their
        mean."""
        numbers = [as_numbers(table[name]) for name in table if table[name].dtype.kind in "fM"]
        x = numbers[0] if numbers else np.zeros(cell.size)
        mean = np.bincount(cell, self._weight * x) / np.bincount(cell, self._weight)
        order = np.argsort(np.abs(x - mean[cell]), kind="stable")
        return order[np.unique(cell[order], return_index=True)[1]]

    def _curve_table(self, x: Floats) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The points of the curves at `x`, group after group, and their coordinates."""
        table = self._points_of(str(self._along), x)
        if self._by is None:
            return table, {"x": x}
        levels = self._levels_of(self._by).drop(columns=list(table), errors="ignore")
        return levels.merge(table, how="cross"), {"group": self._group_labels, "x": x}

    def _curve_at(self, x: Floats) -> xr.DataArray:
        table, coords = self._curve_table(x)
        return self._over_draws(self._mean_at(table), **coords)

    def _summarise(self, draws: xr.DataArray, **attrs: Any) -> xr.Dataset:
        bands = super()._summarise(draws, **attrs)
        of_means = not {"response_name", "link"} & set(attrs) and self.options["level"] >= 0.9
        if of_means and (bands["estimate"] > bands["upper"] + 1e-9 * abs(bands["upper"])).any():
            warn(
                "A posterior mean lies above its upper limit, as a few extreme draws decide it. "
                "Report the limits alone there. More pools, or fewer terms, would help."
            )
        return bands

    def _curve_draws(self) -> xr.DataArray:
        return self._curve_at(self._grid)

    def _pooled_by(self, column: str, by: Variable | None = None) -> PooledData:
        """The pools with one covariate, as the kernel estimators and the plots take them."""
        pools = self._spec.pools
        group = None if by is None else np.array(by.levels)[by(pools.table)]
        names = {**pools.names, "x": self._axis_name(column)}
        return PooledData._along(pools, as_numbers(pools.table[column]), group, names)

    def _attrs(self) -> dict[str, Any]:
        return {
            "method": "latent",
            "inference": self.options["inference"],
            "family": self._spec.family.name,
            "n_pools_dropped": self._spec.pools.n_pools_dropped,
            **name_attrs(self._names),
        }
