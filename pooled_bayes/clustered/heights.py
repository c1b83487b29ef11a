"""A histogram's heights by generalised least squares, and how deleting each cluster moves them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array, hstack

from pooled_bayes._types import Floats, Ints
from pooled_bayes.clustered.covariance import Precision
from pooled_bayes.clustered.data import ClusteredData
from pooled_bayes.data.covariates import redundant
from pooled_bayes.errors import InputError, listing
from pooled_bayes.smoothing.compiled import compiled

# A penalty this slight on steps between bins moves no height that the data determine. It joins
# the neighbours of an empty bin by a line, also when deleting a cluster is what empties it.
_BRIDGE = 1e-9
# A geometric sum's loss can have several minima in β, so a grid this fine brackets the least.
_RATIOS = 20


class Bins(NamedTuple):
    """The intervals (origin + (l − 1) width, origin + l width]; the outer two have no end."""

    origin: float
    width: float
    number: int

    @classmethod
    def spanning(cls, x: Floats, number: int, shift: float = 0.0) -> "Bins":
        """So many bins over the range of `x`; one more if moved left by a fraction `shift`."""
        width = float(np.ptp(x)) / number
        return cls(float(x.min()) - shift * width, width, number + (shift > 0))

    @property
    def centres(self) -> Floats:
        return self.origin + self.width * (np.arange(self.number) + 0.5)

    def holding(self, x: Floats) -> Ints:
        """The bin of each value."""
        # The allowance keeps a value on an edge in the same bin in any units.
        place = np.floor((x - self.origin) / self.width - 1e-9)
        return np.clip(place, 0, self.number - 1).astype(np.intp)


@dataclass(frozen=True, kw_only=True, eq=False)
class Equations:
    """response[i] = Σ_j loading[j] θ(x[j]) + linear[i] β + error, j from starts[i] to starts[i+1].

    They are sorted by `cluster`, and `precision` weighs their errors.
    """

    x: Floats
    loading: Floats
    starts: Ints
    linear: Floats
    response: Floats
    cluster: Ints
    precision: Precision

    def design(self, bins: Bins) -> csr_array:
        shape = self.response.size, bins.number
        return csr_array((self.loading, bins.holding(self.x), self.starts), shape=shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class Heights:
    """`estimate` holds the heights, then β. Without cluster g it is `estimate` − `change[g]`."""

    equations: Equations
    bins: Bins
    estimate: Floats
    change: Floats
    #: In the geometric sum, where the last entry of `estimate` is only a step from it.
    ratio: float | None = None

    @property
    def counts(self) -> Ints:
        return np.bincount(self.bins.holding(self.equations.x), minlength=self.bins.number)


def fit_heights(equations: Equations, bins: Bins) -> Heights:
    """Solve (2.9) of Carroll, Hall, Apanasovich and Lin, or their (A.17) with linear terms."""
    count, precision = bins.number, equations.precision
    given = csr_array(np.c_[equations.linear, equations.response])
    design = hstack([equations.design(bins), given], format="csr")
    first = np.flatnonzero(np.diff(equations.cluster, prepend=-1, append=-1))
    system = _System(first, _arrays(design), _arrays(precision.banded), precision.shared)
    sums = _total_sums(system, design.shape[1])
    gram, steps = sums[:-1, :-1], np.diff(np.eye(count), axis=0)
    gram[:count, :count] += _BRIDGE * gram.diagonal()[:count].mean() * steps.T @ steps
    linear = np.arange(count, len(gram))
    gram[linear, linear] += _BRIDGE * gram[linear, linear] + np.finfo(float).tiny
    factor = cho_factor(gram)
    estimate = cho_solve(factor, sums[:-1, -1])
    inverse = np.ascontiguousarray(cho_solve(factor, np.eye(len(gram))))
    change = _deletions(system, estimate, inverse)
    return Heights(equations=equations, bins=bins, estimate=estimate, change=change)


def fit_geometric(equations: Equations, bins: Bins) -> Heights:
    """Minimise (A.19) over the ratio β, and linearise there so that deletions move β too."""
    owner = np.repeat(np.arange(equations.response.size), np.diff(equations.starts))
    power, index = np.arange(owner.size) - equations.starts[owner], bins.holding(equations.x)
    design = equations.design(bins)

    def profile(ratio: float) -> tuple[float, Floats]:
        design.data = (ratio ** np.arange(power.max() + 1.0))[power]
        dense = design.toarray()
        gram = dense.T @ dense
        gram += _BRIDGE * gram.diagonal().mean() * np.eye(bins.number)
        heights = np.linalg.solve(gram, equations.response @ dense)
        return float(np.sum((equations.response - dense @ heights) ** 2)), heights

    ratios = np.linspace(-1, 1, _RATIOS) * ratio_limit(equations)
    best = int(np.argmin([profile(ratio)[0] for ratio in ratios]))
    bounds = ratios[max(best - 1, 0)], ratios[min(best + 1, _RATIOS - 1)]
    ratio = minimize_scalar(lambda r: profile(r)[0], bounds=bounds, method="bounded").x
    slope = power * ratio ** np.maximum(power - 1, 0) * profile(ratio)[1][index]
    linearised = replace(equations, loading=ratio**power, linear=np.bincount(owner, slope)[:, None])
    return replace(fit_heights(linearised, bins), ratio=ratio)


def ratio_limit(equations: Equations) -> float:
    """The largest |β| searched: 2, or less if a last term would outweigh the first 1,000 times."""
    return min(2.0, float(1000 ** (1 / (np.diff(equations.starts).max() - 1))))


def require_identified(data: ClusteredData) -> None:
    """Refuse a covariate that a curve in x and the earlier covariates already explain."""
    if not data.covariate_names:
        return
    x, given = data.x, data.covariates
    degree = min(np.unique(x).size - 1, 12, data.n_rows // 4)
    curves = legendre.legvander(2 * (x - x.min()) / np.ptp(x) - 1, degree).astype(float)
    if (lost := redundant(curves, (given - given.mean(axis=0)) / given.std(axis=0))).any():
        raise InputError(
            f"The effect of {listing(np.array(data.covariate_names)[lost])} cannot be told from "
            f"that of {data.names['x']!r} or of the other covariates. Leave it out."
        )


class _System(NamedTuple):
    """Each cluster's first row; the design, with the response last; and the `Precision`."""

    first: Ints
    design: tuple[Ints, Ints, Floats]
    banded: tuple[Ints, Ints, Floats]
    shared: Floats


def _arrays(matrix: csr_array) -> tuple[Ints, Ints, Floats]:
    return matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data


@compiled
def _cluster_sums(system: _System, cluster: int, slot: Ints, used: Ints, sums: Floats) -> int:
    """Fill `sums` with D'V⁻¹D over the columns that the cluster has `used`, and count those."""
    (starts, columns, values), (links, partners, weights) = system.design, system.banded
    low, high, n = system.first[cluster], system.first[cluster + 1], 0
    together = sums[-1]
    for entry in range(starts[low], starts[high]):
        if slot[columns[entry]] < 0:
            slot[columns[entry]], used[n], together[n] = n, columns[entry], 0.0
            n += 1
        together[slot[columns[entry]]] += values[entry]
    for one in range(n):
        for other in range(n):
            sums[one, other] = -system.shared[low] * together[one] * together[other]
    for row in range(low, high):
        for link in range(links[row], links[row + 1]):
            for one in range(starts[row], starts[row + 1]):
                at, term = slot[columns[one]], weights[link] * values[one]
                for other in range(starts[partners[link]], starts[partners[link] + 1]):
                    sums[at, slot[columns[other]]] += term * values[other]
    for one in range(n):
        slot[used[one]] = -1
    return n


@compiled
def _total_sums(system: _System, size: int) -> Floats:
    slot, used, sums = np.full(size, -1), np.empty(size, np.intp), np.empty((size + 1, size))
    total = np.zeros((size, size))
    for cluster in range(system.first.size - 1):
        n = _cluster_sums(system, cluster, slot, used, sums)
        for one in range(n):
            for other in range(n):
                total[used[one], used[other]] += sums[one, other]
    return total


@compiled(fastmath={"reassoc", "contract"})
def _deletions(system: _System, estimate: Floats, inverse: Floats) -> Floats:
    """A⁻¹(I − A_g A⁻¹)⁻¹ score_g, which needs only the columns that cluster g uses."""
    last = estimate.size
    slot, used = np.full(last + 1, -1), np.empty(last + 1, np.intp)
    sums, change = np.empty((last + 2, last + 1)), np.zeros((system.first.size - 1, last))
    for cluster in range(len(change)):
        n = _cluster_sums(system, cluster, slot, used, sums)
        # The response takes part as a column whose coefficient is fixed at −1.
        part, own, score = np.zeros((n, n)), np.empty((n, n)), np.zeros(n)
        for one in range(n):
            for other in range(n):
                own[one, other] = -sums[one, other]
                if used[other] == last:
                    score[one] += sums[one, other]
                    continue
                score[one] -= sums[one, other] * estimate[used[other]]
                if used[one] < last:
                    part[one, other] = inverse[used[one], used[other]]
        matrix = np.dot(own, part)
        for one in range(n):
            matrix[one, one] += 1
        pull = np.linalg.solve(matrix, score)
        for one in range(n):
            if used[one] < last:
                for k in range(last):
                    change[cluster, k] += pull[one] * inverse[used[one], k]
    return change
