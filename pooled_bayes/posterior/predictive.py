"""Predictive draws of pools, before and after the data, and how the measured pools compare."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.stats import skew

from pooled_bayes._types import Floats, Seed
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.estimators.latent.evidence import cholesky
from pooled_bayes.estimators.latent.model import LatentModel
from pooled_bayes.inference.options import check_memory
from pooled_bayes.posterior.curves import Curves, over_draws
from pooled_bayes.posterior.parameters import DRAWS, named
from pooled_bayes.posterior.pools import PoolDraws
from pooled_bayes.posterior.specification import Specification
from pooled_bayes.results.bands import bands_from_draws
from pooled_bayes.results.style import DATA_COLOUR, axes_or_new, colour, finish
from pooled_bayes.validation import check_grid, check_integer, make_rng

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def prior_predictive(
    data: PooledData,
    *,
    grid: ArrayLike | None = None,
    draws: int = 500,
    seed: Seed = None,
    **options: Any,
) -> xr.Dataset:
    """Draw curves and pool values from the priors of the latent model.

    The measured values only set the standard units. The default priors are wide, so their curves
    range far beyond the data.

    Parameters
    ----------
    data, grid, draws, seed
        As in `fit`.
    **options
        `family`, `priors` and the other options of the model, as in `fit`.

    Returns
    -------
    Dataset
        `curve` over (chain, draw, x), `pool_value` over (chain, draw, pool), and the parameters.
    """
    spec, rng = Specification(data, **options), make_rng(seed)
    points = check_grid(grid, data.x)
    width = max(points.size * len(spec.model.groups.contrasts), data.n_pools)
    check_memory(check_integer("draws", draws, 1), width, "values", "Lower `draws`.")
    return draw_prior(spec, points, draws, rng)


def draw_prior(
    spec: Specification, points: Floats, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    """The parameters, the curve at `points` and the pools' values, drawn from the priors."""
    phi = spec.model.hyperprior.draw(rng, draws)
    parameters = named(spec, _prior_theta(spec.model, phi, rng)[None], phi[None])
    if learnt := spec.assay.learnt:
        sd = spec.units.scale * np.abs(rng.normal(size=(1, draws)))
        parameters[learnt] = (DRAWS, sd if spec.family.linear else np.sqrt(np.expm1(sd**2)))
    with np.errstate(all="ignore"):  # a wide prior on the log scale can overflow
        prior = Curves(spec.family, spec.basis, parameters).on_grid(points)
        values = PoolDraws(spec, parameters).replicas(rng)
    return prior.assign(pool_value=over_draws(parameters, values, "pool", spec.data.pool_labels))


def _prior_theta(model: LatentModel, phi: Floats, rng: np.random.Generator) -> Floats:
    roughness, projection = model.roughness, model.roughness.projection
    polynomials = roughness.modes(0)[0]
    betas = []
    for stiffness in model.stiffness(phi):
        # The rough part is drawn with the polynomials held small, which keeps P well conditioned.
        held = roughness.matrix(stiffness) + stiffness.max() * projection.T @ projection
        beta = solve_triangular(cholesky(held).T, rng.normal(size=len(held)))
        trend = model.priors.polynomial_sd * rng.normal(size=len(projection))
        betas.append(beta + polynomials @ (trend - projection @ beta))
    sd = np.exp(-0.5 * (model.extra_map[0] + phi @ model.extra_map[1].T))
    return np.c_[betas, sd * rng.normal(size=sd.shape)]


def _as_reported(data: PooledData, replicas: xr.DataArray) -> Floats:
    """Replicas as the laboratory would report them, with a value below a limit at the limit.

    The data show only the limits of censored pools, so the lowest of those serves for the others.
    """
    limits = data.pool_value[data.pool_below_limit]
    lowest = min(limits.min(), data.pool_value.min()) if limits.size else -np.inf
    return np.maximum(replicas.to_numpy(), np.where(data.pool_below_limit, data.pool_value, lowest))


def compare_statistics(
    data: PooledData, replicas: xr.DataArray, level: float, attrs: dict[str, Any]
) -> xr.Dataset:
    """Bands for statistics of the replicated pools, beside those of the measured ones."""

    def statistics(values: Floats) -> dict[str, Floats]:
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=-1)
        return {
            "mean": values.mean(axis=-1),
            "sd": values.std(axis=-1),
            "skewness": skew(values, axis=-1),
            "minimum": values.min(axis=-1),
            "5th percentile": low,
            "median": median,
            "95th percentile": high,
            "maximum": values.max(axis=-1),
        }

    measured = statistics(data.pool_value)
    observed = xr.DataArray(list(measured.values()), {"statistic": list(measured)}, "statistic")
    drawn = np.stack(list(statistics(_as_reported(data, replicas)).values()), axis=-1)
    draws = xr.DataArray(drawn, observed.coords, (*DRAWS, "statistic"))
    tail = np.minimum((draws >= observed).mean(DRAWS), (draws <= observed).mean(DRAWS))
    bands = bands_from_draws(draws, level=level, attrs=attrs)
    return bands.assign(observed=observed, p_value=np.minimum(2 * tail, 1))


def plot_ranked(
    data: PooledData, replicas: xr.DataArray, level: float, ax: "Axes | None"
) -> "Axes":
    """The pools' values in order, against the band in which the model expects each rank."""
    ranked = np.sort(_as_reported(data, replicas).reshape(-1, data.n_pools), axis=1)
    lower, middle, upper = np.quantile(ranked, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    normal = (np.arange(data.n_pools) + 0.5) / data.n_pools
    ax = axes_or_new(ax)
    legend = {
        "Measured pools": ax.scatter(normal, np.sort(data.pool_value), 7, DATA_COLOUR, zorder=3),
        "Expected by the model": ax.plot(normal, middle, color=colour(0))[0],
        f"{100 * level:g}% band": ax.fill_between(
            normal, lower, upper, color=colour(0), alpha=0.3, linewidth=0
        ),
    }
    if lower.min() > 0 and data.pool_value.max() > 10 * data.pool_value.min() > 0:
        ax.set_yscale("log")
    return finish(ax, "share of pools at or below the value", data.names["response"], legend)
