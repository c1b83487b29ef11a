"""The outcomes that a pool can have, their probabilities, and the counts of them in a study.

θ is (prevalence, sensitivity, specificity) on the last axis of an array. Tests are independent
given the true statuses, and pooling does not dilute.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from pooled_bayes._types import Bools, Floats, Ints

PARAMETERS = ("prevalence", "sensitivity", "specificity")
# Stands in for a chance of zero, so that each formula takes its limit on the boundary.
TINY = 1e-100


def chances(theta: Floats) -> tuple[Floats, Floats]:
    """θ and 1 − θ, neither of them zero."""
    return np.maximum(theta, TINY), np.maximum(1 - theta, TINY)


def pool_positive(theta: Floats, size: Ints) -> Floats:
    """π(size | θ), the chance that a pool tests positive."""
    (p, se, _), (_, _, false) = (np.moveaxis(v, -1, 0)[..., None] for v in chances(theta))
    with np.errstate(divide="ignore"):
        log_clean = size * np.log1p(-p)
    return false * np.exp(log_clean) - se * np.expm1(log_clean)


@dataclass(frozen=True, eq=False)
class Cells:
    """Outcomes: a pool's size and result, how many were retested, and how many of those hit."""

    size: Ints
    positive: Bools
    retested: Ints
    hits: Ints

    @cached_property
    def members(self) -> Floats:
        """How many members retested positive, retested negative, and were not retested."""
        return np.array([self.hits, self.retested - self.hits, self.size - self.retested], float)

    @cached_property
    def _log_orders(self) -> Floats:
        return gammaln(self.retested + 1) - gammaln(self.members[:2] + 1).sum(axis=0)

    def at(self, theta: Floats) -> "Outcomes":
        """Evaluate each cell at each θ."""
        return Outcomes(self, theta)


class Outcomes:
    """The cells at some θ. Results have θ's leading axes, and then one over the cells.

    Mou's (4.1) subtracts nearly equal terms. Here a cell's probability is that of its retests
    times a mixture of two positive terms: with no infected member, and with at least one.
    """

    def __init__(self, cells: Cells, theta: Floats) -> None:
        self.cells = cells
        self._yes, self._no = chances(theta)
        p, se, sp = (self._yes[..., k] for k in range(3))
        q, miss, false = (self._no[..., k] for k in range(3))
        # The chance of each retest state jointly with infection, and with its absence.
        infected = np.stack([p * se, p * miss, p], axis=-1)
        clean = np.stack([q * false, q * sp, q], axis=-1)
        self._state = infected + clean
        self._after_retest = infected / self._state
        log_none = -np.log1p(infected / clean) @ cells.members
        self._none, self._some = np.exp(log_none), -np.expm1(log_none)
        self._if_some = np.where(cells.positive, se[..., None], miss[..., None])
        self._if_none = np.where(cells.positive, false[..., None], sp[..., None])
        self._result = self._if_some * self._some + self._if_none * self._none

    @property
    def log_probability(self) -> Floats:
        """Given the pool's size and, if it is positive, the number retested."""
        cells = self.cells
        retests = np.log(self._state[..., :2]) @ cells.members[:2]
        return cells._log_orders + retests + np.log(self._result)

    @property
    def infected(self) -> Floats:
        """A member's probability given all results, over the three retest states and the cells."""
        factor = self._if_some / self._result
        return np.minimum(self._after_retest[..., None] * factor[..., None, :], 1)

    @property
    def score(self) -> Floats:
        """The gradient of `log_probability`, with θ's entries on a last axis."""
        p, se, sp = (self._yes[..., k, None] for k in range(3))
        q, miss, false = (self._no[..., k, None] for k in range(3))
        hits, misses, rest = self.cells.members
        up, down = hits / self._state[..., :1], misses / self._state[..., 1:2]
        # The result's share of the gradient runs through the chance that nobody is infected.
        pull = (self._if_some - self._if_none) * self._none / self._result
        sign = np.where(self.cells.positive, 1, -1) / self._result
        return np.stack(
            [
                (up - down) * (se - false) + pull * (up * se + down * miss + rest) / q,
                p * (up - down) * (1 + pull) + sign * self._some,
                q * (down - up)
                + pull * p * (up * se / false - down * miss / sp)
                - sign * self._none,
            ],
            axis=-1,
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """Every outcome that a study could have had, with the pools that are exposed to it.

    `exposure` is the number of pools of the cell's size, times the share of the positive ones in
    which so many members are retested.
    """

    cells: Cells
    exposure: Floats

    @classmethod
    def planned(cls, plans: dict[int, tuple[float, dict[int, float]]]) -> "Layout":
        """From each size's number of pools, and the share for each number retested."""
        rows = []
        for size, (n_pools, shares) in plans.items():
            rows.append((size, 0, 0, 0, n_pools))
            for retested, share in shares.items():
                rows += [(size, 1, retested, hits, n_pools * share) for hits in range(retested + 1)]
        table = np.array(rows, dtype=float)
        return cls(_cells(table[:, :4].astype(np.intp)), table[:, 4])

    def expected(self, theta: Floats) -> Floats:
        """The expected number of pools in each cell."""
        return self.exposure * np.exp(self.cells.at(theta).log_probability)

    def information(self, theta: Floats) -> Floats:
        """The expected information (4.2). It is vast where θ rules an outcome out."""
        found = self.cells.at(theta)
        root = (np.sqrt(self.exposure) * np.exp(found.log_probability / 2))[..., None] * found.score
        return np.swapaxes(root, -1, -2) @ root


@dataclass(frozen=True, eq=False)
class Tally:
    """The outcomes seen, the number of pools with each, and each pool's place among them."""

    cells: Cells
    count: Floats
    index: Ints

    @classmethod
    def of(cls, size: Ints, positive: Bools, retested: Ints, hits: Ints) -> "Tally":
        """Count pools that are alike."""
        base = int(size.max()) + 1
        shape = (base, 2, base, base)
        keys = np.ravel_multi_index((size, positive, retested, hits), shape)
        seen, index, count = np.unique(keys, return_inverse=True, return_counts=True)
        return cls(_cells(np.transpose(np.unravel_index(seen, shape))), count.astype(float), index)

    @cached_property
    def sizes(self) -> tuple[Ints, Floats]:
        """The distinct sizes, and the number of pools of each."""
        sizes, which = np.unique(self.cells.size, return_inverse=True)
        return sizes, np.bincount(which, self.count).astype(float)

    def layout(self, retests: bool) -> Layout:
        """The study's design. A size with no positive pool is taken to follow `retests`."""
        plans = {}
        for size, n_pools in zip(*self.sizes, strict=True):
            here = self.cells.positive & (self.cells.size == size)
            pools = np.bincount(self.cells.retested[here], self.count[here])
            shares = {int(r): float(pools[r] / pools.sum()) for r in np.flatnonzero(pools)}
            usual = int(size) if retests and size > 1 else 0
            plans[int(size)] = (float(n_pools), shares or {usual: 1.0})
        return Layout.planned(plans)


def _cells(rows: ArrayLike) -> Cells:
    size, positive, retested, hits = np.transpose(rows)
    return Cells(size, positive == 1, retested, hits)
