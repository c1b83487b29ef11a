"""`screening.fit`."""

from typing import Any

from numpy.typing import ArrayLike

from pooled_bayes._types import Seed
from pooled_bayes.compat.screening.sampling import sample
from pooled_bayes.data.suspicions import warn_of_strays
from pooled_bayes.inference.options import Sampling
from pooled_bayes.model.priors import Priors
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.screening.likelihood import Asked, Likelihood
from pooled_bayes.validation import check_level


def fit(
    tests: PoolTests,
    seed: Seed = None,
    *,
    sensitivity: Asked = None,
    specificity: Asked = None,
    grid: ArrayLike | None = None,
    level: float = 0.95,
    priors: Priors | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Any:
    """Sample the posterior of the prevalence and the assay's accuracy.

    If `tests` has a covariate, this is `Model` with the binary family and one smooth, sampled by
    NUTS. Otherwise the prevalence's prior is uniform.

    Parameters
    ----------
    tests : PoolTests
    seed : int or Generator, optional
    sensitivity, specificity : float, (int, int) or "estimate", optional
        Validation counts (correct, tested) give the prior Beta(1 + correct, 1 + wrong). A number
        fixes it. With retests or "estimate", the prior is Beta(10, 1), which puts 95% of its mass
        above 0.74. Without either, it is taken to be 1, as in `estimate`.
    grid : array_like, optional
        Where to give a curve's bands. By default, 101 points over the range of the covariate.
    level : float
    priors : Priors, optional
        A curve's prior, on the scale of log odds. The default is the binary family's.
    draws, tune, chains, target_accept, progress
        As in `pooled_bayes.fit`. Without a covariate, every fifth step of the sampler is a draw.

    Returns
    -------
    ScreeningResult or PrevalenceCurve
        With `bands`, `parameters`, `probabilities()`, `check()`, `plot()`, `idata` and `save()`.
        `bands` runs over `parameter`, as in `estimate`, or for a curve over `x`; a curve also has
        `predict()`.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> tests = pb.screening.simulate(0.05, 0.95, 0.98, size=5, n_pools=400, seed=1)
    >>> fit = pb.screening.fit(tests, sensitivity=0.95, specificity=0.98, seed=1, progress=False)
    >>> fit.check().passed
    True
    """
    sampling = Sampling.checked(
        seed=seed, draws=draws, tune=tune, chains=chains, target_accept=target_accept
    )
    likelihood = Likelihood.as_asked(tests, sensitivity, specificity)
    sampling = sampling.for_study("screening", tests.positive, tests.size)
    if tests.x is not None:
        warn_of_strays(tests.names["x"], tests.x)
    return sample(
        likelihood, sampling, grid=grid, level=check_level(level), priors=priors, progress=progress
    )
