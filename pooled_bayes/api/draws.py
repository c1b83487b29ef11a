"""`Result.draws`: the draws behind each answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes.answers import (
    curves,
    distributions,
    exposure,
    forecasts,
    predictions,
    tables,
    terms,
)
from pooled_bayes.answers.average_contrasts import Comparison, average_contrast
from pooled_bayes.answers.quartiles import by_quartile
from pooled_bayes.answers.replicas import replicated_statistics
from pooled_bayes.answers.standardising import Population
from pooled_bayes.answers.tables import TableOptions
from pooled_bayes.answers.vector_index import Catch, vector_index
from pooled_bayes.posterior.core import Posterior


@dataclass(frozen=True, eq=False, repr=False)
class AnswerDraws:
    """A fit's `draws`. Each method takes the arguments of the `Result` method of the same name, and
    returns the DataArray over (`chain`, `draw`, ...) that it summarises.

    All come from the same posterior draws, so they can be combined. A costly one keeps only some
    of the draws, under their own labels, and xarray's arithmetic then keeps those that both have.
    """

    _posterior: Posterior

    def __repr__(self) -> str:
        methods = ", ".join(name for name in vars(AnswerDraws) if not name.startswith("_"))
        return f"<The draws of a fit's answers. Call one of: {methods}>"

    def curve(self, grid: ArrayLike | None = None) -> xr.DataArray:
        """Over `x`, after `group` if each group has a curve. `Result.bands` summarises them."""
        return curves.curve(self._posterior, grid).draws

    def predict(self, x: Any, *, per: float | None = None) -> xr.DataArray:
        """Over `row` for a table, and for plain numbers as in `curve`."""
        return predictions.predict(self._posterior, x, per).draws

    def coefficients(self) -> xr.DataArray:
        """Over `term`, on the link scale."""
        return terms.coefficients(self._posterior).draws

    def summarize(self, name: str, grid: Any = None) -> xr.DataArray:
        """Of one of the `terms`, or of a variable of the posterior."""
        return terms.named(self._posterior, name, grid).draws

    def contrast(self, first: Any, second: Any, *, kind: str = "difference") -> xr.DataArray:
        """Over `row`."""
        return predictions.contrast(self._posterior, first, second, kind).draws

    def table(
        self,
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, Any] | None = None,
        statistics: str | Sequence[str] | None = None,
        *,
        above: float | Sequence[float] | None = None,
        per: float | None = None,
        population: Any = None,
        population_weight: str | None = None,
        discrepancy: bool = True,
    ) -> xr.DataArray:
        """Over `statistic` and each variable of `by`. A combination that has no one is NaN."""
        options = TableOptions(
            by=by,
            bins=bins,
            statistics=statistics,
            above=above,
            per=per,
            population=Population(population, population_weight),
            discrepancy=discrepancy,
        )
        return tables.table(self._posterior, options).draws()

    def forecast(
        self,
        dates: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        per: float | None = None,
        threshold: float | None = None,
    ) -> xr.DataArray:
        """Over the date and each variable of `by`. With a `threshold`, they are 1 where they pass
        it, and else 0."""
        answer = forecasts.forecast(self._posterior, dates, by, per, threshold)
        return forecasts.draws_of(answer, threshold)

    def vector_index(
        self,
        catch: Any,
        count: str,
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, Any] | None = None,
        *,
        trap_night: str | Sequence[str] | None = None,
        threshold: float | None = None,
    ) -> xr.DataArray:
        """Over each variable of `by`. `threshold` is as in `forecast`."""
        whole = vector_index(self._posterior, Catch(catch, count, trap_night), by, bins)
        return forecasts.draws_of(whole, threshold)

    def population_mean(self, *, discrepancy: bool = True) -> xr.DataArray:
        """One number for each draw."""
        return tables.population_mean(self._posterior, discrepancy).draws

    def average_contrast(
        self,
        variable: str,
        reference: Any = None,
        statistic: str | Sequence[str] = "mean",
        kind: str = "ratio",
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, Any] | None = None,
        population: Any = None,
        *,
        step: float | None = None,
        population_weight: str | None = None,
        discrepancy: bool = True,
    ) -> xr.DataArray:
        """Over `statistic`, `variable` and each variable of `by`."""
        comparison = Comparison(variable=variable, reference=reference, kind=kind, step=step)
        people = Population(population, population_weight)
        options = TableOptions(
            by=by, bins=bins, statistics=statistic, population=people, discrepancy=discrepancy
        )
        return average_contrast(self._posterior, comparison, options).draws()

    def slope(self, grid: ArrayLike | None = None) -> xr.DataArray:
        """Laid out as in `curve`."""
        return curves.slope(self._posterior, grid).draws

    def difference(
        self,
        x: Sequence[float] | None = None,
        *,
        group: Sequence[Any] | None = None,
        grid: ArrayLike | None = None,
    ) -> xr.DataArray:
        """Over `group` for two values of x, and over `x` for two groups."""
        return curves.comparison(self._posterior, "difference", x, group, grid).draws

    def ratio(
        self,
        x: Sequence[float] | None = None,
        *,
        group: Sequence[Any] | None = None,
        grid: ArrayLike | None = None,
    ) -> xr.DataArray:
        """Laid out as in `difference`."""
        return curves.comparison(self._posterior, "ratio", x, group, grid).draws

    def median(self, grid: ArrayLike | None = None, *, discrepancy: bool = True) -> xr.DataArray:
        """Laid out as in `curve`."""
        return distributions.median(self._posterior, grid, discrepancy).draws

    def quantiles(
        self,
        probabilities: ArrayLike = (0.05, 0.5, 0.95),
        grid: ArrayLike | None = None,
        *,
        discrepancy: bool = True,
    ) -> xr.DataArray:
        """Over `quantile` and `x`, after any `group`."""
        return distributions.quantiles(self._posterior, probabilities, grid, discrepancy).draws

    def share_above(
        self, threshold: float, grid: ArrayLike | None = None, *, discrepancy: bool = True
    ) -> xr.DataArray:
        """Laid out as in `curve`."""
        return distributions.share_above(self._posterior, threshold, grid, discrepancy).draws

    def density(
        self, grid: ArrayLike | None = None, y_grid: ArrayLike | None = None
    ) -> xr.DataArray:
        """Of the density, over `x` and `y`."""
        both = distributions.density(self._posterior, grid, y_grid)
        return both["density"].assign_attrs(both.attrs)

    def dose_response(
        self, grid: ArrayLike | None = None, *, reference: float | None = None
    ) -> xr.DataArray:
        """Laid out as in `curve`."""
        return exposure.dose_response(self._posterior, grid, reference).draws

    def by_quartile(self) -> xr.DataArray:
        """Over `quartile`."""
        return by_quartile(self._posterior).draws

    def predictive_check(self) -> xr.DataArray:
        """Of the replicated pools' statistics, over `statistic`."""
        return replicated_statistics(self._posterior).draws
