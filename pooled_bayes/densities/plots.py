"""Densities stacked by x, and a fan of quantile curves."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes.data.dates import IN_DAYS, from_days
from pooled_bayes.data.grids import check_points
from pooled_bayes.errors import InputError
from pooled_bayes.results.style import TRUTH_STYLE, axes_or_new, colour, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The numbers of densities to stack, of which the first that divides the grid evenly is taken.
# More would overlap in a figure of the usual height.
_ROWS = (7, 8, 6, 5)
# The view leaves out this much of the mass in each tail, lest a long tail squeeze the rest.
_TAIL = 0.03
# A positive response is drawn on a log scale if its medians differ this many times over. On a
# linear one, the widest density would then be too flat to see beside the narrowest.
_LOG_RATIO = 3
# A band may rise this many times as high as the tallest density, before all are drawn smaller.
_BAND_HEADROOM = 1.2
_HEIGHTS = ("density", "density_lower", "density_upper")
_POSTERIOR_STYLE: dict[str, Any] = {"color": colour(1), "linestyle": "--", "linewidth": 1.4}


class Predictive(Protocol):
    """What the plots ask of a result of `fit`."""

    def density(self, grid: Any, y_grid: Any) -> xr.Dataset: ...
    def quantiles(self, probabilities: Any, grid: Any) -> xr.Dataset: ...


def plot_densities(
    estimate: xr.Dataset,
    *,
    at: ArrayLike | None = None,
    posterior: Predictive | None = None,
    reference: xr.Dataset | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the density at several x, one above another and on one scale.

    Parameters
    ----------
    estimate : Dataset
        A result of `density`. Its bands are drawn if it has them.
    at : array_like, optional
        The x to show, each as the nearest point of the grid. By default about seven.
    posterior : Result, optional
        A result of `fit`, whose predictive density is laid over, as a check on its family.
    reference : Dataset, optional
        Another result of `density`, such as that of individual data.
    ax : Axes, optional
        Where to draw. A new figure by default.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> data = pb.simulate("plateau", size=2, seed=1).data
    >>> axes = pb.plot_densities(pb.density(data, [30, 60]))
    """
    shown = _rows(_ordered(estimate, "density"), at)
    x, y = shown["x"].to_numpy(), shown["y"].to_numpy()
    overlays = {}
    if posterior is not None:
        overlays["Posterior predictive"] = (
            _one(posterior.density(x, y)["density"]),
            _POSTERIOR_STYLE,
        )
    if reference is not None:
        other = _ordered(reference, "density")["density"]
        other = other.interp(x=x) if other.sizes["x"] > 1 else other.reindex(x=x)
        overlays["Reference"] = other, TRUTH_STYLE
    order, log = shown.attrs.get("derivative", 0), _wants_log(shown)
    if log:
        overlays = {name: (d * d["y"], style) for name, (d, style) in overlays.items()}
        shown = shown.assign({name: shown[name] * y for name in _HEIGHTS if name in shown})
    tallest = max(
        float(abs(d).max()) for d in (shown["density"], *(d for d, _ in overlays.values()))
    )
    if "density_upper" in shown:
        tallest = np.fmax(tallest, float(shown["density_upper"].fillna(0).max()) / _BAND_HEADROOM)
    scale = (0.6 if order else 1.3) / (tallest or 1)

    ax, legend = axes_or_new(ax), dict[str, Any]()
    label = f"Derivative {order} of the density" if order else "Density" + log * " of the logarithm"
    for row in range(x.size):
        heights = row + scale * shown.isel(x=row)
        ax.axhline(row, color="0.85", linewidth=0.6, zorder=0)
        (legend[label],) = ax.plot(y, heights["density"], color=colour(0), linewidth=1.6)
        if "density_lower" in shown:
            limits = heights["density_lower"], heights["density_upper"]
            legend[_band_label(shown)] = _shade(ax, y, *limits, 0.3)
        else:
            _shade(ax, y, row, heights["density"], 0.12)
        for name, (curves, style) in overlays.items():
            (legend[name],) = ax.plot(curves["y"], row + scale * curves.isel(x=row), **style)
    ax.set_yticks(range(x.size), x_labels(shown))
    cdf = shown["cdf"]
    bulk = y[((cdf > _TAIL) & (cdf < 1 - _TAIL)).any("x").to_numpy()]
    if log:
        ax.set_xlim(bulk[0], bulk[-1])
        _log_axis(ax, "x")
    elif not order and bulk.size > 1:
        margin = 0.08 * np.ptp(bulk)
        ax.set_xlim(max(bulk[0] - margin, y[0]), min(bulk[-1] + margin, y[-1]))
    x_name, response_name = _names(shown)
    return finish(ax, response_name, x_name.removesuffix(IN_DAYS), legend)


def plot_quantiles(
    estimate: xr.Dataset,
    *,
    posterior: Predictive | None = None,
    reference: xr.Dataset | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the quantile curves as a fan, each marked with its probability.

    Parameters
    ----------
    estimate : Dataset
        A result of `density`. If it has bands, they are shaded in place of the fan.
    posterior : Result, optional
        A result of `fit`, whose quantile curves are laid over, as a check on its family.
    reference : Dataset, optional
        Another result of `density`, such as that of individual data.
    ax : Axes, optional
        Where to draw. A new figure by default.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> data = pb.simulate("plateau", size=2, seed=1).data
    >>> ax = pb.plot_quantiles(pb.density(data, [30, 45, 60]))
    """
    shown = _ordered(estimate, "quantiles")
    x, probabilities = shown["x"].to_numpy(), shown["quantile"].to_numpy()
    curves = shown["quantiles"].to_numpy().T
    ax, legend = axes_or_new(ax), dict[str, Any]()
    for k, (probability, curve) in enumerate(zip(probabilities, curves, strict=True)):
        width = 2.2 if probability == 0.5 else 1.3
        (legend["Quantiles"],) = ax.plot(x, curve, color=colour(0), linewidth=width, zorder=5)
        if (known := np.flatnonzero(np.isfinite(curve))).size:
            end = x[known[-1]], curve[known[-1]]
            place: dict[str, Any] = {"textcoords": "offset points", "va": "center", "size": "small"}
            ax.annotate(f"{100 * probability:g}%", end, (4, 0), color=colour(0), **place)
        if "quantiles_lower" in shown:
            limits = shown["quantiles_lower"][:, k], shown["quantiles_upper"][:, k]
            legend[_band_label(shown)] = _shade(ax, x, *limits, 0.22)
        elif k < len(curves) // 2:
            _shade(ax, x, curve, curves[-1 - k], 0.13)
    if posterior is not None:
        other = _one(posterior.quantiles(probabilities, x)["estimate"])
        legend["Posterior predictive"] = ax.plot(x, other, **_POSTERIOR_STYLE)[0]
    if reference is not None:
        other = _ordered(reference, "quantiles")["quantiles"].sel(x=slice(x[0], x[-1]))
        legend["Reference"] = ax.plot(other["x"], other, **TRUTH_STYLE)[0]
    ax.margins(x=0.07)
    if _wants_log(shown):
        # Bands that reach 0, and a normal family's negative quantiles, run off the foot.
        ax.set_ylim(np.nanmin(curves) / 2, 1.2 * ax.dataLim.ymax)
        _log_axis(ax, "y")
    return finish(ax, *_names(shown), legend)


def _wants_log(estimate: xr.Dataset) -> bool:
    if "cdf" not in estimate or estimate.attrs.get("support", [-1])[0] < 0:
        return False
    cdf = estimate["cdf"].dropna("x")
    medians = [np.interp(0.5, row, cdf["y"]) for row in cdf.to_numpy()]
    inside = ((cdf > _TAIL) & (cdf < 1 - _TAIL)).any("x").sum() > 1
    return bool(inside and max(medians) > _LOG_RATIO * min(medians))


def _log_axis(ax: "Axes", which: str) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _ordered(estimate: object, variable: str) -> xr.Dataset:
    if not isinstance(estimate, xr.Dataset) or variable not in estimate or "x" not in estimate.dims:
        raise InputError(
            f"This plot needs `{variable}` along `x`. Give it a result of `density`; one for a "
            "derivative has no quantiles."
        )
    return estimate.drop_duplicates(...).sortby(list(estimate.dims)).transpose("x", ...)


def _rows(estimate: xr.Dataset, at: ArrayLike | None) -> xr.Dataset:
    known = estimate.dropna("x", subset=["density"])
    if known.sizes["x"] == 0:
        raise InputError("The density is NaN at every x, so there is nothing to draw.")
    if at is not None:
        return known.sel(x=np.sort(check_points("at", at)), method="nearest").drop_duplicates("x")
    count = known.sizes["x"]
    rows = next((n for n in _ROWS if (count - 1) % (n - 1) == 0), _ROWS[0])
    return known.isel(x=np.linspace(0, count - 1, min(count, rows)).round().astype(int))


def _one(curves: xr.DataArray) -> xr.DataArray:
    if "group" in curves.dims:
        raise InputError(
            "The posterior has a distribution for each group, and the density is for everyone "
            "together. Lay over a result fitted without `group`."
        )
    return curves.transpose("x", ...)


def x_labels(estimate: xr.Dataset) -> list[str]:
    """The points as dates, or with enough digits to tell them apart and to write a year in full."""
    x = estimate["x"].to_numpy()
    if _names(estimate)[0].endswith(IN_DAYS):
        daily = len(set(np.floor(x))) == len(set(x))
        return list(from_days(x).strftime("%Y-%m-%d" if daily else "%Y-%m-%d %H:%M:%S"))
    whole = len(str(int(np.abs(x).max())))
    options = ([f"{point:.{digits}g}" for point in x] for digits in range(max(whole, 3), 17))
    return next((text for text in options if len(set(text)) == len(set(x))), list(map(str, x)))


def _shade(ax: "Axes", along: Any, low: Any, high: Any, alpha: float) -> Any:
    return ax.fill_between(along, low, high, color=colour(0), alpha=alpha, linewidth=0)


def _band_label(estimate: xr.Dataset) -> str:
    return f"{100 * estimate.attrs['level']:g}% pointwise band"


def _names(estimate: xr.Dataset) -> tuple[str, str]:
    return estimate.attrs.get("x_name", "x"), estimate.attrs.get("response_name", "response")
