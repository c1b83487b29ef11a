"""`fit` and `build_model`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pooled_bayes._types import Floats, Seed
from pooled_bayes.answers.cautions import caution_on_means
from pooled_bayes.answers.closed_form import filled_values
from pooled_bayes.api.result import Result
from pooled_bayes.compat.curve_result import CurveResult, curve_posterior
from pooled_bayes.compat.pointwise import POINTWISE_METHODS, fit_pointwise
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.data.suspicions import warn_of_strays
from pooled_bayes.errors import InputError, warn
from pooled_bayes.estimators.latent.survey import warn_of_weights_within
from pooled_bayes.inference.infer import Inference, infer
from pooled_bayes.inference.options import Sampling, check_memory
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.priors import Priors
from pooled_bayes.posterior.core import flat
from pooled_bayes.validation import check_choice, check_level

_MOST_NEGATIVE = 0.1


def fit(
    data: PooledData,
    method: str = "latent",
    family: str = "normal",
    inference: str = "nuts",
    latent: str = "auto",
    grid: ArrayLike | None = None,
    level: float = 0.95,
    seed: Seed = None,
    *,
    assay_sd: float | None = None,
    assay_cv: float | None = None,
    priors: Priors | None = None,
    adaptive: bool = True,
    degree: int | None = None,
    kernel: str = "epanechnikov",
    bandwidth: float | str = "auto",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Result:
    """Fit the posterior of the individual-level mean curve.

    Parameters
    ----------
    data : PooledData
        Its groups, covariates, survey weights, limits and replicates are all used.
    method : {"latent", "average", "product", "marginal", "two-stage"}
        The latent model holds under any design. The others give pointwise posteriors around the
        kernel estimator of that name.
    family : str
        The distribution of an individual response: "normal", "lognormal" or "gamma". The curve
        is the arithmetic mean in all.
    inference : {"nuts", "laplace", "closed-form"}
        Sample with PyMC and nutpie, or use the Laplace approximation, which needs neither. For
        normal pools that is exact; "closed-form" is the same, and refuses where it is not.
    latent : {"auto", "sampled", "integrated"}
        Whether the individual responses are unknowns in the graph or are drawn afterwards. For the
        normal family the posterior is the same, and "auto" takes the faster, "integrated".
    grid : array_like, optional
        Where to give the bands. By default, 101 points over the range of x.
    level : float
        The probability inside the bands.
    seed : int or Generator, optional
    assay_sd, assay_cv : float, optional
        A known error of one measurement: its sd in the response's units, its sd as a fraction of
        the true value, or both. Without them, replicates in `data` tell the error.
    priors : Priors, optional
    adaptive : bool
        Let the stiffness and the spread vary with x. If False, the spread is constant and the
        bandwidth with the highest marginal likelihood does the smoothing.
    degree, kernel, bandwidth
        The local polynomials, as in `smooth`. In the adaptive model the bandwidth only sets the
        resolution: a feature much narrower than it cannot be followed.
    draws, tune, chains, target_accept
        The sampler's settings. `draws` and `tune` count the steps of each chain.
    progress : bool, optional
        Show a progress bar. By default, only on a terminal or in a notebook.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> study = pb.simulate("D3", seed=1)
    >>> band = pb.fit(study.data, inference="closed-form", seed=1).predict([1.0])
    >>> bool(band.lower[0] < study.truth(1.0) < band.upper[0])
    True
    """
    check_choice("method", method, ("latent", *POINTWISE_METHODS))
    check_choice(
        "inference", inference, ("nuts", "closed-form", *["laplace"] * (method == "latent"))
    )
    data = check_pooled(data)
    sampling = Sampling.checked(
        seed=seed, draws=draws, tune=tune, chains=chains, target_accept=target_accept
    ).for_study("curve", data.pool_value, data.pool_size)
    warn_of_strays(data.names["x"], data.x)
    options: dict[str, Any] = {
        "method": method,
        "inference": inference,
        "level": check_level(level),
    }
    if method != "latent":
        given = {
            "family": family != "normal",
            "latent": latent != "auto",
            "assay_sd": assay_sd is not None,
            "assay_cv": assay_cv is not None,
            "priors": priors is not None,
        }
        if name := next((name for name, changed in given.items() if changed), None):
            raise InputError(
                f'`{name}` belongs to the latent model. Leave it out, or use method="latent".'
            )
        return fit_pointwise(  # type: ignore[return-value]
            data,
            options,
            grid,
            sampling,
            progress,
            degree=degree,
            kernel=kernel,
            bandwidth=bandwidth,
        )
    spec = CurveSpecification(
        data,
        family=family,
        degree=degree,
        kernel=kernel,
        bandwidth=bandwidth,
        adaptive=adaptive,
        assay_sd=assay_sd,
        assay_cv=assay_cv,
        priors=priors,
    )
    warn_of_weights_within(spec.pools)
    points = check_grid(grid, data.x, x_name=data.names["x"])
    sampled = _sampled(spec, latent, inference)
    check_size(spec, points, sampling)
    asked = Inference(
        method="nuts" if inference == "nuts" else "laplace",
        sampling=sampling,
        latent="sampled" if sampled else "integrated",
        progress=progress,
    )
    drawn = infer(spec, asked)
    options = {**drawn.method, **options, "model": spec.settings}
    if "laplace" in options:
        options["importance_ess"] = options["laplace"]["importance_ess"]
    posterior = curve_posterior(spec, drawn, options, points)
    if spec.family.link.lowest < 0 < data.pool_value.min() and data.pool_below_limit.any():
        _warn_of_negative_pools(filled_values(posterior)[data.pool_below_limit])
    else:
        caution_on_means(posterior, flat(posterior.variables["curve"]))
    return CurveResult(posterior)


def _warn_of_negative_pools(hidden: Floats) -> None:
    """A normal distribution as wide as skewed pools makes the hidden ones negative."""
    if np.mean(hidden < 0) > _MOST_NEGATIVE:
        warn(
            f"The normal family puts {np.sum(hidden < 0):,} of the {hidden.size:,} pools that are "
            "below the limit under zero. If the response cannot be negative, the curve is too low "
            'there. Use family="lognormal" or "gengamma".'
        )


def build_model(
    data: PooledData,
    *,
    family: str = "normal",
    latent: str = "auto",
    grid: ArrayLike | None = None,
    **options: Any,
) -> Any:
    """Return the model of `fit` as a generative `pymc.Model`, to inspect or extend.

    ``model["curve"]`` is the mean curve on `grid`, and ``latent="sampled"`` adds
    ``model["individual"]``. With groups the curve is the one that they have in common. The other
    variables are those of `Model.build`.

    Parameters
    ----------
    data, family, latent, grid
        As in `fit`.
    **options
        `assay_sd`, `assay_cv`, `priors`, `adaptive`, `degree`, `kernel` and `bandwidth`, likewise.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> data = pb.simulate("plateau", size=2, seed=1).data
    >>> [variable.name for variable in pb.build_model(data).observed_RVs]
    ['pool_value']
    """
    from pooled_bayes.inference.nuts.generative import generative_model

    spec = CurveSpecification(data, family=family, **options)
    warn_of_weights_within(spec.pools)
    points = check_grid(grid, spec.data.x, x_name=spec.data.names["x"])
    curve = pd.DataFrame({"x": points}), points
    return generative_model(spec, curve=curve, individuals=_sampled(spec, latent, "nuts"))


def _sampled(spec: CurveSpecification, latent: str, inference: str) -> bool:
    """Whether individuals are unknowns in the graph. Refuses what cannot be done."""
    check_choice("latent", latent, ("auto", "sampled", "integrated"))
    if inference == "closed-form" and (obstacle := spec.observation.not_gaussian):
        raise InputError(
            f'There is no closed form with {obstacle}. Use inference="nuts" or "laplace".'
        )
    if inference != "nuts" and latent == "sampled":
        raise InputError(
            'Only NUTS can sample the individuals. Use latent="auto", whose result still has '
            '`individuals()`, or inference="nuts".'
        )
    return latent == "sampled"


def check_size(spec: CurveSpecification, grid: Floats, sampling: Sampling) -> None:
    """Refuse a fit whose draws would not fit in memory."""
    width = spec.n_curves * max(grid.size, spec.basis.size)
    check_memory(sampling.total, width, "points", "Lower `draws`, or use a shorter `grid`.")
