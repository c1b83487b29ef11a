"""What draws of the curve imply for people and pools: their responses, likelihood and replicas."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from pooled_bayes._types import Floats
from pooled_bayes.posterior.families import Mixture, Ops
from pooled_bayes.posterior.specification import Specification

_VALUES_AT_ONCE = 250_000
_INNER_DRAWS = 64


class PoolDraws:
    """Work through a posterior's draws a slice at a time. Results have one row for each draw."""

    def __init__(self, spec: Specification, draws: xr.Dataset) -> None:
        self.spec, self.data, self.family, self.draws = spec, spec.data, spec.family, draws
        self.ops = Ops.for_arrays(spec.data)
        self.count = draws.sizes["chain"] * draws.sizes["draw"]
        self.observed = spec.family.link(spec.data.pool_value)

    def _flat(self, name: str) -> Floats:
        return self.draws[name].to_numpy().reshape(self.count, -1)

    def people(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Slices of the draws, with each person's level and variance on the link scale."""
        model, step = self.spec.model, max(_VALUES_AT_ONCE // self.data.n_people, 1)
        basis = model.grouped_basis()
        spread = model.spread_design[:, : model.spread_basis.size].T
        for start in range(0, self.count, step):
            rows = slice(start, start + step)
            if "person_level" in self.draws:
                level = self._flat("person_level")[rows]
                known = "person_variance" in self.draws
                yield rows, level, self._flat("person_variance")[rows] if known else level * np.nan
                continue
            level = self._flat("coefficients")[rows] @ basis.T
            log_variance = self._flat("log_variance")[rows] @ spread
            if model.covariates.names:
                level += self._flat("effect")[rows] @ model.covariates.columns.T
            if model.groups.n_contrasts:
                log_variance += self._flat("group_log_variance")[rows][:, model.groups.index]
            yield rows, level, np.exp(log_variance)

    def _assay(self, pool: Mixture, rows: slice | int) -> tuple[Any, Any]:
        assay = self.spec.assay
        learnt = self._flat(assay.learnt)[rows] if assay.learnt else None
        return self.family.assay(np, pool, *assay.squared(learnt))

    def means(self) -> Floats:
        """Each person's posterior mean of the mean response."""
        totals = [self.family.unlink(level).sum(axis=0) for _, level, _ in self.people()]
        return np.sum(totals, axis=0) / self.count

    def individuals(self, rng: np.random.Generator, deviations: Floats | None = None) -> Floats:
        """Each person's response, given what was measured.

        Normal deviations within a pool are independent of its value, and are drawn here. Other
        families need the sampled `deviations`. The pool's true value is drawn where it is unknown.
        """
        responses = np.empty((self.count, self.data.n_people))
        for rows, level, variance in self.people():
            normal = rng.normal(size=level.shape) if deviations is None else deviations[rows]
            pool = self.family.mixture(self.ops, level, variance, normal)
            bias, noise = self._assay(pool, rows)
            total, gap = pool.variance + noise, self.observed - pool.location - bias
            if self.data.pool_below_limit.any():
                chance = log_ndtr(gap / np.sqrt(total)) - rng.exponential(size=gap.shape)
                gap = np.where(self.data.pool_below_limit, np.sqrt(total) * ndtri_exp(chance), gap)
            if not self.spec.assay.exact:
                trusted = pool.variance / total
                gap = trusted * gap + np.sqrt(trusted * noise) * rng.normal(size=gap.shape)
            responses[rows] = self.family.unlink(pool.base + pool.gain * self.ops.repeat(gap))
        return responses

    def replicas(self, rng: np.random.Generator) -> Floats:
        """What the same pools would measure if other people of the same x had filled them."""
        values = np.empty((self.count, self.data.n_pools))
        for rows, level, variance in self.people():
            normal = None if self.family.linear else rng.normal(size=level.shape)
            pool = self.family.mixture(self.ops, level, variance, normal)
            bias, noise = self._assay(pool, rows)
            error = np.sqrt(pool.variance + noise) * rng.normal(size=pool.location.shape)
            values[rows] = self.family.unlink(pool.location + bias + error)
        return values

    def log_likelihood(self, rng: np.random.Generator) -> Floats:
        """Each pool's log density in the response's units, with its own unknowns integrated out.

        A censored pool has its log probability. Survey weights play no part.
        """
        density = np.empty((self.count, self.data.n_pools))
        inner = None
        for rows, level, variance in self.people():
            if self.family.linear:
                density[rows] = self._density(self.family.mixture(self.ops, level, variance), rows)
                continue
            inner = inner or _InnerIntegral(self, level.mean(axis=0), variance.mean(axis=0), rng)
            for offset in range(len(level)):
                pool = inner.mixture(level[offset], variance[offset])
                terms = self._density(pool, rows.start + offset) + inner.log_weights
                density[rows.start + offset] = logsumexp(terms, axis=0)
        jacobian = self.family.log_jacobian(self.data.pool_value)
        return density + np.where(self.data.pool_below_limit, 0, jacobian)

    def _density(self, pool: Mixture, rows: slice | int) -> Floats:
        bias, noise = self._assay(pool, rows)
        total, below = pool.variance + noise, self.data.pool_below_limit
        margin = (self.observed - pool.location - bias) / np.sqrt(total)
        density = -0.5 * (margin**2 + np.log(2 * np.pi * total))
        density[..., below] = log_ndtr(margin[..., below])
        return density


class _InnerIntegral:
    """Nodes and weights for integrating over a lognormal pool's deviations.

    A very high pool owes its value to one very high member, which the prior seldom proposes. So
    many sets of deviations are drawn once, from a wider normal, and for each pool a few are kept
    in proportion to how well they explain it at typical parameters. That is importance sampling,
    and the same nodes serve every draw.
    """

    def __init__(
        self, pools: PoolDraws, level: Floats, variance: Floats, rng: np.random.Generator
    ) -> None:
        ops, data, family = pools.ops, pools.data, pools.family
        self.ops, self.family = ops, family
        n_tried = int(np.clip(2e7 // data.n_people, 4 * _INNER_DRAWS, 4096))
        sd, widening = np.sqrt(variance), 1 + 1 / data.pool_size
        normal = rng.normal(size=(n_tried, data.n_people)) * ops.repeat(widening)
        free = ops.total(ops.without(normal, 1 / sd) ** 2)
        # Only the free directions are widened: the one along 1/σ is put back to unit variance.
        normal -= (normal - ops.without(normal, 1 / sd)) * ops.repeat(1 - 1 / widening)
        log_ratio = (data.pool_size - 1) * np.log(widening) - 0.5 * free * (1 - widening**-2)
        pool = family.mixture(ops, level, variance, normal)
        # Tempered, so that the nodes also suit draws far from the typical parameters.
        fit = log_ratio + 0.75 * pools._density(pool, 0)
        log_chance = fit - logsumexp(fit, axis=0)
        order = np.argsort(pool.location, axis=0)
        ladder = np.cumsum(np.exp(np.take_along_axis(log_chance, order, axis=0)), axis=0)
        steps = (np.arange(_INNER_DRAWS) + 0.5) / _INNER_DRAWS
        ranks = np.array([np.searchsorted(column, steps) for column in ladder.T]).T
        kept = np.take_along_axis(order, ranks, axis=0)
        self.log_weights = np.take_along_axis(log_ratio - log_chance, kept, axis=0)
        self.log_weights -= np.log(n_tried * _INNER_DRAWS)
        self.normal = np.take_along_axis(normal, ops.repeat(kept), axis=0)

    def mixture(self, level: Floats, variance: Floats) -> Mixture:
        return self.family.mixture(self.ops, level, variance, self.normal)
