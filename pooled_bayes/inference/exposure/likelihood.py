"""The likelihood of a pooled exposure and the outcomes, with the members integrated out."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from autograd import make_vjp

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.draws import Draws
from pooled_bayes.inference.exposure.grid import LEAST_LIKELIHOOD, Grid
from pooled_bayes.inference.exposure.sampling import sampled
from pooled_bayes.inference.exposure.unknowns import JointUnknowns, State, state_of
from pooled_bayes.inference.likelihood import Differentiable, Likelihood
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.members import selection
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.progress import progress_bar

# Nodes times draws in one array. With fewer Python's own time shows, and with more the cache's.
_AT_ONCE = 400_000
# A sparse product with so many draws takes half the time for each. Memory bounds the array's size.
_LEAST_DRAWS, _MOST_AT_ONCE = 12, 3_000_000
# An outcome may narrow a member's distribution by the first factor before the grid is refined, and
# that is done up to the second.
_NARROWING, _FINEST = 1.2, 4.0
# The grid for a fit's draws is set at the median of about so many.
_FOR_ORIGIN = 40
# A grid holds over so many posterior sds of a study of so many people. A larger one's are shorter.
_REACH, _REACH_PEOPLE = 2.0, 600


class PoolLikelihoods:
    """Each pool's log-likelihood with its members' outcomes. It is accurate near its `origin`."""

    def __init__(self, joint: Joint, origin: State) -> None:
        spec, known = joint.exposure, joint.known
        self._family: Any = spec.family
        origin = origin._replace(rows=Summary(*np.broadcast_arrays(*origin.rows[:2])))
        kind, fineness = _kinds(joint), _fineness(joint, origin)
        self.grid = grid = Grid.around(spec, origin.rows, origin.values, kind, fineness)
        self._rows = selection(spec.row[grid.person], len(spec.rows))
        place = np.full(spec.pools.n_people, -1)
        place[known] = np.arange(known.size)
        self._seen = 1.0 * (place[grid.person] >= 0)
        people = np.maximum(place[grid.person], 0)
        self._predictor, self._outcomes = (
            joint.dose_response.at(grid.links, people),
            joint.outcomes(people),
        )
        self._sampled = sampled(joint, origin, people, grid.links)

    def slices(self, rows: Any) -> list[Any]:
        """As many draws at a time as it should be given."""
        n_nodes = self.grid.links.size
        step = int(np.clip(_LEAST_DRAWS * n_nodes, _AT_ONCE, _MOST_AT_ONCE)) // n_nodes or 1
        return [rows[k : k + step] for k in range(0, len(rows), step)]

    def __call__(self, ops: Any, state: State) -> Any:
        grid, (at_nodes, of_pools) = self.grid, self._sampled.corrections(ops, state)
        predictor = self._predictor.by(ops, state.coefficients)
        outcomes = self._outcomes.log_density(ops, predictor, state.scalar) - at_nodes
        outcomes = outcomes if self._seen.all() else ops.given(self._seen) * outcomes
        own = self._family.log_densities(ops, grid.links, self._rows, state.rows, state.values)
        masses = ops.product(grid.spread, ops.math.exp(own + outcomes))
        return ops.convolve(grid, masses) - of_pools


def pointwise(joint: Joint, draws: Draws, which: Ints | None = None) -> Floats:
    """Each pool's log-likelihood with its members' outcomes, over (draw, pool)."""
    which = np.arange(len(draws)) if which is None else which
    found = _on_one_grid(joint, draws, which)
    beyond_the_grid = found.min(axis=1) < np.log(LEAST_LIKELIHOOD) / 2
    for k in np.flatnonzero(beyond_the_grid):
        found[k] = _on_one_grid(joint, draws, which[[k]])[0]
    return found


def _on_one_grid(joint: Joint, draws: Draws, which: Ints) -> Floats:
    some = state_of(joint, draws, which[:: which.size // _FOR_ORIGIN + 1])
    middle = partial(np.median, axis=0, keepdims=True)
    values = {name: middle(value) for name, value in some.values.items()}
    origin = State(Summary(*map(middle, some.rows[:2])), values, *map(middle, some[2:]))
    of_pools, ops = PoolLikelihoods(joint, origin), joint.exposure.members
    found = []
    with progress_bar("Working out each pool's likelihood", which.size, None) as advance:
        for some_draws in of_pools.slices(which):
            found.append(of_pools(ops, state_of(joint, draws, some_draws)))
            advance(some_draws.size)
    return np.concatenate(found)


def _kinds(joint: Joint) -> Ints:
    """A number for each person, which is the same if their covariates and outcomes are."""
    outcome = np.unique(joint.outcome.pools.pool_value, return_inverse=True)[1]
    kind = joint.exposure.row.copy()
    kind[joint.known] = len(joint.exposure.rows) + joint.alike[1] * (outcome.max() + 1) + outcome
    return kind


def _fineness(joint: Joint, state: State) -> float:
    """How much finer the grid must be, because the outcomes say much of the exposures."""
    family: Any = joint.exposure.family
    row, people = joint.exposure.row[joint.known], np.arange(joint.known.size)
    links = family.quantile(np.array([[[-0.5]], [[0.5]]]), state.rows, state.values)[:, 0, row]
    low, high = (joint.dose_response.at(each, people)(state.coefficients) for each in links)
    curvature = joint.outcomes(people).curvature((low + high) / 2, state.scalar)
    narrowing = np.sqrt(1 + np.quantile(curvature * (high - low) ** 2, 0.9))
    return float(np.clip(narrowing / _NARROWING, 1, _FINEST))


class JointLikelihood(Likelihood):
    """That of the θ of `JointUnknowns`. It is accurate `near` one.

    φ enters only through the prior of `ScaledEffects`, so slightly that `gradient` leaves it out.
    """

    spec: JointUnknowns
    is_costly = True

    def __init__(self, unknowns: JointUnknowns, near: Floats) -> None:
        self.spec, joint = unknowns, unknowns.joint
        self.observation = joint.exposure.observation
        self.table_error = np.zeros(unknowns.size + unknowns.hyperprior.mean.size)
        self.reach = _REACH * np.sqrt(max(joint.exposure.pools.n_people / _REACH_PEOPLE, 1))
        self.of_pools = PoolLikelihoods(joint, unknowns.state(self.observation.members, near[None]))

    def total(self, ops: Any, theta: Any, phi: Any) -> Any:
        """The log-likelihood, by any class of `Members`."""
        state = self.spec.state(ops, theta)
        total = self.of_pools(ops, state) @ ops.given(self.spec.joint.exposure.powers)
        if scaled := self.spec.scaled:
            total = total + scaled.log_prior_ratio(ops, theta, phi)
        auxiliary = self.observation.auxiliary(ops, state.values)
        return total + (auxiliary[:, 0] if np.ndim(auxiliary) else auxiliary)

    def __call__(self, theta: Floats, phi: Floats) -> Floats:
        with np.errstate(all="ignore"):
            ops = self.observation.members
            totals = [self.total(ops, *some) for some in self._slices(theta, phi)]
        return np.concatenate([np.zeros(0), *totals])

    def gradient(self, theta: Floats, phi: Floats) -> tuple[Floats, Floats, Floats]:
        values, gradients = [], []
        for some, their_phi in self._slices(theta, phi):
            total = partial(self.total, self._differentiable, phi=their_phi)
            with np.errstate(all="ignore"):
                pull_back, value = make_vjp(total)(some)
                gradients.append(pull_back(np.ones(len(some))))
            values.append(value)
        return np.concatenate(values), np.concatenate(gradients), np.zeros(phi.shape)

    def _slices(self, theta: Floats, phi: Floats) -> Iterator[tuple[Floats, Floats]]:
        """One row of φ may serve all those of θ."""
        phi = np.broadcast_to(phi, (len(theta), phi.shape[-1]))
        return zip(self.of_pools.slices(theta), self.of_pools.slices(phi), strict=True)

    @cached_property
    def _differentiable(self) -> Differentiable:
        return Differentiable.of(self.observation.members)
