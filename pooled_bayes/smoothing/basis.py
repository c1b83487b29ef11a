"""Local polynomials at evenly spaced knots, blended into one curve."""

from dataclasses import dataclass
from math import ceil, perm

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError
from pooled_bayes.smoothing.kernels import KERNELS

# Beyond this many bandwidths the Gaussian kernel is below rounding error.
_GAUSSIAN_REACH = 8.5
MOST_KNOTS = 201
# Beyond its data a curve changes, in all, by so many times its change over the last bandwidth.
_TREND_LASTS = 1.0


@dataclass(frozen=True, kw_only=True)
class Basis:
    """B(x), such that the curve m(x) = Σ_g w_g(x) q_g(x) is B(x) β.

    Knot g carries the polynomial q_g in (x − t_g) / h, and the weights w_g ∝ K((x − t_g) / h) sum
    to one. Outside `low` and `high` the weights stay as they are at the edge.
    """

    low: float
    high: float
    n_knots: int
    bandwidth: float
    degree: int = 2
    kernel: str = "epanechnikov"

    @classmethod
    def spanning(
        cls, x: Floats, bandwidth: float, degree: int = 2, kernel: str = "epanechnikov"
    ) -> "Basis":
        """The basis over the range of `x` whose knots lie about half a bandwidth apart."""
        low, high = float(x.min()), float(x.max())
        # Rounding keeps the number of knots the same in any units of x.
        n_knots = max(ceil(round(2 * (high - low) / bandwidth, 6)), 1) + 1
        return cls(
            low=low, high=high, n_knots=n_knots, bandwidth=bandwidth, degree=degree, kernel=kernel
        )

    @classmethod
    def piecewise_linear(cls, low: float, high: float, n_knots: int) -> "Basis":
        """The basis that joins its coefficients by straight lines. One knot gives a constant."""
        spacing = (high - low) / (n_knots - 1) if n_knots > 1 else 2 * (high - low)
        return cls(
            low=low, high=high, n_knots=n_knots, bandwidth=spacing, degree=0, kernel="triangular"
        )

    @property
    def knots(self) -> Floats:
        return np.linspace(self.low, self.high, self.n_knots)

    @property
    def size(self) -> int:
        return self.n_knots * (self.degree + 1)

    @property
    def constant(self) -> Floats:
        """The coefficients of the curve that is 1 everywhere."""
        return (np.arange(self.size) % (self.degree + 1) == 0).astype(float)

    def local(self, x: Floats, derivative: int = 0) -> tuple[Ints, Floats, Floats]:
        """For the knots near each point: their columns, their weights and their powers of x."""
        kernel = KERNELS[self.kernel]
        spacing = (self.high - self.low) / max(self.n_knots - 1, 1) / self.bandwidth
        reach = min(kernel.reach, _GAUSSIAN_REACH) / spacing
        span = min(ceil(round(2 * reach, 6)) + (self.kernel == "uniform"), self.n_knots)
        at = (x - self.low) / self.bandwidth
        inside = np.clip(at, 0, (self.high - self.low) / self.bandwidth)
        first = np.floor(inside / spacing - reach + (self.kernel != "uniform"))
        # The points lie on the last axis until the end, since NumPy is slow on a short one.
        near = np.clip(first, 0, self.n_knots - span).astype(np.intp) + np.arange(span)[:, None]
        weights = kernel(inside - near * spacing)
        weights /= weights.sum(axis=0)
        offset, count = at - near * spacing, self.degree + 1
        powers = np.zeros((span, count, x.size))
        term = np.full(near.shape, self.bandwidth**-derivative)
        for order in range(derivative, count):
            powers[:, order] = perm(order, derivative) * term
            term = term * offset
        columns = count * near[0, :, None] + np.arange(span * count)
        return columns.reshape(-1, span, count), weights.T, powers.transpose(2, 0, 1)

    def sparse(self, x: Floats, derivative: int = 0) -> csr_array:
        """B(x). A derivative is the blend of the polynomials' derivatives."""
        columns, weights, powers = self.local(x, derivative)
        powers *= weights[..., None]
        starts = np.arange(x.size + 1) * columns[0].size
        return csr_array((powers.ravel(), columns.ravel(), starts), shape=(x.size, self.size))

    def continued(self, x: Floats) -> csr_array:
        """B(x), but beyond an end the curve follows its trend over the last bandwidth, which dies
        away. The polynomials themselves would run off."""
        ends = np.clip(x, self.low, self.high)
        if np.array_equal(ends, x):
            return self.sparse(x)
        span = min(self.bandwidth, self.high - self.low)
        reach = -_TREND_LASTS * np.expm1(-np.abs(x - ends) / (_TREND_LASTS * span))[:, None]
        at_ends, within = self.sparse(ends), self.sparse(ends - np.sign(x - ends) * span)
        return csr_array(at_ends + (at_ends - within).multiply(reach)).sorted_indices()

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Floats:
        """B(x) as a dense matrix, with one row for each point."""
        return self.sparse(np.array(x, dtype=float, ndmin=1), derivative).toarray()


def default_basis(
    x: Floats,
    degree: int = 2,
    kernel: str = "epanechnikov",
    bandwidth: float | None = None,
    *,
    fine: bool | None = None,
) -> Basis:
    """The basis at `bandwidth`, or at a tenth of the range of x; a sixteenth for a large study."""
    extent = float(np.ptp(x))
    if bandwidth is None:
        share = 0.0625 if (x.size >= 5000 if fine is None else fine) else 0.1
        bandwidth = extent * share * (0.5 if degree == 0 else 1)
    if 2 * extent / bandwidth > MOST_KNOTS - 1 + 1e-6:
        raise InputError(
            f"`bandwidth`={bandwidth:g} is too fine for the latent model, which takes at most "
            f"{MOST_KNOTS} knots. Use at least {2 * extent / (MOST_KNOTS - 1):g}."
        )
    return Basis.spanning(x, bandwidth, degree, kernel)
