"""The clustered model as a PyMC graph. Its structure is the same for any data."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from pooled_bayes.estimators.latent.averaging import find_mode, laplace, small_matrices
from pooled_bayes.estimators.latent.evidence import VARIANCE_FLOOR, symmetric
from pooled_bayes.inference.nuts.operations import linear, pm, pt
from pooled_bayes.posterior import whitening
from pooled_bayes.posterior.clustered_model import ClusteredSpecification


def clustered_graph(spec: ClusteredSpecification) -> Any:
    """A model that keeps "_theta" and "_phi". The clusters' effects are integrated out."""
    latent, evidence = spec.model, spec.evidence()
    mode = find_mode(evidence)
    with small_matrices():
        data, guess = evidence.information(mode), evidence.conditional(mode).mean
    gram, entries = symmetric(data.gram), np.eye(mode.size)
    score = data.shift - gram @ guess
    with pm.Model() as model:
        phi = whitening.normal_vector("_phi", latent.hyperprior, laplace(evidence, mode))
        theta = whitening.model_coefficients(latent, phi, gram, guess, score)
        design = hstack([spec.basis.sparse(spec.data.x), csr_array(latent.covariates.columns)])
        residual = linear(-design, spec.values)(theta)

        log_variance = linear(latent.spread_design @ entries[latent.where["spread"]])(phi)
        w = 1 / (pt.exp(log_variance) + VARIANCE_FLOOR)
        effect, total = pt.exp(phi[latent.where["cluster"].start]), linear(spec.members)
        growth = 1 + effect * total(w)
        pm.Potential(
            "cluster_likelihood",
            0.5 * pt.sum(pt.log(w) - w * residual**2)
            + 0.5 * pt.sum(effect * total(w * residual) ** 2 / growth - pt.log(growth)),
        )
    return model
