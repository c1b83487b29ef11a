"""The penalty on disagreement between neighbouring polynomials, which is the curve's prior."""

from math import factorial

import numpy as np
from scipy.linalg import eigh, null_space
from scipy.sparse import csr_array, vstack

from pooled_bayes._types import Floats, Ints
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.smoothing.matrices import scaled_rows

_UNIFORM_SHARE = 0.1
_UNIFORM_POINTS = 200
_MOST_POINTS = 4000
_CROSSOVER = 11


class Roughness:
    """P = Σ_b λ_b P_b, where β'P_b β is the mean squared gap between q_g and m within bin b of x.

    The mean is over 90% the observed covariates and 10% a uniform grid, which bridges gaps. P
    vanishes on the global polynomials of the basis's degree.

    With `tension`, further bins penalise each knot's own slope, bend and so on, and P vanishes on
    constants alone. A curve can then be flat or straight where the data allow it.

    Attributes
    ----------
    centres, orders : ndarray of shape (n_bins,)
        Where each bin lies, and the order of the derivative that it penalises; 0 for disagreement.
    bins : sparse array of shape (n_bins, size²)
        Each P_b, flattened.
    projection : ndarray of shape (free, size)
        C, such that Cβ holds the coefficients of the nearest polynomial on which P vanishes, in
        polynomials that are orthonormal over the same measure.
    """

    def __init__(self, basis: Basis, x: Floats, *, tension: bool = False) -> None:
        self.basis = basis
        points, mass = _measure(basis, x)
        n_bins = 2 * (basis.n_knots - 1)
        place = (points - basis.low) / (basis.high - basis.low)
        which = np.clip(np.floor(np.round(place * n_bins, 9)), 0, n_bins - 1)
        self.centres = basis.low + (basis.high - basis.low) * (np.arange(n_bins) + 0.5) / n_bins

        self.bins = _disagreement(basis, points, mass, which.astype(np.intp), n_bins)
        self.orders = np.zeros(n_bins, np.intp)
        for order in range(1, basis.degree + 1) if tension else ():
            self.bins = csr_array(vstack([self.bins, _tension(basis, order)]))
            self.centres = np.r_[self.centres, basis.knots]
            self.orders = np.r_[self.orders, np.full(basis.n_knots, order)]
        self._cells = self.bins.T

        self._rooted = scaled_rows(basis.sparse(points), np.sqrt(mass))
        free = 1 if tension else basis.degree + 1
        polynomials = np.sqrt(mass)[:, None] * np.vander(place - 0.5, free, True)
        self.projection: Floats = np.linalg.qr(polynomials)[0].T @ self._rooted

    def matrix(self, stiffness: Floats | float = 1.0) -> Floats:
        """P, for a stiffness λ_b in each bin."""
        flat = self._cells @ (stiffness * np.ones(self.centres.size))
        return flat.reshape(self.basis.size, self.basis.size)

    def modes(self, most: int | None = None) -> tuple[Floats, Floats]:
        """Coefficients of orthonormal curves, as columns, and the roughness β'Pβ of each.

        The polynomials come first, with no roughness, then up to `most` others, smoothest first.
        """
        penalty, free = self.matrix(), len(self.projection)
        flat = np.linalg.eigh(penalty)[1][:, :free]
        rest = null_space(self.projection)
        curves = self._rooted @ rest
        size, vectors = eigh(curves.T @ curves, rest.T @ penalty @ rest)
        keep = np.flatnonzero(size > 1e-3)[::-1][:most]
        rough = rest @ vectors[:, keep] / np.sqrt(size[keep])
        # Eigenvectors have no sign of their own; fixing it keeps seeded draws reproducible.
        rough *= np.sign(self.basis([self.basis.low]) @ rough)
        curves = np.c_[flat @ np.linalg.inv(self.projection @ flat), rough]
        return curves, np.r_[np.zeros(free), 1 / size[keep]]


def unit_stiffness(basis: Basis) -> float:
    """The multiple of P that log stiffness 0 stands for: equally smooth at every resolution."""
    share = basis.bandwidth / (basis.high - basis.low)
    return float(1000 * (0.1 / share) ** (2 * basis.degree + 2))


def _disagreement(
    basis: Basis, points: Floats, mass: Floats, which: Ints, n_bins: int
) -> csr_array:
    """Each P_b, flattened, for points that lie in the bins `which`."""
    order = np.argsort(points, kind="stable")
    which, (columns, weights, powers) = which[order], basis.local(points[order])
    # The gap between each near knot's polynomial and the blend, as a linear form in near columns.
    roots = np.sqrt(mass[order, None] * weights)
    shares = roots[..., None] * (np.eye(weights.shape[1]) - weights[:, None])
    gaps = np.repeat(shares, basis.degree + 1, axis=2) * powers.reshape(points.size, 1, -1)
    near = columns.reshape(points.size, -1)
    starts = np.flatnonzero(np.diff(which, prepend=-1) | np.diff(near[:, 0], prepend=-1))
    parts = np.split(gaps.reshape(-1, near.shape[1]), starts[1:] * weights.shape[1])
    values, near = np.array([part.T @ part for part in parts]), near[starts]
    cells = near[:, :, None] * basis.size + near[:, None, :]
    places = np.repeat(which[starts], cells[0].size), cells.ravel()
    return csr_array((values.ravel(), places), (n_bins, basis.size**2))


def _tension(basis: Basis, order: int) -> csr_array:
    """Each knot's part of the mean squared derivative, by the trapezoid rule.

    It is scaled to weigh about as much as the disagreement on a wave of `_CROSSOVER` radians over
    the range of x, and to weigh more on slower ones.
    """
    part = np.r_[0.5, np.ones(basis.n_knots - 2), 0.5] / basis.n_knots
    rate = _CROSSOVER * basis.bandwidth / (basis.high - basis.low)
    cells = (np.arange(basis.n_knots) * (basis.degree + 1) + order) * (basis.size + 1)
    entries = part * (factorial(order) / rate**order) ** 2 / unit_stiffness(basis)
    return csr_array((entries, (np.arange(basis.n_knots), cells)), (basis.n_knots, basis.size**2))


def _measure(basis: Basis, x: Floats) -> tuple[Floats, Floats]:
    """Points and masses that sum to one. Many distinct x are merged into narrow cells."""
    if x.size > _MOST_POINTS:
        cell = ((x - basis.low) / (basis.high - basis.low) * _MOST_POINTS + 0.5).astype(np.intp)
        count = np.bincount(cell)
        points, count = np.bincount(cell, x)[count > 0] / count[count > 0], count[count > 0]
    else:
        points, count = np.unique(x, return_counts=True)
    n_uniform = max(_UNIFORM_POINTS, 3 * basis.n_knots)
    return (
        np.r_[points, np.linspace(basis.low, basis.high, n_uniform)],
        np.r_[
            (1 - _UNIFORM_SHARE) * count / x.size, np.full(n_uniform, _UNIFORM_SHARE / n_uniform)
        ],
    )


def squared_slope(basis: Basis) -> Floats:
    """S, such that β'Sβ is the blend's mean squared slope, with x running from 0 to 1."""
    count, step = 8 * basis.n_knots, 1e-6
    place = (np.arange(count) + 0.5) / count
    low, high = (basis.low + (basis.high - basis.low) * (place + d) for d in (-step, step))
    slopes = (basis(high) - basis(low)) / (2 * step)
    return slopes.T @ slopes / count
