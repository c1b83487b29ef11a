"""Judge draws by the normal model's posterior, written out in dense matrices.

It shares nothing with the solver of `inference` or with the PyMC graph, so it can judge both.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from pooled_bayes._types import Floats
from pooled_bayes.checks.parts import Part, check_exactness, not_checked
from pooled_bayes.model.observation.mean import PooledMean
from pooled_bayes.model.specification import Specification
from pooled_bayes.posterior.core import Posterior, flat
from pooled_bayes.smoothing.dense import small_matrices

# Multiplications that the check may spend, and the least and the most draws that it judges.
_BUDGET, _DRAWS = 4e9, (40, 1000)
_MOST_OVER_BUDGET = 20


def check_against_closed_form(posterior: Posterior) -> Part:
    if posterior.changed:
        return not_checked("Exactness", f"There is no closed form for {posterior.changed}.")
    spec, parameters, chains = posterior.spec, posterior.parameters, posterior.draws.chains
    rows, values = _probes(posterior)
    values, phi = (v.reshape(chains, len(v) // chains, -1) for v in (values, parameters.phi))
    independent = posterior.options["inference"] not in ("nuts", "pymc")
    part = exactness(spec, rows, values, phi, independent=independent)
    if posterior.options["inference"] != "pymc":
        return part
    return replace(part, advice=f"{part.advice} A potential that you added in PyMC does this too.")


def _probes(posterior: Posterior) -> tuple[Floats, Floats]:
    """Some rows of the mean's design, and the draws of their products with the coefficients.

    If the fit keeps its curve, they are points of that, so that what is reported is what is judged.
    """
    spec, mean = posterior.spec, posterior.spec.mean
    if "curve" not in posterior.variables:
        return spec.probed_rows, posterior.parameters.mean @ spec.probed_rows.T
    curve = posterior.variables["curve"]
    curve = curve.isel(x=np.unique(np.linspace(0, curve["x"].size - 1, 21).round().astype(int)))
    table = posterior.curve.table(curve["x"].to_numpy())
    return mean.averaged(np.eye(mean.width), table, spec.pools.table, spec.weight).T, flat(curve)


def exactness(
    spec: Specification, rows: Floats, values: Floats, phi: Floats, *, independent: bool
) -> Part:
    """Standardise the draws `values` of `rows` @ coefficients by the exact posterior at each one's
    own φ. Both are over (chain, draw, entry)."""
    if obstacle := spec.observation.not_gaussian:
        return not_checked("Exactness", f"There is no closed form with {obstacle}.")
    observation, mean, members = cast(PooledMean, spec.observation), spec.mean, spec.members
    cost = (spec.pools.n_pools + mean.size) * (mean.size**2 + 1000)
    if cost * _DRAWS[0] > _MOST_OVER_BUDGET * _BUDGET:
        return not_checked("Exactness", "The model is too large for the dense closed form.")
    step = max(int(phi.shape[0] * phi.shape[1] // np.clip(_BUDGET / cost, *_DRAWS)), 1)
    design = (members.matrix(1) @ mean.row_design) @ mean.transform.toarray()
    response = observation.observed - members.total(mean(mean.prior_mean))
    free, phi = rows @ mean.transform, phi[:, ::step]
    scores = values[:, ::step] - rows @ mean.prior_mean
    with small_matrices():
        for index in np.ndindex(phi.shape[:2]):
            pool = observation.summarise(
                members, mean.row_offset, spec.log_dispersion(phi[index]), {}
            )
            weight = spec.powers / (
                np.exp(pool.log_dispersion) + observation.noise(members, pool, {})
            )
            blocks = [b.precision(phi[index]) for b in spec.blocks for _ in range(b.penalty.copies)]
            prior = block_diag(*(np.diag(block) if block.ndim == 1 else block for block in blocks))
            rooted = np.sqrt(weight)[:, None] * design
            solved = cho_solve(cho_factor(prior + rooted.T @ rooted), free.T)
            exact = (weight * response) @ design @ solved
            scores[index] = (scores[index] - exact) / np.sqrt(np.sum(free.T * solved, axis=0))
    return check_exactness(scores, "the closed form in dense matrices", independent=independent)
