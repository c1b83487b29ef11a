"""Sample the posterior of group testing, and name its draws."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from pooled_bayes.errors import InputError, warn
from pooled_bayes.estimators.latent.model import STIFFNESS_KNOTS
from pooled_bayes.inference.nuts.sampler import sample_model
from pooled_bayes.inference.options import Sampling, check_memory
from pooled_bayes.model.priors import Priors
from pooled_bayes.posterior.base import DRAWS
from pooled_bayes.posterior.screening.curve import LogOdds
from pooled_bayes.posterior.screening.members import Members
from pooled_bayes.posterior.screening.result import (
    PrevalenceCurve,
    ScreeningResult,
    blocks,
    curve_draws,
)
from pooled_bayes.screening.cautions import model_cautions
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.goodness import assess
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.maximum import Maximum
from pooled_bayes.screening.quadrature import Quadrature
from pooled_bayes.validation import check_grid

# Three parameters cost next to nothing to sample, and often lie along a curved ridge.
_THINNING = 5


def sample(
    likelihood: Likelihood,
    sampling: Sampling,
    *,
    grid: ArrayLike | None,
    level: float,
    priors: Priors | None,
    progress: bool | None,
) -> ScreeningResult:
    """The posterior that `screening.fit` returns."""
    tests, maximum = likelihood.tests, Maximum(likelihood)
    quadrature = Quadrature(Maximum(likelihood.with_prior()))
    options: dict[str, Any] = {"level": level, "inference": "nuts"}
    if tests.x is None:
        if grid is not None or priors is not None:
            raise InputError(
                "`grid` and `priors` belong to a prevalence curve, and these tests have no "
                "covariate. Read them with `x`. Priors on the accuracy are validation counts, "
                "such as sensitivity=(95, 100)."
            )
        kind, groups = ScreeningResult, _constant(quadrature, sampling, progress)
    else:
        if np.ptp(tests.x) == 0:
            raise InputError(
                f"Every value of {tests.names['x']!r} is {tests.x[0]:g}, so there is no curve to "
                "estimate. Choose a covariate that varies, or none."
            )
        points = check_grid(grid, tests.x)
        check_memory(sampling.total, points.size, "points", "Lower `draws`, or shorten `grid`.")
        curve = LogOdds(tests.x, float(logit(quadrature.weights @ quadrature.theta[:, 0])), priors)
        kind, groups = PrevalenceCurve, _varying(quadrature, curve, sampling, progress)
        draws = groups["posterior"]
        groups["posterior"] = xr.Dataset(
            {"curve": curve_draws(curve, draws, points), **draws.data_vars}
        )
        options["model"] = curve.settings
    # Pools formed by the covariate are expected to cluster, and the curve allows for it.
    notes = model_cautions(maximum, assess(maximum)) if tests._random else []
    for note in notes:
        warn(note)
    return kind(
        tests, options | likelihood.options | asdict(sampling) | {"cautions": notes}, groups
    )


def _constant(
    quadrature: Quadrature, sampling: Sampling, progress: bool | None
) -> dict[str, xr.Dataset]:
    from pooled_bayes.posterior.screening.graph import constant_model

    longer = replace(sampling, draws=_THINNING * sampling.draws)
    found = sample_model(constant_model(quadrature), ["_log_odds", "_errors"], longer, progress)
    raw, stats = (part.thin(draw=_THINNING).assign_coords(sampling.coords()) for part in found)
    prevalence = expit(raw["_log_odds"].to_numpy()[..., 0])
    return {"posterior": _named(quadrature, raw, prevalence), "sample_stats": stats}


def _varying(
    quadrature: Quadrature, curve: LogOdds, sampling: Sampling, progress: bool | None
) -> dict[str, xr.Dataset]:
    from pooled_bayes.posterior.screening.graph import curve_model

    kept = ["_beta", "_stiffness", "_errors"]
    raw, stats = sample_model(curve_model(quadrature, curve), kept, sampling, progress)
    members, basis = Members.of(quadrature.maximum.likelihood.tests), curve.basis
    beta, share = (
        raw["_beta"].to_numpy().reshape(sampling.total, -1),
        members.people / members.people.sum(),
    )
    overall = [
        expit(curve(members.x, beta[some])) @ share for some in blocks(len(beta), share.size)
    ]
    draws = _named(quadrature, raw, np.concatenate(overall).reshape(sampling.chains, -1))
    draws["coefficients"] = ((*DRAWS, "term"), raw["_beta"].to_numpy())
    draws["log_stiffness"] = ((*DRAWS, "stiffness_knot"), raw["_stiffness"].to_numpy())
    draws.coords["term"] = np.arange(basis.size)
    draws.coords["stiffness_knot"] = np.linspace(basis.low, basis.high, STIFFNESS_KNOTS)
    return {"posterior": draws, "sample_stats": stats}


def _named(quadrature: Quadrature, raw: xr.Dataset, prevalence: np.ndarray) -> xr.Dataset:
    """The prevalence, and each accuracy that is not fixed."""
    theta = np.dstack([prevalence, 1 - raw["_errors"].to_numpy()])
    variables = {PARAMETERS[k]: (DRAWS, theta[..., k]) for k in quadrature.maximum.likelihood.free}
    return xr.Dataset(variables, coords={name: raw[name] for name in DRAWS})
