"""Judge the Markov chains, or the Laplace approximation."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pooled_bayes.answers.exposure import quartile_effect
from pooled_bayes.checks.parts import Part
from pooled_bayes.inference.laplace.diagnostic import LEAST_ESS, diagnose
from pooled_bayes.inference.stack import diagnostic
from pooled_bayes.posterior.core import Posterior

MOST_RHAT = 1.01
MOST_OTHER_RHAT = 1.05
MOST_DIVERGENT = 0.001


def check_inference(posterior: Posterior) -> Part:
    """The curve, or else some fitted means and the coefficients, are judged strictly."""
    options, draws, variables = posterior.options, posterior.draws, posterior.variables
    if options["inference"] in ("laplace", "closed-form"):
        figures = options.get("laplace") or {"importance_ess": options["importance_ess"]}
        return check_laplace(figures, len(draws))
    if "curve" in variables:
        return check_named_chains(variables, "curve", draws.stats, skip=("coefficients", "median"))
    spec, mean = posterior.spec, draws.parameters.mean
    main = [mean @ spec.probed_rows.T, mean[:, : spec.linear.width]]
    main += [quartile_effect(posterior, posterior.joint)] if posterior.joint else []
    hidden = [
        draws.parameters.phi,
        draws.exposure.phi if draws.exposure else None,
        draws.prevalence,
    ]
    others = np.column_stack([rows for rows in hidden if rows is not None])
    if others.size:
        entries = {"hyperparameter": np.arange(others.shape[1])}
        variables = variables.assign(hyperparameters=posterior.labelled(others, entries))
    strict = np.column_stack(main)
    return check_chains(
        posterior.labelled(strict, {"entry": np.arange(strict.shape[1])}), variables, draws.stats
    )


def check_named_chains(
    variables: xr.Dataset, main: str, stats: xr.Dataset | None, skip: tuple[str, ...] = ()
) -> Part:
    """Judge the variable `main`, and all others but those in `skip` and those over people."""
    others = [n for n, v in variables.items() if n not in (main, *skip) and "person" not in v.dims]
    return check_chains(variables[main], variables[others], stats)


def check_chains(main: xr.DataArray, others: xr.Dataset, stats: xr.Dataset | None) -> Part:
    """Judge the chains of the `main` quantity strictly, and those of the `others` by R-hat."""
    main = _moving(main) if _moving(main).size else main
    rhat, n_draws = _worst_rhat(main), main.sizes["chain"] * main.sizes["draw"]
    moving = [draws for draws in map(_moving, others.values()) if draws.size]
    other_rhat = max(map(_worst_rhat, moving), default=1.0)
    ess = float(np.nan_to_num(diagnostic("ess", main, method="bulk")).min())
    divergent = 0 if stats is None else int(stats["diverging"].sum())
    faults, advice = [], []
    if rhat > MOST_RHAT or other_rhat > MOST_OTHER_RHAT:
        faults.append(f"The chains disagree (R-hat should be at most {MOST_RHAT}).")
    if ess < LEAST_ESS:
        faults.append(f"There are too few effective draws (at least {LEAST_ESS} are needed).")
    if faults:
        advice.append("Raise `draws` and `tune`.")
    if divergent > MOST_DIVERGENT * n_draws:
        faults.append("Divergences mean that part of the posterior was missed.")
        advice.append("Raise `target_accept` to 0.99.")
    divergences = "" if stats is None else f", {divergent} of {n_draws:,} draws divergent"
    return Part(
        name="Sampler",
        passed=not faults,
        finding=f"R-hat {rhat:.3f} ({other_rhat:.3f} for other parameters), effective sample size "
        f"{ess:,.0f}{divergences}.",
        advice=" ".join([*faults, *advice]),
        figures={"rhat": rhat, "other_rhat": other_rhat, "ess": ess, "divergences": divergent},
    )


def _moving(draws: xr.DataArray) -> xr.DataArray:
    """Without the entries that are one number in every draw, as after an intervention."""
    values = np.asarray(draws.transpose("chain", "draw", ...), dtype=float)
    values = values.reshape(*values.shape[:2], -1)
    constant = np.ptp(values, axis=(0, 1)) <= 1e-12 * np.abs(values).max(axis=(0, 1))
    return xr.DataArray(values[..., ~constant], dims=("chain", "draw", "entry"))


def _worst_rhat(draws: xr.DataArray) -> float:
    if draws.sizes["chain"] == 1:
        # ArviZ needs two chains, so it gets the halves of the one.
        half = draws.sizes["draw"] // 2
        halves = draws.to_numpy()[0, : 2 * half].reshape(2, half, -1)
        draws = xr.DataArray(halves, dims=("chain", "draw", "entry"))
    return float(np.nan_to_num(diagnostic("rhat", draws), nan=np.inf).max())


def check_laplace(figures: Mapping[str, float], n_draws: int) -> Part:
    diagnosis = diagnose(figures, n_draws)
    advice = 'Any estimate or limit may be off. Use inference="nuts".'
    return Part(
        name="Sampler",
        passed=diagnosis.passed,
        finding=diagnosis.finding,
        advice=advice,
        figures=dict(figures),
    )
