"""The search for the mode of a pooled exposure's posterior, from each model's own."""

from functools import partial

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.exposure.likelihood import JointLikelihood
from pooled_bayes.inference.exposure.unknowns import JointUnknowns, Unknowns
from pooled_bayes.inference.laplace.curvature import curvature_of
from pooled_bayes.inference.laplace.expansion import expanded_mode
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.model.specification import Specification


def find_peak(
    unknowns: JointUnknowns, modes: tuple[Mode, Mode], progress: bool | None
) -> tuple[Mode, JointLikelihood]:
    """The curvatures at the two models' own `modes` are the first guess."""

    def times(rows: Floats) -> Floats:
        product = rows.copy()
        for side, mode in zip(unknowns.sides, modes, strict=True):
            product[:, side.theta] = mode.conditional.data.times(rows[:, side.theta])
        return product

    guess = curvature_of(unknowns, times)
    return expanded_mode(partial(JointLikelihood, unknowns), *unknowns.start, guess, progress)


def exposure_start(spec: Specification, mode: Mode) -> Unknowns:
    """The pools' own mode, with the slopes of the imputed exposures. In pools formed within
    outcome, its own slopes take up part of the outcome's link with the exposure."""
    mean, imputed = spec.mean, spec.pools.table[spec.pools.names["response"]].to_numpy()
    theta, linear = mode.conditional.mean.copy(), mean.free[spec.linear]
    residuals = spec.family.link(imputed) - mean(mean.coefficients(theta))[spec.row]
    design = (mean.row_design @ mean.transform[:, linear]).toarray()[spec.row]
    theta[linear] += np.linalg.lstsq(design, residuals - residuals.mean(), rcond=1e-2)[0]
    return theta, mode.phi
