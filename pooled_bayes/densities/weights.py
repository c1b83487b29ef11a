"""Local polynomial fits as matrices, since one fit serves every frequency."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.densities.study import Rows
from pooled_bayes.smoothing.compiled import compiled
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.sample import Sample, individual_sample
from pooled_bayes.smoothing.solver import solve
from pooled_bayes.smoothing.windows import gather


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows gathered into cells along x, so that a fit's cost does not grow with their number.

    Attributes
    ----------
    sample : Sample
        One source for each cell, at its mean x and with its total weight.
    index : ndarray
        Each row's cell.
    share : ndarray
        Each row's part of its cell's weight.
    """

    rows: Rows
    sample: Sample
    index: Ints
    share: Floats

    @classmethod
    def of(cls, rows: Rows, most: int) -> "Cells":
        """A cell for each distinct x if there are at most `most`; else narrow, light cells."""
        x, index, ties = np.unique(rows.x, return_inverse=True, return_counts=True)
        if x.size > most:
            by_width = np.floor(np.round((x - x[0]) / np.ptp(x) * (most // 2), 6))
            by_count = (np.cumsum(ties) - ties) * (most // 2) // index.size
            low, index = x[0], np.unique(by_width + by_count, return_inverse=True)[1][index]
            x = low + np.bincount(index, rows.weight * (rows.x - low)) / np.bincount(
                index, rows.weight
            )
        total = np.bincount(index, rows.weight)
        sample = individual_sample(x, np.zeros(x.size), weight=total)
        return cls(rows, sample, index, rows.weight / total[index])

    def influence(
        self, points: Floats, bandwidth: float, kernel: Kernel, degree: int, derivative: int = 0
    ) -> Floats:
        """Each cell's weight in the estimate at each point; NaN where there is no estimate."""
        model = float(bandwidth), kernel.shape, degree, derivative
        return factorial(derivative) * _influence(self.sample, np.array(points, float), *model)

    def averaging(self) -> csr_array:
        """The matrix, of pools by cells, whose transpose turns pools' values into cells' means."""
        return csr_array((self.share, (self.rows.pool, self.index)))


@compiled
def _influence(
    sample: Sample, points: Floats, bandwidth: float, shape: Floats, degree: int, power: int
) -> Floats:
    matrix, slot = np.zeros((points.size, sample.x.size)), np.full(sample.n_groups, -1)
    for at, point in enumerate(points):
        sources, weight = gather(sample, point, bandwidth, shape, slot, -1)
        fit = solve(sample, sources, weight, point, bandwidth, degree, power)
        if np.isnan(fit.estimate[degree]):
            matrix[at] = np.nan
            continue
        for term in range(degree + 1):
            gain = fit.reading[term] / fit.norms[term]
            for k in range(sources.size):
                matrix[at, sources[k]] += gain * weight[k] * fit.columns[term, k]
    return matrix
