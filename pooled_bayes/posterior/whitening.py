"""Normal priors in a PyMC graph, in coordinates where the posterior is nearly standard normal.

Each function adds a flat variable and a potential, so its prior is exact whatever it is told of
the data. The data's part, θ'shift − θ'gram θ / 2, only has to be roughly right: it affects how
fast the sampler moves.
"""

from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.model import LatentModel
from pooled_bayes.inference.nuts.operations import Loop, given, keep, linear, pm, pt, record
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.smoothing.roughness import Roughness


def normal_vector(name: str, prior: Gaussian, guess: Gaussian) -> Any:
    """Hyperparameters with a normal `prior`, whose posterior is near `guess`. They are kept."""
    raw, whiten = pm.Flat(f"_{name}_raw", shape=prior.mean.size), np.linalg.inv(prior.root)
    standard = linear(whiten @ guess.root, whiten @ (guess.mean - prior.mean))(raw)
    pm.Potential(f"_{name}_prior", -0.5 * pt.sum(standard**2))
    return keep(name, linear(guess.root, guess.mean)(raw), prior.mean.size)


def independent_coefficients(name: str, log_precision: Any, gram: Floats, shift: Floats) -> Any:
    """Coefficients with independent N(0, 1 / precision) priors; `gram` is a diagonal."""
    raw = pm.Flat(f"_{name}_raw", shape=gram.size)
    prior = pt.exp(log_precision)
    total = prior + given(gram)
    value = given(shift) / total + raw / pt.sqrt(total)
    pm.Potential(f"_{name}_prior", 0.5 * pt.sum(log_precision - pt.log(total) - prior * value**2))
    return value


def curve_coefficients(
    name: str,
    roughness: Roughness,
    log_stiffness: Any,
    *,
    unit: float,
    polynomial_sd: float,
    gram: Floats,
    shift: Floats,
) -> Any:
    """A curve's β, whose prior precision is `unit` times P at a log stiffness in each bin.

    β is its conditional mean plus L⁻ᵀw, where LL' is its conditional precision at the current
    stiffness. Whitening once, at the mode, would leave a funnel that makes the sampler diverge.
    """
    size, bins = roughness.basis.size, roughness.bins.tocoo()
    below = bins.col // size - bins.col % size
    lower = below >= 0
    trend = roughness.projection.T @ roughness.projection / polynomial_sd**2
    place = record(
        np.searchsorted(bins.row[lower], np.arange(bins.shape[0] + 1)),
        bins.col[lower],
        unit * bins.data[lower],
        gram + trend,
        shift,
        trend,
        [len(roughness.projection), int(below.max()), roughness.basis.degree + 1],
    )
    raw = pm.Flat(f"_{name}_raw", shape=size)
    beta, log_density, _ = Loop("curve")(*place, log_stiffness, raw)
    pm.Potential(f"_{name}_prior", log_density.sum())
    return beta


def model_coefficients(
    model: LatentModel, phi: Any, gram: Floats, guess: Floats, score: Floats
) -> Any:
    """All of θ given φ, kept as "_theta". The data's part has the slope `score` at `guess`."""
    size = model.basis.size
    theta = curve_coefficients(
        "curve",
        model.roughness,
        linear(model.stiffness_map[1])(phi),
        unit=model.stiffness_map[0],
        polynomial_sd=model.priors.polynomial_sd,
        gram=gram[:size, :size],
        shift=score[:size] + gram[:size, :size] @ guess[:size],
    )
    if guess.size > size:
        diagonal, (offset, matrix) = gram.diagonal()[size:], model.extra_map
        shift = score[size:] + diagonal * guess[size:]
        extra = independent_coefficients("extra", linear(matrix, offset)(phi), diagonal, shift)
        theta = pt.concatenate([theta, extra])
    return keep("_theta", theta, guess.size)
