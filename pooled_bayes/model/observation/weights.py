"""Survey weights as powers of the pools' likelihoods, for any terms."""

from collections.abc import Sequence

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pools import Pools
from pooled_bayes.estimators.latent.survey import likelihood_powers
from pooled_bayes.model.terms.base import Term

# Powers are scaled within cells of the factors as long as a typical cell keeps this many pools.
_POOLS_IN_A_CELL = 8


def survey_powers(pools: Pools, values: Floats, terms: Sequence[Term], *, locally: bool) -> Floats:
    """Scale the weights as one, or `locally`: along the first smooth and within the levels of the
    model's factors.

    A factor in the model needs no weighting between its levels. Scaled over all of them, an
    oversampled level would count for few pools, and its own interval would be far too wide.
    """
    table, cell = pools.table, np.zeros(pools.n_rows, np.intp)
    pilot = np.hstack([term.pilot(table) for term in terms])
    if not locally:
        return likelihood_powers(pools, values, x=None, cell=cell, pilot=pilot)
    factors = [term.by for term in terms if term.by] + [v for v in terms[0].variables if v.levels]
    for number, factor in enumerate(factors):
        finer = np.unique(cell * len(factor.levels or ()) + factor(table), return_inverse=True)[1]
        if number == 0 or pools.n_pools >= _POOLS_IN_A_CELL * (finer.max() + 1):
            cell = finer
    x = next((term.along(table) for term in terms if term.along), None)
    return likelihood_powers(pools, values, x=x, cell=cell, pilot=pilot)
