"""Curves and pools drawn from the priors."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Seed
from pooled_bayes.compat.curve_result import curve_posterior
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.options import check_memory
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.posterior.prior import replicated_pools
from pooled_bayes.validation import check_integer, make_rng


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

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> data = pb.simulate("plateau", size=2, seed=1).data
    >>> before = pb.prior_predictive(data, draws=20, seed=1)
    """
    spec, rng = CurveSpecification(data, **options), make_rng(seed)
    points = check_grid(grid, data.x)
    width = max(points.size * spec.n_curves, data.n_pools)
    check_memory(check_integer("draws", draws, 1), width, "values", "Lower `draws`.")
    return draw_prior(spec, points, draws, rng)


def draw_prior(
    spec: CurveSpecification, points: Floats, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    """The parameters, the curve at `points` and the pools' values, drawn from the priors."""
    with np.errstate(all="ignore"):  # a wide prior on the log scale can overflow
        drawn = Draws(spec.parameters(*spec.draw_prior(rng, draws)), chains=1)
        prior = curve_posterior(spec, drawn, {}, points)
        return prior.variables.merge(replicated_pools(prior, rng))
