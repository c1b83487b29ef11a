"""The global quartic, Shimizu's (31), fitted without each row's own cluster."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pooled_bayes._types import Floats
from pooled_bayes.clustered.data import ClusteredData

# It keeps the equations solvable where the other clusters have fewer than five values of x.
_RIDGE = 1e-13


class Quartic(NamedTuple):
    """Each row's prediction error, and the second derivative there along the first regressor."""

    residual: Floats
    curvature: Floats


def fit_quartic(data: ClusteredData, *, leave_out: bool = True) -> Quartic:
    """Fit a quartic, or a sum of one in each regressor. Without `leave_out`, to all the rows."""
    low, spans = data.regressors.min(axis=1), np.ptp(data.regressors, axis=1)
    scaled = 2 * (data.regressors.T - low) / spans - 1
    degrees = [min(np.unique(x).size - 1, 4) for x in data.regressors]
    parts = [legendre.legvander(x, degree) for x, degree in zip(scaled.T, degrees, strict=True)]
    response = data.response - data.response.mean()
    columns = np.column_stack([parts[0], *(part[:, 1:] for part in parts[1:]), response]).T
    size, index = len(columns) - 1, data.cluster_index
    sums = (columns[:size] @ columns.T)[None]
    if leave_out:
        own = [[np.bincount(index, one * other) for other in columns] for one in columns[:size]]
        sums = sums - np.moveaxis(np.array(own), -1, 0)
    gram = sums[..., :size] + _RIDGE * data.n_rows * np.eye(size)
    coefficients = np.linalg.solve(gram, sums[..., size:])[index if leave_out else [0], :, 0].T
    second = legendre.legder(coefficients[: degrees[0] + 1], 2, scl=2 / spans[0])
    return Quartic(
        response - np.sum(coefficients * columns[:size], axis=0),
        np.asarray(legendre.legval(scaled[:, 0], second, tensor=False), dtype=float),
    )
