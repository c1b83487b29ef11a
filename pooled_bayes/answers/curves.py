"""Questions about the mean curve, which is for a person whose other variables are at their
average."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.answers.answer import Answer, compared
from pooled_bayes.answers.one_sided import exact_limits
from pooled_bayes.answers.ranges import beyond_groups, warn_beyond_groups
from pooled_bayes.answers.reading import curve_points
from pooled_bayes.errors import InputError, listing
from pooled_bayes.posterior.core import Posterior, flat
from pooled_bayes.posterior.variables import curve_at, curve_on_grid, dose_response_at


def curve(posterior: Posterior, grid: ArrayLike | None = None) -> Answer:
    """The mean, or with a pooled exposure the dose-response."""
    points = curve_points(posterior, grid)
    if posterior.joint:
        return Answer.of(posterior, dose_response_at(posterior, posterior.joint, points))
    if grid is not None:
        return means_at(posterior, points)
    draws = curve_on_grid(posterior)
    # A grid that the user did not choose draws no warning, so its rows say so themselves.
    if (beyond := beyond_groups(posterior.spec, posterior.curve.table(points))).any():
        draws = draws.assign_coords(extrapolated=(draws.dims[2:], beyond.reshape(draws.shape[2:])))
    return _of_means(posterior, draws)


def means_at(posterior: Posterior, x: Floats) -> Answer:
    return _of_means(posterior, curve_at(posterior, x))


def _of_means(posterior: Posterior, draws: xr.DataArray) -> Answer:
    table = posterior.curve.table(draws["x"].to_numpy())
    return Answer.of(posterior, draws, exact_limits(posterior).of_means(flat(draws), table))


def slope(posterior: Posterior, grid: ArrayLike | None) -> Answer:
    x, seen = curve_points(posterior, grid), posterior.curve.x
    step = 1e-3 * float(np.ptp(seen))
    # At an edge of the data the difference is one-sided, to stay within them.
    left = np.maximum(x - step, np.minimum(x, seen.min()))
    right = np.minimum(x + step, np.maximum(x, seen.max()))
    rise = curve_at(posterior, right).to_numpy() - curve_at(posterior, left).to_numpy()
    slopes = (rise / (right - left)).reshape(len(posterior.draws), -1)
    draws = posterior.labelled(slopes, posterior.curve.coords(x))
    return Answer.of(
        posterior, draws, response_name=f"slope of {posterior.curve.names['response']}"
    )


def comparison(posterior: Posterior, kind: str, x: Any, group: Any, grid: Any) -> Answer:
    """The "difference" or the "ratio" of the means at two values of `x`, or in two groups."""
    pair, curve = x if group is None else group, posterior.curve
    if (x is None) == (group is None) or np.shape(np.array(pair, dtype=object)) != (2,):
        raise InputError(
            f"A {kind} needs either two values of x, as x=(60, 20), or two groups, as "
            f'group=("male", "female"); got x={x!r} and group={group!r}.'
        )
    if group is None:
        points = curve_points(posterior, x, "x")
        rows = np.arange(2 * max(curve.labels.size, 1)).reshape(-1, 2).T
        coords = {} if curve.by is None else {"group": curve.labels}
    else:
        picked, points = _groups(posterior, group), curve_points(posterior, grid)
        rows, coords = np.add.outer(picked * points.size, np.arange(points.size)), {"x": points}
    table = curve.table(points).iloc[rows.ravel()].reset_index(drop=True)
    if group is not None and grid is None:
        warn_beyond_groups(posterior.spec, table)
    means, exact = posterior.mean_at(table), exact_limits(posterior)
    return Answer.of(
        posterior,
        posterior.labelled(compared(kind, *np.split(means, 2, axis=1)), coords),
        exact.of_comparison(kind, means, exact.widening(table)),
        response_name=f"{kind} of {curve.names['response']}",
        compared=f"{pair[0]} against {pair[1]}",
    )


def _groups(posterior: Posterior, pair: Any) -> Any:
    """The positions of two groups among the curve's."""
    labels = [str(label) for label in posterior.curve.labels]
    if unknown := [label for label in pair if str(label) not in labels]:
        known = f"Its groups are {listing(labels, 30)}."
        remedy = known if labels else "Give the data a `group`, or the formula s(x, by=g)."
        raise InputError(f"The fit has no group {listing(unknown)}. {remedy}")
    return np.array([labels.index(str(label)) for label in pair])
