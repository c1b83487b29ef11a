"""Curves read from a histogram's heights. Each is linear in them, and so are its deletions."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.clustered.bandwidth import optimal_bandwidth
from pooled_bayes.clustered.heights import Heights
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import KERNELS, Kernel
from pooled_bayes.smoothing.sample import Sample, individual_sample
from pooled_bayes.smoothing.solver import fit_local, fit_rows, solve
from pooled_bayes.smoothing.windows import GROWTH, gather


@dataclass(frozen=True, eq=False)
class Steps:
    """The raw histogram."""

    fit: Heights

    @property
    def nodes(self) -> Floats:
        """The points between which `locate` places any other."""
        return self.fit.bins.centres

    def locate(self, x: Floats) -> tuple[Ints, Floats]:
        """The node before each point, and the share of the next node in the value there."""
        index = self.fit.bins.holding(x)
        before = np.minimum(index, self.nodes.size - 2)
        return before, (index - before).astype(float)

    def weights(self, points: Floats) -> Floats:
        """The matrix that turns the heights into the curve at `points`."""
        (before, share), unit = self.locate(points), np.eye(self.nodes.size)
        return unit[before] * (1 - share[:, None]) + unit[before + 1] * share[:, None]

    def residuals(self, *, leave_out: bool = True) -> Floats:
        """Each equation's error, by default from the heights fitted without its cluster."""
        fit, count = self.fit, self.fit.bins.number
        equations = fit.equations
        estimates = fit.estimate - leave_out * fit.change
        at_nodes = estimates[:, :count] @ self.weights(self.nodes).T
        before, share = self.locate(equations.x)
        before += self.nodes.size * np.repeat(equations.cluster, np.diff(equations.starts))
        curve = (1 - share) * at_nodes.take(before) + share * at_nodes.take(before + 1)
        fitted = np.add.reduceat(equations.loading * curve, equations.starts[:-1])
        fitted += np.sum(equations.linear * estimates[equations.cluster, count:], axis=1)
        return np.asarray(equations.response - fitted)


class Lines(Steps):
    """The linear interpolant through the bins' centres: (2.5) and (2.6)."""

    def locate(self, x: Floats) -> tuple[Ints, Floats]:
        nodes = self.nodes
        place = (x - nodes[0]) / (nodes[1] - nodes[0])
        before = np.clip(np.floor(place), 0, nodes.size - 2).astype(np.intp)
        return before, place - before


@dataclass(frozen=True, eq=False)
class Smoothed(Lines):
    """A local polynomial through the heights of the occupied bins, which lie at `places`.

    Cross-validation reads it off straight lines between close `nodes`.
    """

    kernel: Kernel
    bandwidth: float
    degree: int
    places: Floats
    importance: Floats

    @classmethod
    def two_stage(cls, fit: Heights, kernel: Kernel, bandwidth: float | None) -> "Smoothed":
        """(2.7), by default at the plug-in bandwidth."""
        width = plug_in(fit, kernel) if bandwidth is None else bandwidth
        return cls(fit, kernel, width, 1, fit.bins.centres, (fit.counts > 0).astype(float))

    @classmethod
    def unbiased(cls, fit: Heights, kernel: Kernel, bandwidth: float) -> "Smoothed":
        """A local quadratic through each bin's mean x, whose bias is of a smaller order."""
        bins, x, counts = fit.bins, fit.equations.x, fit.counts
        away = np.bincount(bins.holding(x), x - bins.origin, bins.number) / np.maximum(counts, 1)
        degree = min(2, int(np.count_nonzero(counts)) - 1)
        return cls(fit, kernel, bandwidth, degree, bins.origin + away, counts.astype(float))

    @property
    def nodes(self) -> Floats:
        origin, width, count = self.fit.bins
        return np.linspace(origin, origin + count * width, max(2 * count, 40) + 1)

    def weights(self, points: Floats) -> Floats:
        sample = individual_sample(self.places, self.places, weight=self.importance)
        at = np.array(points, dtype=float)
        return _local_weights(sample, at, float(self.bandwidth), self.kernel.shape, self.degree)


@compiled
def _local_weights(
    sample: Sample, points: Floats, bandwidth: float, shape: Floats, degree: int
) -> Floats:
    """Each source's weight in the fit at each point. A window with too few is widened."""
    weights, slot = np.full((points.size, sample.x.size), np.nan), np.empty(0, np.intp)
    for at, point in enumerate(points):
        width = bandwidth
        while width < np.inf:
            sources, weight = gather(sample, point, width, shape, slot, -1)
            fit = solve(sample, sources, weight, point, width, degree, 0)
            if not np.isnan(fit.estimate[degree]):
                weights[at] = 0.0
                for k, influence in enumerate(fit_rows(fit, weight, degree, 1.0)[0]):
                    weights[at, sample.order[sources[k]]] = influence
                break
            width *= GROWTH
    return weights


def plug_in(fit: Heights, kernel: Kernel) -> float:
    """The direct plug-in bandwidth [1]_ for the heights, whose variance the deletions tell.

    A bin counts in proportion to its rows.

    References
    ----------
    .. [1] Ruppert, Sheather and Wand (1995). An effective bandwidth selector for local least
       squares regression.
    """
    bins, full = fit.bins, np.flatnonzero(fit.counts)
    span, n = bins.width * bins.number, full.size
    x, height = (full + 0.5) / bins.number, fit.estimate[full]
    weight = fit.counts[full].astype(float) * n / fit.equations.x.size
    # An error that all bins share is the same at every bandwidth.
    change = fit.change[:, full] - (fit.change[:, full] @ weight / n)[:, None]
    noise = float(np.sum(change**2, axis=0) @ weight / (n - 1))
    bend, product = _blocked_quartics(x, height, weight, noise)
    if n > 5 and noise * abs(product) > 0:
        constant = (3 / 8 if product < 0 else 15 / 16) / sqrt(pi)
        pilot = max((constant * noise / abs(product)) ** (1 / 7), 0.5 / bins.number)
        inner = np.abs(x - 0.5) < 0.45
        options = {"kernel": KERNELS["gaussian"], "degrees": [3], "derivative": 2}
        sample = individual_sample(x, height, weight=weight)
        curvature = fit_local(sample, x[inner], pilot, **options)[0].estimate  # type: ignore[arg-type]
        bend = float(np.nansum(weight[inner] * curvature**2))
    # Any narrower, and the window at an end would hold one bin.
    least = 1.6 * bins.width * sqrt(KERNELS["epanechnikov"].moment(2) / kernel.moment(2))
    return max(span * optimal_bandwidth(kernel, noise, bend, 1.0), least)


def _blocked_quartics(
    x: Floats, height: Floats, weight: Floats, noise: float
) -> tuple[float, float]:
    """Σ m''² and Σ m'' m'''' from quartics in as many blocks as Mallows's C_p prefers."""
    candidates = []
    for n_blocks in range(1, min(max(x.size // 7, 1), 5) + 1):
        cost, bend, product = 10.0 * n_blocks * noise, 0.0, 0.0
        for block in np.array_split(np.arange(x.size), n_blocks):
            at, root, terms = x[block] - x[block].mean(), np.sqrt(weight[block]), np.zeros(5)
            design = root[:, None] * np.vander(at, min(block.size, 5), increasing=True)
            terms[: block.size] = solved = np.linalg.lstsq(design, root * height[block])[0]
            second = 2 * terms[2] + 6 * terms[3] * at + 12 * terms[4] * at**2
            cost += np.sum((root * height[block] - design @ solved) ** 2)
            bend += weight[block] @ second**2
            product += weight[block] @ second * 24 * terms[4]
        candidates.append((cost, bend, product))
    return min(candidates)[1:]
