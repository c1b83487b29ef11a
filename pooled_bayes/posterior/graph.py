"""The latent model as a PyMC graph: the curve, the spread, the individuals and the pools."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.basis import Basis
from pooled_bayes.estimators.latent.evidence import VARIANCE_FLOOR
from pooled_bayes.posterior import whitening
from pooled_bayes.posterior.approximation import approximate
from pooled_bayes.posterior.families import Ops
from pooled_bayes.posterior.specification import Specification
from pooled_bayes.posterior.whitening import given, keep, pm, pt

# The number of unknowns is rounded up to a multiple of this. Analytes that lack a few different
# pools then share one compiled graph.
_PADDING = 128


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
        with self.model:
            index = given("pool_index", self.data.pool_index)
            self._values = given("values", spec.family.link(self.data.pool_value))
            self.center, self.scale = (given(k, v) for k, v in vars(spec.units).items())
            self.ops = Ops(
                pt,
                given("share", self.data.share),
                lambda values: pt.zeros_like(self._values)[index].inc(values),
                lambda values: values[index],
            )
        self._distinct, self._of_person = np.unique(self.data.x, return_inverse=True)

    @cached_property
    def _place(self) -> Any:
        return given("distinct_x", self._of_person)

    def at_people(self, name: str, basis: Basis, coefficients: Any) -> Any:
        """A curve at each person's x, evaluated once for each distinct value."""
        return (given(f"{name}_basis", basis(self._distinct)) @ coefficients)[self._place]

    @cached_property
    def phi(self) -> Any:
        return whitening.normal_vector("_phi", self.latent.hyperprior, self.guess.phi)

    def _from_phi(self, name: str, affine: tuple[Floats, Floats]) -> Any:
        return given(f"{name}_offset", affine[0]) + given(f"{name}_map", affine[1]) @ self.phi

    @cached_property
    def theta(self) -> tuple[Any, Any]:
        """The common curve's β and the other entries of θ, in standard units."""
        latent, guess, size = self.latent, self.guess, self.spec.basis.size
        gram = (guess.design.T * guess.precision) @ guess.design
        score = (guess.precision * guess.residuals) @ guess.design
        beta = whitening.curve_coefficients(
            "curve",
            latent.roughness,
            self._from_phi("stiffness", latent.stiffness_map),
            latent.priors.polynomial_sd,
            gram[:size, :size],
            score[:size] + gram[:size, :size] @ guess.theta[:size],
        )
        extra = None
        if guess.theta.size > size:
            diagonal = gram.diagonal()[size:]
            extra = whitening.independent_coefficients(
                "extra",
                self._from_phi("extra", latent.extra_map),
                diagonal,
                score[size:] + diagonal * guess.theta[size:],
            )
        keep("_theta", beta if extra is None else pt.concatenate([beta, extra]), guess.theta.size)
        return beta, extra

    def level(self) -> Any:
        """The link of each person's mean: the curve, the group's departure and the covariates."""
        latent, (beta, extra) = self.latent, self.theta
        level = self.at_people("curve", self.spec.basis, beta)
        if extra is not None:
            # People with the same x and group share a row, which saves most of the work on ages.
            modes = self.spec.basis(self.data.x) @ latent.group_modes[0]
            signs = latent.groups.contrasts[latent.groups.index]
            design = np.c_[
                (signs[:, :, None] * modes[:, None, :]).reshape(self.data.n_people, -1),
                latent.covariates.columns,
            ]
            level += self._by_row("extra", design, extra)
        return self.center + self.scale * level

    def _by_row(self, name: str, design: Floats, coefficients: Any, then: Any = None) -> Any:
        rows, of_person = np.unique(design, axis=0, return_inverse=True)
        values = given(f"{name}_rows", rows) @ coefficients
        return (values if then is None else then(values))[given(f"{name}_row", of_person.ravel())]

    def variance(self) -> Any:
        """Each person's variance on the link scale."""
        design = self.latent.spread_design
        spread = self.phi[: design.shape[1]]
        return self._by_row("spread", design, spread, lambda log: self.scale**2 * pt.exp(log))

    def deviations(self) -> Any:
        """A standard normal unknown for each person."""
        padded = -(-self.data.n_people // _PADDING) * _PADDING
        return pm.Normal("_deviation", shape=padded)[: self.ops.share.shape[0]]

    def individuals(self, mean: Any, variance: Any, log_density: Callable[[Any], Any]) -> Any:
        """Unknown responses mean + sd × u that add up to each pool's value; u has `log_density`.

        The pool's value fixes u along share × sd. The deviations supply the other directions, and
        their own normal prior is taken back there, so that `log_density` alone speaks.
        """
        spec, ops = self.spec, self.ops
        if obstacle := spec.not_gaussian or (None if spec.assay.exact else "`assay_sd`"):
            raise InputError(
                f"Individual responses cannot be pinned to their pool's value with {obstacle}. "
                'Use latent="auto", whose result still has `individuals()`.'
            )
        if self.data.weight is not None:
            raise InputError(
                "Individual responses cannot be pinned to their pool's value under survey weights. "
                'Use latent="auto", whose result still has `individuals()`.'
            )
        pool, sd = spec.family.mixture(ops, mean, variance, self.deviations()), pt.sqrt(variance)
        response = pool.base + pool.gain * ops.repeat(self._values - pool.location)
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
        pool = family.mixture(
            self.ops, level, variance, None if family.linear else self.deviations()
        )
        bias, noise = family.assay(pt, pool, *self._assay_squares())
        mean = pool.location + bias
        sd = pt.sqrt(pool.variance + noise + VARIANCE_FLOOR * self.scale**2)
        if not below.any() and self.data.weight is None:
            name = "pool_value" if family.linear else "log_pool_value"
            pm.Normal(name, mean, sd, observed=self._values)
            return
        density = -pt.log(sd * np.sqrt(2 * np.pi)) - 0.5 * ((self._values - mean) / sd) ** 2
        if below.any():
            censored = normal_below(self._values, mean, sd)
            density = pt.switch(given("below_limit", below.astype(float)), censored, density)
        pm.Potential("pool_likelihood", given("weights", self.latent.weights) @ density)

    def _assay_squares(self) -> list[Any]:
        assay = self.spec.assay
        if assay.learnt is None:
            known = zip(("assay_sd2", "assay_cv2"), assay.squared(), strict=True)
            return [None if square is None else given(name, square) for name, square in known]
        # The replicates' scatter on the link scale is chi-squared. Its sd has a half-normal prior
        # of one standard unit, and the last term below is the Jacobian of sampling its logarithm.
        squares, dof = given("replicate_squares", assay.squares), given("replicate_dof", assay.dof)
        log_sd = 0.5 * pt.log(squares / dof) + pm.Flat("_assay_raw") / pt.sqrt(2 * dof)
        variance = pt.exp(2 * log_sd)
        pm.Potential(
            "replicate_likelihood",
            -dof * log_sd - 0.5 * squares / variance - 0.5 * variance / self.scale**2 + log_sd,
        )
        square = variance if self.spec.family.linear else pt.expm1(variance)
        keep(assay.learnt, pt.sqrt(square))
        square /= given("repeats", assay.repeats)
        return [square, None] if self.spec.family.linear else [None, square]


def standard_graph(spec: Specification, grid: Floats, *, explicit: bool) -> Graph:
    """The model that `fit` samples. `explicit` keeps normal individuals in it as unknowns."""
    graph = Graph(spec)
    with graph.model as model:
        level, variance = graph.level(), graph.variance()
        if explicit and spec.family.linear:
            response = graph.individuals(level, variance, lambda u: -0.5 * u**2)
            model.add_coord("person", spec.data.person)
            pm.Deterministic("individual", response, dims="person")
        else:
            graph.observe(level, variance)
        # For those who extend the model. With groups, it is their common curve.
        model.add_coord("x", grid)
        on_grid = graph.center + graph.scale * (
            given("grid_basis", spec.basis(grid)) @ graph.theta[0]
        )
        pm.Deterministic("curve", spec.family.unlink(on_grid, pt), dims="x")
    return graph
