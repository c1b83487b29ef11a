"""The exact posterior in coordinates where it is nearly standard normal.

Under the Laplace approximation, the unknowns x are a function of the outer hyperparameters and of
standard normal numbers z: their conditional mean plus L⁻ᵀz, where LL' is their precision. A
position is z, followed by the outer hyperparameters in the sds of a normal reference.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import JointApproximation
from pooled_bayes.inference.likelihood import Likelihood


class States(NamedTuple):
    """Each has a row for each chain. `unknowns` is θ and then φ."""

    position: Floats
    log_density: Floats
    gradient: Floats
    unknowns: Floats


@dataclass(frozen=True, eq=False)
class Noncentred:
    """The outer hyperparameters are `center` plus `root` times their part of a position."""

    approximation: JointApproximation
    likelihood: Likelihood
    center: Floats
    root: Floats

    def position(self, theta: Floats, phi: Floats) -> Floats:
        """That of each row of θ and φ."""
        approximation, outer = self.approximation, phi[:, self.approximation.outer]
        pairs = zip(outer, approximation.x(theta, phi), strict=True)
        z = [approximation.conditional(row).standardised(x) for row, x in pairs]
        return np.c_[z, np.linalg.solve(self.root, (outer - self.center).T).T]

    def at(self, position: Floats) -> States:
        """The log density is −∞ at a position that is beyond double precision."""
        approximation = self.approximation
        z, own = np.split(position, [approximation.data.shift.size], axis=1)
        outer = self.center + own @ self.root.T
        solved = list(approximation.solved(outer))
        failed = np.array([each is None for each in solved]) | ~np.isfinite(z).all(axis=1)
        if failed.any():  # any valid position stands in for them
            states = self.at(np.where(failed[:, None], 0.0, position))
            return states._replace(log_density=np.where(failed, -np.inf, states.log_density))
        priors, fits = zip(*filter(None, solved), strict=True)
        x = np.concatenate([fit.draw(row[None]) for fit, row in zip(fits, z, strict=True)])
        unknowns = approximation.unknowns(x, outer)
        exact, by_theta, by_phi = self.likelihood.gradient(*unknowns)

        # The posterior is the approximation times the exact likelihood over its quadratic.
        shift, curved = np.array([fit.data.shift for fit in fits]), approximation.data.times(x)
        log_density = exact + [fit.log_density - fit.data.constant for fit in fits]
        log_density -= np.sum(x * (shift - curved / 2) + z**2 / 2, axis=1)
        by_x = approximation.in_x(by_theta, by_phi) - shift + curved
        by_z = np.array([fit.whiten(row) for fit, row in zip(fits, by_x, strict=True)])
        by_outer = by_phi[:, approximation.outer]
        if outer.size:
            by_outer += list(map(approximation.through_x, priors, fits, z, by_z))
        gradient = np.nan_to_num(np.c_[by_z - z, by_outer @ self.root])
        return States(position, log_density, gradient, np.hstack(unknowns))
