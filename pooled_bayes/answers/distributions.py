"""Quantiles, shares and densities of individuals along the curve."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers import populations
from pooled_bayes.answers.answer import Answer
from pooled_bayes.answers.cautions import caution_on_distribution
from pooled_bayes.answers.cells import People, kinds
from pooled_bayes.answers.kinds import Kinds
from pooled_bayes.answers.mixture import Mixture
from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.answers.reading import curve_points
from pooled_bayes.answers.statistics import Statistic, check_threshold, continuous_family
from pooled_bayes.data.dates import as_numbers
from pooled_bayes.data.grids import check_points
from pooled_bayes.errors import InputError
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.points import groups_along
from pooled_bayes.validation import check_level

# Kinds of people who stand for everyone at one point of a curve.
_MOST_KINDS = 60
# Points times draws of a statistic of mixtures, each of which costs some fifty times a mean.
_MIXTURE_BUDGET = 10_000
# The draws of a density: that of mixtures, and that of one person.
_DENSITY_DRAWS = {True: 100, False: 400}
_VALUES_AT_ONCE = 1_000_000


def people_near(posterior: Posterior, table: pd.DataFrame) -> People:
    """At each point of `table`, the study's people with their other variables, weighted by their
    nearness along the curve. If it names a group of the curve, they are that group's people."""
    spec, curve = posterior.spec, posterior.curve
    pools, others = spec.pools, [name for name in spec.columns if name not in table]
    kind, first = kinds(pools.table[others])
    # In order of their means, so that a systematic sample of the kinds spans them.
    anywhere = pools.table.iloc[first].assign(**{curve.along: table[curve.along].iloc[0]})
    without, typical = groups_along(spec, table), posterior.parameters.mean.mean(axis=0)
    order = np.argsort(spec.mean(typical, anywhere, without))
    bandwidth = max(curve.x.std() * pools.n_rows**-0.2, 1e-300)  # Scott's rule
    by = curve.by if curve.by and set(curve.by.columns) <= set(table) else None
    own_group, groups = (by(t) if by else np.zeros(len(t)) for t in (pools.table, table))
    picks, weights, effective_sizes = [], [], []
    for x, group in zip(as_numbers(table[curve.along]), groups, strict=True):
        squares = np.where(own_group == group, ((curve.x - x) / bandwidth) ** 2, np.inf)
        near = spec.weight * np.exp((squares.min() - squares) / 2)
        effective_sizes.append(near.sum() ** 2 / (near**2 / pools.count).sum())
        mass = _systematic_sample(np.bincount(kind, near)[order])
        picks.append(order[kept := mass > 1e-9 * mass.sum()])
        weights.append(mass[kept])
    cell, picked = np.repeat(np.arange(len(table)), list(map(len, picks))), np.hstack(picks)
    sides = table.iloc[cell], pools.table[others].iloc[first[picked]]
    rows = pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
    # One bootstrap serves all points, as if of the number of people near a typical one.
    size = np.maximum(np.bincount(kind, pools.count) * np.mean(effective_sizes) / pools.n_people, 1)
    return People(rows, cell, np.hstack(weights), picked, size, None, without)


def _systematic_sample(mass: Floats) -> Floats:
    """How often each kind is taken, if there are too many to keep them all."""
    if mass.size <= _MOST_KINDS:
        return mass
    ranks = (np.arange(_MOST_KINDS) + 0.5) / _MOST_KINDS * mass.sum()
    return np.bincount(np.searchsorted(mass.cumsum(), ranks), None, mass.size).astype(float)


def population_means(posterior: Posterior, table: pd.DataFrame) -> tuple[Floats, Ints]:
    """The mean of everyone at each point of `table`, and which draws those are."""
    if set(posterior.spec.mean.columns) <= set(table):
        return posterior.mean_at(table), posterior.first(None)
    kinds = Kinds.of(posterior, people_near(posterior, table))
    which = populations.affordable_draws(posterior, kinds)
    return populations.means(posterior, kinds, which), which


def population_curve(posterior: Posterior, x: Floats) -> Answer:
    """That mean along the curve of each group."""
    table = posterior.curve.table(x)
    means, which = population_means(posterior, table)
    draws = posterior.labelled(means, posterior.curve.coords(x), which)
    return Answer.of(posterior, draws, exact_limits(posterior).of_means(means, table))


def _mixes_people(posterior: Posterior, table: pd.DataFrame) -> bool:
    return posterior.describes_everyone and not set(posterior.spec.columns) <= set(table)


def _mixtures(posterior: Posterior, table: pd.DataFrame, which: Ints) -> Iterable[Mixture]:
    """The distribution at each of the curves' points."""
    if _mixes_people(posterior, table):
        return populations.mixtures(
            posterior, Kinds.of(posterior, people_near(posterior, table)), which
        )
    return [_of_one_person(posterior, table, which)]


def _of_one_person(posterior: Posterior, table: pd.DataFrame, which: Ints) -> Mixture:
    family = continuous_family(posterior.spec.family)
    law = Summary(*(part[which] for part in posterior.law_at(table)[:2]))
    ones, cells = np.ones_like(law.location), np.arange(len(table))
    values = posterior.values(which)
    return Mixture.of(family, posterior.spec.members, values, law, ones, cells, cells)


def _along_curve(
    posterior: Posterior, statistics: list[Statistic], grid: ArrayLike | None, discrepancy: bool
) -> list[xr.DataArray]:
    curve, x = posterior.curve, curve_points(posterior, grid, copies=3 * len(statistics))
    table, which = curve.table(x), posterior.first(None)
    if _mixes_people(posterior, table):
        which = posterior.thinned(max(_MIXTURE_BUDGET // len(table), populations.FEWEST_DRAWS))
    errors = np.zeros((which.size, len(table)))
    if discrepancy and posterior.describes_everyone:
        errors = populations.discrepancy_errors(posterior, which, np.arange(len(table)) // x.size)
    mixtures = _mixtures(posterior, table, which)
    drawn = populations.statistics_of(posterior, mixtures, statistics, which, errors)
    what = "shares" if statistics[0].kind == "share" else "quantiles"
    caution_on_distribution(posterior, what, drawn)
    return [posterior.labelled(drawn[each], curve.coords(x), which) for each in statistics]


def median(posterior: Posterior, grid: ArrayLike | None, discrepancy: bool) -> Answer:
    (draws,) = _along_curve(posterior, [Statistic("median", "quantile", 0.5)], grid, discrepancy)
    return Answer.of(posterior, draws, response_name=f"median {posterior.curve.names['response']}")


def quantiles(
    posterior: Posterior, probabilities: ArrayLike, grid: ArrayLike | None, discrepancy: bool
) -> Answer:
    wanted = [check_level(p, "probabilities") for p in np.ravel(probabilities).tolist()]
    if not wanted:
        raise InputError("`probabilities` is empty. Give some, such as [0.5, 0.95].")
    statistics = [Statistic(f"p{100 * p:g}", "quantile", p) for p in wanted]
    each = _along_curve(posterior, statistics, grid, discrepancy)
    draws = xr.concat(each, pd.Index(wanted, name="quantile"))
    return Answer.of(posterior, draws.transpose("chain", "draw", ..., "quantile", "x"))


def share_above(
    posterior: Posterior, threshold: float, grid: ArrayLike | None, discrepancy: bool
) -> Answer:
    if not isinstance(threshold, Real):
        raise InputError(f"`threshold` must be one number; got {threshold!r}.")
    share = Statistic("the share", "share", float(threshold))
    check_threshold(share.at, continuous_family(posterior.spec.family))
    (draws,) = _along_curve(posterior, [share], grid, discrepancy)
    name = f"share with {posterior.curve.names['response']} above {threshold:g}"
    return Answer.of(posterior, draws, response_name=name, threshold=threshold)


def average_persons_quantiles(posterior: Posterior, probabilities: Any, x: Floats) -> xr.DataArray:
    """Along the curves, and just as the family has them."""
    curve = posterior.curve
    mixture = _of_one_person(posterior, curve.table(x), posterior.first(None))
    values = mixture.family.link.inverse(np.array([*map(mixture.quantile, ndtri(probabilities))]))
    coords = {"quantile": list(probabilities), **curve.coords(x)}
    return posterior.labelled(np.moveaxis(values, 0, 1), coords)


def density(posterior: Posterior, grid: ArrayLike | None, y_grid: ArrayLike | None) -> xr.Dataset:
    """Draws of the `density` and the `cdf` of individuals, over (`x`, `y`)."""
    link, x = continuous_family(posterior.spec.family).link, curve_points(posterior, grid)
    table = posterior.curve.table(x)
    which = posterior.thinned(_DENSITY_DRAWS[_mixes_people(posterior, table)])
    mixtures = list(_mixtures(posterior, table, which))
    if y_grid is None:
        ends = link.inverse(np.hstack([p.quantiles([-3, 3]).mean(1) for p in mixtures[0].parts]))
        # On an even grid, a lower part would lie within the first step.
        spaced = np.geomspace if len(mixtures[0].parts) > 1 else np.linspace
        y = spaced(ends.min(), ends.max(), 200)
    else:
        y = check_points("y_grid", y_grid)
    remedy = "Use a shorter `grid` or `y_grid`."
    check_memory(2 * which.size * len(table), y.size, "values of y", remedy)
    both = np.concatenate(list(_density_and_cdf(mixtures, len(table), y)), axis=1)
    coords = {**posterior.curve.coords(x), "y": y}
    names = zip(("density", "cdf"), both, strict=True)
    attrs = {name: value for name, value in posterior.attrs.items() if value is not None}
    return xr.Dataset({n: posterior.labelled(v, coords, which) for n, v in names}, attrs=attrs)


def _density_and_cdf(mixtures: list[Mixture], n_points: int, y: Floats) -> Iterator[Floats]:
    """For each slice of the draws, an array of the shape (2, draws, points, y)."""
    for mixture in mixtures:
        link, both = mixture.family.link, np.zeros((2, len(mixture), n_points, y.size))
        both[1][..., y == link.lowest] = np.asarray(mixture.zero)[..., None]
        possible, step = (
            np.flatnonzero(y > link.lowest),
            max(_VALUES_AT_ONCE // mixture.parts[0].weight.size, 1),
        )
        for some in np.split(possible, range(step, possible.size, step)) if possible.size else ():
            cdf, height = mixture.distribution(link(y[some])[:, None, None])
            both[0][..., some] = np.moveaxis(height, 0, -1) * np.exp(link.log_derivative(y[some]))
            both[1][..., some] = np.moveaxis(cdf, 0, -1)
        yield both
