"""Sample the posterior of group testing, and name its draws."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import expit

from pooled_bayes.compat.screening.curve import LogOdds
from pooled_bayes.compat.screening.result import (
    PrevalenceCurve,
    ScreeningResult,
    blocks,
    curve_draws,
)
from pooled_bayes.data.gaps import warn_of_gaps
from pooled_bayes.data.grids import check_grid
from pooled_bayes.errors import InputError, warn
from pooled_bayes.inference.infer import Inference, infer
from pooled_bayes.inference.nuts.sampler import sample_model
from pooled_bayes.inference.options import Sampling, check_memory
from pooled_bayes.model.priors import Priors
from pooled_bayes.results.bands import DRAWS
from pooled_bayes.screening.cautions import assumptions, model_cautions
from pooled_bayes.screening.cells import PARAMETERS
from pooled_bayes.screening.goodness import assess
from pooled_bayes.screening.likelihood import Likelihood
from pooled_bayes.screening.maximum import Maximum
from pooled_bayes.screening.quadrature import Quadrature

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
    options: dict[str, Any] = {"level": level, "inference": "nuts"}
    if tests.x is None:
        if grid is not None or priors is not None:
            raise InputError(
                "`grid` and `priors` belong to a prevalence curve, and these tests have no "
                "covariate. Read them with `x`. Priors on the accuracy are validation counts, "
                "such as sensitivity=(95, 100)."
            )
        kind, groups = ScreeningResult, _constant(likelihood, sampling, progress)
    else:
        if np.ptp(tests.x) == 0:
            raise InputError(
                f"Every value of {tests.names['x']!r} is {tests.x[0]:g}, so there is no curve to "
                "estimate. Choose a covariate that varies, or none."
            )
        points = check_grid(grid, tests.x)
        check_memory(sampling.total, points.size, "points", "Lower `draws`, or shorten `grid`.")
        warn_of_gaps(tests.x, tests.names["x"])
        curve = LogOdds(likelihood, priors)
        kind, groups = PrevalenceCurve, _varying(curve, sampling, progress)
        draws = groups["posterior"]
        groups["posterior"] = xr.Dataset(
            {"curve": curve_draws(curve, draws, points), **draws.data_vars}
        )
        options["model"] = curve.settings
    # Pools formed by the covariate are expected to cluster, and the curve allows for it.
    notes = model_cautions(maximum, assess(maximum)) if tests._random else assumptions(likelihood)
    for note in notes:
        warn(note)
    return kind(
        tests, options | likelihood.options | asdict(sampling) | {"cautions": notes}, groups
    )


def _constant(
    likelihood: Likelihood, sampling: Sampling, progress: bool | None
) -> dict[str, xr.Dataset]:
    from pooled_bayes.compat.screening.graph import constant_model

    quadrature = Quadrature(Maximum(likelihood.with_prior()))
    longer = replace(sampling, draws=_THINNING * sampling.draws)
    found = sample_model(constant_model(quadrature), ["_log_odds", "_errors"], longer, progress)
    raw, stats = (part.thin(draw=_THINNING).assign_coords(sampling.coords()) for part in found)
    theta = np.dstack([expit(raw["_log_odds"].to_numpy()), 1 - raw["_errors"].to_numpy()])
    variables = {PARAMETERS[k]: (DRAWS, theta[..., k]) for k in likelihood.free}
    return {"posterior": xr.Dataset(variables, sampling.coords()), "sample_stats": stats}


def _varying(curve: LogOdds, sampling: Sampling, progress: bool | None) -> dict[str, xr.Dataset]:
    spec, basis = curve.spec, curve.basis
    drawn = infer(spec, Inference(method="nuts", sampling=sampling, progress=progress))
    assert drawn.stats is not None
    beta = curve.coefficients(drawn.parameters)
    share = np.bincount(spec.row, spec.pools.count) / spec.pools.n_people
    overall = [expit(curve.at_rows(beta[some])) @ share for some in blocks(len(beta), share.size)]
    shape, learnt = (
        (sampling.chains, sampling.draws),
        spec.observation.reported(np, spec.values(drawn.parameters.phi)),
    )
    named = {"prevalence": np.concatenate(overall), **learnt}
    variables: dict[str, Any] = {name: (DRAWS, v.reshape(shape)) for name, v in named.items()}
    stiffness = drawn.parameters.phi[:, spec.where["s(x)", "log_stiffness"]]
    variables["coefficients"] = ((*DRAWS, "term"), beta.reshape(*shape, -1))
    variables["log_stiffness"] = ((*DRAWS, "stiffness_knot"), stiffness.reshape(*shape, -1))
    knots = np.linspace(basis.low, basis.high, stiffness.shape[1])
    coords = sampling.coords() | {"term": np.arange(basis.size), "stiffness_knot": knots}
    return {"posterior": xr.Dataset(variables, coords), "sample_stats": drawn.stats}
