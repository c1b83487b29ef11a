"""Nested random effects in units of the residual sd, as in lme4 (Bates and others, 2015).

What a group's pools say of its effect grows as the dispersion falls, so the posterior of the two
is a funnel. In these units the effects' curvature is constant, and one quadratic fits. This is a
change of variables: the model stays as it was.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.model.terms.group_specific import GroupSpecific


@dataclass(frozen=True, eq=False)
class ScaledEffects:
    """With δ the log dispersion's excess over a `typical` one, θ ends with the `term`'s effects
    over exp(δ / 2), and φ holds their log variance less δ.

    Attributes
    ----------
    dispersion, variance : int
        The place of the dispersion's intercept in θ, and that of the log variance in φ.
    """

    term: GroupSpecific
    dispersion: int
    variance: int
    typical: float

    def effects(self, ops: Any, theta: Any, size: int) -> Any:
        """A θ of that `size`, with the effects in the model's own units."""
        is_effect = np.arange(size) >= size - self.term.width
        return theta * ops.math.exp(self._excess(ops, theta) * ops.given(is_effect / 2))

    def hyperparameters(self, ops: Any, theta: Floats, phi: Floats) -> Floats:
        """φ with the log variance in the model's own units."""
        return phi + self._excess(ops, theta) * (np.arange(phi.shape[-1]) == self.variance)

    def log_prior_ratio(self, ops: Any, theta: Any, phi: Any) -> Any:
        """The model's prior of these unknowns, over the one that they would have at δ = 0. The
        solver takes the second, and the two are close."""
        math, term, excess = ops.math, self.term, self._excess(ops, theta)
        squares = math.sum(theta[..., -term.width :] ** 2, axis=-1, keepdims=True)
        prior = term.hyperpriors["log_variance"]

        def log_prior(shift: Any) -> Any:
            log_variance = ops.scalar(phi, self.variance) + shift
            sd = term.sd(log_variance, math) * math.exp(-shift / 2)
            of_variance = prior.precision.item() * (log_variance - prior.mean.item()) ** 2
            return -term.width * math.log(sd) - (squares / sd**2 + of_variance) / 2

        return math.sum(log_prior(excess) - log_prior(0.0), axis=-1)

    def _excess(self, ops: Any, theta: Any) -> Any:
        return ops.scalar(theta, self.dispersion) - self.typical
