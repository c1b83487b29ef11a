"""Local polynomial fits at every observation, with or without the observation's own group.

The sums of a whole window come from `running` or `products`. The group's own sums, found by sliding
along the group alone, are subtracted, so a group of any size costs no more than its members. Where
that leaves too few digits, as in a nearly empty window, `solver` refits the point.
"""

import threading

import numpy as np

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.products import own_sums, product_sums, thinned
from pooled_bayes.smoothing.running import cell_centre, n_products, running_sums
from pooled_bayes.smoothing.sample import Sample, for_sums
from pooled_bayes.smoothing.scratch import AHEAD, prefetch, scratch
from pooled_bayes.smoothing.solver import SINGULAR, solve
from pooled_bayes.smoothing.windows import GROWTH, gather, window_limits

# A pivot this far below the scale of the sums leaves about ten digits.
_DOUBTFUL = 1e-5
# Refits may visit this many people in all, and a few more for each person, so time stays linear.
_REFIT_BUDGET = 1_000_000
_FEW = 0.1
_WIDENINGS = 9


class Holdout:
    """Predicts each person from a sample, at a cost linear in its size for any bandwidth.

    Parameters
    ----------
    sample : Sample
    kernel : Kernel
    degree : int
    leave_out : bool
        Whether each prediction is made without the person's own group.

    Attributes
    ----------
    x, group : ndarray
        The people who are predicted. They are the sample's sources, in its order, or under product
        weights its `members`.
    """

    def __init__(
        self, sample: Sample, *, kernel: Kernel, degree: int, leave_out: bool = True
    ) -> None:
        self._shape, self._degree, self._leave_out = kernel.shape, degree, leave_out
        self._product = sample.starts.size > 0
        self._sample = thinned(sample) if self._product else sample
        self.x, self.group = sample.x, sample.group
        # For each person, the row of the window's sums and the row of the group's own.
        self._rows = self._own_rows = np.arange(sample.x.size)
        if self._product:
            self._pool = np.repeat(self._rows, np.diff(sample.starts))
            self.x, self.group = sample.members, sample.group[self._pool]
            self._points, self._rows = np.unique(self.x, return_inverse=True)
            self._own_rows = np.arange(self.x.size)
        elif leave_out:
            order, self._own_rows, self._starts = _by_group(sample.group, sample.n_groups)
            self._grouped = for_sums(sample, order)
        self._origin = float(self.x.min())
        # Each thread keeps its sums between bandwidths: fresh memory costs a fifth of the time.
        self._work = threading.local()

    def predict(self, bandwidth: float, needed: Bools | None = None) -> Floats:
        """The fit at each of `x`; NaN where the window cannot determine the polynomial.

        If that befalls only a few of the people flagged as `needed`, their windows are widened, so
        that one isolated person does not rule a bandwidth out.
        """
        sample, size, bandwidth = self._sample, self._degree + 1, float(bandwidth)
        window = self._origin, bandwidth, self._shape, size
        own = np.empty((0, 0))
        if self._product:
            sums = product_sums(sample, self._points, *window)
            if self._leave_out:
                own = own_sums(sample, self.x, self._pool, *window)
        else:
            if not hasattr(self._work, "sums"):
                self._work.sums = np.empty((2, sample.x.size, n_products(size) + 1))
            sums = self._work.sums[0]
            running_sums(sample, np.array([0, sample.x.size]), *window, sums)
            if self._leave_out:
                own = self._work.sums[1]
                running_sums(self._grouped, self._starts, *window, own)
        cells = self._origin, min(bandwidth, sample.span)
        fitted, doubtful = _solve_sums(
            self.x, sums, self._rows, own, self._own_rows, *cells, (0,) * size
        )
        self._refit(doubtful, bandwidth, fitted)
        if needed is None or np.sum(np.isnan(fitted) & needed) > _FEW * needed.sum():
            return fitted
        for _ in range(_WIDENINGS):
            bandwidth *= GROWTH
            if not self._refit(np.isnan(fitted) & needed, bandwidth, fitted):
                break
        return fitted

    def _refit(self, where: Bools, bandwidth: float, fitted: Floats) -> bool:
        """Overwrite some of `fitted` with the solver's fits, and say whether there were any."""
        people = np.flatnonzero(where)
        if people.size:
            without = self.group[people] if self._leave_out else np.full(people.size, -1)
            model = bandwidth, self._shape, self._degree
            _refit(self._sample, self.x, people, without, *model, fitted)
        return people.size > 0


@compiled
def _by_group(group: Ints, n_groups: int) -> tuple[Ints, Ints, Ints]:
    """A counting sort: the stable order by group, its inverse, and where each group starts."""
    starts = np.zeros(n_groups + 1, np.intp)
    for own in group:
        starts[own + 1] += 1
    starts = np.cumsum(starts)
    order, place, free = np.empty_like(group), np.empty_like(group), starts.copy()
    for source, own in enumerate(group):
        order[free[own]], place[source] = source, free[own]
        free[own] += 1
    return order, place, starts


@compiled(fastmath={"contract"})
def _solve_sums(
    points: Floats,
    sums: Floats,
    rows: Ints,
    own: Floats,
    own_rows: Ints,
    origin: float,
    unit: float,
    columns: tuple[int, ...],
) -> tuple[Floats, Bools]:
    """Solve the equations of `sums` less `own`, if any. Also flag the fits that lost digits."""
    size = len(columns)
    right = size * (size + 1) // 2
    fitted, doubtful = np.empty(points.size), np.empty(points.size, np.bool_)
    row, system, scale, per_unit = scratch(), scratch(), scratch(), 1 / unit
    for at in range(points.size):
        for product in range(right + size):
            system[product] = sums[rows[at], product]
        offset = (points[at] - cell_centre(points[at], origin, unit)) * per_unit
        for term in range(size):
            scale[term] = max(sums[rows[at], right + size], system[term * (term + 3) // 2])
            row[term] = row[term - 1] * offset if term else 1.0
        if own.size:
            prefetch(own, own_rows[min(at + AHEAD, points.size - 1)])
            for product in range(right + size):
                system[product] -= own[own_rows[at], product]

        # Eliminating in the system and in the point's own row gives the fit with no back-solve.
        value, weak, lost = 0.0, False, False
        for term in range(size):
            pivot = system[term * (term + 3) // 2]
            weak |= not pivot > _DOUBTFUL * scale[term]
            lost |= not pivot > 10 * SINGULAR * scale[term]
            inverse = 1 / pivot
            value += row[term] * system[right + term] * inverse
            for later in range(term + 1, size):
                start = later * (later + 1) // 2
                factor = system[start + term] * inverse
                row[later] -= factor * row[term]
                system[right + later] -= factor * system[right + term]
                for other in range(term + 1, later + 1):
                    system[start + other] -= factor * system[other * (other + 1) // 2 + term]
        fitted[at], doubtful[at] = np.nan if lost else value, weak
    return fitted, doubtful


@compiled
def _refit(
    sample: Sample,
    points: Floats,
    where: Ints,
    without: Ints,
    bandwidth: float,
    shape: Floats,
    degree: int,
    fitted: Floats,
) -> None:
    allowance = (_REFIT_BUDGET + 8 * points.size) // where.size
    slot = np.full(sample.n_groups, -1)
    for k, at in enumerate(where):
        low, high = window_limits(sample, points[at], bandwidth, shape)
        if sample.starts.size:
            low, high = sample.starts[low], sample.starts[high]
        if high - low <= allowance:
            sources, weight = gather(sample, points[at], bandwidth, shape, slot, without[k])
            fitted[at] = solve(sample, sources, weight, points[at], bandwidth, degree, 0).estimate[
                -1
            ]
