"""`fit`, which imports the posterior layer only when it is called."""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from pooled_bayes._types import Seed
from pooled_bayes.model.observation.accuracy import Accuracy
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.validation import check_level

if TYPE_CHECKING:
    from pooled_bayes.model.priors import Priors


def fit(
    tests: PoolTests,
    seed: Seed = None,
    *,
    sensitivity: Accuracy = None,
    specificity: Accuracy = None,
    grid: ArrayLike | None = None,
    level: float = 0.95,
    priors: "Priors | None" = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Any:
    """Sample the posterior of the prevalence and the assay's accuracy.

    If `tests` has a covariate, the log odds of infection are a smooth curve along it, from the
    same local polynomials and prior as the main model. Otherwise the prevalence's prior is uniform.

    Parameters
    ----------
    tests : PoolTests
    seed : int or Generator, optional
    sensitivity, specificity : float or (int, int), optional
        Validation counts (correct, tested) give the prior Beta(1 + correct, 1 + wrong). A number
        fixes it. By default the prior is Beta(10, 1), which puts 95% of its mass above 0.74.
    grid : array_like, optional
        Where to give a curve's bands. By default, 101 points over the range of the covariate.
    level : float
    priors : Priors, optional
        A curve's prior, on the scale of log odds. Only four settings apply, and the default is
        ``Priors(polynomial_sd=0.8, stiffness_mean=4, stiffness_sd=2, stiffness_step=1)``.
    draws, tune, chains, target_accept, progress
        As in `pooled_bayes.fit`. Without a covariate, every fifth step of the sampler is a draw.

    Returns
    -------
    ScreeningResult or PrevalenceCurve
        With `bands`, `parameters`, `probabilities()`, `check()`, `plot()`, `idata` and `save()`.
        `bands` runs over `parameter`, as in `estimate`, or for a curve over `x`; a curve also has
        `predict()`.
    """
    from pooled_bayes.inference.options import Sampling
    from pooled_bayes.posterior.screening.sampling import sample

    sampling = Sampling.checked(
        seed=seed, draws=draws, tune=tune, chains=chains, target_accept=target_accept
    )
    likelihood = Likelihood(tests, sensitivity, specificity)
    return sample(
        likelihood, sampling, grid=grid, level=check_level(level), priors=priors, progress=progress
    )
