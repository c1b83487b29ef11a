"""How the measured pools compare with replicated ones."""

import numpy as np
import xarray as xr

from pooled_bayes.answers.answer import Answer
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.per_pool import some_replicas
from pooled_bayes.results.bands import DRAWS


def replicated_statistics(posterior: Posterior) -> Answer:
    """Statistics of each set of replicated pools, with the `observed` ones as a coordinate."""
    replicas, which = some_replicas(posterior)
    names, observed, replicated = (
        posterior.spec.exposure or posterior.spec
    ).observation.predictive_statistics(replicas)
    draws = posterior.labelled(replicated, {"statistic": names}, which)
    return Answer.of(posterior, draws.assign_coords(observed=("statistic", observed)))


def predictive_check(posterior: Posterior) -> xr.Dataset:
    """Their bands, with two-sided p-values."""
    answer = replicated_statistics(posterior)
    draws, observed = answer.draws.drop_vars("observed"), answer.draws["observed"].to_numpy()
    tail = np.minimum((draws >= observed).mean(DRAWS), (draws <= observed).mean(DRAWS))
    p_value = "statistic", np.minimum(2 * np.asarray(tail), 1)
    return answer.bands().reset_coords("observed").assign(p_value=p_value)
