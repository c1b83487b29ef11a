"""The way in to the posterior, which is imported only when it is asked for."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from pooled_bayes._types import Seed
from pooled_bayes.clustered.data import ClusteredData

if TYPE_CHECKING:
    from pooled_bayes.model.priors import Priors
    from pooled_bayes.posterior.clustered import ClusteredResult


def fit(
    data: ClusteredData,
    seed: Seed = None,
    *,
    inference: str = "nuts",
    grid: ArrayLike | None = None,
    level: float = 0.95,
    priors: "Priors | None" = None,
    bandwidth: float | str = "auto",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> "ClusteredResult":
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
    """
    from pooled_bayes.inference.options import Sampling
    from pooled_bayes.posterior.clustered import sample_clustered

    sampling = Sampling.checked(
        seed=seed, draws=draws, tune=tune, chains=chains, target_accept=target_accept
    )
    return sample_clustered(
        data,
        sampling,
        inference=inference,
        grid=grid,
        level=level,
        progress=progress,
        priors=priors,
        bandwidth=bandwidth,
    )
