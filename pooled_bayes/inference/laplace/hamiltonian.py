"""Markov chains on the exact posterior, which start from the Laplace approximation and use its
shape.

The posterior is the approximation times exp(r), where the remainder r is the exact log-likelihood
less its quadratic. Under the approximation, the unknowns x are a function of the outer
hyperparameters and of standard normal numbers z. There are two moves:

1. z follows Hamilton's equations. Their normal part is a rotation, which is done exactly, so only r
   limits the step (Shahbaba, Lan, Johnson and Neal, 2014, Split Hamiltonian Monte Carlo). A step
   rotates, takes r's gradient and rotates again. That is more accurate than the usual order, and
   takes one gradient fewer (Casas, Sanz-Serna and Shaw, 2022, the same title with "revisited").
2. The outer hyperparameters take a Metropolis step with z held, which carries x along with them.

One Hamiltonian move of both mixes better, but each of its steps needs the derivative of a Cholesky
factor. On real studies it takes half as long again.

The chains advance together, so that NumPy works on arrays of them and no graph is compiled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pooled_bayes._types import Bools, Floats, Ints
from pooled_bayes.inference.laplace.algebra import Conditional
from pooled_bayes.inference.laplace.approximation import JointApproximation
from pooled_bayes.inference.likelihood import Likelihood
from pooled_bayes.model.priors import Gaussian

# A quarter turn would make a normal z independent of the last. Nearly so is enough.
ANGLE, _MOST_STEPS = 1.3, 12
# Each chain's step is this many times the common one, at random. A short one frees a chain from a
# sharp bend, as next to a detection limit.
_JITTER = (0.4, 1.5)
# The proposal for the outer hyperparameters is wider than their posterior, to reach its tails.
_WIDENING = 1.1


@dataclass(frozen=True, eq=False)
class Stretch:
    """z as a function of w, which is nearer to standard normal. Where the data bound a level on one
    side only, z is far wider along one direction, and would cross it by a slow random walk."""

    center: Floats
    directions: Floats
    sds: Floats

    @classmethod
    def learnt(cls, z: Floats) -> Self:
        """From rows of z, of which a third may count as independent."""
        count, center = len(z), z.mean(axis=0)
        _, lengths, directions = np.linalg.svd(z - center, full_matrices=False)
        sds = lengths / np.sqrt(count)
        # Chance alone would stretch some direction to about this (Marchenko and Pastur).
        wide = sds > 1.1 + np.sqrt(3 * z.shape[1] / count)
        return cls(center @ directions[wide].T @ directions[wide], directions[wide], sds[wide])

    def scaled(self, rows: Floats, power: int) -> Floats:
        return rows + (rows @ self.directions.T * (self.sds**power - 1)) @ self.directions

    def __call__(self, w: Floats) -> Floats:
        return self.center + self.scaled(w, 1)

    def undo(self, z: Floats) -> Floats:
        return self.scaled(z - self.center, -1)


class Chains:
    """Each array has a row for each chain.

    Attributes
    ----------
    step : float
        Of the Hamiltonian move, as an angle.
    proposal : Gaussian
        The distribution that the Metropolis move's proposal leaves as it is.
    """

    def __init__(
        self,
        approximation: JointApproximation,
        likelihood: Likelihood,
        start: tuple[Floats, Floats],
        proposal: Gaussian,
        rng: np.random.Generator,
    ) -> None:
        self.approximation, self.likelihood, self.rng = approximation, likelihood, rng
        self.step, self.proposal = 0.5, proposal
        self.outer = start[1][:, approximation.outer]
        self.fits = [approximation.conditional(row) for row in self.outer]
        pairs = zip(self.fits, approximation.x(*start), strict=True)
        self.z = np.array([fit.standardised(x) for fit, x in pairs])
        self.remainder = self._remainder(self.z, self.outer, self.fits)
        self.stretch = Stretch.learnt(0 * self.z)

    @property
    def unknowns(self) -> tuple[Floats, Floats]:
        """θ and φ."""
        return self.approximation.unknowns(_x(self.z, self.fits), self.outer)

    @property
    def n_steps(self) -> int:
        """Those of one Hamiltonian move."""
        return min(int(np.ceil(ANGLE / self.step)), _MOST_STEPS)

    def copy_from(self, sources: Ints) -> None:
        """Put each chain where its source is."""
        self.z, self.outer = self.z[sources], self.outer[sources]
        self.remainder, self.fits = self.remainder[sources], [self.fits[k] for k in sources]

    def move_z(self) -> Floats:
        """Returns each chain's chance of moving."""
        w, momentum = self.stretch.undo(self.z), self.rng.normal(size=self.z.shape)
        step = self.step * self.rng.uniform(*_JITTER, (len(w), 1))
        before = self.remainder - np.sum(self.z**2 + momentum**2, axis=1) / 2
        for _ in range(self.n_steps):
            w, momentum = _turned(w, momentum, step / 2)
            momentum = momentum + step * self._force(w)
            w, momentum = _turned(w, momentum, step / 2)
        remainder = self._remainder(z := self.stretch(w), self.outer, self.fits)
        after = remainder - np.sum(z**2 + momentum**2, axis=1) / 2
        chance, taken = self._metropolis(after - before)
        self.z[taken], self.remainder[taken] = z[taken], remainder[taken]
        return chance

    def move_outer(self, reach: float) -> Floats:
        """Likewise. The proposal is Crank and Nicolson's, with a normal reference. `reach` is an
        angle, and at a right one the proposal ignores the present state."""
        center, root = self.proposal.mean, _WIDENING * self.proposal.root
        old = np.linalg.solve(root, (self.outer - center).T).T
        angle = np.minimum(reach * self.rng.uniform(*_JITTER, (len(old), 1)), np.pi / 2)
        new = _rotated(old, self.rng.normal(size=old.shape), angle)
        outer = center + new @ root.T
        pairs = list(zip(self.approximation.conditionals(outer), self.fits, strict=True))
        fits = [fit or last for fit, last in pairs]
        remainder = self._remainder(self.z, outer, fits)
        gain = remainder - self.remainder + np.sum(new**2 - old**2, axis=1) / 2
        gain += [fit.log_density - last.log_density if fit else -np.inf for fit, last in pairs]
        chance, taken = self._metropolis(gain)
        self.outer[taken], self.remainder[taken] = outer[taken], remainder[taken]
        for k in np.flatnonzero(taken):
            self.fits[k] = fits[k]
        return chance

    def _metropolis(self, log_ratio: Floats) -> tuple[Floats, Bools]:
        chance = np.nan_to_num(np.exp(np.minimum(log_ratio, 0)))
        return chance, self.rng.random(chance.size) < chance

    def _remainder(self, z: Floats, outer: Floats, fits: Sequence[Conditional]) -> Floats:
        x = _x(z, fits)
        return self.likelihood(*self.approximation.unknowns(x, outer)) - _quadratic(x, fits)[0]

    def _force(self, w: Floats) -> Floats:
        """The gradient in w of the log density over a standard normal one."""
        x = _x(z := self.stretch(w), self.fits)
        gradients = self.likelihood.gradient(*self.approximation.unknowns(x, self.outer))[1:]
        by_x = self.approximation.in_x(*gradients) - _quadratic(x, self.fits)[1]
        by_z = np.nan_to_num([fit.whiten(row) for fit, row in zip(self.fits, by_x, strict=True)])
        return self.stretch.scaled(by_z - z, 1) + w


def _turned(position: Floats, momentum: Floats, angle: Floats) -> tuple[Floats, Floats]:
    return _rotated(position, momentum, angle), _rotated(momentum, -position, angle)


def _rotated(along: Floats, across: Floats, angle: Floats) -> Floats:
    return np.cos(angle) * along + np.sin(angle) * across


def _x(z: Floats, fits: Sequence[Conditional]) -> Floats:
    return np.concatenate([fit.draw(row[None]) for fit, row in zip(fits, z, strict=True)])


def _quadratic(x: Floats, fits: Sequence[Conditional]) -> tuple[Floats, Floats]:
    """The approximate log-likelihood and its gradient. All chains share its curvature."""
    shift, curved = np.array([fit.data.shift for fit in fits]), fits[0].data.times(x)
    value = [fit.data.constant for fit in fits] + np.sum(x * (shift - curved / 2), axis=1)
    return value, shift - curved
