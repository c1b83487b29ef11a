"""Draw a fit's curve, or one of its terms, with what the pools show."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.answers import closed_form, curves, distributions, terms
from pooled_bayes.answers.cells import FIGURES
from pooled_bayes.answers.predictions import check_per
from pooled_bayes.answers.ranges import within_own_ranges
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import InputError, warn
from pooled_bayes.model.terms.base import columns_of
from pooled_bayes.model.variables import Variable
from pooled_bayes.plots import surfaces
from pooled_bayes.plots.prevalence import plot_prevalence
from pooled_bayes.plots.terms import arranged, as_curves, captioned, plot_levels, with_only_limits
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.results import style
from pooled_bayes.results.plots import plot_curve
from pooled_bayes.validation import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A shorter grid than this does not draw a smooth line.
_SMOOTH_GRID = 30


@dataclass(frozen=True, kw_only=True)
class PlotOptions:
    """The arguments of `Result.plot`, but for the term."""

    ax: "Axes | None" = None
    truth: Callable[[Floats], ArrayLike] | None = None
    log: bool | None = None
    pools: bool = True
    kernel_estimate: bool = True
    panels: bool | None = None
    heat_map: bool | None = None
    per: float | None = None
    save: str | os.PathLike[str] | None = None


@dataclass(frozen=True)
class _Line:
    """Curves along `column`, one for each level of `by`. `bands_at(None)` takes its own points."""

    column: str
    by: Variable | None
    bands_at: Callable[[Floats | None], xr.Dataset]
    of_mean: bool = True


def plot(posterior: Posterior, term: str | None, options: PlotOptions) -> "Axes":
    spec, curve, known = posterior.spec, posterior.curve, terms.effects(posterior.spec)
    if term is None and options.heat_map:
        term = next((name for name in known if len(_numbers_of(posterior, name)) == 2), None)
        if term is None:
            raise InputError("A heat map needs a term of two numbers, such as s(x, z).")
    if term is None and posterior.joint:
        return _plot_dose_response(posterior, options)
    if term is None and curve.column is not None:
        return _plot_curve(posterior, options)
    if term is None and not known:
        raise InputError("This model has only an intercept. Use `plot_predictive`.")
    name = check_choice("term", next(iter(known)) if term is None else term, known)
    own, variables = known[name]
    of_mean, factors = own.slope_of is None, [v for v in variables if v.levels]

    def bands_at(x: Any) -> xr.Dataset:
        bands = terms.named(posterior, name, x).bands()
        if of_mean:
            return as_shown(posterior, bands, options.per)
        return captioned(bands, spec.pools.captions)

    if options.heat_map or (options.heat_map is None and own.map_aspect):
        return _plot_surface(posterior, name, bands_at, options)
    shown = tuple(v for v in variables if not v.levels and v is not own.slope_of)
    if (column := next(filter(spec.is_number, columns_of(shown)), None)) is None:
        return plot_levels(bands_at(None), options.ax, log=bool(options.log), save=options.save)
    line = _Line(column, factors[0] if len(factors) == 1 else None, bands_at, of_mean)
    return _plot_line(posterior, line, options)


def as_shown(posterior: Posterior, bands: xr.Dataset, per: float | None) -> xr.Dataset:
    """Bands of the mean, `per` so many if it is a prevalence, with the names of their axes."""
    spec = posterior.spec
    quantity = spec.observation.wording.quantity.format(**posterior.curve.names)
    if per is not None:
        bands = (check_per(spec, per) * bands).assign_attrs(bands.attrs)
        quantity += f" per {per:,.15g}"
    return captioned(bands.assign_attrs(response_name=quantity), spec.pools.captions)


def _plot_curve(posterior: Posterior, options: PlotOptions) -> "Axes":
    def bands_at(x: Floats | None) -> xr.Dataset:
        return as_shown(posterior, _curve_bands(posterior, x), options.per)

    curve = posterior.curve
    return _plot_line(posterior, _Line(curve.along, curve.by, bands_at), options)


def plot_population(posterior: Posterior, options: PlotOptions) -> "Axes":
    """The mean of everyone at each point of the curve, which is what a table's cells average."""

    def bands_at(x: Floats | None) -> xr.Dataset:
        x = np.linspace(curve.x.min(), curve.x.max(), _SMOOTH_GRID) if x is None else x
        bands = distributions.population_curve(posterior, x).bands()
        return as_shown(posterior, bands[list(FIGURES)], options.per)

    curve = posterior.curve
    return _plot_line(posterior, _Line(curve.along, curve.by, bands_at), options)


def _numbers_of(posterior: Posterior, name: str) -> list[str]:
    """The columns of a term, if they all hold numbers."""
    own, variables = terms.effects(posterior.spec)[name]
    columns = columns_of(variables)
    plain = not own.slope_of and not any(variable.levels for variable in variables)
    return list(columns) if plain and all(map(posterior.spec.is_number, columns)) else []


def _plot_surface(
    posterior: Posterior, name: str, bands_at: Callable[[Any], xr.Dataset], options: PlotOptions
) -> "Axes":
    spec, pools = posterior.spec, posterior.spec.pools
    if len(columns := _numbers_of(posterior, name)) != 2:
        raise InputError(f"A heat map needs a term of two numbers, such as s(x, z), unlike {name}.")
    if options.save is not None:
        style.figure_format(options.save)
    places = np.column_stack([as_numbers(pools.table[column]) for column in columns])
    grids = np.linspace(places.min(axis=0), places.max(axis=0), surfaces.POINTS).T
    is_tested = spec.observation.direct_estimates is None and pools.tests is None
    ax = surfaces.plot_surface(
        bands_at(dict(zip(columns, grids, strict=True))),
        places,
        pools.pool_value[pools.pool_index] == 1 if is_tested else None,
        ax=options.ax,
        aspect=terms.effects(spec)[name].term.map_aspect,
        log=bool(options.log),
        dots=options.pools,
    )
    return style.save_figure(ax, options.save)


def plotted_points(grid: Floats, x: Floats) -> Floats | None:
    """More points than the `grid` has, if it is too short for a plot."""
    return None if grid.size >= _SMOOTH_GRID else check_grid(None, grid if np.ptp(grid) else x)


def _curve_bands(posterior: Posterior, x: Floats | None) -> xr.Dataset:
    curve = posterior.curve
    if x is None and curve.chosen_grid is not None:
        x = plotted_points(curve.grid, curve.x)
    return (
        curves.curve(posterior) if x is None else curves.means_at(posterior, x)
    ).bands_of_means()


def _plot_line(posterior: Posterior, line: _Line, options: PlotOptions) -> "Axes":
    spec, arguments = posterior.spec, _arguments(options)

    def drawn(x: Floats | None) -> xr.Dataset:
        """Each group's curve is kept to the range of its own data."""
        bands = with_only_limits(line.bands_at(x))
        if line.by and bands.sizes.get("group") == len(line.by.levels or ()):
            bands = within_own_ranges(bands, spec.pools.table, line.column, line.by)
        return as_curves(arranged(bands, line.by, spec.pools.captions))

    if posterior.joint or not line.of_mean:
        return plot_curve(drawn(None), **arguments)
    if spec.observation.direct_estimates is None:
        x, positive = as_numbers(spec.pools.table[line.column]), spec.pools.pool_value == 1
        period = spec.period_of(line.column)
        group = np.array(line.by.levels)[line.by(spec.pools.table)] if line.by else None
        return plot_prevalence(
            drawn, x, positive[spec.pools.pool_index], group=group, period=period, **arguments
        )
    bands, data, reference = drawn(None), None, None
    if options.pools or options.kernel_estimate:
        data = closed_form.pooled_by(spec, line.column, line.by)
    # Beside an adjusted curve, an estimator that ignores the other terms would mislead.
    alone = len(spec.mean.columns) == 1 or (not posterior.describes_everyone and line.by is None)
    if data is not None and options.kernel_estimate and alone:
        reference = _kernel_estimate(posterior, data, bands["x"].to_numpy())
    return plot_curve(bands, data=data, reference=reference, **arguments)


def _arguments(options: PlotOptions) -> dict[str, Any]:
    given = vars(replace(options, log=bool(options.log)))
    own = ("kernel_estimate", "heat_map", "per")
    return {name: value for name, value in given.items() if name not in own}


def _kernel_estimate(posterior: Posterior, data: PooledData, x: Floats) -> xr.Dataset | None:
    try:
        filled = closed_form.ungrouped(data, closed_form.filled_values(posterior))
        return closed_form.kernel_estimate(filled, x)
    except InputError as error:
        warn(f"The plot lacks the kernel estimate. {error}")
        return None


def _plot_dose_response(posterior: Posterior, options: PlotOptions) -> "Axes":
    """Odds ratios are on a log axis by default."""
    if options.save is not None:
        style.figure_format(options.save)
    binary = bool(posterior.joint and posterior.joint.binary)
    arguments = _arguments(
        replace(options, log=binary if options.log is None else options.log, save=None)
    )
    captions, bands = posterior.spec.pools.captions, curves.curve(posterior).bands()
    ax = plot_curve(arranged(captioned(bands, captions), posterior.curve.by, captions), **arguments)
    ax.axhline(float(binary), color="0.4", linewidth=0.8, linestyle=":", zorder=0)
    return style.save_figure(ax, options.save)


def plot_beside_estimators(posterior: Posterior, bands: xr.Dataset, options: PlotOptions) -> "Axes":
    """The posterior's band, and a line for each other `estimator` of
    `closed_form.beside_estimators`."""
    if options.save is not None:
        style.figure_format(options.save)
    data = closed_form.pooled_by(posterior.spec, posterior.curve.along)
    bands = captioned(bands, posterior.spec.pools.captions)
    own = bands.sel(estimator="posterior", drop=True)
    ax = plot_curve(own, data=data, **_arguments(replace(options, save=None)))
    legend = style.legend_of(ax)
    for number, method in enumerate(bands["estimator"].to_numpy()[1:], start=1):
        estimate, colour = bands["estimate"].sel(estimator=method), style.colour(number)
        (legend[f"{method.capitalize()} estimator"],) = ax.plot(
            bands["x"], estimate, "--", color=colour
        )
    style.finish(ax, bands.attrs["x_name"], bands.attrs["response_name"], legend)
    return style.save_figure(ax, options.save)
