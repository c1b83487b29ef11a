"""The effect of each quartile of a pooled exposure, against the lowest."""

import numpy as np
import pandas as pd

from pooled_bayes.answers.answer import Answer
from pooled_bayes.answers.populations import FEWEST_DRAWS
from pooled_bayes.errors import InputError
from pooled_bayes.inference.exposure.individuals import exposures
from pooled_bayes.posterior.core import Posterior
from pooled_bayes.posterior.variables import odds_ratio

# Each quartile stands as so many of its people, and the curve is worked out at so many points.
_PEOPLE, _POINTS = 25, 200
# People times draws of their exposures. Beyond it the draws are thinned.
_BUDGET = 500_000


def by_quartile(posterior: Posterior) -> Answer:
    """Each draw sorts the people by their exposures, and averages the curve within quartiles."""
    joint = posterior.joint
    if joint is None:
        raise InputError("Only a model with a pooled `exposure` has its quartiles. Use `table`.")
    which = posterior.thinned(max(_BUDGET // joint.exposure.pools.n_people, FEWEST_DRAWS))
    drawn = exposures(joint, posterior.draws, which, posterior.rng("exposures"))
    ranks, values = (np.arange(4 * _PEOPLE) + 0.5) / (4 * _PEOPLE), []
    for own in drawn[:, joint.known]:
        order = np.argsort(own)
        below = np.cumsum(joint.outcome.weight[order])
        values.append(own[order[np.searchsorted(below, ranks * below[-1])]])
    grid = np.unique(np.quantile(values, np.linspace(0, 1, _POINTS)))
    curves = posterior.predictor_at(pd.DataFrame({joint.name: grid}))[which]
    heights = [np.interp(own, grid, curve) for own, curve in zip(values, curves, strict=True)]
    means = np.reshape(heights, (-1, 4, _PEOPLE)).mean(axis=2)
    effects, typical = means[:, 1:] - means[:, :1], np.mean(values, axis=0).reshape(4, _PEOPLE)

    draws = posterior.labelled(
        odds_ratio(effects) if joint.binary else effects, {"quartile": [2, 3, 4]}, which
    )
    draws = draws.assign_coords(starts_at=("quartile", (typical[:-1, -1] + typical[1:, 0]) / 2))
    kind = "odds ratio of" if joint.binary else "difference in"
    name = (
        f"{kind} {posterior.curve.names['response']}, against the lowest quartile of {joint.name}"
    )
    scale = {"summary_scale": "log"} if joint.binary else {}
    return Answer.of(posterior, draws.assign_attrs(scale), response_name=name)
