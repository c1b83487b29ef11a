"""Draw people's positive values given their pools' means, by Metropolis steps in each pool."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.members import Members
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import Part

# Steps from fresh draws, and from the state that suited other draws of the parameters.
_FIRST_STEPS, _LATER_STEPS = 42, 6
# The fewest and the most chains. A large study takes fewer, so that a step has so many people.
_CHAINS, _AT_ONCE = (4, 32), 64_000
# How much of the last state each step keeps, in turn. Fresh proposals suit typical pools, and
# near ones suit a pool that owes its value to one member.
_PERSISTENCE = (0.0, 0.7, 0.93)


class _State(NamedTuple):
    """Each person's normal score within their part, and its position. Zero is the last part."""

    normal: Floats
    part: Ints


def unmix(
    rng: np.random.Generator,
    members: Members,
    parts: Sequence[Part],
    values: Values,
    pooled: Floats,
) -> Floats:
    """People's logarithms given their pools' true ones, for one row a person.

    Arrays have a row for each draw of the parameters. A few chains run through those draws, which
    differ little beside the spread of individuals.
    """
    out, state = np.empty(parts[0].law.location.shape), None
    n_chains = int(np.clip(_AT_ONCE // out.shape[1], *_CHAINS))
    for start in range(0, len(out), n_chains):
        here = slice(start, start + n_chains)
        given = {name: value[here] for name, value in values.items()}
        walk = _Walk(members, [_at(part, here) for part in parts], given, pooled[here])
        out[here], state = walk.run(rng, state)
    return out


def _at(part: Part, draws: slice) -> Part:
    log_share = None if part.log_share is None else part.log_share[draws]
    return Part(part.family, log_share, Summary(*(each[draws] for each in part.law[:2])))


class _Walk:
    """log Y is its part's median + sd × normal, plus whatever makes each pool's value right.

    That common shift has a Jacobian of one. Proposals leave the state's prior as it is.
    """

    def __init__(
        self, members: Members, parts: Sequence[Part], values: Values, pooled: Floats
    ) -> None:
        self.members, self.parts, self.values, self.pooled = members, parts, values, pooled
        scores = np.array([-1.0, 0, 1])[:, None, None]
        quantiles = [part.family.quantile(scores, part.law, values) for part in parts]
        self.medians = [median for _, median, _ in quantiles]
        self.sds = [(high - low) / 2 for low, _, high in quantiles]
        shares = [np.exp(part.log_share) for part in parts if part.log_share is not None]
        self.shares = np.cumsum(shares, axis=0)

    def run(self, rng: np.random.Generator, last: _State | None) -> tuple[Floats, _State]:
        shape = self.sds[0].shape
        n_steps = (_FIRST_STEPS if last is None else _LATER_STEPS) * (2 if self.shares.size else 1)
        if last is None:
            state = _State(rng.normal(size=shape), np.zeros(shape, np.intp))
        else:
            state = _State(last.normal[: shape[0]], last.part[: shape[0]])
        logs, height = self._weigh(state)
        for step in range(n_steps):
            trial = self._propose(rng, state, _PERSISTENCE[step % len(_PERSISTENCE)])
            new_logs, new_height = self._weigh(trial)
            taken = new_height > height - rng.exponential(size=height.shape)
            height, each = np.where(taken, new_height, height), taken[..., self.members.pool]
            state = _State(*(np.where(each, *pair) for pair in zip(trial, state, strict=True)))
            logs = np.where(each, new_logs, logs)
        return np.where(np.isinf(self.pooled)[..., self.members.pool], -np.inf, logs), state

    def _propose(self, rng: np.random.Generator, state: _State, kept: float) -> _State:
        shape = state.normal.shape
        normal = kept * state.normal + np.sqrt(1 - kept**2) * rng.normal(size=shape)
        if not self.shares.size:
            return _State(normal, state.part)
        fresh = np.sum(rng.random(shape) > self.shares, axis=0)
        fresh = np.where(self.shares[-1] > 1 - 1e-12, np.minimum(fresh, len(self.parts) - 1), fresh)
        return _State(normal, np.where(rng.random(shape) < kept, state.part, fresh))

    def _weigh(self, state: _State) -> tuple[Floats, Floats]:
        """People's logarithms, and each pool's log weight against the state's prior."""
        members, positive = self.members, state.part < len(self.parts)
        sd = np.choose(state.part, [*self.sds, 1.0])
        logs = np.choose(state.part, [*self.medians, 0.0]) + sd * state.normal
        total, precision = (
            members.total(positive * np.exp(logs)),
            members.total(positive / sd**2, 0),
        )
        possible = (total > 0) & np.isfinite(self.pooled)
        total, precision = np.where(possible, total, 1), np.where(possible, precision, 1)
        logs = logs + np.where(possible, self.pooled - np.log(total), 0)[..., members.pool]
        densities = [p.family.log_density(members, logs, p.law, self.values) for p in self.parts]
        each = np.choose(state.part, [*densities, 0.0])
        each += positive * (np.log(sd) + (state.normal**2 + np.log(2 * np.pi)) / 2)
        idle = members.total(positive * state.normal / sd, 0) ** 2 / precision
        height = members.total(each, 0) + (np.log(precision) - idle) / 2
        return np.where(positive, logs, -np.inf), np.where(possible, height, -np.inf)
