"""The pool bootstrap, and simultaneous bands from it."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Ints, Seed
from pooled_bayes.data.dates import name_points
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.errors import InputError, warn
from pooled_bayes.estimators.kernel_fit import KERNEL_METHODS, KernelEstimator, Pools
from pooled_bayes.estimators.options import (
    INTERVALS,
    check_bandwidth,
    check_method,
    make_estimator,
)
from pooled_bayes.estimators.smooth import describe, estimate_curve
from pooled_bayes.parallel import check_executor, repeat
from pooled_bayes.results.bands import make_bands
from pooled_bayes.smoothing.intervals import Curve
from pooled_bayes.validation import check_choice, check_integer, check_level, make_rng

_Limits = tuple[Floats, Floats]


def bootstrap(
    data: PooledData,
    *,
    method: str = "auto",
    degree: int | None = None,
    kernel: str = "epanechnikov",
    bandwidth: float | str = "auto",
    grid: ArrayLike | None = None,
    derivative: int = 0,
    level: float = 0.95,
    interval: str = "bias-aware",
    n_resamples: int = 500,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Pointwise and simultaneous bands for a kernel estimator, by resampling whole pools [1]_.

    The bandwidth is chosen once: a resample holds copies of a pool, which would mislead
    cross-validation. The result depends on neither the order of the rows nor the pools' labels.

    Parameters
    ----------
    data, method, degree, kernel, bandwidth, grid, derivative, level
        As in `smooth`. For the latent method, `fit` gives simultaneous bands.
    interval : {"bias-aware", "plain"}
        "plain" gives the quantiles of the resampled estimates, as [1]_ does. "bias-aware" widens
        them to span the same limits of the bias-corrected estimator.
    n_resamples : int
    seed : int or Generator, optional
    executor : concurrent.futures.Executor, optional
        Where to refit. It does not change the result.
    progress : bool, optional
        Show a progress bar. By default, only on a terminal or in a notebook.

    Returns
    -------
    xarray.Dataset
        The `estimate` of `smooth`; the bootstrap's `sd`, `lower` and `upper`; `simultaneous_lower`
        and `simultaneous_upper`, for all of `grid` at once; and `resampled`, the estimates over
        (`resample`, `x`).

    References
    ----------
    .. [1] Wang, Mou, Li and Huang (2020). Local polynomial regression for pooled response data,
       Section 7. :doi:`10.1080/10485252.2020.1834104`

    Examples
    --------
    >>> from pooled_bayes import simulate
    >>> bands = bootstrap(simulate(seed=1).data, grid=[-1, 0, 1], n_resamples=100, seed=1)
    >>> bands["resampled"].shape
    (100, 3)
    """
    data = check_pooled(data)
    method = check_method(data, method, KERNEL_METHODS)
    estimator = make_estimator(data, method, degree, kernel, derivative)
    check_choice("interval", interval, INTERVALS)
    check_executor(executor)
    width, level = check_bandwidth(bandwidth), check_level(level)
    points = check_grid(grid, data.x, x_name=data.names["x"])
    rng, fewest = make_rng(seed), int(np.ceil(round(1 / (1 - level), 6)))
    if check_integer("n_resamples", n_resamples, 2) < fewest:
        raise InputError(
            f"`n_resamples`={n_resamples} cannot give limits at level={level:g}. "
            f"Use at least {fewest:,}, and preferably ten times as many."
        )
    width, curve, corrected = estimate_curve(estimator, points, width, data.names["x"])

    task = partial(_refit, replace(estimator, pools=_canonical(estimator.pools)), points, width)
    results = repeat(
        task,
        range(n_resamples),
        seed=rng,
        executor=executor,
        progress=progress,
        description="Resampling pools",
    )
    plain, debiased = np.stack(results, axis=1)
    plain[:, np.isnan(curve.estimate)] = np.nan
    failing = np.isnan(plain).mean(axis=0) > 1 - level
    if (unstable := failing & ~np.isnan(curve.estimate)).any():
        warn(
            f"The bands are NaN at {name_points(points[unstable], data.names['x'])}: too many "
            "resamples lack the pools to fit there. Lower `degree`, or keep `grid` where the data "
            "are."
        )
    sd, pointwise, joint = _summarise(plain, curve, level)
    if interval == "bias-aware":
        _, other_pointwise, other_joint = _summarise(debiased, corrected, level)
        pointwise, joint = _spanning(pointwise, other_pointwise), _spanning(joint, other_joint)
    blank = np.where(failing, np.nan, 0)
    bands = make_bands(
        {"x": points},
        estimate=curve.estimate,
        sd=sd + blank,
        level=level,
        limits=(pointwise[0] + blank, pointwise[1] + blank),
        simultaneous=(joint[0] + blank, joint[1] + blank),
        attrs={
            **describe(data, estimator, width, curve),
            "interval": interval,
            "n_resamples": n_resamples,
        },
    )
    return bands.assign(resampled=(("resample", "x"), plain))


def _canonical(pools: Pools) -> Pools:
    """The same pools, with their people together, in an order set by their contents alone."""
    weight = np.ones(pools.x.size) if pools.weight is None else pools.weight
    # Shares and weights were normalised, so their last digits depend on the order of the rows.
    people = pd.DataFrame({"x": pools.x, "share": pools.share.round(9), "weight": weight.round(9)})
    contents = np.zeros(pools.value.size, np.uint64)
    np.add.at(contents, pools.pool, pd.util.hash_pandas_object(people, index=False).to_numpy())
    order = np.lexsort((contents, pools.value))
    index = np.argsort(order)[pools.pool]
    rows = np.lexsort((pools.x, index))
    return _take(pools, rows, index[rows], order)


def _take(pools: Pools, rows: Ints, index: Ints, kept: Ints) -> Pools:
    return pools._replace(
        x=pools.x[rows],
        pool=index,
        share=pools.share[rows],
        value=pools.value[kept],
        weight=None if pools.weight is None else pools.weight[rows],
    )


def _refit(
    estimator: KernelEstimator, points: Floats, bandwidth: float, _: int, rng: np.random.Generator
) -> Floats:
    """The plain and the bias-corrected estimates from one resample of canonical pools."""
    size = np.bincount(estimator.pools.pool)
    drawn = np.sort(rng.integers(size.size, size=size.size))
    index = np.repeat(np.arange(size.size), size[drawn])
    rows = np.arange(index.size) + (np.cumsum(size)[drawn] - np.cumsum(size[drawn]))[index]
    pools = _take(estimator.pools, rows, index, drawn)
    if np.ptp(pools.x) == 0:
        return np.full((2, points.size), np.nan)
    curves = replace(estimator, pools=pools).curves(points, bandwidth, np.ptp(estimator.pools.x))
    return np.array([curve.estimate for curve in curves])


def _summarise(draws: Floats, curve: Curve, level: float) -> tuple[Floats, _Limits, _Limits]:
    """The draws' sd, their pointwise limits, and limits that hold `level` of them throughout."""
    known = (np.sum(~np.isnan(draws), axis=0) > 1) & ~np.isnan(curve.estimate)
    table = np.full((5, known.size), np.nan)
    if known.any():
        draws, centre = draws[:, known], curve.estimate[known]
        sd = np.nanstd(draws, axis=0, ddof=1)
        lower, upper = np.nanquantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        distance = np.nan_to_num(np.abs(draws - centre)) / np.where(sd > 0, sd, np.inf)
        half = sd * np.quantile(distance.max(axis=1), level, method="higher")
        table[:, known] = (
            sd,
            lower,
            upper,
            *_spanning((lower, upper), (centre - half, centre + half)),
        )
    return table[0], (table[1], table[2]), (table[3], table[4])


def _spanning(first: _Limits, second: _Limits) -> _Limits:
    return np.fmin(first[0], second[0]), np.fmax(first[1], second[1])
