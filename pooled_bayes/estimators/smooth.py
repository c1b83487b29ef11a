"""The mean curve in closed form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.data.dates import name_points
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.errors import warn
from pooled_bayes.estimators.bandwidth import cross_validate
from pooled_bayes.estimators.kernel_fit import KernelEstimator
from pooled_bayes.estimators.options import (
    make_estimator,
)
from pooled_bayes.results.bands import make_bands, name_attrs
from pooled_bayes.smoothing.intervals import Curve, bias_aware_limits
from pooled_bayes.smoothing.search import WIDEST, warn_on_edge


@dataclass(frozen=True)
class Smoothing:
    """The options that all methods of `smooth` share. A bandwidth of None is chosen."""

    degree: int | None = None
    kernel: str = "epanechnikov"
    bandwidth: float | None = None
    derivative: int = 0
    level: float = 0.95


def kernel_bands(
    data: PooledData, method: str, points: Floats, options: Smoothing, interval: str
) -> xr.Dataset:
    """The estimate of one of the kernel methods, with its limits."""
    estimator = make_estimator(data, method, options.degree, options.kernel, options.derivative)
    width, curve, corrected = estimate_curve(estimator, points, options.bandwidth, data.names["x"])
    bias_aware = interval == "bias-aware"
    return make_bands(
        {"x": points},
        estimate=curve.estimate,
        sd=curve.sd,
        level=options.level,
        limits=bias_aware_limits(curve, corrected, options.level) if bias_aware else None,
        attrs={**describe(data, estimator, width, curve), "interval": interval},
    )


def estimate_curve(
    estimator: KernelEstimator, points: Floats, bandwidth: float | None, x_name: str = ""
) -> tuple[float, Curve, Curve]:
    """The bandwidth, cross-validated if None, and the plain and bias-corrected curves."""
    widest = 0.0
    if bandwidth is None:
        choice = cross_validate(estimator)
        warn_on_edge(choice)
        bandwidth, widest = choice.bandwidth, WIDEST * estimator.sample.span
    curve, corrected = estimator.curves(points, bandwidth, widest)
    if (empty := np.isnan(curve.estimate)).any():
        warn(
            f"The estimate is NaN at {name_points(points[empty], x_name)}: too few pools with "
            f"distinct x lie within bandwidth={bandwidth:g} to fit degree={estimator.degree}. "
            "Increase `bandwidth`, lower `degree`, or keep `grid` where the data are."
        )
    if (exact := np.isnan(curve.sd) & ~empty).any():
        warn(
            f"The standard error is NaN at {name_points(points[exact], x_name)}: a polynomial of "
            f"degree={estimator.degree} passes through every pool. Lower `degree` or add pools."
        )
    return bandwidth, curve, corrected


def describe(
    data: PooledData, estimator: KernelEstimator, bandwidth: float, curve: Curve
) -> dict[str, Any]:
    """The attributes of a kernel estimator's bands."""
    widened = (curve.bandwidth > bandwidth) & ~np.isnan(curve.estimate)
    return {
        "method": estimator.method,
        "bandwidth": bandwidth,
        "n_points_widened": int(widened.sum()),
        "kernel": estimator.kernel.name,
        "degree": estimator.degree,
        "derivative": estimator.derivative,
        "design": data.design,
        "weighted": data.weight is not None,
        "n_pools": data.n_pools,
        "n_pools_dropped": data.n_pools_dropped,
        **name_attrs(data.names),
    }
