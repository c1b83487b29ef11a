"""Any specification as the PyMC graph that the sampler runs on."""

from collections.abc import Callable
from itertools import count
from typing import Any, cast

import numpy as np

from pooled_bayes.inference.exposure.likelihood import JointLikelihood
from pooled_bayes.inference.likelihood import Likelihood, ResponseLikelihood
from pooled_bayes.inference.nuts.operations import coordinates, linear, pm, pt
from pooled_bayes.inference.nuts.tensors import TensorMembers
from pooled_bayes.inference.nuts.whitening import Unknowns
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import DISPERSION


def predictors(unknowns: Unknowns) -> Summary:
    """The linear predictor and the log dispersion of each distinct row."""
    spec, mean = unknowns.spec, unknowns.spec.mean
    outer, inner = mean.transform_factors()
    coefficients = linear(outer, mean.prior_mean)(linear(inner)(unknowns.theta))
    predictor = linear(mean.row_design, mean.row_offset)(coefficients)
    if spec.dispersion is None:
        return Summary(predictor)
    pick, dispersion = np.eye(unknowns.near.mean.size)[spec.where[DISPERSION]], spec.dispersion
    center = dispersion.coefficients(np.zeros(dispersion.size))
    coefficients = unknowns.of_phi(dispersion.transform @ pick, center)
    return Summary(predictor, linear(dispersion.row_design)(coefficients))


def scalar_parameters(unknowns: Unknowns) -> Values:
    """The likelihood's own parameters by name."""
    spec, identity = unknowns.spec, np.eye(unknowns.near.mean.size)
    return {
        name: unknowns.of_phi(identity[spec.where[name]])[0] for name in spec.observation.parameters
    }


def new_unknowns(prefix: str) -> Callable[[int], Any]:
    """A function that adds a vector of so many unknowns to the model at each call."""
    numbers = count()
    return lambda size: coordinates(f"{prefix}_{next(numbers)}_raw", size)


def add_likelihood(unknowns: Unknowns, likelihood: Likelihood, *, individuals: bool = False) -> Any:
    """Add the pools' likelihood to the model in context. Returns the individuals, or None."""
    if isinstance(likelihood, JointLikelihood):
        ops = TensorMembers.of(likelihood.observation.members)
        total, responses = likelihood.total(ops, unknowns.theta, unknowns.phi), None
    else:
        total, responses = _of_response(unknowns, cast(ResponseLikelihood, likelihood), individuals)
    pm.Potential("pool_likelihood", pt.sum(total))
    return responses


def _of_response(
    unknowns: Unknowns, likelihood: ResponseLikelihood, individuals: bool
) -> tuple[Any, Any]:
    """The log-likelihood with survey weights, and the individuals if they are to be unknowns.

    Their joint density counts once. What a weight adds to that, or takes from it, is a power of
    the likelihood without them.
    """
    observation = likelihood.observation if individuals else likelihood.evaluated
    ops, powers = TensorMembers.of(observation.members), likelihood.spec.powers
    rows, values = predictors(unknowns), scalar_parameters(unknowns)
    total, responses = pt.sum(observation.auxiliary(ops, values)), None
    if individuals:
        responses, joint = observation.with_individuals(ops, rows, values, new_unknowns("_latent"))
        total, powers = total + pt.sum(joint), powers - 1
    if powers.any():
        total += observation.total_log_likelihood(ops, rows, values, powers)
    if likelihood.added.any() and not individuals:
        by_theta, by_phi = np.split(likelihood.added[None], [unknowns.spec.size], axis=1)
        total += (linear(by_theta)(unknowns.theta) + unknowns.of_phi(by_phi))[0]
    return total, responses
