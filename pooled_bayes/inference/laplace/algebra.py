"""The linear algebra of a Gaussian likelihood for θ and its normal prior.

θ has two parts: a dense one, and then the effects of a nested term, of which no pool has more than
one. Their precision is diagonal, so they are integrated out exactly, level by level.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from scipy.linalg.blas import dsymm, dtrsv
from scipy.linalg.lapack import dpotri, dtrtrs

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.prior import ThetaPrior
from pooled_bayes.smoothing.dense import cholesky, leverages, symmetric
from pooled_bayes.smoothing.matrices import add_gram, quadratic_forms, scaled_rows


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood as constant + θ'shift − θ'Gθ / 2.

    G is in three parts: the lower triangle of the `dense` one, a row of `cross` for each nested
    effect, and their `diagonal`. `cross` is a sparse array if few of its entries are filled.
    """

    constant: float
    shift: Floats
    dense: Floats
    cross: Any
    diagonal: Floats

    def times(self, theta: Floats) -> Floats:
        """Gθ, for θ on the last axis."""
        head, tail = np.split(theta, [len(self.dense)], axis=-1)
        top = dsymm(1.0, self.dense, np.atleast_2d(head).T, lower=True).T.reshape(head.shape)
        top += tail @ self.cross
        return np.concatenate([top, head @ self.cross.T + tail * self.diagonal], axis=-1)

    def __call__(self, theta: Floats) -> Floats:
        """Its value, for θ on the last axis."""
        return self.constant + np.sum(theta * (self.shift - self.times(theta) / 2), axis=-1)

    def scaled(self, factor: float) -> "Quadratic":
        """That of so many times the data."""
        return Quadratic(*(factor * getattr(self, field.name) for field in fields(self)))

    def towards(self, other: "Quadratic", share: float) -> "Quadratic":
        """A weighted mean of the two."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Quadratic(*(own + share * (theirs - own) for own, theirs in pairs))

    def held(self, entry: int, value: float) -> "Quadratic":
        """With this entry of θ's dense part taken to be `value`, whatever it is."""
        point, free = value * np.eye(1, self.shift.size, entry)[0], np.ones(self.shift.size)
        pushed, free[entry] = self.times(point), 0.0
        constant, head = self.constant + point @ (self.shift - pushed / 2), free[: len(self.dense)]
        dense = np.asfortranarray(self.dense * np.outer(head, head))
        shift = free * (self.shift - pushed)
        return Quadratic(float(constant), shift, dense, self.cross * head, self.diagonal)

    def block(self, where: slice) -> Floats:
        """G for a slice of θ within the dense part."""
        return symmetric(self.dense[where, where])

    @property
    def main_diagonal(self) -> Floats:
        return np.r_[self.dense.diagonal(), self.diagonal]


@dataclass(frozen=True, eq=False)
class Conditional:
    """θ given φ, and φ's log posterior density.

    `factor` is the Cholesky factor of the dense part's marginal precision. Given that part, the
    nested effects are independent, with `precision`, and fall by `pull` times it. `data` is the
    log-likelihood that it came from.
    """

    mean: Floats
    factor: Floats
    pull: Any
    precision: Floats
    log_density: float
    data: Quadratic

    def draw(self, normal: Floats) -> Floats:
        """Turn rows of standard normal numbers into draws of θ."""
        size = len(self.factor)
        head = dtrtrs(self.factor, normal[:, :size].T, lower=True, trans=1)[0].T
        if not self.precision.size:
            return self.mean + head
        tail = normal[:, size:] / np.sqrt(self.precision) - head @ self.pull.T
        return self.mean + np.c_[head, tail]

    def standardised(self, theta: Floats) -> Floats:
        """Undo `draw`, for one θ."""
        head, tail = np.split(theta - self.mean, [len(self.factor)])
        return np.r_[head @ self.factor, np.sqrt(self.precision) * (tail + self.pull @ head)]

    def whiten(self, gradient: Floats) -> Floats:
        """A gradient in θ, as one in the standard normal numbers of `draw`."""
        head, tail = gradient[: len(self.factor)], gradient[len(self.factor) :]
        head = dtrsv(self.factor, head - tail @ self.pull, lower=True)
        return np.concatenate([head, tail / np.sqrt(self.precision)])

    def variance(self, rows: Floats) -> Floats:
        """The variance of each entry of `rows` @ θ."""
        head, tail = np.split(rows, [len(self.factor)], axis=1)
        return leverages(head - tail @ self.pull, self.factor) + tail**2 @ (1 / self.precision)

    @cached_property
    def covariance(self) -> tuple[Floats, Floats]:
        """The dense part's covariance, and the nested effects' variances."""
        dense = symmetric(dpotri(self.factor, lower=True)[0])
        return dense, 1 / self.precision + quadratic_forms(self.pull, dense)


def solve(data: Quadratic, prior: ThetaPrior, others: Floats | None = None) -> Conditional:
    """The posterior. If further unknowns follow θ's dense part, `others` is their prior precision.

    Raises LinAlgError at a φ too extreme for double precision.
    """
    n_nested, size = data.cross.shape
    own = prior.diagonal.size - n_nested
    dense, precision = prior.added_to(data.dense, own), prior.diagonal[own:]
    if others is not None:
        dense[own:, own:] += others
    head, pull, log_density = data.shift[:size], data.cross, data.constant + prior.log_constant
    if n_nested:
        precision = precision + data.diagonal
        tail, pull = data.shift[size:] / precision, scaled_rows(data.cross, 1 / precision)
        dense = add_gram(dense, data.cross, 1 / precision, -1.0)
        head = head - tail @ data.cross
        log_density += (tail @ data.shift[size:] - np.log(precision).sum()) / 2
    factor = cholesky(dense, overwrite=True)
    half = dtrsv(factor, head, lower=True)
    log_density += half @ half / 2 - np.log(factor.diagonal()).sum()
    if not isfinite(log_density):
        raise np.linalg.LinAlgError("the log density overflowed")
    mean = dtrsv(factor, half, lower=True, trans=1)
    if n_nested:
        mean = np.concatenate([mean, tail - pull @ mean])
    return Conditional(mean, factor, pull, precision, float(log_density), data)
