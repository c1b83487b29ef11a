"""The matrix that shares the mass at each member's nodes among the points of their pool's grid."""

from math import exp

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.exposure.nodes import Nodes, Ranges
from pooled_bayes.smoothing.compiled import compiled


def spread(nodes: Nodes, ranges: Ranges, entry: Ints, tilt: Floats) -> csr_array:
    """It turns the densities at the nodes into the masses of the entries, by `cubic_interpolation`.

    `entry` has the number of each entry over (person, point), and `tilt` is each person's for one
    step. A node beyond a person's grid gives them nothing.
    """
    starts = np.zeros(entry.size + 1, np.int32)
    given = nodes.x, nodes.width, nodes.of_person, ranges.first, ranges.step, entry, tilt
    _add_nodes(starts[1:], np.empty(0, np.int32), np.empty(0), *given)
    np.cumsum(starts, out=starts)
    columns, weights = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    _add_nodes(starts.copy(), columns, weights, *given)
    return csr_array((weights, columns, starts), (entry.size, nodes.x.size))


@compiled(_nrt=False)
def _add_nodes(
    ends: NDArray[np.int32],
    columns: NDArray[np.int32],
    weights: Floats,
    x: Floats,
    width: Floats,
    of_person: Ints,
    first: Floats,
    step: Floats,
    entry: Ints,
    tilt: Floats,
) -> None:
    """Add to the rows of the matrix at their `ends`. If `weights` is empty, those only count."""
    n_points = entry.shape[1]
    for person in range(len(entry)):
        for node in range(of_person[person, 0], of_person[person, 1]):
            place = (x[node] - first[person]) / step[person]
            if not -1e-6 < place < n_points:
                continue
            lowest = max(int(place) - 1, 0)
            a, b, c, d = place - lowest, place - lowest - 1, place - lowest - 2, place - lowest - 3
            cubics = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
            mass = width[node] * (exp(tilt[person] * place) if tilt[person] else 1.0)
            for k in range(min(4, n_points - lowest)):
                row = entry[person, lowest + k]
                if weights.size:
                    columns[ends[row]], weights[ends[row]] = node, mass * cubics[k]
                ends[row] += 1
