"""Importance weights: how even they are, how heavy their tail is, and resampling by them."""

import numpy as np
from scipy.special import softmax

from pooled_bayes._types import Floats, Ints

# The Pareto k of weights among which a few are everything. It is finite, so that JSON can hold it.
_HEAVIEST = 99.0
# The least number of weights whose Pareto k says anything.
FOR_A_TAIL = 100


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to one. Truncation trades a little bias for a finite variance (Ionides,
    2008, Truncated importance sampling)."""
    weights = np.minimum(softmax(log_weights), 1 / np.sqrt(log_weights.size))
    return weights / weights.sum()


def effective_size(weights: Floats) -> float:
    return float(1 / np.sum(weights**2))


def efficiency(log_weights: Floats) -> float:
    """The share of their number that draws are worth once they are weighed."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    return effective_size(softmax(log_weights)) / log_weights.size


def pareto_k(log_weights: Floats) -> float:
    """The shape of the generalised Pareto distribution that fits the largest weights.

    Above 0.5 their variance is infinite: the target has a tail that the draws miss. This is the
    estimate of Vehtari and others (2024, Pareto smoothed importance sampling), after Zhang and
    Stephens (2009). ArviZ has it too, but takes seconds to import.
    """
    n = int(np.ceil(min(log_weights.size / 5, 3 * np.sqrt(log_weights.size))))
    if n < 5 or not np.isfinite(log_weights.max()):
        return _HEAVIEST
    largest = np.exp(np.sort(log_weights)[-n - 1 :] - log_weights.max())
    excess = largest[1:] - largest[0]
    if (quartile := excess[int(n / 4 + 0.5) - 1]) < 1e-300:
        return 0.0 if largest[0] > 0.5 else _HEAVIEST
    count = 30 + int(np.sqrt(n))
    rates = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return min(float(np.log1p(-rate * excess).sum() + 5) / (n + 10), _HEAVIEST)


def resample(weights: Floats, n: int, rng: np.random.Generator) -> Ints:
    """How often each item is picked when n are resampled systematically."""
    edges = np.minimum(np.floor(np.cumsum(weights) * n + rng.random()), n)
    edges[np.flatnonzero(weights)[-1] :] = n
    return np.diff(edges, prepend=0).astype(np.intp)
