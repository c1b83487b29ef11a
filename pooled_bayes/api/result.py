"""`Result`: a posterior, and every question that it answers."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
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
from pooled_bayes.answers.closed_form import beside_estimators
from pooled_bayes.answers.individuals import individuals, probabilities
from pooled_bayes.answers.quartiles import by_quartile
from pooled_bayes.answers.replicas import predictive_check
from pooled_bayes.answers.standardising import Population
from pooled_bayes.answers.tables import TableOptions
from pooled_bayes.answers.vector_index import Catch, vector_index
from pooled_bayes.api.draws import AnswerDraws
from pooled_bayes.checks.cross_validation import loo
from pooled_bayes.checks.parts import Check
from pooled_bayes.checks.whole import check
from pooled_bayes.inference.stack import for_arviz
from pooled_bayes.model.priors import Priors
from pooled_bayes.plots.fit import PlotOptions, plot, plot_beside_estimators
from pooled_bayes.plots.predictive import plot_predictive
from pooled_bayes.posterior import files
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.per_pool import per_pool
from pooled_bayes.posterior.prior import tree_with_prior
from pooled_bayes.report import printing, single, writing
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.subject import Printout, Subject
from pooled_bayes.results.bands import DRAWS
from pooled_bayes.results.storage import library_versions
from pooled_bayes.results.style import save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _NotGiven(int):
    """False, as a default that can be told from an argument."""

    def __repr__(self) -> str:
        return "False"


_NOT_GIVEN: Any = _NotGiven()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A posterior, as `Model.fit`, `Model.result` and `load` return it.

    Every answer is a summary of draws that `draws` gives. Its curve runs along the first smooth, or
    else the first number, for a person whose other variables are at their average.

    Attributes
    ----------
    model : Model
    data : Pools
        The study. `smooth` and the other closed-form estimators take it.
    priors : Priors
    options : dict
        Every setting of the fit, with its seed.

    Examples
    --------
    >>> import pandas as pd
    >>> import pooled_bayes as pb
    >>> pools = pd.DataFrame({"year": range(2010, 2018), "pcb": [41, 38, 33, 32, 27, 25, 24, 20]})
    >>> fit = pb.Model("pcb ~ year", pools, size=5, family="lognormal").fit(seed=1)
    >>> round(fit.predict({"year": 2012})["estimate"].item())
    34
    >>> float((fit.draws.coefficients().sel(term="year") < 0).mean())
    1.0
    """

    _posterior: Posterior
    model: Any = None

    @property
    def data(self) -> Any:
        along = None if self._posterior.joint else self._posterior.curve.column
        return replace(self._posterior.spec.study, along=along)

    @property
    def options(self) -> Mapping[str, Any]:
        return self._posterior.options

    @property
    def priors(self) -> Priors:
        return self._posterior.spec.priors

    @property
    def draws(self) -> AnswerDraws:
        """The draws behind each answer, as in ``fit.draws.table(by="sex")``. See `AnswerDraws`."""
        return AnswerDraws(self._posterior)

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ and PyMC take them: an InferenceData or a DataTree."""
        return for_arviz(self._tree())

    def idata_with_prior(self, draws: int = 1000) -> Any:
        """`idata` with so many draws of the `prior` and the `prior_predictive`, and with the
        `log_prior` at the posterior's draws. A curve's `group` is named `curve_group` here."""
        return for_arviz(tree_with_prior(self._posterior, self._tree(), draws))

    @cached_property
    def bands(self) -> xr.Dataset:
        """The curve's `estimate`, `sd`, `lower`, `upper`, `simultaneous_lower` and
        `simultaneous_upper` over `x`, and over `group` if each group has a curve."""
        return curves.curve(self._posterior).bands_of_means()

    @property
    def terms(self) -> list[str]:
        """The names of the formula's terms, as `summarize` and `plot` take them."""
        return list(terms.effects(self._posterior.spec))

    def coefficients(self) -> xr.Dataset:
        """Bands over `term` for the intercept and the linear terms, on the link scale.

        A number's term is its name, and its coefficient is per unit; for a date, per day. A
        factor's terms, such as ``race[Black]``, are against the level in ``attrs["references"]``.
        Smooths average to zero, so they add nothing to these.

        Under a log link there are also `ratio` and `percent_change`, and for a number along which
        the mean falls, its `half_life`. Each comes with ``_lower`` and ``_upper`` limits.
        """
        return terms.coefficient_bands(self._posterior)

    def summarize(
        self, name: str, grid: ArrayLike | Mapping[str, ArrayLike] | None = None
    ) -> xr.Dataset:
        """Bands for one of the `terms`, or for a variable of the posterior.

        A term's bands are for the mean as its variables change, with the others at their average:
        over `x` for a number, `z` for a second one, and `group` for factors. Those of
        s(x, by=number) and of a random slope are for that number's slope, on the link scale.

        Parameters
        ----------
        name : str
            Such as "s(age)", "race" or "(1 | site)"; or "group_sd", a learnt "assay_cv", or a
            variable of your own.
        grid : array_like or dict, optional
            Where to evaluate a term: the values of its first number, or of each by name.
        """
        return terms.named(self._posterior, name, grid).bands()

    def predict(self, x: Any, *, per: float | None = None) -> xr.Dataset:
        """Bands for the mean, in the response's units.

        Parameters
        ----------
        x : DataFrame, dict of columns, file or array_like
            A table with the formula's variables gives bands over `row`. If it lacks the column of
            a random effect, the mean is over all such groups, seen or not. For a group that the
            fit has not seen, the limits also include how groups vary. Plain numbers are points of
            the curve, and give bands over `x` with simultaneous limits.
        per : float, optional
            States a prevalence per so many individuals, such as 1000.
        """
        return predictions.predicted_bands(self._posterior, x, per)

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
    ) -> pd.DataFrame:
        """Means, percentiles and shares of the population that each cell's people stand for.

        People count by their survey weights, and the limits allow for their being a sample.

        Parameters
        ----------
        by : str or list of str, optional
            The variables of the model whose values make the cells. By default, those in `bins`;
            without either, everyone is in one cell.
        bins : dict, optional
            Cut points for numbers or dates, such as ``{"age": [20, 40, 60]}``. A value equal to
            one lies above it. Dates can also be cut by "week" (of ISO 8601), "mmwr_week", "month"
            or "year".
        statistics : str or list of str, optional
            "mean", "geometric_mean", "median", a percentile such as "p95", or a share such as
            "share_above_20". By default, those of the first four that the family has.
        above : float or list of float, optional
            Thresholds, each of which adds the share of people above it.
        per : float, optional
            States shares and prevalences per so many people, such as 1000.
        population : DataFrame, dict of columns or file, optional
            Standardises to these people. They need only some of the model's variables, such as
            age; the others stay as they are among the study's people in each cell.
        population_weight : str, optional
            The column of `population` that says how many people each row stands for.
        discrepancy : bool
            Allow for the model's being inexact. Each cell's mean may then depart from it as far as
            the cells' own pools suggest, and percentiles and shares have an added error for the
            part of a distribution's shape that pools cannot show.

        Returns
        -------
        DataFrame
            A row for each cell and statistic: the columns of `by`, then `statistic`, `estimate`,
            `sd`, `lower`, `upper`, and the study's `n_people` and `n_pools` in the cell. Where
            pools lie within cells, `direct_mean` is that of the cell's own pools, with no model.
            Yes/no pools also have `n_positive` and the `minimum_infection_rate` there. A
            statistic that the pools cannot show is NaN, and a warning says why. If any cell's
            pools are all negative, all positive or all beyond a limit, the column `one_sided`
            marks those cells: one of their limits is exact, and the other ends the scale.
        """
        options = TableOptions(
            by=by,
            bins=bins,
            statistics=statistics,
            above=above,
            per=per,
            population=Population(population, population_weight),
            discrepancy=discrepancy,
        )
        return tables.table(self._posterior, options).frame()

    def forecast(
        self,
        dates: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        per: float | None = None,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """The mean at dates to come, among people like those of the last four weeks of data.

        Parameters
        ----------
        dates : date or list of dates, optional
            By default, a week after the last.
        by, per
            As in `table`.
        threshold : float, optional
            An action threshold, in the units of the table. It adds the column `probability_above`.
        """
        answer = forecasts.forecast(self._posterior, dates, by, per, threshold)
        return forecasts.with_probability_above(answer, threshold)

    def vector_index(
        self,
        catch: Any,
        count: str,
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, Any] | None = None,
        *,
        trap_night: str | Sequence[str] | None = None,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """The infected insects in one trap night: the sum of each catch times its prevalence.

        The limits are for the prevalence. The catch is taken as given.

        Parameters
        ----------
        catch : DataFrame, dict of columns or file
            With the formula's variables, as for `predict`.
        count : str
            Its column of the insects that were caught. If that is the model's `size`, and the table
            has its `n_pools` too, the catch is their product.
        by, bins
            As in `table`.
        trap_night : str or list of str, optional
            The columns that name a trap night, such as ``["trap", "date"]``. Each cell's sum is
            divided by their number, so a night that caught nothing needs a row too. Without them,
            `count` must already be the mean for each trap night.
        threshold : float, optional
            As in `forecast`.
        """
        answer = vector_index(self._posterior, Catch(catch, count, trap_night), by, bins)
        return forecasts.with_probability_above(answer, threshold)

    def population_mean(self, *, discrepancy: bool = True) -> xr.Dataset:
        """Bands for the mean of `table` with everyone in one cell."""
        return tables.population_mean(self._posterior, discrepancy).bands()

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
    ) -> pd.DataFrame:
        """Compare the levels of a variable, standardised to one population.

        Everyone is given each level in turn, and keeps their other variables. The statistic of
        that population is compared with the reference level's.

        Parameters
        ----------
        variable : str
        reference : optional
            The level to compare the others with. By default, the factor's own reference.
        statistic : str or list of str
            Any of the `statistics` of `table`.
        kind : {"ratio", "difference"}
        by, bins, population, population_weight, discrepancy
            As in `table`. Each cell of `by` gives its own comparison.
        step : float, optional
            For a number, compare everyone's value plus `step` with their own. It is 1 by default,
            and counts days for a date.

        Returns
        -------
        DataFrame
            As from `table`, led by a column named after `variable`. The reference has no row.
        """
        comparison = Comparison(variable=variable, reference=reference, kind=kind, step=step)
        people = Population(population, population_weight)
        options = TableOptions(
            by=by, bins=bins, statistics=statistic, population=people, discrepancy=discrepancy
        )
        return average_contrast(self._posterior, comparison, options).frame()

    def contrast(self, first: Any, second: Any, *, kind: str = "difference") -> xr.Dataset:
        """Bands over `row` for the mean at one setting against the mean at another.

        To compare populations, as in an age-standardised ratio, use `average_contrast`.

        Parameters
        ----------
        first, second : dict or DataFrame
            Values of the same variables, such as ``{"year": 2015, "sex": "male"}``. Lists give a
            row each, and a single row is compared with all of the other's. Variables that are
            not named are at their average on the link scale.
        kind : {"difference", "ratio"}
            `first` less `second`, or `first` over `second`.
        """
        return predictions.contrast(self._posterior, first, second, kind).bands()

    def slope(self, grid: ArrayLike | None = None) -> xr.Dataset:
        """Bands for the mean curve's slope, in units of the response per unit of x."""
        return curves.slope(self._posterior, grid).bands()

    def difference(
        self,
        x: Sequence[float] | None = None,
        *,
        group: Sequence[Any] | None = None,
        grid: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Bands for the curve at the first of two values less the curve at the second.

        Parameters
        ----------
        x : pair of float, optional
            Two values of x, such as ``(60, 20)``. The answer is one number for each group.
        group : pair of labels, optional
            Two groups, such as ``("male", "female")``. The answer is a curve over `grid`.
        """
        return curves.comparison(self._posterior, "difference", x, group, grid).bands()

    def ratio(
        self,
        x: Sequence[float] | None = None,
        *,
        group: Sequence[Any] | None = None,
        grid: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Bands for the curve at the first of two values over the second, as in `difference`."""
        return curves.comparison(self._posterior, "ratio", x, group, grid).bands()

    def median(self, grid: ArrayLike | None = None, *, discrepancy: bool = True) -> xr.Dataset:
        """Bands for the median of everyone at each x. `discrepancy` is as in `table`."""
        return distributions.median(self._posterior, grid, discrepancy).bands()

    def quantiles(
        self,
        probabilities: ArrayLike = (0.05, 0.5, 0.95),
        grid: ArrayLike | None = None,
        *,
        discrepancy: bool = True,
    ) -> xr.Dataset:
        """Bands over (`quantile`, `x`) for quantiles of individuals, such as the 95th percentile.

        Pools say little about the shape of the tails, so the answer leans on the family.
        """
        return distributions.quantiles(self._posterior, probabilities, grid, discrepancy).bands()

    def share_above(
        self, threshold: float, grid: ArrayLike | None = None, *, discrepancy: bool = True
    ) -> xr.Dataset:
        """Bands for the share of people whose response exceeds `threshold`."""
        return distributions.share_above(self._posterior, threshold, grid, discrepancy).bands()

    def density(self, grid: ArrayLike | None = None, y_grid: ArrayLike | None = None) -> xr.Dataset:
        """The predictive `density` and `cdf` of a new individual's response, over (`x`, `y`)."""
        return distributions.density(self._posterior, grid, y_grid).mean(DRAWS, keep_attrs=True)

    def dose_response(
        self, grid: ArrayLike | None = None, *, reference: float | None = None
    ) -> xr.Dataset:
        """With a pooled exposure, bands over `x` for the odds ratio against that at `reference`.

        For a normal outcome they are for the difference in its mean. A factor that interacts with
        the exposure has a curve for each `group`. Other variables are at their average.

        Parameters
        ----------
        grid : array_like, optional
            By default, the central 95% of people's exposures.
        reference : float, optional
            By default, about the median exposure.
        """
        return exposure.dose_response(self._posterior, grid, reference).bands()

    def by_quartile(self) -> xr.Dataset:
        """With a pooled exposure, the odds ratio of each `quartile` against the lowest.

        `starts_at` is the exposure at which it begins. The ratios summarise the fitted curve, so
        enter the exposure as ``s(x)`` if they should be free to rise and fall.
        """
        return by_quartile(self._posterior).bands()

    @property
    def cautions(self) -> list[str]:
        """Whether the pools say next to nothing of a pooled exposure's effect, or it leans on the
        exposure's family."""
        return exposure.cautions(self._posterior)

    def individuals(self, *, draws: int | None = None) -> xr.DataArray:
        """Draws of the unmeasured responses or exposures, over (chain, draw, person).

        Each draw, weighted by the shares, adds up to its pool's value; with assay error or beyond
        a limit, it adds up to a draw of the pool's true value. `person` is the position in the
        input, so people of pools that were left out are skipped, and the members of a row that is
        a pool share one. Each person's `pool` and variables are coordinates.

        Parameters
        ----------
        draws : int, optional
            Keep only the first so many draws of each chain, to save time and memory.
        """
        return individuals(self._posterior, draws)

    def probabilities(self) -> pd.DataFrame:
        """For a yes/no response, each person's `probability` of infection given all the results.

        The index is `person`, as in `individuals`. Within a row that is a pool, the positive
        retests come first, then the negative ones, and then the members who had none. With
        `specimen`, there is a row for each, and `person` is its first row in the input.
        """
        return probabilities(self._posterior)

    def check(self) -> Check:
        """Check the computation and the model. `.passed` is the verdict; it prints as a report.

        `sampler` judges the chains or the Laplace approximation, and `exactness` the draws against
        the closed form. `agreement` judges the mean by the kernel estimator that is valid for the
        design, `family` the shape of the pools' residuals, and `residuals` any pattern left in
        them by a column of the model. `terms` looks for a missing term, and names it. With a pooled
        exposure, `agreement` judges its coefficients by regression on the pools' totals, and the
        last three parts judge the exposure's model.
        """
        return check(self._posterior)

    def compare_estimators(
        self, grid: ArrayLike | None = None, methods: str | Sequence[str] | None = None
    ) -> xr.Dataset:
        """The posterior beside the closed-form estimators, as bands over (`estimator`, `x`).

        All are for the mean of everyone at each x, since those estimators take one covariate. A
        pool beyond a limit enters them at its posterior mean.

        Parameters
        ----------
        grid : array_like, optional
        methods : str or list of str, optional
            Those of `smooth`. By default, the one that suits the design, and "latent" with a
            single bandwidth.
        """
        return beside_estimators(self._posterior, grid, methods)

    def plot_estimators(
        self,
        ax: "Axes | None" = None,
        *,
        methods: str | Sequence[str] | None = None,
        log: bool = False,
        pools: bool = True,
        save: str | os.PathLike[str] | None = None,
    ) -> "Axes":
        """Draw `compare_estimators`. The other arguments are those of `plot`."""
        bands = self.compare_estimators(methods=methods)
        options = PlotOptions(ax=ax, log=log, pools=pools, save=save)
        return plot_beside_estimators(self._posterior, bands, options)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        truth: Callable[[Floats], ArrayLike] | None = None,
        term: str | None = None,
        log: bool = _NOT_GIVEN,
        pools: bool = True,
        kernel_estimate: bool = True,
        panels: bool | None = None,
        heat_map: bool | None = None,
        per: float | None = None,
        save: str | os.PathLike[str] | None = None,
    ) -> "Axes":
        """Draw the curve's bands, or a term's, over each pool as a span of its members' x.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. A new figure by default.
        truth : callable, optional
            The true curve, if it is known.
        term : str, optional
            One of `terms`. By default, the curve, or the first term of a model that has none. With
            a pooled exposure the curve is `dose_response`, whose odds ratios are on a log axis
            unless `log` is given.
        log, pools, kernel_estimate, panels, save
            As in `plot_curve`. The kernel estimate is drawn beside a single curve, if the model
            has no other term that it would have to ignore.
        heat_map : bool, optional
            Draw a term of two numbers in colours, with its uncertainty beside it. That is the
            default for ``spatial``. With `ax`, only the estimate is drawn.
        per : float, optional
            Shows a prevalence per so many individuals, such as 1000.
        """
        options = PlotOptions(
            ax=ax,
            truth=truth,
            log=None if log is _NOT_GIVEN else log,
            pools=pools,
            kernel_estimate=kernel_estimate,
            panels=panels,
            heat_map=heat_map,
            per=per,
            save=save,
        )
        return plot(self._posterior, term, options)

    def posterior_predictive(self) -> xr.DataArray:
        """What the pools would measure with new people of the same covariates, over (chain, draw,
        pool)."""
        return per_pool(self._posterior, "posterior_predictive")

    def predictive_check(self) -> xr.Dataset:
        """Compare statistics of the measured pools with those of replicated ones.

        Returns bands over `statistic`, with the `observed` value and a two-sided `p_value`. A small
        one for the skewness or an extreme says that the family does not suit the data. For
        yes/no results, the statistics are the numbers of positive pools by size.
        """
        return predictive_check(self._posterior)

    def plot_predictive(
        self, ax: "Axes | None" = None, *, save: str | os.PathLike[str] | None = None
    ) -> "Axes":
        """Draw the pools' values in order, or the positive pools by size, over the band in which
        the model expects them."""
        return save_figure(plot_predictive(self._posterior, ax), save)

    def loo(self) -> xr.Dataset:
        """Each pool's leave-one-pool-out log predictive density `elpd`, and its `pareto_k`.

        It is on the scale of the response in every family. `attrs["elpd"]` is the total.
        """
        return loo(self._posterior)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one netCDF file, which `load`, xarray and ArviZ open."""
        files.save(self._posterior, path)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, ArrayLike] | None = None,
        statistics: Sequence[str] | None = None,
        log: bool | None = None,
        tables: Sequence[Any] | None = None,
        contrasts: Sequence[Any] | None = None,
        population: Any = None,
        population_weight: str | None = None,
        threshold: float | None = None,
    ) -> Path:
        """Write the findings, figures, tables, check and methods to one file; return its path.

        A section that this fit cannot give is left out, with the reason.

        Parameters
        ----------
        path : path
            A name that ends in .html for a page, or in .xlsx for a workbook without the plots.
        title : str, optional
        by, bins, statistics
            As in `Result.table`. By default the table has a row for everyone, and then rows for
            each of the model's variables on its own.
        log : bool, optional
            Plot on log axes. By default, when the response is positive and spans a wide range.
        tables : list, optional
            Further tables. Each is the `by` of `table`, or a dict of its arguments.
        contrasts : list, optional
            Each is the `variable` of `average_contrast`, or a dict of its arguments. By default
            there is one for each factor.
        population, population_weight
            As in `table`. The tables and the contrasts are standardised to it.
        threshold : float, optional
            For the forecast of yes/no pools, an action threshold per 1,000.
        """
        choices = Choices(
            title=title,
            by=by,
            bins=bins,
            statistics=statistics,
            log=log,
            tables=tables,
            contrasts=contrasts,
            population=Population(population, population_weight),
            threshold=threshold,
        )
        return writing.write(path, lambda: single.compose(self._subject(), choices))

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()

    def _printout(self) -> Printout:
        return printing.printout(self._posterior)

    def _tree(self) -> xr.DataTree:
        return files.as_tree(self._posterior)

    def _subject(self) -> Subject:
        return Subject(
            printout=self._printout(),
            check=self.check(),
            options=self.options,
            versions=self._posterior.versions or library_versions(),
            study=self._posterior.spec.study.to_dataset(),
            call=self.model._call(self.options),
            posterior=self._posterior,
        )

    def _with_options(self, **changes: Any) -> Self:
        """A copy that has worked nothing out yet."""
        posterior = replace(self._posterior, options={**self.options, **changes})
        return replace(self, _posterior=posterior)
