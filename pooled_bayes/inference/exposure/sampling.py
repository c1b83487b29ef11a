"""What sampling people by their outcome does to the likelihood; see `Joint`."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.exposure.unknowns import State
from pooled_bayes.model.dose_response import Affine
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.matched_sets import MatchedSets
from pooled_bayes.model.members import selection
from pooled_bayes.smoothing.matrices import scaled_rows

# The normal scores of the trapezoid rule. Cases can lie far up the tail.
_SCORES = np.arange(-4.8, 6.5, 0.8)


class Tilts:
    """λ, for each `kind` of people who are alike in both formulas: the slope between the quartiles
    of the log chance of being sampled."""

    def __init__(self, joint: Joint) -> None:
        (first, self.kind), links = joint.alike, joint.exposure.family.link(joint.quartiles)
        self.middle, self._span = links.mean(), np.ptp(links)
        self._predictors = [joint.dose_response.at(np.full(first.size, v), first) for v in links]

    def __call__(self, ops: Any, state: State) -> Any:
        low, high = (_log_chance(ops, predictor, state) for predictor in self._predictors)
        return (high - low) / self._span


class _Quadrature:
    """Averages over the exposure of each kind of people who are alike in both formulas. Its nodes
    are the exposure's quantiles at the `origin`, flat over (node, kind)."""

    def __init__(self, joint: Joint, origin: State) -> None:
        spec, first = joint.exposure, joint.alike[0]
        family: Any = spec.family
        self._family = family
        row, scores = spec.row[joint.known][first], _SCORES[:, None, None]
        self.kind = np.tile(np.arange(first.size), _SCORES.size)
        self.links, above = (
            family.quantile(scores + step, origin.rows, origin.values)[:, 0, row].ravel()
            for step in (0, 1e-3)
        )
        self._log_widths = np.log(above - self.links)
        self._rows = selection(row[self.kind], len(spec.rows))
        self._sum = csr_array(selection(self.kind).T)
        self.predictor = joint.dose_response.at(self.links, first[self.kind])

    def log_means(self, ops: Any, state: State, *logs: Any) -> list[Any]:
        """The logarithm of the mean of each function, from its logarithms at the nodes."""
        log_mass = self._family.log_densities(ops, self.links, self._rows, state.rows, state.values)
        log_mass = log_mass + ops.given(self._log_widths)
        *totals, whole = (ops.product(self._sum, ops.math.exp(log_mass + v)) for v in (*logs, 0.0))
        return [ops.math.log(total / whole) for total in totals]


class Sampled:
    """People who were sampled without regard to their outcome."""

    def corrections(self, ops: Any, state: State) -> tuple[Any, Any]:
        """What to take from the log mass at each node of the pools' grid, and from each pool's
        log-likelihood."""
        return 0.0, 0.0


def sampled(joint: Joint, origin: State, people: Ints, links: Floats) -> Sampled:
    """How the study was sampled. The grid's nodes are of these `people`, at these `links`."""
    if joint.sets:
        return _InSets(joint, joint.sets, origin)
    return _ByOutcome(joint, origin, people, links) if joint.by_outcome else Sampled()


def _by_pool(joint: Joint, index: Ints, weight: Any = 1.0) -> csr_array:
    """Sums over each pool's members of the entries that `index` gives them."""
    pools = joint.exposure.pools
    entries = np.broadcast_to(weight, index.shape), (pools.pool_index[joint.known], index)
    return csr_array(entries, (pools.n_pools, index.max() + 1))


class _ByOutcome(Sampled):
    def __init__(self, joint: Joint, origin: State, people: Ints, links: Floats) -> None:
        self._tilts, self._quadrature = Tilts(joint), _Quadrature(joint, origin)
        kind, middle = self._tilts.kind, self._tilts.middle
        self._on_grid = scaled_rows(selection(kind)[people], links - middle)
        self._at_nodes = scaled_rows(
            selection(self._quadrature.kind), self._quadrature.links - middle
        )
        self._kinds = _by_pool(joint, kind)

    def corrections(self, ops: Any, state: State) -> tuple[Any, Any]:
        tilts = self._tilts(ops, state)
        gain = _log_chance(ops, self._quadrature.predictor, state)
        (log_totals,) = self._quadrature.log_means(
            ops, state, gain - ops.product(self._at_nodes, tilts)
        )
        return ops.product(self._on_grid, tilts), ops.product(self._kinds, log_totals)


class _InSets(Sampled):
    """A set has one case with the chance Π(1 − r) Σ r / (1 − r), where r is each member's risk. The
    first factor goes to each member's own pool, and the second to the case's."""

    def __init__(self, joint: Joint, sets: MatchedSets, origin: State) -> None:
        self._quadrature, kind = _Quadrature(joint, origin), joint.alike[1]
        self._kinds = _by_pool(joint, kind)
        self._members = csr_array(selection(sets.set).T @ selection(kind))
        self._cases = _by_pool(joint, sets.set, joint.outcome.pools.pool_value)

    def corrections(self, ops: Any, state: State) -> tuple[Any, Any]:
        log_odds = self._quadrature.predictor.by(ops, state.coefficients)
        of_control = -ops.softplus(log_odds)
        control, case = self._quadrature.log_means(ops, state, of_control, of_control + log_odds)
        odds = ops.product(self._members, ops.math.exp(case - control))
        return 0.0, ops.product(self._kinds, control) + ops.product(self._cases, ops.math.log(odds))


def _log_chance(ops: Any, predictor: Affine, state: State) -> Any:
    """That of being sampled, over a control's."""
    log_odds = predictor.by(ops, state.coefficients)
    return ops.softplus(log_odds) - ops.softplus(log_odds - state.scalar)
