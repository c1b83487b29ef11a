"""Hamiltonian Monte Carlo for a posterior that is nearly normal.

The normal part of Hamilton's equations is a rotation, which is done exactly, so only the rest
limits the step (Shahbaba, Lan, Johnson and Neal, 2014, Split Hamiltonian Monte Carlo). The chains
advance together, so that NumPy works on arrays of them and no graph is compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.laplace.noncentred import States

# A quarter turn would make a normal position independent of the last. Tails need a little more.
ANGLE, _MOST_STEPS = 1.7, 20
# Each chain's step is this many times the common one, at random. A short one frees a chain from a
# sharp bend, as next to a detection limit.
_JITTER = (0.4, 1.5)


@dataclass(frozen=True, eq=False)
class Metric:
    """A position as a linear function of w, which is nearer to standard normal: w is stretched by
    `sds` along the rows of `directions`, and then each entry by its `scale`."""

    center: Floats
    scale: Floats
    directions: Floats
    sds: Floats

    @classmethod
    def identity(cls, size: int) -> Self:
        return cls(np.zeros(size), np.ones(size), np.zeros((0, size)), np.zeros(0))

    @classmethod
    def learnt(cls, positions: Floats, gradients: Floats) -> Self:
        """For a normal density, the positions' covariance is the inverse of the gradients'. The
        geometric mean of the two needs far fewer states than either, as in nutpie's mass matrix."""
        (count, size), center = positions.shape, positions.mean(axis=0)
        scale = np.sqrt(positions.std(axis=0) / gradients.std(axis=0))
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
        both = np.r_[(positions - center) / scale, (gradients - gradients.mean(axis=0)) * scale]
        basis = np.linalg.qr(both.T)[0]
        # The fewer the states for each dimension, the nearer both are held to the identity.
        spread, steepness = (
            each.T @ each / count + size / count * np.eye(basis.shape[1])
            for each in np.split(both @ basis, 2)
        )
        root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
        variances, vectors = np.linalg.eigh(inverse @ _power(root @ spread @ root, 0.5) @ inverse)
        return cls(center, scale, vectors.T @ basis.T, np.sqrt(variances))

    def position(self, w: Floats) -> Floats:
        return self.center + self.scale * self._stretched(w, 1)

    def w(self, position: Floats) -> Floats:
        return self._stretched((position - self.center) / self.scale, -1)

    def force(self, w: Floats, gradient: Floats) -> Floats:
        """The gradient in w of the log density over a standard normal one."""
        return self._stretched(self.scale * gradient, 1) + w

    def _stretched(self, rows: Floats, power: int) -> Floats:
        return rows + (rows @ self.directions.T * (self.sds**power - 1)) @ self.directions


class Chains:
    """Chains at `states`, which `at` gives for rows of positions. The `step` is an angle."""

    def __init__(
        self, at: Callable[[Floats], States], start: Floats, rng: np.random.Generator
    ) -> None:
        self.at, self.states, self.rng = at, at(start), rng
        self.step, self.metric = 0.4, Metric.identity(start.shape[1])

    @property
    def n_steps(self) -> int:
        """Those of one move."""
        return min(int(np.ceil(ANGLE / self.step)), _MOST_STEPS)

    def copy_from(self, sources: Ints) -> None:
        """Put each chain where its source is."""
        self.states = States(*(each[sources] for each in self.states))

    def move(self) -> Floats:
        """Returns each chain's chance of moving."""
        metric, old, new = self.metric, self.states, self.states
        w, momentum = metric.w(old.position), self.rng.normal(size=old.position.shape)
        step = self.step * self.rng.uniform(*_JITTER, (len(w), 1))
        before = old.log_density - np.sum(momentum**2, axis=1) / 2
        force = metric.force(w, old.gradient)
        for _ in range(self.n_steps):
            momentum = momentum + step / 2 * force
            w, momentum = _rotated(w, momentum, step), _rotated(momentum, -w, step)
            new = self.at(metric.position(w))
            force = metric.force(w, new.gradient)
            momentum = momentum + step / 2 * force
        after = new.log_density - np.sum(momentum**2, axis=1) / 2
        chance = np.nan_to_num(np.exp(np.minimum(after - before, 0)))
        taken = self.rng.random(chance.size) < chance
        self.states = States(*(np.where(taken, a.T, b.T).T for a, b in zip(new, old, strict=True)))
        return chance


def _rotated(along: Floats, across: Floats, angle: Floats) -> Floats:
    return np.cos(angle) * along + np.sin(angle) * across


def _power(matrix: Floats, power: float) -> Floats:
    """Of a positive definite one."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T
