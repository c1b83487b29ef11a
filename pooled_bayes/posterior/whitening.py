"""Normal priors in a PyMC graph, in coordinates where the posterior is nearly standard normal.

Each function adds a flat variable and a potential, so its prior is exact whatever it is told of
the data. The data's part, θ'shift − θ'gram θ / 2, only has to be roughly right: it affects how
fast the sampler moves. Every array enters as `pymc.Data`, so that the compiled graph is reused.
"""

from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.priors import Gaussian
from pooled_bayes.estimators.latent.roughness import Roughness
from pooled_bayes.posterior.stack import library

pm, pt = library("pymc"), library("pytensor.tensor")


def given(name: str, values: Any) -> Any:
    """Data that may change between fits of one graph."""
    return pm.Data(f"_{name}", np.array(values, order="C"))


def keep(name: str, value: Any, *shape: int) -> Any:
    """Record `value` in the trace. Its fixed shape lets other data reuse the graph."""
    return pm.Deterministic(name, pt.specify_shape(value, shape))


def normal_vector(name: str, prior: Gaussian, guess: Gaussian) -> Any:
    """Hyperparameters with a normal `prior`, whose posterior is near `guess`."""
    size = prior.mean.size
    raw = pm.Flat(f"_{name}_raw", shape=size)
    value = given(f"{name}_mode", guess.mean) + given(f"{name}_root", guess.root) @ raw
    away = value - given(f"{name}_mean", prior.mean)
    pm.Potential(
        f"_{name}_prior", -0.5 * away @ (given(f"{name}_precision", prior.precision) @ away)
    )
    return keep(name, value, size)


def independent_coefficients(name: str, log_precision: Any, gram: Floats, shift: Floats) -> Any:
    """Coefficients with independent N(0, 1 / precision) priors; `gram` is a diagonal."""
    raw = pm.Flat(f"_{name}_raw", shape=gram.size)
    prior = pt.exp(log_precision)
    total = prior + given(f"{name}_gram", gram)
    value = given(f"{name}_shift", shift) / total + raw / pt.sqrt(total)
    pm.Potential(f"_{name}_prior", 0.5 * pt.sum(log_precision - pt.log(total) - prior * value**2))
    return value


def curve_coefficients(
    name: str,
    roughness: Roughness,
    log_stiffness: Any,
    polynomial_sd: float,
    gram: Floats,
    shift: Floats,
) -> Any:
    """A curve's β, whose prior precision is P at a log stiffness in each bin.

    β is its conditional mean plus L⁻ᵀw, where LL' is its conditional precision at the current
    stiffness. Whitening once, at the mode, would leave a funnel that makes the sampler diverge.
    """
    size, free = roughness.basis.size, roughness.basis.degree + 1
    stiffness = pt.exp(log_stiffness)
    cells, entries = _padded(roughness)
    scaled = given(f"{name}_entries", entries) * stiffness[:, None]
    penalty = pt.zeros(size**2)[given(f"{name}_cells", cells.ravel())].inc(scaled.ravel())
    penalty = penalty.reshape((size, size))
    polynomial = roughness.projection.T @ roughness.projection
    factor = _cholesky(penalty + given(f"{name}_gram", gram + polynomial / polynomial_sd**2))

    raw, solve = pm.Flat(f"_{name}_raw", shape=size), pt.linalg.solve_triangular
    half = solve(factor, given(f"{name}_shift", shift), lower=True, check_finite=False)
    value = solve(factor.T, half + raw, lower=False, check_finite=False)

    # P + κC'C has P's pseudo-determinant times κ^free, and is well conditioned for κ on P's scale.
    anchor = stiffness.mean()
    anchored = _cholesky(penalty + anchor * given(f"{name}_polynomial", polynomial))
    trend = given(f"{name}_projection", roughness.projection / polynomial_sd) @ value
    pm.Potential(
        f"_{name}_prior",
        pt.log(pt.diagonal(anchored) / pt.diagonal(factor)).sum()
        - 0.5 * (free * pt.log(anchor) + value @ (penalty @ value) + trend @ trend),
    )
    return value


def _cholesky(matrix: Any) -> Any:
    return pt.linalg.cholesky(matrix, lower=True)


def _padded(roughness: Roughness) -> tuple[np.ndarray, Floats]:
    """The positions and values of each bin's non-zeros, in rows of one length."""
    lengths = np.diff(roughness.bins.indptr)
    used = np.arange(lengths.max()) < lengths[:, None]
    cells, entries = np.zeros(used.shape, np.int64), np.zeros(used.shape)
    cells[used], entries[used] = roughness.bins.indices, roughness.bins.data
    return cells, entries
