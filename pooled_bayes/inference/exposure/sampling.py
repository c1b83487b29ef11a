"""What sampling people by their outcome does to the likelihood; see `Joint`."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes.inference.exposure.unknowns import State
from pooled_bayes.model.dose_response import Affine
from pooled_bayes.model.exposure import Joint
from pooled_bayes.model.members import selection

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


class Oversampling:
    """Its nodes are the exposure's quantiles at the `origin`, flat over (node, kind)."""

    def __init__(self, joint: Joint, origin: State) -> None:
        spec, first = joint.exposure, joint.alike[0]
        family: Any = spec.family
        self._family = family
        row, kind = spec.row[joint.known][first], np.tile(np.arange(first.size), _SCORES.size)
        scores = _SCORES[:, None, None]
        links, above = (
            family.quantile(scores + step, origin.rows, origin.values)[:, 0, row].ravel()
            for step in (0, 1e-3)
        )
        self._links, self._log_widths = links, np.log(above - links)
        self._rows = selection(row[kind], len(spec.rows))
        self._predictor = joint.dose_response.at(links, first[kind])
        self._sum = csr_array(selection(kind).T)
        self.tilts = Tilts(joint)
        self._tilted = csr_array(selection(kind).multiply(links[:, None] - self.tilts.middle))

    def log_totals(self, ops: Any, state: State, tilts: Any) -> Any:
        """What each person's likelihood is divided by."""
        log_mass = self._family.log_densities(
            ops, self._links, self._rows, state.rows, state.values
        )
        log_mass = log_mass + ops.given(self._log_widths)
        gain = _log_chance(ops, self._predictor, state) - ops.product(self._tilted, tilts)
        with_gain, plain = (
            ops.product(self._sum, ops.math.exp(v)) for v in (log_mass + gain, log_mass)
        )
        return ops.math.log(with_gain / plain)


def _log_chance(ops: Any, predictor: Affine, state: State) -> Any:
    """That of being sampled, over a control's."""
    log_odds = predictor.by(ops, state.coefficients)
    return ops.softplus(log_odds) - ops.softplus(log_odds - state.scalar)
