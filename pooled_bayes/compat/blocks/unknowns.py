"""The unknown functions behind `Blocks`, each in coordinates where it samples well."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, helmert
from scipy.sparse import coo_array, csr_array

from pooled_bayes._types import Floats
from pooled_bayes.data.grids import check_points
from pooled_bayes.errors import InputError
from pooled_bayes.inference.laplace.evidence import Evidence
from pooled_bayes.inference.laplace.mode import find_mode
from pooled_bayes.inference.nuts import whitening
from pooled_bayes.inference.nuts.operations import flat_prior, given, linear, pt
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.specification import DISPERSION, context_of
from pooled_bayes.model.terms.base import Penalty
from pooled_bayes.model.terms.smooth import SMOOTHING_KNOTS, Smooth
from pooled_bayes.model.variables import column
from pooled_bayes.smoothing.basis import Basis

# About what pools tell of one log smoothing parameter. It only sets the sampler's coordinates.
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


class StandardFit:
    """The Laplace fit of the standard model, which sets the coordinates of each block.

    Its methods add to the model in context. Each block has unknowns of its own, as any of them may
    go unused.
    """

    def __init__(self, spec: CurveSpecification) -> None:
        self.spec, self.mode = spec, find_mode(spec)
        self._fit = Evidence.around(spec, self.mode.conditional.mean, self.mode.phi)

    @cached_property
    def _near(self) -> Gaussian:
        return whitening.hyperparameter_moments(self.mode, np.random.default_rng(0))

    def _hyperparameters(self, name: str, where: slice, turn: Floats | None = None) -> Any:
        """φ[where], whitened after the rotation `turn`."""

        def margin(whole: Gaussian) -> Gaussian:
            covariance = np.linalg.inv(whole.precision)[where, where]
            return Gaussian(whole.mean[where], np.linalg.inv(covariance))

        return _normal(name, margin(self.spec.hyperprior), margin(self._near), turn)

    def scalar_parameters(self) -> dict[str, Any]:
        """Those of the family and of the assay."""
        return {
            name: self._hyperparameters(f"_scalar_{k}", self.spec.where[name])[0]
            for k, name in enumerate(self.spec.observation.parameters)
        }

    def log_dispersion(self) -> tuple[Basis, Any]:
        """A basis of straight lines, and the log dispersion at its knots."""
        dispersion, basis = self.spec.dispersion, self.spec.basis
        assert dispersion is not None
        lines = Basis.piecewise_linear(basis.low, basis.high, dispersion.terms[-1].width)
        at_knots = dispersion.design(pd.DataFrame({"x": lines.knots})) @ dispersion.transform
        free = self._hyperparameters("_spread", self.spec.where[DISPERSION])
        return lines, linear(at_knots, dispersion.units.center)(free)

    def main_curve(self, averaged: tuple[ArrayLike, ArrayLike] | None) -> tuple[Any, Any]:
        """Its coefficients, and its log smoothing parameters and derivative penalties."""
        spec, term = self.spec, self.spec.curve
        rows = term.design(spec.rows) if averaged is None else self._averaged(*averaged)
        where = slice(spec.n_likelihood, None)
        turn = _level_apart(self.mode.phi[where].size)
        smoothing = self._hyperparameters("_stiffness", where, turn)
        to_curve = spec.units.scale * np.c_[term.basis.constant, term.centring]
        data = self._quadratic(rows, to_curve, self._fit.theta)
        free = _coefficients("_curve", term, smoothing, *data, spec.priors.polynomial_sd)
        return linear(to_curve, spec.units.center * term.basis.constant)(free), smoothing

    def further_curve(
        self, key: str, basis: Basis, x: Floats, by: Floats | None
    ) -> tuple[Any, Any]:
        """The same for a curve in `x` that multiplies `by`. Without `by` it averages to zero."""
        spec, table = self.spec, pd.DataFrame({"x": x})
        context = replace(context_of(spec.pools, spec.priors), table=table)
        term, rows = Smooth(key, column("x", table), basis, context), basis.sparse(x)
        centring = term.centring - np.outer(basis.constant, rows.mean(axis=0) @ term.centring)
        # Without `by` the level is idle. It stays, so that both kinds share a compiled graph.
        to_curve = spec.units.scale * np.c_[basis.constant * (by is not None), centring]
        if by is not None:
            to_curve, rows = to_curve / np.sqrt(np.mean(by**2)), rows.multiply(by[:, None])
        prior = Gaussian.joined(term.hyperpriors.values())
        information = _TYPICAL_INFORMATION * np.eye(prior.mean.size)
        near = Gaussian(prior.mean, prior.precision + information)
        smoothing = _normal(f"_{key}_stiffness", prior, near, _level_apart(prior.mean.size))
        data = self._quadratic(rows, to_curve, np.zeros(to_curve.shape[1]))
        free = _coefficients(f"_{key}", term, smoothing, *data, spec.priors.polynomial_sd)
        return linear(to_curve)(free), smoothing

    def _averaged(self, nodes: ArrayLike, weights: ArrayLike) -> Floats:
        points, matrix = check_points("nodes", nodes), np.asarray(weights, dtype=float)
        if matrix.shape != (shape := (self.spec.pools.n_people, points.size)):
            raise InputError(
                f"The weights need a row for each person and a column for each node, {shape}; they "
                f"have the shape {matrix.shape}."
            )
        return matrix @ self.spec.basis(points)

    def _quadratic(self, rows: Any, to_curve: Floats, start: Floats) -> tuple[Floats, Floats]:
        """The data's gram and shift for free coefficients that give the standard fit at `start`."""
        spec, evidence, phi = self.spec, self._fit, self.mode.phi
        design = evidence.jacobians(phi)[0] @ rows @ to_curve
        parabola = spec.observation.expand(evidence.summary(phi), spec.values(phi), evidence.step)
        gram = (design.T * (spec.powers * parabola[2])) @ design
        return gram, (spec.powers * parabola[1]) @ design + gram @ start


def _level_apart(size: int) -> Floats:
    """A rotation that gives the level of the log smoothing parameter a coordinate of its own.

    A user's model mostly changes that level, and the sampler can then rescale it.
    """
    return block_diag(helmert(SMOOTHING_KNOTS, full=True), np.eye(size - SMOOTHING_KNOTS))


def _normal(name: str, prior: Gaussian, near: Gaussian, turn: Floats | None) -> Any:
    """Hyperparameters with a normal `prior`, whose posterior is about `near`."""
    turn = np.eye(prior.mean.size) if turn is None else turn
    prior, near = (Gaussian(turn @ g.mean, turn @ g.precision @ turn.T) for g in (prior, near))
    raw = flat_prior(f"{name}_raw", prior.mean.size)
    whitening.normal_prior(name, prior, near, raw)
    return linear(turn.T @ near.root, turn.T @ near.mean)(raw)


def _coefficients(
    name: str, term: Smooth, smoothing: Any, gram: Floats, shift: Floats, level_sd: float
) -> Any:
    """A level with the prior sd `level_sd`, and then the free coefficients of `term`.

    They are one block, so that the level is whitened jointly with the shape.
    """
    cells, size = coo_array(term.penalty.parts), term.penalty.size + 1
    (row, col), last = np.divmod(cells.col, size - 1), cells.shape[0]
    places = np.r_[cells.row, last], np.r_[(row + 1) * size + col + 1, 0]
    parts = csr_array((np.r_[cells.data, level_sd**-2], places), (last + 1, size**2))
    design = np.hstack([term.penalty.design[key] for key in term.hyperpriors])
    penalty, design = Penalty(parts, size), np.pad(design, [(0, 1), (0, 0)])
    given_data = linear(design)(smoothing), given(shift), flat_prior(f"{name}_raw", shift.size)
    return whitening.conditionally_white(name, [penalty], gram, *given_data)
