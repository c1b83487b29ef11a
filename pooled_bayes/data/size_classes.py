"""Classes of pool size, in which to compare yes/no results with what a model expects."""

import numpy as np

from pooled_bayes._types import Floats, Ints

# A chi-squared test needs about this many of each result in a class.
_LEAST_EXPECTED = 5
_MOST_CLASSES = 8
DILUTION = (
    "Dilution does this, and so does infection that clusters in pools. The prevalence may be too "
    "low. `Model` can allow for either, with dilution=True or clustering=True."
)


def size_classes(size: Ints, expected: Floats) -> tuple[Ints, list[str]]:
    """Merge neighbouring sizes until each class expects enough positive pools, and enough
    negative ones. Returns each pool's class, and their names."""
    sizes, kind = np.unique(size, return_inverse=True)
    each = np.c_[np.bincount(kind, expected), np.bincount(kind, 1 - expected)]
    # Positives are spread over the classes, since small pools are many and say little.
    least = np.array([max(_LEAST_EXPECTED, expected.sum() / (4 * _MOST_CLASSES)), _LEAST_EXPECTED])
    label, held, closed, first = np.zeros(sizes.size, np.intp), np.zeros(2), 0, 0
    for k, counts in enumerate(each):
        label[k], held = closed, held + counts
        wide = sizes.size <= _MOST_CLASSES or sizes[min(k + 1, sizes.size - 1)] >= 2 * sizes[first]
        if wide and np.all(held >= least):
            held, closed, first = np.zeros(2), closed + 1, min(k + 1, sizes.size - 1)
    label = np.minimum(label, closed if np.all(held >= least) else max(closed - 1, 0))
    ends = [sizes[label == k][[0, -1]] for k in range(label[-1] + 1)]
    return label[kind], [f"{low}" if low == high else f"{low} to {high}" for low, high in ends]
