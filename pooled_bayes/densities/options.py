"""The options of `density`, and what its estimators require of the data."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.densities.assay import AssayError
from pooled_bayes.densities.study import POOLS_PER_STRATUM, traits, uneven
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.validation import check_choice, check_positive

_POSTERIOR = "Use the posterior's quantile curves instead: `fit(data).quantiles()`."
# More than this share of the pools at one value is an atom, not rounding.
_HEAP = 0.25
# Each point holds a lattice, and each value 8 bytes in two tables: about 1 GB at these limits.
_MOST_POINTS, _MOST_CELLS = 5000, 50_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked options. A bandwidth is a number or the name of a rule."""

    method: str
    degree: int
    derivative: int
    kernel: Kernel
    bandwidth: float | str
    y_kernel: str
    y_bandwidth: float | str
    detrend: bool
    #: Whether the trend is fitted on the log scale, and divided out.
    log: bool
    raw: bool
    support: tuple[float, float]
    assay: AssayError


def check_rule(name: str, value: object, rules: tuple[str, ...]) -> float | str:
    """A positive number, or the name of one of `rules`."""
    if not isinstance(value, str):
        return check_positive(name, value)
    if value in rules:
        return value
    raise InputError(f"`{name}` must be {listing(rules)} or one positive number; got {value!r}.")


def check_support(support: Any) -> tuple[float, float]:
    """Two rising limits, of which None means no limit."""
    if support is None:
        return -np.inf, np.inf
    if isinstance(support, tuple | list | np.ndarray) and len(support) == 2:
        low = -np.inf if support[0] is None else support[0]
        high = np.inf if support[1] is None else support[1]
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return float(low), float(high)
    raise InputError(
        f"`support` must be a lower and a higher limit, such as (0, None); got {support!r}."
    )


def check_probabilities(probabilities: ArrayLike) -> Floats:
    """Numbers strictly between 0 and 1, in the order given."""
    try:
        values = np.array(probabilities, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or values.size == 0 or not np.all((values > 0) & (values < 1)):
        raise InputError(
            "`probabilities` must be numbers between 0 and 1, such as [0.05, 0.5, 0.95]; "
            f"got {probabilities!r:.80}."
        )
    return values


def check_size(n_points: int, n_values: int) -> None:
    """Refuse grids that would not fit in memory."""
    if n_points > _MOST_POINTS or n_points * n_values > _MOST_CELLS:
        raise InputError(
            f"`grid` has {n_points:,} points, with {n_values:,} values of y or probabilities at "
            f"each; the limits are {_MOST_POINTS:,} points and {_MOST_CELLS:,} values in all. Use "
            "shorter grids, and interpolate with the result's `.interp`."
        )


def check_data(data: PooledData, design: str) -> str:
    """Refuse data for which the estimators are not valid, and return the design to assume."""
    check_choice("design", design, ("auto", "random", "homogeneous"))
    if (censored := data.pool_labels[data.pool_below_limit | data.pool_above_limit]).size:
        raise InputError(
            f"The value is below the detection limit, or above an upper one, in "
            f"{counted(censored.size, 'pool')}"
            f" ({listing(censored)}), and deconvolution needs every "
            f"value. {_POSTERIOR}"
        )
    if np.ptp(data.pool_value) <= 1e-12 * np.abs(data.pool_value).max():
        raise InputError(
            f"Every value of {data.names['response']!r} is {data.pool_value[0]:g}, so there is no "
            "density to estimate. Check the column."
        )
    values, ties = np.unique(data.pool_value, return_counts=True)
    if ties.max() > max(_HEAP * data.n_pools, 10):
        warn(
            f"{ties.max():,} of {data.n_pools:,} pools have the value {values[ties.argmax()]:g}, "
            "and a density suits a continuous response. If that value stands for a detection "
            "limit, flag it with `below_limit` and use `fit`."
        )
    if design == "auto":
        design = data.design
    elif design != data.design and data.n_pools < data.n_people:
        warn(
            f"These pools look {data.design}. The estimator for design={design!r} is biased unless "
            "they were formed that way."
        )
    return design


def check_traits(data: PooledData, design: str, strata: tuple[str, ...]) -> None:
    """Warn of the columns that the estimator cannot use in full."""
    if ignored := [name for name in traits(data) if name not in strata]:
        warn(
            f"The density is for everyone together, and ignores `{'` and `'.join(ignored)}`. It "
            "uses a column only with `detrend`, and only if pools were formed within its levels, "
            f"with {POOLS_PER_STRATUM} pools to a level. Estimate it for each level's pools apart, "
            "or use `fit`."
        )
    if data.weight is None:
        return
    lost = uneven(data.pool_index, data.weight / data.share)
    if design == "random":
        lost &= uneven(data.pool_index, data.share)
    if count := int(lost.sum()):
        warn(
            f"Survey weights differ from the members' shares in {counted(count, 'pool')}, and each "
            "is given its members' mean weight. What the weights say within a pool is lost."
        )


def check_combination(settings: Settings, data: PooledData, design: str) -> None:
    """Refuse options that do not go together, or with these pools."""
    pooled = data.n_pools < data.n_people
    if settings.derivative and design != "random" and pooled:
        raise InputError(
            f"derivative={settings.derivative} is available for random pools only, and these are "
            f"{design}. Take differences of the density along `grid` instead."
        )
    if settings.derivative and settings.detrend:
        raise InputError("A derivative is estimated without detrending. Leave `detrend` out.")
    if settings.raw and np.isfinite(settings.support).any():
        raise InputError(
            "`support` shapes the true density, not the raw estimate or a derivative. Leave it out."
        )
    if settings.method != "linton-whang":
        return
    repeats = np.sum(~np.isnan(data.pool_measurements), axis=1)
    needs = {
        "random pools": design == "random" or not pooled,
        "pools of one size, measured equally often": not np.ptp(data.pool_size) + np.ptp(repeats),
        "equal shares": not uneven(data.pool_index, data.share).any(),
        "data without survey weights": data.weight is None,
        'kernel="gaussian"': settings.kernel.name == "gaussian",
        "degree=0": settings.degree == 0,
    }
    if unmet := [need for need, met in needs.items() if not met]:
        raise InputError(
            f"Linton and Whang's estimator needs {' and '.join(unmet)}. Leave `method` out."
        )
