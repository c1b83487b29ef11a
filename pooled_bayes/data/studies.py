"""Simulated studies, whose true curve is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Seed
from pooled_bayes.data.forming import form_pools
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.validation import check_choice, check_integer, check_positive, make_rng


@dataclass(frozen=True)
class Population:
    """A covariate's distribution, and the mean and sd of the normal response given it."""

    draw_x: Callable[[np.random.Generator, int], Floats]
    mean: Callable[[Floats], Floats]
    sd: Callable[[Floats], Floats | float]


def _two_humps(rng: np.random.Generator, n: int) -> Floats:
    # 80% from the density 3x²/16 on [-2, 2], by inversion, and 20% uniform on [-1, 1].
    uniform = rng.uniform(-1, 1, n)
    return np.where(rng.random(n) < 0.8, 2 * np.cbrt(uniform), uniform)


def _normal(rng: np.random.Generator, n: int) -> Floats:
    return rng.normal(size=n)


def _ages(rng: np.random.Generator, n: int) -> Floats:
    return rng.uniform(12, 80, n)


def _childhood(rng: np.random.Generator, n: int) -> Floats:
    return rng.uniform(4, 30, n)


def _whole_years(rng: np.random.Generator, n: int) -> Floats:
    return np.minimum(rng.integers(12, 85, n), 80).astype(float)


def _accumulating(age: Floats) -> Floats:
    return 10 + 340 / (1 + np.exp(-(age - 57) / 10))


POPULATIONS = {
    "D1": Population(_two_humps, lambda x: x**3 * np.exp(x**4 / 1000) * np.cos(x), lambda x: 0.6),
    "D2": Population(_two_humps, lambda x: 2 * x * np.exp(-10 * x**4 / 81), lambda x: 0.2),
    "D3": Population(_normal, lambda x: x**3, lambda x: 1.2),
    "D4": Population(_normal, lambda x: x**4, lambda x: 4.0),
    "puberty": Population(_childhood, lambda x: 1 + 15 / (1 + np.exp((13 - x) / 0.7)), lambda x: 3),
    "peak": Population(_ages, lambda x: 5 + 8 * np.exp(-0.5 * ((x - 30) / 3) ** 2), lambda x: 2),
    "plateau": Population(_ages, lambda x: 12 - 10 * np.exp((12 - x) / 7), lambda x: 2),
    "spreading": Population(_ages, _accumulating, lambda x: 0.4 * _accumulating(x)),
    "whole-years": Population(
        _whole_years, lambda x: 2 + 0.03 * x - np.exp(-0.5 * ((x - 35) / 10) ** 2), lambda x: 0.8
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """Simulated pools, `data`, with the individual responses `y` and the curve behind them."""

    name: str
    data: PooledData
    y: Floats
    background: float = 0.0

    def truth(self, x: ArrayLike) -> Floats:
        """The true mean response at `x`."""
        return self.background + POPULATIONS[self.name].mean(np.asarray(x, dtype=float))

    def __repr__(self) -> str:
        return f"<Study {self.name}: {self.data!r}>"


def simulate(
    name: str = "D2",
    *,
    n_people: int = 600,
    size: int = 4,
    design: str = "random",
    seed: Seed = None,
    background: float = 0.0,
) -> Study:
    """Simulate people from a known curve, and pool them.

    Parameters
    ----------
    name : str
        "D1" to "D4" are the designs of [1]_. The others are shapes that biomarkers show by age:
        a step at "puberty", a narrow "peak", a "plateau", a level and a spread that grow together
        ("spreading"), and a dip seen through top-coded ages in "whole-years".
    n_people : int
    size, design, seed
        As in `form_pools`.
    background : float
        A level that is added to every response. The responses are normal, so without it some are
        negative where the curve is low.

    Returns
    -------
    Study
        With `data` (the pools), `y` (the individual responses) and `truth(x)`.

    References
    ----------
    .. [1] Wang, Mou, Li and Huang (2020). Local polynomial regression for pooled response data,
       Section 6.1. :doi:`10.1080/10485252.2020.1834104`

    Examples
    --------
    >>> study = simulate("D3", n_people=200, size=4, seed=1)
    >>> study.data.n_pools, study.truth([2.0])
    (50, array([8.]))
    """
    population = POPULATIONS[check_choice("name", name, POPULATIONS)]
    rng = make_rng(seed)
    x = population.draw_x(rng, check_integer("n_people", n_people, 2))
    background = check_positive("background", background, or_zero=True)
    y = background + population.mean(x) + population.sd(x) * rng.normal(size=x.size)
    names = {} if name.startswith("D") else {"x": "age", "response": "concentration"}
    data = form_pools(x, y, size, design, rng, names=names)
    return Study(name=name, data=data, y=y, background=background)
