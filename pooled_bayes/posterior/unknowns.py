"""The unknown functions behind `Blocks`, each in coordinates where it samples well."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import helmert

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import mix
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.model import pooled_basis, smoothness_priors, stiffness_design
from pooled_bayes.inference.nuts.operations import linear, pt
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.posterior import whitening
from pooled_bayes.posterior.graph import Graph
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.smoothing.roughness import Roughness, unit_stiffness
from pooled_bayes.validation import check_points

# About what pools tell of one log stiffness. It only sets the sampler's coordinates.
_TYPICAL_INFORMATION = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """An unknown function in a model. Call it on numbers to get a tensor of its values there."""

    _basis: Basis
    _coefficients: Any

    def __call__(self, x: ArrayLike, *, by: ArrayLike = 1.0) -> Any:
        """Its values at `x`, multiplied by the numbers `by`."""
        if isinstance(x, pt.TensorVariable):
            raise InputError(
                "A curve takes numbers, not a tensor. For an unknown x, evaluate it at fixed nodes "
                "and average over them with `linear`."
            )
        points, factor = check_points("x", x), check_points("by", by)
        if factor.size not in (1, points.size):
            raise InputError(
                f"`by` has {factor.size:,} values and `x` has {points.size:,}. Give one for each."
            )
        return linear(self._basis.sparse(points).multiply(factor[:, None]))(self._coefficients)


def log_spread(graph: Graph) -> Any:
    """The log variance at its knots, in the response's units."""
    size = graph.latent.spread_basis.size
    turn, turned = _part_of_phi(graph, "_spread", graph.latent.where["spread"], size)
    return linear(turn.T, 2 * np.log(graph.spec.units.scale))(turned)


def _part_of_phi(graph: Graph, name: str, where: slice, n_knots: int) -> tuple[Floats, Any]:
    """A rotation, and φ[where] so rotated. That part of φ begins with a walk over `n_knots`.

    The guess knows nothing of the user's model, which mostly changes the walk's level. As a
    coordinate of its own, the level can be rescaled by the sampler.
    """
    turn = np.eye(graph.guess.phi.mean[where].size)
    turn[:n_knots, :n_knots] = helmert(n_knots, full=True)

    def margin(whole: Gaussian) -> Gaussian:
        covariance = turn @ np.linalg.inv(whole.precision)[where, where] @ turn.T
        return Gaussian(turn @ whole.mean[where], np.linalg.inv(covariance))

    prior, guess = margin(graph.latent.hyperprior), margin(graph.guess.phi)
    return turn, whitening.normal_vector(name, prior, guess)


def expect_averages(graph: Graph, nodes: ArrayLike, weights: ArrayLike) -> None:
    """Whiten the main curve for people whose means are `weights` times its values at `nodes`."""
    points, matrix = check_points("nodes", nodes), np.asarray(weights, dtype=float)
    if matrix.shape != (shape := (graph.data.n_people, points.size)):
        raise InputError(
            f"The weights need a row for each person and a column for each node, {shape}; they "
            f"have the shape {matrix.shape}."
        )
    design = mix(graph.data, (matrix @ graph.spec.basis(points)).T).T
    graph.guess = replace(graph.guess, design=design)


def main_curve(graph: Graph) -> tuple[Any, Any]:
    """The main curve's coefficients in the response's units, and its log stiffness and tension."""
    basis, units, latent = graph.spec.basis, graph.spec.units, graph.latent
    # The spread is a block of its own, which may go unused.
    rest = slice(latent.where["stiffness"].start, None)
    turn, turned = _part_of_phi(graph, "_stiffness", rest, latent.stiffness_basis.size)
    graph.phi = linear(np.eye(latent.hyperprior.mean.size)[:, rest] @ turn.T)(turned)
    to_units = linear(units.scale * np.eye(basis.size), units.center * _constant(basis))
    return to_units(graph.theta), graph.phi[rest]


def further_curve(
    graph: Graph, key: str, basis: Basis, x: Floats, by: Floats | None
) -> tuple[Any, Any]:
    """Coefficients under the main curve's prior, and their log stiffness and tension.

    Without `by`, the curve's mean over `x` is 0.
    """
    guess, priors, to_curve = graph.guess, graph.spec.priors, np.eye(basis.size)
    if by is None:
        by = np.ones(x.size)
        to_curve -= np.outer(_constant(basis), basis.sparse(x).mean(axis=0))
    to_curve /= np.sqrt(np.mean(by**2))
    design = pooled_basis(basis, x, graph.data.pool_index, guess.share * by) @ to_curve
    prior = Gaussian.joined(smoothness_priors(priors, basis.degree).values())
    near = Gaussian(prior.mean, prior.precision + _TYPICAL_INFORMATION * np.eye(prior.mean.size))
    smoothness = whitening.normal_vector(f"_{key}_stiffness", prior, near)
    roughness = Roughness(basis, x, tension=True)
    standard = whitening.curve_coefficients(
        key,
        roughness,
        linear(stiffness_design(roughness))(smoothness),
        unit=unit_stiffness(basis),
        polynomial_sd=priors.polynomial_sd,
        gram=(design.T * guess.precision) @ design,
        shift=(guess.precision * guess.residuals) @ design,
    )
    return linear(graph.spec.units.scale * to_curve)(standard), smoothness


def _constant(basis: Basis) -> Floats:
    """The coefficients of the curve that is 1 everywhere."""
    return (np.arange(basis.size) % (basis.degree + 1) == 0).astype(float)
