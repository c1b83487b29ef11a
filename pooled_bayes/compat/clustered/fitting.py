"""`clustered.fit`."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pooled_bayes._types import Seed
from pooled_bayes.clustered.data import ClusteredData, check_clustered
from pooled_bayes.compat import curve_draws
from pooled_bayes.compat.clustered.result import ClusteredResult, curve_of
from pooled_bayes.compat.clustered.specification import ClusteredSpecification
from pooled_bayes.data.grids import check_grid
from pooled_bayes.data.suspicions import warn_of_strays
from pooled_bayes.inference.infer import Inference, infer
from pooled_bayes.inference.options import Sampling, check_memory
from pooled_bayes.model.priors import Priors
from pooled_bayes.results.bands import DRAWS
from pooled_bayes.validation import check_choice, check_level


def fit(
    data: ClusteredData,
    seed: Seed = None,
    *,
    inference: str = "nuts",
    grid: ArrayLike | None = None,
    level: float = 0.95,
    priors: Priors | None = None,
    bandwidth: float | str = "auto",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> ClusteredResult:
    """Sample the posterior of the curve, with a normal effect for each cluster.

    The response is m(x) + covariates' effects + the cluster's effect + normal noise whose
    variance changes with x. It is ``Model("y ~ s(x) + (1 | cluster)", size=1, family="normal")``.

    Parameters
    ----------
    data : ClusteredData
        With one regressor. With covariates, the curve is that of a row where they are all zero.
    inference : {"nuts", "laplace", "closed-form"}
        The last two are the same here. They integrate the curve and the clusters' effects out
        exactly and average over the variances and smoothing parameters by importance sampling,
        in seconds and without compiling.
    seed, grid, level, priors, bandwidth, draws, tune, chains, target_accept, progress
        As in `pooled_bayes.fit`.

    Returns
    -------
    ClusteredResult
        With `bands`, `idata`, `predict`, `cluster_effects`, `check`, `plot` and `save`.

    Examples
    --------
    >>> import numpy as np
    >>> import pooled_bayes as pb
    >>> x, noise = np.linspace(0, 10, 200), np.random.default_rng(1).normal(0, 0.3, 200)
    >>> data = pb.clustered.ClusteredData(x, np.sin(x) + noise, cluster=np.arange(200) % 20)
    >>> fit = pb.clustered.fit(data, inference="laplace", seed=1)
    >>> round(fit.predict([1.6])["estimate"].item())
    1
    """
    sampling = Sampling.checked(
        seed=seed, draws=draws, tune=tune, chains=chains, target_accept=target_accept
    )
    check_choice("inference", inference, ("nuts", "laplace", "closed-form"))
    points = check_grid(grid, check_clustered(data, single="The posterior").x)
    spec = ClusteredSpecification(data, priors=priors, bandwidth=bandwidth)
    warn_of_strays(data.names["x"], data.x)
    options = {"method": "latent", "inference": inference, "level": check_level(level)}
    check_memory(sampling.total, points.size, "points", "Lower `draws`, or use a shorter `grid`.")
    check_memory(sampling.total, spec.mean.width, "coefficients and clusters", "Lower `draws`.")

    method = "nuts" if inference == "nuts" else "laplace"
    sampling = sampling.for_study("clustered", data.response)
    drawn = infer(spec, Inference(method=method, sampling=sampling, progress=progress))
    named = curve_draws.named(spec, drawn.parameters, drawn.chains)
    cluster_sd = spec.units.scale * np.exp(drawn.parameters.phi[:, spec.cluster_variance] / 2)
    named["cluster_sd"] = DRAWS, cluster_sd.reshape(drawn.chains, -1)
    groups = {
        "posterior": xr.Dataset({"curve": curve_of(spec, data, named, points), **named.data_vars})
    }
    groups |= {} if drawn.stats is None else {"sample_stats": drawn.stats}
    return ClusteredResult(data, {**drawn.method, **options, "model": spec.settings}, groups)
