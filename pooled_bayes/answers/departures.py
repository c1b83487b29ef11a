"""Each cell's departure from the model, as in the small-area model of Fay and Herriot (1979).

An inexact family or too smooth a curve leaves an error in a cell's mean that the posterior omits.
The cell's own pools estimate it, with a known sampling variance. Departures are normal with a
learnt variance, so each is drawn towards zero as far as the cells together show the model to fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.terms.base import columns_of
from pooled_bayes.posterior.core import Posterior, remembered

# Pools times draws of their residuals, and the least and the most draws. A gap's variance is the
# difference of two that are found from them, so few draws would let the seed move a cell's mean.
_VALUES, _DRAWS = 1_000_000, (40, 2000)
# The scale of the half-Cauchy prior of the departures' sd, over the sd of the response on the link
# scale.
PRIOR_SCALE = 0.06
_QUADRATURE_NODES = 200
# The least share of a direct estimate's variance that is taken to be independent of the fit.
_LEAST_SHARE = 0.2


class Residuals(NamedTuple):
    """Each cell's estimated departure on the link scale, and the variance of that estimate."""

    estimate: Floats
    variance: Floats


def states_its_own_effect(posterior: Posterior, columns: list[str]) -> bool:
    """Whether the user has set, by a prior or in PyMC, how cells of these `columns` may differ.
    A departure towards their own pools would undo that."""
    spec = posterior.spec
    given = set(spec.priors.coefficients or ())
    with_prior = [part for part in spec.linear.products if given.intersection(part.names)]
    named = {name for part in with_prior for name in columns_of(part.variables)}
    return bool(posterior.changed or "Intercept" in given or named.intersection(columns))


def departures(posterior: Posterior, study_cell: Ints, wanted: Ints, n_draws: int) -> Floats:
    """Draws for the `wanted` cells, on the link scale. `study_cell` numbers the study's rows
    alike."""
    present, cell = np.unique(study_cell, return_inverse=True)
    estimate = np.zeros(max(study_cell.max(), wanted.max()) + 1)
    variance = np.full(estimate.size, np.inf)
    estimate[present], variance[present] = _residuals(posterior, cell)
    rng = posterior.rng("departures")
    prior_sd = _draw_sd(
        estimate, variance, PRIOR_SCALE * posterior.spec.observation.units.scale, n_draws, rng
    )
    estimate, variance = estimate[wanted], variance[wanted]
    posterior_variance = 1 / (prior_sd[:, None] ** -2 + 1 / variance)
    normal = rng.normal(size=posterior_variance.shape)
    return posterior_variance * estimate / variance + np.sqrt(posterior_variance) * normal


@remembered
def _pool_values(posterior: Posterior) -> list[Floats]:
    """Each pool's fitted mean, its measured value and a replicated one, over (pool, draw)."""
    spec, rng, parts = posterior.spec, posterior.rng("lack of fit"), []
    count = int(np.clip(_VALUES // spec.pools.n_pools, *_DRAWS))
    for law, values in posterior.pools(-(-count // posterior.draws.chains)):
        means = spec.family.link.inverse(law.location)
        parts.append(
            [(means + each).T for each in (0, *spec.observation.residuals(rng, law, values))]
        )
    return [np.hstack(each) for each in zip(*parts, strict=True)]


def _residuals(posterior: Posterior, cell: Ints) -> Residuals:
    """Compare the weighted mean of the pools of each cell's people with its fitted value."""
    spec, link, pool = posterior.spec, posterior.spec.family.link, posterior.spec.pools.pool_index
    share_of_cell = spec.weight / np.maximum(np.bincount(cell, spec.weight), 1e-300)[cell]
    averaging = csr_array((share_of_cell, (cell, pool)))
    with np.errstate(divide="ignore", invalid="ignore"):
        fitted, measured, replicated = (link(averaging @ each) for each in _pool_values(posterior))
        gap, sampling = (measured - replicated).mean(axis=1), (replicated - fitted).var(axis=1)
        # The fit has used the same pools, so its own variance is no part of the gap's.
        variance = np.maximum(sampling - fitted.var(axis=1), _LEAST_SHARE * sampling)
        # Where pools mix cells, the gap shows only the part of a departure that the cell makes up.
        share_of_pool = csr_array((spec.pools.share * spec.pools.count, (cell, pool)))
        shown: Floats = np.asarray(averaging.multiply(share_of_pool).sum(axis=1))
        usable = np.isfinite(gap) & (variance > 0) & (shown > 0)
        return Residuals(
            np.where(usable, gap / shown, 0), np.where(usable, variance / shown**2, np.inf)
        )


def _draw_sd(
    estimate: Floats, variance: Floats, scale: float, n: int, rng: np.random.Generator
) -> Floats:
    """The departures' sd from its posterior, by quadrature at even quantiles of its prior."""
    nodes = scale * np.tan(np.pi / 2 * (np.arange(_QUADRATURE_NODES) + 0.5) / _QUADRATURE_NODES)
    usable = np.isfinite(variance)
    if not usable.any():
        return np.full(n, nodes[0])
    marginal = nodes[:, None] ** 2 + variance[usable]
    log_likelihood = -np.sum(np.log(marginal) + estimate[usable] ** 2 / marginal, axis=1) / 2
    mass = np.exp(log_likelihood - log_likelihood.max())
    return rng.choice(nodes, n, p=mass / mass.sum())
