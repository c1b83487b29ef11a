"""Draws of each person's exposure, and of what the pools would read with new people.

Both come from Metropolis chains that run through the draws of the parameters. The proposals leave
out the outcomes, and are accepted by their likelihood.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.sampling import Tilts
from pooled_bayes.inference.exposure.unknowns import State, state_of
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.progress import progress_bar

# People times draws in one slice, and the draws that a chain first runs through unrecorded.
_AT_ONCE, _WARM_UP = 1_000_000, 40
# Gives the state at some of the draws.
States = Callable[[Ints], State]


def exposures(joint: Joint, draws: Draws, which: Ints, rng: np.random.Generator) -> Floats:
    """Over (draw, person) for the draws `which`, given the pools and the outcomes."""

    def states(some: Ints) -> State:
        return state_of(joint, draws, which[some])

    def propose(state: State) -> Floats:
        return joint.exposure.observation.individuals(rng, *state.rows[:2], state.values)

    return _run(joint, states, which.size, propose, joint.exposure.pools.pool_index, rng)


def replicated_pools(joint: Joint, states: States, n: int, rng: np.random.Generator) -> Floats:
    """Over (draw, pool) for n draws, with new people of the same covariates and outcomes."""
    observation: Any = joint.exposure.observation
    spec, link, family = joint.exposure, joint.exposure.family.link, observation.family

    def propose(state: State) -> Floats:
        law = Summary(*(part[:, spec.row] for part in state.rows[:2]))
        return link.inverse(family.quantile(rng.normal(size=law[0].shape), law, state.values))

    people = _run(joint, states, n, propose, np.arange(spec.pools.n_people), rng)
    true = link(spec.members.one_each()[0].total(people))
    if observation.assay.exact:
        return link.inverse(true)
    state = states(np.arange(n))
    pools = observation.summarise(spec.members, *state.rows[:2], state.values)
    noise = observation.noise(spec.members, pools._replace(location=true), state.values)
    return link.inverse(rng.normal(true + link.error_mean(noise), np.sqrt(noise)))


def _run(
    joint: Joint,
    states: States,
    n: int,
    propose: Callable[[State], Floats],
    chain: Ints,
    rng: np.random.Generator,
) -> Floats:
    """The people of one `chain` move together."""
    order = np.r_[np.arange(_WARM_UP) % n, np.arange(n)]
    outcomes, rows = _OutcomeLikelihood(joint), list[Floats]()
    with progress_bar("Drawing each person's exposure", order.size, None) as advance:
        for which in np.array_split(order, order.size * chain.size // _AT_ONCE + 1):
            state = states(which)
            for k, new in enumerate(propose(state)):
                old = rows[-1] if rows else new
                each = outcomes.gain(state, k, old, new)
                gain = np.bincount(chain[joint.known], each, chain.max() + 1)
                rows.append(np.where((gain > -rng.exponential(size=gain.size))[chain], new, old))
            advance(which.size)
    return np.array(rows[_WARM_UP:])


class _OutcomeLikelihood:
    def __init__(self, joint: Joint) -> None:
        self.joint, self.outcomes = joint, joint.outcomes(np.arange(joint.known.size))
        self.tilts = Tilts(joint) if joint.by_outcome else None

    def gain(self, state: State, draw: int, old: Floats, new: Floats) -> Floats:
        """What the `new` exposures add to each known outcome's log-likelihood, at one draw."""
        joint, ops = self.joint, self.joint.exposure.members
        coefficients, both = state.coefficients[[draw, draw]], np.array([old, new])[:, joint.known]
        state = state._replace(coefficients=coefficients, scalar=state.scalar[draw])
        logs = self.outcomes.log_density(ops, joint.dose_response(coefficients, both), state.scalar)
        if self.tilts:
            logs -= self.tilts(ops, state)[:, self.tilts.kind] * joint.exposure.family.link(both)
        return logs[1] - logs[0]
