"""A pooled exposure and its outcome as an ordinary PyMC model, with the members integrated out."""

from typing import Any

import numpy as np
from scipy.special import logit

from pooled_bayes._types import Floats
from pooled_bayes.inference.exposure.fitting import JointMode
from pooled_bayes.inference.exposure.individuals import replicated_pools
from pooled_bayes.inference.exposure.unknowns import State
from pooled_bayes.inference.nuts.named import NamedUnknowns
from pooled_bayes.inference.nuts.observed import OBSERVED, add_auxiliary, add_weights
from pooled_bayes.inference.nuts.operations import pm, pt
from pooled_bayes.inference.nuts.tensors import PlainMembers
from pooled_bayes.model.exposure import PREVALENCE_SD, Joint
from pooled_bayes.model.names import EXPOSURE, PREVALENCE, STANDARD_PREVALENCE
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.predictor import slices


def joint_model(found: JointMode) -> Any:
    """Its observed variable is "pool_value". A pool's density is joint with its members' outcomes,
    and its draws are given them."""
    joint = found.likelihood.spec.joint
    spec, ops, pools = joint.exposure, PlainMembers.of(joint.exposure.members), _Pools(joint)
    with pm.Model(coords={"pool": spec.pools.pool_labels}) as model:
        exposure, outcome = NamedUnknowns(found.exposure, EXPOSURE), NamedUnknowns(found.measured)
        scalar = _outcome_scalar(joint, outcome)
        state = State(_rows(ops, exposure), exposure.values, outcome.coefficients, scalar)
        variable = pm.CustomDist(
            OBSERVED,
            found.likelihood.of_pools(ops, state),
            pools.packed(state),
            logp=pools.log_density,
            random=pools.replicate,
            signature="(),(n)->()",
            class_name="PooledExposure",
            observed=spec.pools.pool_value,
            dims="pool",
        )
        if spec.pools.weight is not None:
            add_weights(variable, spec.pools.pool_value, spec.powers)
        add_auxiliary(spec.observation.auxiliary(ops, exposure.drawn))
    return model


def _rows(ops: PlainMembers, exposure: NamedUnknowns) -> Summary:
    """The law of the exposure in each of its distinct rows."""
    mean, dispersion = exposure.spec.mean, exposure.spec.dispersion
    assert dispersion is not None
    location = ops.product(mean.row_design, exposure.coefficients) + mean.row_offset
    return Summary(location, exposure.log_dispersion(dispersion.row_design.toarray()))


def _outcome_scalar(joint: Joint, outcome: NamedUnknowns) -> Any:
    """The log variance of a normal outcome, or the log oversampling of cases."""
    if joint.outcome.dispersion:
        return outcome.log_dispersion(joint.outcome.dispersion.row_design[:1].toarray())[0]
    if not joint.learns_prevalence:
        return joint.log_oversampling()
    part = pt.sigmoid(PREVALENCE_SD * pm.Normal(STANDARD_PREVALENCE))
    prevalence = pm.Deterministic(PREVALENCE, joint.case_share * part)
    return logit(joint.case_share) + pt.log1p(-prevalence) - pt.log(prevalence)


class _Pools:
    """The functions of their distribution. Its parameters are each pool's log-likelihood, and a
    `State` as one vector."""

    def __init__(self, joint: Joint) -> None:
        self._joint, self._names = joint, list(joint.exposure.observation.parameters)
        sizes = [len(joint.exposure.rows)] * 2 + [1] * len(self._names)
        self._places = slices([*sizes, joint.outcome.mean.width, 1])

    def packed(self, state: State) -> Any:
        parts = *state.rows[:2], *(state.values[name] for name in self._names), *state[2:]
        return pt.concatenate([pt.as_tensor(part).astype("float64").ravel() for part in parts])

    def _unpacked(self, rows: Any) -> State:
        location, log_dispersion, *values, coefficients, scalar = (rows[:, k] for k in self._places)
        named = dict(zip(self._names, values, strict=True))
        return State(Summary(location, log_dispersion), named, coefficients, scalar)

    def log_density(self, value: Any, log_likelihood: Any, state: Any) -> Any:
        """It is known only at the values that were measured."""
        measured = self._joint.exposure.pools.pool_value
        return log_likelihood + pt.switch(pt.eq(value, measured), 0.0, np.nan)

    def replicate(self, log_likelihood: Floats, state: Floats, rng: Any, size: Any) -> Floats:
        shape = tuple(size or log_likelihood.shape)
        rows = np.broadcast_to(state, (*shape, state.shape[-1]))[..., 0, :]
        rows = rows.reshape(-1, state.shape[-1])
        drawn = replicated_pools(self._joint, lambda k: self._unpacked(rows[k]), len(rows), rng)
        return drawn.reshape(shape)
