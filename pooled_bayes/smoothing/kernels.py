"""Kernels: symmetric densities that weigh an observation by its distance in bandwidths."""

from dataclasses import dataclass
from math import exp, inf, pi, prod, sqrt

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.validation import check_choice


@dataclass(frozen=True)
class Kernel:
    """A polynomial in |t| on [-1, 1] or, without coefficients, the standard normal density.

    Examples
    --------
    >>> KERNELS["epanechnikov"]([0.0, 0.5, 2.0])
    array([0.75  , 0.5625, 0.    ])
    """

    name: str
    coefficients: tuple[float, ...] = ()

    @property
    def reach(self) -> float:
        """The half-width of the support."""
        return 1.0 if self.coefficients else inf

    @property
    def shape(self) -> Floats:
        """The coefficients of K / K(0), as compiled code takes a kernel. Empty for the Gaussian."""
        coefficients = np.array(self.coefficients, dtype=float)
        return coefficients / coefficients[:1]

    def __call__(self, t: ArrayLike) -> Floats:
        return self.derivative(t, 0)

    def derivative(self, t: ArrayLike, order: int) -> Floats:
        """The derivative of that order. At a kink it is the one from inside, or from the right."""
        t = np.asarray(t, dtype=float)
        if not self.coefficients:
            hermite = hermite_e.hermeval(-t, [0] * order + [1])
            return hermite * np.exp(-0.5 * t**2) / sqrt(2 * pi)
        distance = np.abs(t)
        value = polynomial.polyval(distance, polynomial.polyder(self.coefficients, order))
        if order % 2:
            value = np.where(t < 0, -value, value)
        return np.where(distance <= 1, value, 0.0)

    def moment(self, order: int, power: int = 1) -> float:
        """The integral of t**order K(t)**power."""
        if order % 2:
            return 0.0
        if not self.coefficients:
            normal = prod(range(order - 1, 0, -2))
            return normal * (2 * pi) ** ((1 - power) / 2) / power ** ((order + 1) / 2)
        terms = polynomial.polypow(self.coefficients, power)
        return float(2 * np.sum(terms / (np.arange(terms.size) + order + 1)))


KERNELS: dict[str, Kernel] = {
    kernel.name: kernel
    for kernel in (
        Kernel("epanechnikov", (3 / 4, 0, -3 / 4)),
        Kernel("gaussian"),
        Kernel("biweight", (15 / 16, 0, -15 / 8, 0, 15 / 16)),
        Kernel("triangular", (1, -1)),
        Kernel("uniform", (1 / 2,)),
    )
}


def check_kernel(kernel: object) -> Kernel:
    """The kernel of that name."""
    return KERNELS[check_choice("kernel", kernel, KERNELS)]


@compiled(inline="always")
def height(shape: Floats, t: float) -> float:
    """K(t) / K(0) for a kernel's `shape`, where t lies within its reach."""
    if shape.size == 0:
        return exp(-0.5 * t * t)
    value = 0.0
    for power in range(shape.size - 1, -1, -1):
        value = value * abs(t) + shape[power]
    return max(value, 0.0)
