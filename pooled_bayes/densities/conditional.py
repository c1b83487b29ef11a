"""The conditional density of individual responses, estimated from pools."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Seed
from pooled_bayes._version import __version__
from pooled_bayes.data.dates import name_points
from pooled_bayes.data.grids import check_grid, check_points
from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.densities.assay import AssayError, CharacteristicFunction
from pooled_bayes.densities.bootstrap import Bootstrap, check_resamples
from pooled_bayes.densities.estimator import Estimate, Estimator
from pooled_bayes.densities.options import (
    Settings,
    check_combination,
    check_data,
    check_probabilities,
    check_rule,
    check_size,
    check_support,
    check_traits,
)
from pooled_bayes.densities.study import Study, find_strata, uneven
from pooled_bayes.errors import InputError, listing, warn
from pooled_bayes.estimators.options import check_degree
from pooled_bayes.parallel import check_executor, repeat
from pooled_bayes.results.bands import name_attrs
from pooled_bayes.smoothing.kernels import check_kernel
from pooled_bayes.validation import check_choice, check_integer, check_level

_DIMS = {"density": ("x", "y"), "cdf": ("x", "y"), "quantiles": ("x", "quantile")}
# A line through fewer pools than this leaves next to nothing to show their spread.
_FEW_POOLS = 4
# Pools of 8 give about 0.91 and still show the spread. Above this, even that is hardly seen.
_MOSTLY_UNRESOLVED = 0.95
# The default grid in y leaves out this much of each tail, so the density integrates to 0.999 on it.
_TAIL = 5e-4
# Its fewest points draw a smooth curve, and its most keep the result to a few megabytes.
_Y_POINTS = (201, 2001)


def density(
    data: PooledData,
    grid: ArrayLike | None = None,
    y_grid: ArrayLike | None = None,
    assay_sd: float = 0.0,
    *,
    assay_error: str | CharacteristicFunction = "normal",
    probabilities: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95),
    design: str = "auto",
    method: str = "mou",
    degree: int | None = None,
    derivative: int = 0,
    kernel: str = "gaussian",
    bandwidth: float | str = "auto",
    y_kernel: str = "sinc",
    y_bandwidth: float | str = "auto",
    detrend: bool | None = None,
    support: tuple[float | None, float | None] | None = None,
    raw: bool = False,
    n_resamples: int = 0,
    level: float = 0.95,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the distribution of individual responses at each x, assuming no family for it.

    Parameters
    ----------
    data : PooledData
        Pools of any design and sizes. Stratified pools and unequal shares are approximated, as
        ``attrs["approximation"]`` says. Give the traits within which pools were formed, such as
        sex and race, as its `covariates`; the density is still for everyone together.
    grid, y_grid : array_like, optional
        Where to estimate, in x and in the response. By default 101 points over the range of x, and
        at least 201 that cover the densities. Neither changes the value at any point.
    assay_sd : float
        The known standard deviation of the error in one measurement of a pool.
    assay_error : {"normal", "laplace"} or callable
        That error's distribution, or its characteristic function on an array of frequencies.
    probabilities : array_like
        Of the quantile curves.
    design : {"auto", "random", "homogeneous"}
        Which estimator of [1]_ to use. "auto" follows `data.design`, and takes the second for
        stratified pools.
    method : {"mou", "linton-whang"}
        The second is the comparator in [1]_, for random pools of one size. It is less accurate.
    degree : int, optional
        Of the local polynomials in x, 0 to 3. By default 1, or `derivative` if that is higher.
    derivative : int
        Estimate this derivative in x of the density and the cdf. For random pools.
    kernel : {"gaussian", "epanechnikov", "biweight", "triangular", "uniform"}
        The kernel in x.
    bandwidth : float or {"auto", "reference"}
        In the units of x; or chosen by cross-validation, or by a normal reference rule.
    y_kernel : {"sinc", "gaussian"}
    y_bandwidth : float or {"auto", "empirical"}
        One over the frequency cut-off, in the units of the response; for the Gaussian kernel, its
        standard deviation. Both rules adapt it to each x. "auto" stops where noise takes over and
        continues the characteristic function from there. "empirical" is the rule of [1]_.
    detrend : bool, optional
        Whether to take out the mean curve first. By default it goes with `y_bandwidth="auto"`, so
        that any other choice gives the formulas of [1]_ as they stand.
    support : pair of float or None, optional
        Limits that individual responses keep to, such as ``(0, None)`` for a concentration. That
        is the default for stratified pools whose values are all positive. For a positive response
        in pools that are not random, the mean curve is taken out on the log scale.
    raw : bool
        Return the Fourier inversion itself, which may be negative, and its integral as the cdf. By
        default it is replaced by the nearest true density. Quantiles always come from that.
    n_resamples : int
        How many times to resample the pools for pointwise bands, such as 200; 0 for no bands. They
        allow for smoothing bias. Where they are NaN, ``attrs["withheld"]`` says why.
    level : float
        Of those bands.
    seed, executor, progress
        For the resampling. The result does not depend on the executor.

    Returns
    -------
    xarray.Dataset
        `density` and `cdf` over (`x`, `y`) and, unless they are derivatives, `quantiles` over
        (`x`, `quantile`). Resampling adds `density_sd`, `density_lower`, `density_upper` and the
        like. Over `x`: `y_bandwidth`, and `unresolved`, the modulus of the characteristic function
        at the cut-off, which is near 0 if the pools determine the shape and near 1 if they do not.

    References
    ----------
    .. [1] Mou (2019). Estimation Problems for Pooled Data, Chapters 2 and 3.

    Examples
    --------
    >>> from pooled_bayes import form_pools
    >>> rng = np.random.default_rng(1)
    >>> x = rng.uniform(20, 80, 4000)
    >>> data = form_pools(x, rng.normal(x / 10, 2), size=2, design="homogeneous", seed=1)
    >>> density(data, grid=[50], probabilities=[0.16, 0.5, 0.84])["quantiles"].to_numpy().round()
    array([[3., 5., 7.]])
    """
    data = check_pooled(data)
    method = check_choice("method", method, ("mou", "linton-whang"))
    comparator = method == "linton-whang"
    degree, derivative = check_degree(
        method, 0 if comparator and degree is None else degree, derivative
    )
    y_rule = check_rule("y_bandwidth", y_bandwidth, ("auto", "empirical"))
    if comparator and y_rule == "auto":
        y_rule = "empirical"
    design, assay = check_data(data, design), AssayError.of(assay_error, assay_sd)
    detrend = y_rule == "auto" and not derivative if detrend is None else bool(detrend)
    raw, positive = bool(raw or derivative), bool(data.pool_value.min() > 0)
    if support is None and design == "mixed" and positive and not raw:
        support = 0, None
    limits = check_support(support)
    # A bandwidth in y or an assay error has the response's units, which a ratio to the mean lacks.
    unitless = isinstance(y_rule, str) and assay.name == "none"
    settings = Settings(
        method=method,
        degree=degree,
        derivative=derivative,
        kernel=check_kernel(kernel),
        bandwidth=check_rule("bandwidth", bandwidth, ("auto", "reference")),
        y_kernel=check_choice("y_kernel", y_kernel, ("sinc", "gaussian")),
        y_bandwidth=y_rule,
        detrend=detrend,
        log=detrend and unitless and positive and limits[0] >= 0 and design != "random",
        raw=raw,
        support=limits,
        assay=assay,
    )
    wanted, level = check_probabilities(probabilities), check_level(level)
    n_resamples = check_integer("n_resamples", n_resamples, 0)
    check_executor(executor)
    y = None if y_grid is None else check_points("y_grid", y_grid)
    check_combination(settings, data, design)
    strata = find_strata(data) if detrend else ()
    check_traits(data, design, strata)
    points = check_grid(grid, data.x, x_name=data.names["x"])
    check_size(points.size, wanted.size + (_Y_POINTS[1] if y is None else y.size))

    estimator = Estimator.tuned(Study.of(data, design, strata), settings)
    estimate = estimator.estimate(points)
    _warn_of_thin_data(estimate, points, estimator.bandwidth, data.names["x"])
    y = _covering_grid(estimate) if y is None else y
    tables = estimate.tabulate(y, wanted)
    variables: dict[str, Any] = {name: (_DIMS[name], table) for name, table in tables.items()}
    attrs = _describe(data, design, strata, estimator)
    if n_resamples:
        check_resamples(n_resamples, sum(table.size for table in tables.values()))
        bootstrap = Bootstrap(estimator, estimate, points, y, wanted, data.names["x"])
        draws = repeat(
            bootstrap.resample,
            range(n_resamples),
            seed=seed,
            executor=executor,
            progress=progress,
            description="Resampling pools",
        )
        bands, reasons = bootstrap.summarise(tables, draws, level)
        for name, band in bands.items():
            variables |= {f"{name}_{part}": (_DIMS[name], table) for part, table in band.items()}
        attrs |= {"n_resamples": n_resamples, "level": level, "withheld": " ".join(reasons)}
    variables |= {
        "y_bandwidth": ("x", estimate.y_bandwidth),
        "unresolved": ("x", estimate.unresolved),
    }
    result = xr.Dataset(variables, {"x": points, "y": y, "quantile": wanted}, attrs)
    return result.drop_dims("quantile") if derivative else result


def _covering_grid(estimate: Estimate) -> Floats:
    """Steps over nearly all of every density's mass, fine enough for the narrowest.

    They are even, unless that would take too many.
    """
    probabilities = np.linspace(_TAIL, 1 - _TAIL, 101)
    marks = np.array([d.quantiles(probabilities) for d in estimate.proper if d is not None])
    if marks.size == 0:
        raise InputError(
            "Too few pools lie near any point of `grid` to estimate a density. Increase "
            "`bandwidth`, or keep `grid` where the data are."
        )
    low, high, finest = marks.min(), marks.max(), np.min(marks[:, 75] - marks[:, 25]) / 8
    fewest, most = _Y_POINTS
    if (count := (high - low) / finest) <= most:
        return np.linspace(low, high, max(int(count), fewest))
    even = np.linspace(0, 1, most // 2)
    return np.union1d(low + (high - low) * even[1:-1], np.quantile(marks, even))


def _warn_of_thin_data(estimate: Estimate, points: Floats, bandwidth: float, x_name: str) -> None:
    remedy = "Increase `bandwidth`, or keep `grid` where the data are."
    if (empty := np.isnan(estimate.y_bandwidth)).any():
        warn(
            f"The estimate is NaN at {name_points(points[empty], x_name)}: too few pools with "
            f"distinct x lie within bandwidth={bandwidth:g}. {remedy}"
        )
    if (thin := ~empty & (estimate.effective_pools < _FEW_POOLS)).any():
        warn(
            f"The density at {name_points(points[thin], x_name)} rests on the equivalent of fewer "
            f"than {_FEW_POOLS} pools. {remedy}"
        )
    if (vague := ~thin & (estimate.unresolved > _MOSTLY_UNRESOLVED)).any():
        warn(
            f"At {name_points(points[vague], x_name)} the characteristic function has hardly "
            "begun to fall at the cut-off, so the density's width and shape come from the "
            "smoothing and not from the data. Check `assay_sd` and `y_bandwidth`, or assume a "
            "family with `fit`."
        )


def _approximation(data: PooledData, design: str, strata: tuple[str, ...]) -> str:
    """What was assumed beyond Mou's two designs with equal shares, in sentences."""
    notes = []
    if design == "mixed" or strata:
        by = listing([data.names["x"], *strata])
        notes.append(
            f"Stratified pools: the mean follows {by}, and a pool's members share one distribution "
            "about it. Any other trait by which pools were formed widens the density, unless it is "
            "among the covariates."
        )
    if uneven(data.pool_index, data.share).any():
        notes.append("Unequal shares: a pool counts as one of equal shares with the same variance.")
    return " ".join(notes)


def _describe(
    data: PooledData, design: str, strata: tuple[str, ...], estimator: Estimator
) -> dict[str, Any]:
    settings = estimator.settings
    return {
        "method": settings.method,
        "design": design,
        "degree": settings.degree,
        "derivative": settings.derivative,
        "kernel": settings.kernel.name,
        "bandwidth": estimator.bandwidth,
        "bandwidth_rule": settings.bandwidth if isinstance(settings.bandwidth, str) else "given",
        "y_kernel": settings.y_kernel,
        "y_bandwidth_rule": settings.y_bandwidth
        if isinstance(settings.y_bandwidth, str)
        else "given",
        "detrended": int(estimator.trend.bandwidth is not None),
        "trend_scale": "log" if estimator.trend.log else "linear",
        "strata": ", ".join(strata),
        "approximation": _approximation(data, design, strata),
        "raw": int(settings.raw),
        "support": list(settings.support),
        "assay_error": settings.assay.name,
        "assay_sd": settings.assay.sd,
        "weighted": int(data.weight is not None),
        "n_pools": data.n_pools,
        "n_pools_dropped": data.n_pools_dropped,
        **name_attrs(data.names),
        "version": __version__,
    }
