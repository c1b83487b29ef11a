"""The structure of the latent model for one study, which the closed form and PyMC both read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, mix
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.pure import pooled_basis as pooled_basis
from pooled_bayes.estimators.latent.terms import Covariates, Groups
from pooled_bayes.model.priors import Gaussian, Priors
from pooled_bayes.smoothing.basis import Basis
from pooled_bayes.smoothing.basis import default_basis as default_basis
from pooled_bayes.smoothing.roughness import Roughness, unit_stiffness

STIFFNESS_KNOTS = 6
SPREAD_KNOTS = 6
GROUP_MODES = 30
# The stiffness levels off here. The curve is by then a polynomial to four digits, and P's rounding
# errors would soon outweigh the data.
MOST_STIFFNESS = float(np.exp(22))
_CHUNK = 50_000


@dataclass(frozen=True)
class Units:
    """Standard units for the response: (value − center) / scale."""

    center: float
    scale: float

    @classmethod
    def of(cls, data: PooledData, values: Floats) -> "Units":
        # Mixing people of different x shrinks the curve's part in the pools' spread; undo that.
        shrunk = max(mix(data, data.x).var() / data.x.var(), data.n_pools / data.n_people)
        center, spread = float(values.mean()), float(values.std() / np.sqrt(min(shrunk, 1)))
        return cls(center, spread if spread > 1e-14 * abs(center) else (abs(center) or 1) * 1e-9)

    def standardise(self, values: Floats) -> Floats:
        return (values - self.center) / self.scale


class LatentModel:
    """Which parameters the model has, how they enter each person's mean and variance, and priors.

    The mean is linear in θ: the curve's β, then each group contrast's modes, then the covariates'
    effects. Given the hyperparameters φ, θ has a normal prior. φ has one too, block by block.
    With `adaptive=False` the spread is constant and the prior precision is N P / σ². `weights`
    are the powers of the pools' likelihoods.
    """

    def __init__(
        self,
        data: PooledData,
        basis: Basis,
        priors: Priors,
        *,
        adaptive: bool = True,
        weights: Floats | None = None,
    ) -> None:
        self.weights = np.ones(data.n_pools) if weights is None else weights
        self.data, self.basis, self.priors, self.adaptive = data, basis, priors, adaptive
        self.groups, self.covariates = Groups.of(data), Covariates.of(data)
        self.covariates.require_identified(data, self.groups)
        needed = basis.degree + 3 + len(self.covariates.names) + self.groups.n_contrasts
        if data.n_pools < needed:
            raise InputError(
                f"The latent model of degree {basis.degree} needs at least {needed} pools here, "
                f"and there are {data.n_pools}. Lower `degree`, or measure more pools."
            )
        self.roughness = Roughness(basis, data.x, tension=adaptive)
        self.spread_basis = self._walk_basis(SPREAD_KNOTS)
        self.stiffness_basis = self._walk_basis(STIFFNESS_KNOTS)
        self.blocks = self._hyperpriors()
        ends = np.cumsum([block.mean.size for block in self.blocks.values()])
        self.where = {
            name: slice(int(end) - block.mean.size, int(end))
            for (name, block), end in zip(self.blocks.items(), ends, strict=True)
        }
        self.hyperprior = Gaussian.joined(self.blocks.values())

    def _walk_basis(self, n_knots: int) -> Basis:
        return Basis.piecewise_linear(
            self.basis.low, self.basis.high, n_knots if self.adaptive else 1
        )

    def _hyperpriors(self) -> dict[str, Gaussian]:
        priors, walk = self.priors, Gaussian.random_walk
        blocks = {
            "spread": walk(
                self.spread_basis.size, priors.spread_mean, priors.spread_sd, priors.spread_step
            )
        }
        if count := self.groups.n_contrasts:
            blocks["group_spread"] = Gaussian.independent(0, priors.group_spread_sd, count)
            blocks["group_precision"] = Gaussian.independent(-2 * np.log(priors.group_sd), 2)
            blocks["group_stiffness"] = Gaussian.independent(
                priors.stiffness_mean, priors.stiffness_sd
            )
        if self.adaptive:
            blocks |= smoothness_priors(priors, self.basis.degree)
        return blocks

    @cached_property
    def group_modes(self) -> tuple[Floats, Floats]:
        """The curves that a group's departure is made of, and their precision at unit stiffness."""
        if not self.groups.n_contrasts:
            return np.zeros((self.basis.size, 0)), np.zeros(0)
        return smooth_modes(Roughness(self.basis, self.data.x))

    @cached_property
    def spread_design(self) -> Floats:
        """Each person's log variance is this times the first entries of φ."""
        return np.c_[self.spread_basis(self.data.x), self.groups.contrasts[self.groups.index]]

    @cached_property
    def stiffness_map(self) -> tuple[float, Floats]:
        """P's multiple at log stiffness 0, and the matrix that turns φ into each bin's."""
        matrix = np.zeros((self.roughness.centres.size, self.hyperprior.mean.size))
        if not self.adaptive:
            matrix[:, self.where["spread"]] = -1
            return self.data.n_people, matrix
        own = slice(self.where["stiffness"].start, self.where["tension"].stop)
        matrix[:, own] = stiffness_design(self.roughness)
        return unit_stiffness(self.basis), matrix

    def stiffness(self, phi: Floats) -> Floats:
        """P's multiple in each bin, for φ on the last axis."""
        unit, matrix = self.stiffness_map
        return unit / (np.exp(-phi @ matrix.T) + 1 / MOST_STIFFNESS)

    def through_penalty(self, phi: Floats, slope: Floats) -> Floats:
        """Turn a function's slope in each entry of P into its slope in φ."""
        (unit, matrix), stiffness = self.stiffness_map, self.stiffness(phi)
        rate = stiffness * (1 - stiffness / (unit * MOST_STIFFNESS))
        return (rate * (self.roughness.bins @ slope.ravel())) @ matrix

    @cached_property
    def extra_map(self) -> tuple[Floats, Floats]:
        """An offset and a matrix that turn φ into the log prior precision of θ's entries past β."""
        precision = np.tile(self.group_modes[1], self.groups.n_contrasts)
        effect_sd = self.priors.covariate_sd / self.covariates.columns.std(axis=0)
        offset = np.r_[np.log(np.where(precision > 0, precision, 1)), -2 * np.log(effect_sd)]
        matrix = np.zeros((offset.size, self.hyperprior.mean.size))
        if precision.size:
            matrix[: precision.size, self.where["group_precision"]] = precision[:, None] == 0
            matrix[: precision.size, self.where["group_stiffness"]] = precision[:, None] > 0
        return offset, matrix

    def pooled_design(self, share: Floats) -> Floats:
        """The matrix that turns θ into each pool's mean, given the members' shares."""
        data, modes = self.data, self.group_modes[0]
        parts = [pooled_basis(self.basis, data.x, data.pool_index, share)]
        for contrast in self.groups.contrasts.T:
            signed = share * contrast[self.groups.index]
            parts.append(pooled_basis(self.basis, data.x, data.pool_index, signed) @ modes)
        parts += [
            np.bincount(data.pool_index, share * c)[:, None] for c in self.covariates.columns.T
        ]
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        """From θ on the last axis: each group's coefficients (…, group, term), and the effects."""
        size, modes = self.basis.size, self.group_modes[0]
        end = size + modes.shape[1] * self.groups.n_contrasts
        free = theta[..., size:end].reshape(
            *theta.shape[:-1], self.groups.n_contrasts, modes.shape[1]
        )
        return theta[..., None, :size] + self.groups.contrasts @ free @ modes.T, theta[..., end:]

    def grouped_basis(self, people: np.ndarray | slice = slice(None)) -> csr_array:
        """The matrix that turns all groups' coefficients, in a row, into these people's curves."""
        rows, size = self.basis.sparse(self.data.x[people]), self.basis.size
        columns = rows.indices + np.repeat(self.groups.index[people] * size, np.diff(rows.indptr))
        shape = (rows.shape[0], size * len(self.groups.contrasts))
        return csr_array((rows.data, columns, rows.indptr), shape=shape)

    def person_means(self, theta: Floats) -> Floats:
        """Each person's mean, for one θ."""
        coefficients, effects = self.split(theta)
        return self.grouped_basis() @ coefficients.ravel() + self.covariates.columns @ effects


def stiffness_prior(priors: Priors) -> Gaussian:
    return Gaussian.random_walk(
        STIFFNESS_KNOTS, priors.stiffness_mean, priors.stiffness_sd, priors.stiffness_step
    )


def smoothness_priors(priors: Priors, degree: int) -> dict[str, Gaussian]:
    """The priors of a curve's log stiffness at its knots, and of its log tension of each order."""
    tension = Gaussian.independent(priors.tension_mean, priors.tension_sd, degree)
    return {"stiffness": stiffness_prior(priors), "tension": tension}


def stiffness_design(roughness: Roughness) -> Floats:
    """The matrix that turns those numbers into each bin's log stiffness."""
    basis = roughness.basis
    walk = Basis.piecewise_linear(basis.low, basis.high, STIFFNESS_KNOTS)
    return np.c_[walk(roughness.centres), roughness.orders[:, None] == np.arange(basis.degree) + 1]


def smooth_modes(roughness: Roughness) -> tuple[Floats, Floats]:
    """The smoothest orthonormal curves, and their prior precisions at log stiffness 0."""
    curves, rough = roughness.modes(GROUP_MODES)
    return curves, rough * unit_stiffness(roughness.basis)
