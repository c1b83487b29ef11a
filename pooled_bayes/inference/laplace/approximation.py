"""The Laplace approximation as a distribution of all the unknowns, which can be drawn from."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.laplace.algebra import Conditional, Quadratic, solve
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.inference.likelihood import Likelihood
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.smoothing.matrices import gram_cost

# Past this `cost`, factorising takes nearly all of a fit's time. So many coefficients also pin the
# hyperparameters down, so that fewer settings of them will do.
LARGE_COST = 3e7


class Approximation:
    """Given the `outer` entries of φ, the other unknowns x are normal. Here x is θ alone.

    Attributes
    ----------
    first : Gaussian
        The normal approximation to the outer entries' posterior at its mode.
    has_one_quadratic : bool
        Whether the log-likelihood in x is the same whatever they are.
    """

    def __init__(self, mode: Mode) -> None:
        self.mode, self.evidence, self.spec = mode, mode.evidence, mode.evidence.spec
        self.outer: Ints = np.arange(mode.phi.size)
        self.inner: Ints = np.arange(0)
        self.has_one_quadratic = not self.spec.n_likelihood

    @property
    def first(self) -> Gaussian:
        return self.mode.normal

    @cached_property
    def by_term(self) -> list[Ints]:
        """The positions of each term's own hyperparameters among the outer ones."""
        return [np.flatnonzero(np.isin(self.outer, k)) for k in self.spec.hyperparameters_by_term]

    @property
    def cost(self) -> float:
        """About the multiplications in one of `conditionals`."""
        solving = self.evidence.dense_size**3 / 3 + gram_cost(self.mode.conditional.pull)
        return solving + (not self.has_one_quadratic) * self.evidence.cost

    def quadratic(self, outer: Floats) -> Quadratic:
        """The log-likelihood in x."""
        return self.evidence.quadratic(outer)

    def conditionals(self, outer: Floats) -> Iterator[Conditional | None]:
        """x's posterior at each row, or None where that is beyond double precision."""
        return self.evidence.conditionals(outer)

    def conditional(self, outer: Floats) -> Conditional:
        """The same at one point that is known to be within it."""
        fit = next(self.conditionals(outer[None]))
        assert fit is not None
        return fit

    def unknowns(self, x: Floats, outer: Floats) -> tuple[Floats, Floats]:
        """θ and φ, for rows of each."""
        return x, outer


class JointApproximation(Approximation):
    """The log-likelihood is quadratic in θ and in its own part of φ jointly, so x holds both.

    Only the entries of φ that θ's prior depends on stay outside. In x, the others come after θ's
    dense part, as departures from their prior mean.
    """

    def __init__(self, mode: Mode) -> None:
        super().__init__(mode)
        spec = self.spec
        in_prior = np.any(np.vstack([block.design for block in spec.blocks]), axis=0)
        in_prior[spec.n_likelihood :] = True
        self.outer, self.inner = np.flatnonzero(in_prior), np.flatnonzero(~in_prior)
        self._size, self._whole = mode.evidence.dense_size, mode.evidence.in_both(mode.phi)
        self._held = self.outer[self.outer < spec.n_likelihood]
        self.has_one_quadratic = not self._held.size
        kept = np.r_[: self._size, self._size + self.inner]
        self._kept = np.r_[kept, len(self._whole.dense) : self._whole.shift.size]
        self.data = replace(
            self._whole,
            shift=self._whole.shift[self._kept],
            dense=np.asfortranarray(self._whole.dense[np.ix_(kept, kept)]),
            cross=self._whole.cross[:, kept],
        )
        self._inner_prior = spec.hyperprior.precision[np.ix_(self.inner, self.inner)]

    @cached_property
    def first(self) -> Gaussian:
        covariance = np.linalg.inv(self.mode.normal.precision)[np.ix_(self.outer, self.outer)]
        return Gaussian(self.mode.phi[self.outer], np.linalg.inv(covariance))

    def quadratic(self, outer: Floats) -> Quadratic:
        """It changes only if θ's prior scales with the dispersion."""
        if self.has_one_quadratic:
            return self.data
        held = np.zeros(self._whole.shift.size)
        held[self._size + self._held] = (
            outer[: self._held.size] - self.spec.hyperprior.mean[self._held]
        )
        pushed = self._whole.times(held)
        constant = self.data.constant + float(held @ (self._whole.shift - pushed / 2))
        return replace(self.data, constant=constant, shift=self.data.shift - pushed[self._kept])

    def conditionals(self, outer: Floats) -> Iterator[Conditional | None]:
        phi = np.tile(self.spec.hyperprior.mean, (len(outer), 1))
        phi[:, self.outer] = outer
        for row, prior in zip(outer, ThetaPrior.each(self.spec, phi), strict=True):
            try:
                yield solve(self.quadratic(row), prior, self._inner_prior)
            except np.linalg.LinAlgError:
                yield None

    def unknowns(self, x: Floats, outer: Floats) -> tuple[Floats, Floats]:
        head, inner, tail = np.split(x, [self._size, self._size + self.inner.size], axis=1)
        phi = np.tile(self.spec.hyperprior.mean, (len(x), 1))
        phi[:, self.inner] += inner
        phi[:, self.outer] = outer
        return np.hstack([head, tail]), phi

    def in_x(self, by_theta: Floats, by_phi: Floats) -> Floats:
        """A gradient in θ and φ as one in x."""
        head, tail = np.split(by_theta, [self._size], axis=1)
        return np.hstack([head, by_phi[:, self.inner], tail])

    def follow(self, likelihood: Likelihood) -> None:
        """Add the linear part of what this likelihood has beyond the one that was expanded."""
        by_theta, by_phi = np.split(likelihood.table_error[None], [self.spec.size], axis=1)
        self.data = replace(self.data, shift=self.data.shift + self.in_x(by_theta, by_phi)[0])

    def temper(self, power: float) -> None:
        """Raise the approximate likelihood to a power, as if there were fewer data."""
        self.data, self._whole = self.data.scaled(power), self._whole.scaled(power)

    def x(self, theta: Floats, phi: Floats) -> Floats:
        """Undo `unknowns`."""
        return self.in_x(theta, phi - self.spec.hyperprior.mean)


def approximation_at(mode: Mode) -> Approximation:
    """The joint one if the mode was found with it, as it is with many pools."""
    return (JointApproximation if mode.evidence.is_joint else Approximation)(mode)
