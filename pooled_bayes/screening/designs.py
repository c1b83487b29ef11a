"""Which pools to test: for the most precise estimates on a budget, or for the fewest tests."""

from dataclasses import dataclass
from itertools import product
from typing import Generic, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats
from pooled_bayes.data.accuracy import check_informative, check_probability
from pooled_bayes.errors import InputError, format_fraction, warn
from pooled_bayes.screening.cells import PARAMETERS, Layout, pool_positive
from pooled_bayes.screening.characteristics import CHARACTERISTICS, characteristics
from pooled_bayes.validation import check_choice, check_integer

_Count = TypeVar("_Count", int, tuple[int, ...])
_LARGEST = 1000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design(Generic[_Count]):
    """Pools to test, what they will cost, and how precise the estimates will be.

    Attributes
    ----------
    size, n_pools : int, or tuples of three for a pool-only design
    expected_tests, sd_tests : float
    information : ndarray of shape (3, 3)
        The expected information about prevalence, sensitivity and specificity.
    criterion : {"D", "Ds"}
    """

    size: _Count
    n_pools: _Count
    expected_tests: float
    sd_tests: float
    information: Floats
    criterion: str

    @property
    def sd(self) -> dict[str, float]:
        """The standard error of each estimate."""
        errors = np.sqrt(np.linalg.inv(self.information).diagonal())
        return dict(zip(PARAMETERS, errors.tolist(), strict=True))

    @property
    def merit(self) -> float:
        """The log determinant of the information (D), or the prevalence's log precision (Ds)."""
        scale = np.sqrt(self.information.diagonal())
        if not scale.all() or np.linalg.det(self.information / np.outer(scale, scale)) < 1e-13:
            return -np.inf
        if self.criterion == "D":
            return float(np.linalg.slogdet(self.information)[1])
        return float(-2 * np.log(self.sd["prevalence"]))

    def __repr__(self) -> str:
        pairs = zip(np.ravel(self.n_pools), np.ravel(self.size), strict=True)
        pools = ", ".join(f"{n:,} pools of {size}" for n, size in pairs)
        spread = f" (sd {self.sd_tests:,.0f})" if self.sd_tests else ", no retests"
        errors = ", ".join(f"{name} {sd:.2g}" for name, sd in self.sd.items())
        return (
            f"{self.criterion}-optimal design: {pools}; {self.expected_tests:,.0f} tests{spread}\n"
            f"  standard errors: {errors}"
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class CheapestSize:
    """The cheapest pool `size`, and its `tests_per_person`, `accuracy`, `ppv` and `npv`."""

    size: int
    tests_per_person: float
    accuracy: float
    ppv: float
    npv: float

    def __repr__(self) -> str:
        what = f"pools of {self.size}" if self.size > 1 else "no pooling"
        return (
            f"Fewest tests: {what}; {self.tests_per_person:.3f} tests a person, "
            f"accuracy {format_fraction(self.accuracy)}, PPV {format_fraction(self.ppv, 3)}, "
            f"NPV {format_fraction(self.npv)}"
        )


def optimal_design(
    prevalence: float,
    sensitivity: float,
    specificity: float,
    budget: int,
    *,
    criterion: str = "D",
    max_size: int = 20,
) -> Design[int]:
    """The two-stage design that estimates prevalence and accuracy best within a budget.

    Parameters
    ----------
    prevalence, sensitivity, specificity : float
        The values to plan for.
    budget : int
        The number of tests. Their mean plus three standard deviations stays within it, (4.3).
    criterion : {"D", "Ds"}
        "D" makes the joint confidence region smallest. "Ds" makes the prevalence's variance
        smallest, with the accuracy still estimated.
    max_size : int
        The largest pool that does not dilute.

    References
    ----------
    .. [1] Mou (2019). Estimation Problems for Pooled Data, Section 4.4 and Appendix C.3.

    Examples
    --------
    >>> optimal_design(prevalence=0.05, sensitivity=0.95, specificity=0.95, budget=3000)
    D-optimal design: 835 pools of 7; 2,714 tests (sd 94)
      standard errors: prevalence 0.0056, sensitivity 0.04, specificity 0.0087
    """
    planner = _Planner(_theta(prevalence, sensitivity, specificity), budget, criterion, max_size)
    best = planner.two_stage()
    _warn_on_edge(best.size, max_size)
    return best


def pool_only_design(
    prevalence: float,
    sensitivity: float,
    specificity: float,
    budget: int,
    *,
    criterion: str = "D",
    min_size: int = 1,
    max_size: int = 20,
) -> Design[tuple[int, ...]]:
    """The best design without retests. It has the smallest size, the largest and one between.

    The arguments are those of `optimal_design`.

    Examples
    --------
    >>> pool_only_design(0.05, 0.95, 0.95, 3000).n_pools
    (1000, 1000, 1000)
    """
    planner = _Planner(_theta(prevalence, sensitivity, specificity), budget, criterion, max_size)
    return planner.pool_only(min_size)


def compare_designs(
    prevalence: ArrayLike,
    sensitivity: ArrayLike,
    specificity: ArrayLike,
    budget: int,
    *,
    criterion: str = "D",
    min_size: int = 1,
    max_size: int = 20,
) -> xr.DataArray:
    """The `merit` of the best two-stage design less that of the best pool-only one.

    Retesting pays where this is above zero. It is f in Mou's Figure 4.2, or g in Figure C.1. Each
    of the first three arguments that is a list becomes a dimension.

    Examples
    --------
    >>> (compare_designs([0.05, 0.15], 0.95, 0.95, 3000) > 0).values
    array([ True, False])
    """
    given = dict(zip(PARAMETERS, (prevalence, sensitivity, specificity), strict=True))
    axes = {name: np.ravel(values).tolist() for name, values in given.items()}
    planners = (
        _Planner(_theta(*at), budget, criterion, max_size) for at in product(*axes.values())
    )
    gains = [each.two_stage().merit - each.pool_only(min_size).merit for each in planners]
    found = xr.DataArray(
        np.reshape(gains, [len(axis) for axis in axes.values()]),
        coords=axes,
        name="advantage of retesting",
        attrs={"criterion": criterion, "budget": budget},
    )
    return found.squeeze([name for name, values in given.items() if np.ndim(values) == 0])


def cheapest_size(
    prevalence: float, sensitivity: float = 1.0, specificity: float = 1.0, *, max_size: int = 100
) -> CheapestSize:
    """The pool size at which two-stage testing needs the fewest tests a person.

    It is 1 if pooling saves nothing. Sizes that would save nothing with a perfect assay are
    passed over, since they only seem to save tests by missing infected pools.

    Examples
    --------
    >>> cheapest_size(0.01).size
    11
    """
    theta = _theta(prevalence, sensitivity, specificity)
    best = cheapest(theta, check_integer("max_size", max_size, 2, _LARGEST))
    _warn_on_edge(best.size, max_size)
    return best


def cheapest(theta: Floats, max_size: int) -> CheapestSize:
    """`cheapest_size` for a θ that needs no checking."""
    sizes = np.arange(1, max_size + 1)
    sizes = sizes[(sizes == 1) | (sizes * (1 - theta[0]) ** sizes > 1)]
    found = np.array([characteristics(theta, size, np.ones(1)) for size in sizes[:, None]])
    best = int(found[:, 0].argmin())
    values = dict(zip(CHARACTERISTICS, found[best].tolist(), strict=True))
    return CheapestSize(size=int(sizes[best]), **values)


def _theta(prevalence: float, sensitivity: float, specificity: float) -> Floats:
    p = check_probability("prevalence", prevalence, ends=False)
    se = check_probability("sensitivity", sensitivity)
    sp = check_probability("specificity", specificity)
    check_informative(se, sp)
    return np.array([p, se, sp])


def _warn_on_edge(size: int, max_size: int) -> None:
    if size == max_size:
        warn(
            f"The best size is {size}, on the edge of the search. If the assay can take larger "
            "pools without dilution, raise `max_size`."
        )


class _Planner:
    """The search for one θ, budget and criterion."""

    def __init__(self, theta: Floats, budget: int, criterion: str, max_size: int) -> None:
        self.theta, self.budget = theta, check_integer("budget", budget, 3)
        self.criterion = check_choice("criterion", criterion, ("D", "Ds"))
        self.max_size = check_integer("max_size", max_size, 2, _LARGEST)

    def two_stage(self) -> Design[int]:
        if self.theta[1:].min() == 1:
            raise InputError(
                "With `sensitivity` and `specificity` both 1 the information about them is "
                "infinite at every size. Plan for values below 1, or use `cheapest_size`."
            )
        return self._best([self._retested(size) for size in range(2, self.max_size + 1)])

    def pool_only(self, min_size: int) -> Design[tuple[int, ...]]:
        low, high = check_integer("min_size", min_size, 1), self.max_size
        if high < low + 2:
            raise InputError(
                f"A pool-only design needs three sizes, and `min_size` is {low} with `max_size` "
                f"{high}. Widen the range."
            )
        return self._best([self._three((low, middle, high)) for middle in range(low + 1, high)])

    def _best(self, designs: list[Design[_Count]]) -> Design[_Count]:
        best = max(designs, key=lambda design: design.merit)
        if not np.isfinite(best.merit):
            raise InputError(
                f"No design within a `budget` of {self.budget:,} tests and these sizes can tell "
                "the prevalence from the accuracy. Raise `budget`, or change the range of sizes."
            )
        return best

    def _retested(self, size: int) -> Design[int]:
        chance = pool_positive(self.theta, np.array([size])).item()
        mean, sd = 1 + size * chance, size * np.sqrt(max(chance * (1 - chance), 0))
        # (4.3) is a quadratic in the square root of the number of pools.
        root = (np.sqrt(9 * sd**2 + 4 * mean * self.budget) - 3 * sd) / (2 * mean)
        n_pools = int(root**2 + 1e-9)
        return Design(
            size=size,
            n_pools=n_pools,
            expected_tests=n_pools * mean,
            sd_tests=float(np.sqrt(n_pools) * sd),
            information=Layout.planned({size: (n_pools, {size: 1.0})}).information(self.theta),
            criterion=self.criterion,
        )

    def _three(self, sizes: tuple[int, ...]) -> Design[tuple[int, ...]]:
        layout = Layout.planned({size: (1, {0: 1.0}) for size in sizes})
        shares = np.ones(3)
        if self.criterion == "Ds":
            # Elfving's theorem: test each size in proportion to its part in the estimate's sd.
            chance, positive = layout.expected(self.theta), layout.cells.positive
            slopes = layout.cells.at(self.theta).score[positive]
            slopes *= np.sqrt(chance[positive] / np.maximum(chance[~positive], 1e-30))[:, None]
            shares = np.abs(np.linalg.pinv(slopes)[0]) + 1e-30
        ends = np.round(np.cumsum(shares) / shares.sum() * (self.budget - 3))
        counts = 1 + np.diff(ends, prepend=0)
        return Design(
            size=sizes,
            n_pools=tuple(int(count) for count in counts),
            expected_tests=float(self.budget),
            sd_tests=0.0,
            information=Layout(layout.cells, np.repeat(counts, 2)).information(self.theta),
            criterion=self.criterion,
        )
