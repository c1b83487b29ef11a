"""Posterior draws of any specification by NUTS."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.draws import LaplaceDraws
from pooled_bayes.inference.nuts.sampler import sample_model
from pooled_bayes.inference.options import Sampling, check_memory

# How far φ's coordinates follow the quick draws. The rest keeps them sound if few draws differ.
_TRUST = 0.9


@dataclass(frozen=True, eq=False)
class NutsDraws:
    """One row for each draw, chain after chain. `stats` holds the sampler's statistics.

    `individuals` has a column for each person, in the response's units, if they were sampled.
    """

    theta: Floats
    phi: Floats
    stats: xr.Dataset
    individuals: Floats | None


def whitened_model(quick: LaplaceDraws, *, individuals: bool = False) -> Any:
    """The `pymc.Model` to sample. It keeps φ and θ in "_unknowns", and perhaps "_individuals"."""
    # Imported here because they import PyMC, which takes seconds.
    from pooled_bayes.inference.nuts.graph import add_likelihood
    from pooled_bayes.inference.nuts.operations import keep_padded, pm, pt
    from pooled_bayes.inference.nuts.whitening import Unknowns

    mode, spec = quick.mode, quick.likelihood.spec
    with pm.Model() as model:
        unknowns = Unknowns(mode, mode.normal.towards(quick.phi, _TRUST))
        responses = add_likelihood(unknowns, quick.likelihood, individuals=individuals)
        both = pt.concatenate([unknowns.phi, unknowns.theta])
        keep_padded("_unknowns", both, mode.phi.size + spec.size)
        if individuals:
            keep_padded("_individuals", responses, spec.pools.n_people)
    return model


def nuts_draws(
    quick: LaplaceDraws, sampling: Sampling, progress: bool | None, *, individuals: bool = False
) -> NutsDraws:
    """Sample the model that the `quick` draws approximate. The approximation only sets the
    coordinates.

    With `individuals`, each person's response is an unknown, and no pool's law is approximated.
    """
    spec, n_phi = quick.likelihood.spec, quick.mode.phi.size
    check_memory(sampling.total, spec.size, "coefficients", "Lower `draws`.")
    model = whitened_model(quick, individuals=individuals)
    names = ["_unknowns", *["_individuals"] * individuals]
    raw, stats = sample_model(model, names, sampling, progress)
    both, *people = (raw[name].to_numpy().reshape(sampling.total, -1) for name in names)
    responses = people[0][:, : spec.pools.n_people] if individuals else None
    return NutsDraws(both[:, n_phi : n_phi + spec.size], both[:, :n_phi], stats, responses)
