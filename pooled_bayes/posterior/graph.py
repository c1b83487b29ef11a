"""The latent model as a PyMC graph: the curve, the spread, the individuals and the pools."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.evidence import VARIANCE_FLOOR
from pooled_bayes.inference.nuts.operations import given, keep, linear, lookup, pm, pt, selection
from pooled_bayes.posterior import whitening
from pooled_bayes.posterior.approximation import approximate, powers
from pooled_bayes.posterior.families import Ops
from pooled_bayes.posterior.specification import Specification

# The number of unknowns is rounded up to a multiple of this. Analytes that lack a few different
# pools then share one compiled graph.
_PADDING = 64


def normal_below(limit: Any, mean: Any, sd: Any) -> Any:
    """log P(N(mean, sd²) < limit), with a finite value and gradient far into either tail."""
    margin = (limit - mean) / (sd * np.sqrt(2))
    # Each branch sees only its own side, or its overflow would reach the gradient.
    low, high = pt.switch(margin < 0, -margin, 0.0), pt.switch(margin < 0, 0.0, margin)
    return pt.switch(margin < 0, pt.log(pt.erfcx(low) / 2) - low**2, pt.log1p(-pt.erfc(high) / 2))


class Graph:
    """The pieces of one model. Tensors are on the link scale, in the response's own units.

    Its methods add to `model`, and must be called inside ``with graph.model``.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, self.data, self.latent = spec, spec.data, spec.model
        self.guess = approximate(spec)
        self.model = pm.Model()
        self._values = spec.family.link(self.data.pool_value)
        with self.model:
            members = selection(self.data.pool_index)
            self.ops = Ops(pt, given(self.data.share), linear(members.T), linear(members))
        # People alike in x and group share a row, which saves most of the work on whole-year ages.
        kinds = np.c_[self.data.x, self.latent.groups.index]
        _, self._first, self._kind = np.unique(
            kinds, axis=0, return_index=True, return_inverse=True
        )

    @cached_property
    def phi(self) -> Any:
        return whitening.normal_vector("_phi", self.latent.hyperprior, self.guess.phi)

    @cached_property
    def theta(self) -> Any:
        """θ, in standard units."""
        guess = self.guess
        gram = (guess.design.T * guess.precision) @ guess.design
        score = (guess.precision * guess.residuals) @ guess.design
        return whitening.model_coefficients(self.latent, self.phi, gram, guess.theta, score)

    def level(self) -> Any:
        """The link of each person's mean: the curve, the group's departure and the covariates."""
        latent, units = self.latent, self.spec.units
        to_curves, to_effects = latent.split(np.eye(self.guess.theta.size))
        coefficients = self.theta
        if to_effects.size or latent.groups.n_contrasts:
            coefficients = linear(to_curves.reshape(len(to_curves), -1).T)(self.theta)
        rows = latent.grouped_basis(self._first)
        level = lookup(self._kind.ravel())(linear(units.scale * rows, units.center)(coefficients))
        if to_effects.size:
            level += linear(units.scale * latent.covariates.columns @ to_effects.T)(self.theta)
        return level

    def variance(self) -> Any:
        """Each person's variance on the link scale."""
        rows = self.latent.spread_design[self._first]
        rows = np.pad(rows, [(0, 0), (0, self.guess.phi.mean.size - rows.shape[1])])
        log_variance = linear(rows, 2 * np.log(self.spec.units.scale))(self.phi)
        return lookup(self._kind.ravel())(pt.exp(log_variance))

    def deviations(self) -> Any:
        """A standard normal unknown for each person."""
        count = self.data.n_people
        padded = -(-count // _PADDING) * _PADDING
        return linear(eye_array(count, padded))(pm.Normal("_deviation", shape=padded))

    def individuals(self, mean: Any, variance: Any, log_density: Callable[[Any], Any]) -> Any:
        """Unknown responses mean + sd × u that add up to each pool's value; u has `log_density`.

        The pool's value fixes u along share × sd. The deviations supply the other directions, and
        their own normal prior is taken back there, so that `log_density` alone speaks.
        """
        spec, ops = self.spec, self.ops
        if obstacle := (
            spec.not_gaussian
            or (not spec.assay.exact and "`assay_sd`")
            or (self.data.weight is not None and "survey weights")
        ):
            raise InputError(
                f"Individual responses cannot be pinned to their pool's value with {obstacle}. "
                'Use latent="auto", whose result still has `individuals()`.'
            )
        pool, sd = spec.family.mixture(ops, mean, variance, self.deviations()), pt.sqrt(variance)
        response = pool.base + pool.gain * ops.repeat(given(self._values) - pool.location)
        free = (pool.base - mean) / sd
        pm.Potential(
            "individual_likelihood",
            pt.sum(log_density((response - mean) / sd) + 0.5 * free**2)
            - 0.5 * pt.log(pool.variance).sum(),
        )
        return response

    def observe(self, level: Any, variance: Any) -> None:
        """Add each pool's likelihood under the family, with its assay error, limit and weight."""
        family, below = self.spec.family, self.data.pool_below_limit
        normal = None if family.linear else self.deviations()
        pool = family.mixture(self.ops, level, variance, normal)
        bias, noise = family.assay(pt, pool, *self._assay_squares())
        gap, total = given(self._values) - pool.location - bias, pool.variance + noise
        density = -0.5 * (pt.log(2 * np.pi * total) + gap**2 / total)
        if below.any():
            density = pt.switch(given(below), normal_below(gap, 0.0, pt.sqrt(total)), density)
        pm.Potential("pool_likelihood", pt.sum(given(powers(self.spec, self.guess)) * density))

    def _assay_squares(self) -> list[Any]:
        """sd² and cv². What costs nothing is there even when zero, so that fits share a graph."""
        assay, family, scale = self.spec.assay, self.spec.family, self.spec.units.scale
        if assay.learnt is None:
            squares, own = list(assay.squared()), 0 if family.linear else 1
            floor = np.full(self.data.n_pools, VARIANCE_FLOOR * scale**2)
            squares[own] = floor if squares[own] is None else floor + squares[own]
            return [None if square is None else given(square) for square in squares]
        # The replicates' scatter on the link scale is chi-squared. Its sd has a half-normal prior
        # of one standard unit, and is sampled as a logarithm.
        start, width = np.log(assay.squares / assay.dof), np.sqrt(2 / assay.dof)
        log_variance = linear([[width]], start)(pm.Flat("_assay_raw", shape=1))[0]
        variance = pt.exp(log_variance)
        pm.Potential(
            "replicate_likelihood",
            -0.5 * (given(assay.dof - 1) * log_variance + given(assay.squares) / variance)
            - 0.5 * variance / given(scale**2),
        )
        square = variance if family.linear else pt.expm1(variance)
        keep(assay.learnt, pt.sqrt(square))
        square /= given(assay.repeats)
        return [square, None] if family.linear else [None, square]


def standard_graph(spec: Specification, grid: Floats | None, *, explicit: bool) -> Graph:
    """The model that `fit` samples. `explicit` keeps normal individuals in it as unknowns."""
    graph, units = Graph(spec), spec.units
    with graph.model as model:
        level, variance = graph.level(), graph.variance()
        if explicit and spec.family.linear:
            response = graph.individuals(level, variance, lambda u: -0.5 * u**2)
            model.add_coord("person", spec.data.person)
            pm.Deterministic("individual", response, dims="person")
        else:
            graph.observe(level, variance)
        if grid is not None:
            model.add_coord("x", grid)
            common = linear(units.scale * spec.basis(grid), units.center)
            curve = spec.family.unlink(common(graph.theta[: spec.basis.size]), pt)
            pm.Deterministic("curve", curve, dims="x")
    return graph
