"""The one schema for an estimate and its uncertainty."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pooled_bayes._types import Floats
from pooled_bayes._version import __version__
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_level

DRAWS = ("chain", "draw")


class _OneNumber(xr.Dataset):
    """Bands without a dimension, which xarray itself refuses to turn into a table."""

    __slots__ = ()

    def to_dataframe(self, dim_order: Any = None) -> pd.DataFrame:
        table = xr.Dataset.to_dataframe(self if self.dims else self.expand_dims("row"), dim_order)
        return table if self.dims else table.reset_index(drop=True)


def make_bands(
    coords: Mapping[str, ArrayLike],
    *,
    estimate: ArrayLike,
    sd: ArrayLike,
    level: float,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    simultaneous: tuple[ArrayLike, ArrayLike] | None = None,
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Assemble bands over the dimensions in `coords`. `limits` default to the normal ones.

    Attributes that are None are left out and booleans become 0 or 1, so that netCDF takes them.
    """
    if limits is None:
        half = ndtri(0.5 + level / 2) * np.asarray(sd)
        limits = (np.subtract(estimate, half), np.add(estimate, half))
    values = {"estimate": estimate, "sd": sd, "lower": limits[0], "upper": limits[1]}
    if simultaneous is not None:
        values |= {"simultaneous_lower": simultaneous[0], "simultaneous_upper": simultaneous[1]}
    kept = {k: int(v) if isinstance(v, bool) else v for k, v in attrs.items() if v is not None}
    return (xr.Dataset if coords else _OneNumber)(
        {name: (tuple(coords), np.asarray(value, dtype=float)) for name, value in values.items()},
        coords={name: np.asarray(value) for name, value in coords.items()},
        attrs={**kept, "level": level, "version": __version__},
    )


def name_attrs(names: Mapping[str, str]) -> dict[str, str]:
    """The attributes that record which columns x and the response came from."""
    return {"x_name": names["x"], "response_name": names["response"]}


def summarize(draws: xr.DataArray, level: float = 0.95) -> xr.Dataset:
    """Summarise draws by their mean, sd and equal-tailed credible interval.

    Parameters
    ----------
    draws : DataArray
        Over `chain` and `draw` and any other dimensions, as from `Result.draws` or `idata`, or
        worked out from those. The mean of a comparison, such as ``draws > 20``, is its probability.
    level : float
        The probability inside the limits.

    Returns
    -------
    Dataset
        `estimate`, `sd`, `lower` and `upper` over the other dimensions. Along a dimension `x`
        there are simultaneous limits too. Positive draws with ``attrs["summary_scale"] == "log"``,
        as odds ratios have, are summarised on that scale: their estimate is the geometric mean.

    Examples
    --------
    >>> draws = xr.DataArray([[1.0, 2.0, 3.0], [3.0, 4.0, 5.0]], dims=("chain", "draw"))
    >>> float(summarize(draws)["estimate"]), float(summarize(draws > 2.5)["estimate"].round(2))
    (3.0, 0.67)
    """
    if not isinstance(draws, xr.DataArray) or not {*DRAWS, "sample"} & set(draws.dims):
        dims = f" over {tuple(draws.dims)}" if isinstance(draws, xr.DataArray) else ""
        raise InputError(
            "`draws` must be a DataArray over `chain` and `draw`, such as `fit.draws.curve()` or "
            f'`fit.idata.posterior["sigma"]`; got a {type(draws).__name__}{dims}.'
        )
    bands = bands_from_draws(draws, level=check_level(level), attrs=draws.attrs)
    if draws.attrs.get("summary_scale") == "log" and (draws > 0).all():
        logs = bands_from_draws(draws.copy(data=np.log(draws.to_numpy())), level=level, attrs={})
        for name in set(bands.data_vars) - {"sd"}:
            bands[name] = bands[name].copy(data=np.exp(logs[name].to_numpy()))
    return bands


def bands_from_draws(draws: xr.DataArray, *, level: float, attrs: Mapping[str, Any]) -> xr.Dataset:
    """The work of `summarize`, for bands that are to have these `attrs`."""
    over = [dim for dim in DRAWS if dim in draws.dims] or ["sample"]
    dims = [str(dim) for dim in draws.dims if dim not in over]
    ordered = np.asarray(draws.transpose(*over, *dims), dtype=float)
    # Each entry's draws lie together in memory, so its sums do not depend on the other entries.
    values = np.asfortranarray(ordered.reshape(-1, *ordered.shape[len(over) :]))
    lower, middle, upper = np.quantile(values, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    simultaneous = None
    if "x" in dims:
        simultaneous = _stretch(values, lower, middle, upper, level, dims.index("x"))
    bands = make_bands(
        {dim: draws[dim].to_numpy() for dim in dims},
        estimate=values.mean(axis=0),
        sd=values.std(axis=0, ddof=1),
        level=level,
        limits=(lower, upper),
        simultaneous=simultaneous,
        attrs=attrs,
    )
    labels = {
        name: coord.variable
        for name, coord in draws.coords.items()
        if name not in (*dims, *over, *bands.data_vars) and set(coord.dims) <= set(dims)
    }
    return bands.assign_coords(labels) if labels else bands


def _stretch(
    values: Floats, lower: Floats, middle: Floats, upper: Floats, level: float, axis: int
) -> tuple[Floats, Floats]:
    """Widen the pointwise limits by one factor, until `level` of the draws lie wholly inside.

    Each side keeps its own width, so skewed draws get a skewed band. The band is then cut to the
    range of the draws, which loses none of them and respects bounds such as positivity.
    """
    gap = values - middle
    width = np.where(gap > 0, upper - middle, middle - lower)
    reach = np.divide(np.abs(gap), width, out=np.zeros_like(gap), where=width > 0)
    factor = np.quantile(reach.max(axis=axis + 1, keepdims=True), level, axis=0, method="higher")
    factor = np.maximum(factor, 1)
    return (
        np.maximum(middle - factor * (middle - lower), values.min(axis=0)),
        np.minimum(middle + factor * (upper - middle), values.max(axis=0)),
    )
