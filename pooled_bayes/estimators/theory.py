"""The leading bias and variance in Theorems 4.1 and 4.2 of Wang, Mou, Li and Huang (2020).

They hold at interior points, for pools of one size with equal shares, as the bandwidth shrinks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np
import xarray as xr
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike
from scipy.signal import convolve

from pooled_bayes._types import Floats
from pooled_bayes.data.grids import check_grid
from pooled_bayes.errors import InputError, listing
from pooled_bayes.smoothing.kernels import KERNELS, Kernel
from pooled_bayes.validation import check_choice, check_integer, check_positive

_Function = Callable[[Floats], ArrayLike]
_METHODS = {"random": ("average", "product", "marginal"), "homogeneous": ("average", "product")}
_NODES = 20_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Asymptotics:
    """The large-sample error of one estimator in one population.

    Parameters
    ----------
    mean, density : callable
        The curve m and the density f of x. Each takes an array.
    sd : callable or float
        The standard deviation σ of an individual's response at x.
    support : (float, float)
        Finite limits between which x lies, such as (-8, 8) for a standard normal.
    method : {"average", "product", "marginal"}
        The theorems leave out the marginal estimator for homogeneous pools, where it is wrong.
    design : {"random", "homogeneous"}
    size : int
        People in a pool. With 1, each method is the individual-data estimator.
    degree, kernel
        As in `smooth`.

    References
    ----------
    .. [1] Wang, Mou, Li and Huang (2020). Local polynomial regression for pooled response data,
       Section 4.1. :doi:`10.1080/10485252.2020.1834104`

    Examples
    --------
    >>> theory = Asymptotics(
    ...     mean=np.square, sd=1.0, density=lambda x: 0.5, support=(-1, 1),
    ...     method="marginal", design="random", size=4,
    ... )
    >>> round(theory.bias([0.0], bandwidth=0.5).item(), 6)
    0.05
    >>> round(theory.variance([0.0], bandwidth=0.5, n_people=600).item(), 6)
    0.016
    """

    mean: _Function
    sd: _Function | float
    density: _Function
    support: tuple[float, float]
    method: str
    design: str
    size: int
    degree: int = 1
    kernel: str = "epanechnikov"

    def __post_init__(self) -> None:
        check_choice("method", self.method, _METHODS[check_choice("design", self.design, _METHODS)])
        check_choice("kernel", self.kernel, KERNELS)
        check_integer("size", self.size, 1, 100)
        check_integer("degree", self.degree, 0, 3)
        for name in ("mean", "density"):
            if not callable(getattr(self, name)):
                raise InputError(f"`{name}` must be a function of x; got {getattr(self, name)!r}.")
        if not callable(self.sd):
            check_positive("sd", self.sd, or_zero=True)
        if not (np.shape(self.support) == (2,) and 0 < np.diff(self.support)[0] < np.inf):
            raise InputError(f"`support` must be two finite, rising numbers; got {self.support!r}.")
        mass = np.ptp(self.support) * _values(self.density, self._nodes()).mean()
        if not abs(mass - 1) < 0.01:
            raise InputError(
                f"`density` integrates to {mass:.3g} over support={self.support}, not to 1. "
                "Normalise it, or widen `support`."
            )

    def __repr__(self) -> str:
        return (
            f"<Asymptotics: {self.method} estimator of degree {self.degree}, {self.kernel} kernel, "
            f"{self.design} pools of {self.size}>"
        )

    def bias(self, grid: ArrayLike, *, bandwidth: float) -> xr.DataArray:
        """The leading bias at each point: (7) to (10) and (12) of the paper.

        For the average estimator and random pools it is the part that no bandwidth removes, and at
        degree 0 also the next term, as in (9).
        """
        bandwidth = check_positive("bandwidth", bandwidth)

        def at(point: float) -> float:
            if not self._inconsistent:
                return self._smoothing_bias(point, bandwidth)
            following = (
                self._smoothing_bias(point, bandwidth) / self.size if self.degree == 0 else 0
            )
            return self._lasting_limit(point)[0][0] - _values(self.mean, point).item() + following

        return self._over(grid, at, "bias")

    def variance(
        self, grid: ArrayLike, *, bandwidth: float, n_people: int, given_x: bool = True
    ) -> xr.DataArray:
        """The leading variance at each point: (8), (11) and (13) of the paper.

        The paper gives only its order for the average and product estimators under random pools;
        the constants here come from the same expansions. With `given_x`, as in the paper, all x are
        held fixed. Without it, the variance also counts the chance of who shares a random pool.
        """
        bandwidth = check_positive("bandwidth", bandwidth)
        n_people = check_integer("n_people", n_people, self.size)
        members, power = self._weighing
        kernel, terms = KERNELS[self.kernel], np.arange(self.degree + 1)
        gain = np.linalg.inv(_pool_moments(kernel, power, members, terms, terms))[0]
        roughness = kernel.moment(0, 2 * power) / kernel.moment(0, power) ** 2
        constant = gain @ _pool_moments(kernel, 2 * power, members, terms, terms) @ gain
        nodes, chance = self._population()
        others = float(chance @ _values(self.sd, nodes) ** 2)
        if not given_x:
            others += float(np.cov(_values(self.mean, nodes), aweights=chance, ddof=0))

        def at(point: float) -> float:
            per_person = roughness / (bandwidth * _values(self.density, point).item())
            if self._inconsistent:
                return per_person * self._lasting_noise(point, given_x) / n_people
            noise = _values(self.sd, point).item() ** 2
            if self.method == "marginal":
                noise += (self.size - 1) * others
            return constant * per_person**members * noise / n_people

        return self._over(grid, at, "variance")

    @property
    def _inconsistent(self) -> bool:
        return (self.method, self.design) == ("average", "random") and self.size > 1

    @property
    def _weighing(self) -> tuple[int, int]:
        """How many independent members a window must hold, and the power of the kernel for each."""
        if self.method != "product":
            return 1, 1
        return (self.size, 1) if self.design == "random" else (1, self.size)

    def _nodes(self) -> Floats:
        return self.support[0] + np.ptp(self.support) * (np.arange(_NODES) + 0.5) / _NODES

    def _population(self) -> tuple[Floats, Floats]:
        density = _values(self.density, self._nodes())
        return self._nodes(), density / density.sum()

    def _over(self, grid: ArrayLike, at: Callable[[float], float], name: str) -> xr.DataArray:
        points = check_grid(grid, np.array(self.support, dtype=float))
        inside = (self.support[0] < points) & (points < self.support[1])
        inside[inside] = _values(self.density, points[inside]) > 0
        if not inside.all():
            raise InputError(
                f"The theorems hold where x has a positive density on both sides, which it has not "
                f"at {listing(points[~inside])}. Keep `grid` inside `support`."
            )
        return xr.DataArray([at(point) for point in points], {"x": points}, name=name)

    def _taylor(self, function: _Function, point: float, order: int) -> float:
        low, high = self.support
        step = min((high - low) / 100, point - low, high - point)
        local = Chebyshev.interpolate(lambda t: _values(function, point + step * t), 10)
        return float(local.deriv(order)(0)) / step**order / factorial(order)

    def _smoothing_bias(self, point: float, bandwidth: float) -> float:
        members, power = self._weighing
        terms, lead = np.arange(self.degree + 1), np.array([self.degree + 1])

        def moments(right: np.ndarray, tilted: bool = False) -> Floats:
            return _pool_moments(KERNELS[self.kernel], power, members, terms, right, tilted)

        inverse = np.linalg.inv(moments(terms))
        first, second = (self._taylor(self.mean, point, self.degree + k) for k in (1, 2))
        slope = self._taylor(self.density, point, 1) / _values(self.density, point).item()
        tilt = moments(lead, True) - moments(terms, True) @ inverse @ moments(lead)
        error = first * moments(lead) + bandwidth * (
            second * moments(lead + 1) + first * slope * tilt
        )
        return float(bandwidth ** (self.degree + 1) * (inverse @ error)[0, 0])

    def _lasting_limit(self, point: float) -> tuple[Floats, Floats, Floats]:
        """The average estimator's limiting polynomial, the first row of M₀⁻¹, and the design.

        In the limit one member of each weighted pool is at `point`, and the others are anywhere.
        """
        nodes, chance = self._population()
        design = np.vander((nodes - point) / np.ptp(self.support), self.degree + 1, increasing=True)
        other = np.column_stack([design, _values(self.mean, nodes)])
        own = np.append(np.eye(self.degree + 1)[0], _values(self.mean, point))
        pool = (own + (self.size - 1) * (chance @ other)) / self.size
        scatter = np.cov(other.T, aweights=chance, ddof=0) * (self.size - 1) / self.size**2
        products = np.outer(pool, pool) + scatter
        inverse = np.linalg.inv(products[:-1, :-1])
        return inverse @ products[:-1, -1], inverse[0], design

    def _lasting_noise(self, point: float, given_x: bool) -> float:
        """E[gain² (misfit² + noise)] over those pools; each of the three is a sum over members."""
        nodes, chance = self._population()
        limit, gain, design = self._lasting_limit(point)
        x, design = np.append(nodes, point), np.vstack([design, np.eye(self.degree + 1)[0]])
        parts = design @ gain, _values(self.mean, x) - design @ limit, _values(self.sd, x) ** 2
        # The generating function of a sum's moments is the product of those of its terms.
        series = [np.vander(part, 3, increasing=True) / [1, 1, 2] for part in parts]
        other = np.einsum("n,ni,nj,nk->ijk", np.append(chance, 0), *series)
        pool = np.einsum("i,j,k->ijk", *(terms[-1] for terms in series))
        for _ in range(self.size - 1):
            pool = convolve(pool, other, method="direct")[:3, :3, :3]
        return float(2 * pool[2, 0, 1] + (0 if given_x else 4 * pool[2, 2, 0])) / self.size**4


def _values(function: _Function | float, x: ArrayLike) -> Floats:
    x = np.array(x, dtype=float, ndmin=1)
    return np.broadcast_to(function(x) if callable(function) else function, x.shape).astype(float)


def _pool_moments(
    kernel: Kernel,
    power: int,
    members: int,
    left: np.ndarray,
    right: np.ndarray,
    tilted: bool = False,
) -> Floats:
    """E[mean(uˡ) mean(uʳ)] for `members` independent u, each with a density in proportion to
    K**power. If `tilted`, the product also holds the sum of the u."""
    mu = np.array([kernel.moment(order, power) for order in range(left[-1] + right[-1] + 2)])
    mu /= mu[0]
    apart = np.outer(mu[left], mu[right])
    if tilted:
        apart = np.outer(mu[left + 1], mu[right]) + np.outer(mu[left], mu[right + 1])
    return (mu[left[:, None] + right + tilted] + (members - 1) * apart) / members
