"""The log odds of infection as a smooth curve: its basis, its prior and a pilot fit."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import expit

from pooled_bayes._types import Floats
from pooled_bayes.estimators.latent.model import default_basis, smooth_modes
from pooled_bayes.model.priors import Priors, check_priors
from pooled_bayes.posterior.screening.members import Members
from pooled_bayes.smoothing.roughness import Roughness

# Yes/no results say little about fine detail, so the prior must rule out what no disease does:
# log odds that swing by dozens.
DEFAULT_PRIORS = Priors(polynomial_sd=0.8, stiffness_mean=4, stiffness_sd=2, stiffness_step=1)


class LogOdds:
    """The log odds at x are `centre` + B(x) β. `settings` rebuilds them from the covariate."""

    def __init__(
        self, x: Floats, centre: float, priors: Priors | None, bandwidth: float | None = None
    ) -> None:
        self._x, self.centre, self.priors = x, centre, check_priors(priors, DEFAULT_PRIORS)
        self.basis = default_basis(x, bandwidth=bandwidth)
        self.settings: dict[str, Any] = {
            "centre": centre,
            "bandwidth": self.basis.bandwidth,
            "priors": asdict(self.priors),
        }

    @classmethod
    def restored(cls, x: Floats, settings: dict[str, Any]) -> "LogOdds":
        return cls(x, settings["centre"], Priors(**settings["priors"]), settings["bandwidth"])

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness(self.basis, self._x)

    def __call__(self, x: Floats, coefficients: Floats) -> Floats:
        """For coefficients of shape (draw, term), the log odds by draw and point."""
        # In the order that a file restores, so that sums over the draws round alike.
        return np.ascontiguousarray(self.centre + coefficients @ self.basis.sparse(x).T)

    def stand_in(self, members: Members, accuracy: Floats) -> tuple[Floats, Floats]:
        """The gram matrix and shift of a Gaussian near the likelihood of β, at this accuracy."""
        curves, rough = smooth_modes(self.roughness)
        stiffness = np.exp(self.priors.stiffness_mean)
        curves = curves / np.sqrt(
            np.where(rough > 0, rough * stiffness, self.priors.polynomial_sd**-2)
        )
        rows, entries = self.basis.sparse(members.x), members.matrix.tocoo()
        row, kind = entries.row.astype(np.intp), entries.col.astype(np.intp)

        def residuals(log_odds: Floats) -> Floats:
            """The score of the log odds of each kind in each pool, for one such person."""
            after = members.infected(log_odds[None], accuracy[None], row, kind)[0]
            return after - expit(log_odds)[kind]

        def loss(standard: Floats) -> tuple[float, Floats]:
            log_odds = self.centre + rows @ (curves @ standard)
            height = members.log_likelihood(log_odds[None], accuracy[None])[0]
            score = np.bincount(kind, entries.data * residuals(log_odds)) @ rows
            return standard @ standard / 2 - height, standard - score @ curves

        mode = curves @ minimize(loss, np.zeros(rough.size), jac=True, method="L-BFGS-B").x
        log_odds = self.centre + rows @ mode
        left = residuals(log_odds)
        scores = csr_array((entries.data * left, (row, kind))) @ rows
        # The scores' own scatter is patchy where positives are few, so it is averaged with the
        # information of individual tests, scaled down to what pooling leaves of it.
        variance = members.people * expit(log_odds) * expit(-log_odds)
        variance *= entries.data @ left**2 / variance.sum()
        gram = (scores.T @ scores + rows.multiply(variance[:, None]).T @ rows).toarray() / 2
        return gram, gram @ mode + scores.sum(axis=0)
