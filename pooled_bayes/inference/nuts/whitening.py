"""Normal priors in a PyMC graph, in coordinates where the posterior is nearly standard normal.

The coordinates are flat and the priors are potentials, so a prior is exact whatever is said here of
the data. That only has to be roughly right: it affects how fast the sampler moves.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.sparse import coo_array, eye_array, hstack

from pooled_bayes._types import Floats
from pooled_bayes.inference.laplace.approximation import Approximation
from pooled_bayes.inference.laplace.averaging import importance_draws
from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.nuts.operations import Loop, coordinates, given, linear, pm, pt, record
from pooled_bayes.model.hierarchy import MOST_SMOOTHING, Block
from pooled_bayes.model.priors import Gaussian
from pooled_bayes.model.terms.base import Penalty
from pooled_bayes.smoothing.dense import small_matrices, symmetric


def hyperparameter_moments(mode: Mode, rng: np.random.Generator) -> Gaussian:
    """A normal distribution with φ's posterior mean and covariance."""
    return importance_draws(Approximation(mode), rng).moments()


def normal_prior(name: str, prior: Gaussian, near: Gaussian, raw: Any) -> None:
    """Give ``near.mean + near.root @ raw`` its `prior`."""
    whiten = np.linalg.cholesky(prior.precision).T
    standard = linear(whiten @ near.root, whiten @ (near.mean - prior.mean))(raw)
    pm.Potential(f"{name}_prior", -0.5 * pt.sum(standard**2))


def own_parts(penalties: Sequence[Penalty], gram: Floats) -> list[Floats]:
    """What each copy of each penalty has of `gram` to itself: a matrix, or only its diagonal."""
    parts, start = [], 0
    for penalty in penalties:
        for _ in range(penalty.copies):
            own = gram[start : start + penalty.size, start : start + penalty.size]
            parts.append(np.diag(own.diagonal()) if penalty.diagonal else own)
            start += penalty.size
    return parts


def conditionally_white(
    name: str,
    penalties: Sequence[Penalty],
    gram: Floats,
    log_multipliers: Any,
    shift: Any,
    raw: Any,
) -> Any:
    """Coefficients under `penalties`, of which the data say θ'shift − θ'gram θ / 2.

    Each block is its conditional mean plus L⁻ᵀ `raw`, where LL' is its conditional precision at the
    present smoothing parameters. Whitening once, at the mode, would leave a funnel.
    """
    blocks, entries, grams, n_cells, n_work = [], [], [], 0, 0
    runs: list[tuple[int, int, int]] = []
    own = iter(own_parts(penalties, gram))
    for penalty in penalties:
        size, (band, cells) = penalty.size, _lower_bands(penalty)
        for row in cells:
            first, last = np.flatnonzero(row)[[0, -1]] if row.any() else (0, 0)
            runs.append((len(runs), n_cells + first, last + 1 - first))
            entries.append(row[first : last + 1])
        mine = [next(own) for _ in range(penalty.copies)]
        grams += [part.ravel() if band else part.diagonal() for part in mine]
        blocks.append((size, penalty.copies, band))
        n_cells += cells.shape[1]
        n_work += (penalty.copies + 1) * (size + 1) * size if band else 0
    sizes = [n_cells, n_cells + n_work]
    place = record(blocks, runs, np.concatenate(entries), np.concatenate(grams), sizes)
    theta, log_density, _ = Loop("whiten")(*place, log_multipliers, shift, raw)
    pm.Potential(f"{name}_prior", log_density.sum())
    return theta


def _lower_bands(penalty: Penalty) -> tuple[int, Floats]:
    """The half-width of the parts' band, and each part's lower band, row after row."""
    if penalty.diagonal:
        return 0, penalty.parts.toarray()
    row, column = np.divmod(coo_array(penalty.parts).col, penalty.size)
    band = max(int(np.max(row - column)), 1)
    inside = np.tri(penalty.size) - np.tri(penalty.size, k=-band - 1)
    return band, penalty.parts[:, np.flatnonzero(inside)].toarray()


def _log_multipliers(blocks: Sequence[Block], near: Gaussian, raw: Any) -> Any:
    design = np.vstack([block.design for block in blocks])
    at_center = [block.penalty.offset + block.design @ near.mean for block in blocks]
    return linear(design @ near.root, np.concatenate(at_center))(raw)


class Unknowns:
    """θ and φ of a Laplace fit's model as tensors, with their priors, in the model in context.

    φ is whitened by its moments, `near`. Each block of θ is whitened given φ, around a mean that
    follows the Laplace fit's as φ moves, and one constant matrix takes out the correlation between
    the blocks. Nested effects come last, each given all the rest.
    """

    def __init__(self, mode: Mode, near: Gaussian) -> None:
        self.evidence, self.spec, self.near = mode.evidence, mode.evidence.spec, near
        spec, n_phi, size = self.spec, near.mean.size, mode.evidence.dense_size
        self._raw = coordinates("_raw", n_phi + spec.size)
        self._raw_phi = self._part(0, np.eye(n_phi))
        normal_prior("_phi", spec.hyperprior, self.near, self._raw_phi)
        self.phi = self.of_phi(np.eye(n_phi))
        with small_matrices():
            self.theta = self._dense([b for b in spec.blocks if b.where.stop <= size])
            if size < spec.size:
                self.theta = pt.concatenate([self.theta, self._nested(self.theta)])

    def of_phi(self, matrix: Floats, offset: Floats | float = 0.0) -> Any:
        """offset + matrix @ φ."""
        return linear(matrix @ self.near.root, offset + matrix @ self.near.mean)(self._raw_phi)

    def _part(self, first: int, matrix: Any) -> Any:
        """`matrix` times the coordinates from `first` on."""
        (rows, columns), total = matrix.shape, self.near.mean.size + self.spec.size
        before, after = coo_array((rows, first)), coo_array((rows, total - first - columns))
        return linear(hstack([before, coo_array(matrix), after]))(self._raw)

    def _gradient(self, function: Any) -> Floats:
        """The change in `function` of φ along each coordinate, over one sd."""
        center, steps = self.near.mean, self.near.root.T / 2
        found = [function(center + step) - function(center - step) for step in steps]
        return np.reshape(found, (len(steps), function(center).size)).T

    def _dense(self, blocks: list[Block]) -> Any:
        evidence, center, penalties = self.evidence, self.near.mean, [b.penalty for b in blocks]
        data, fit = evidence.quadratic(center), evidence.conditional(center)
        gram = symmetric(data.dense) - data.cross.T @ fit.pull
        own = block_diag(*own_parts(penalties, gram))

        def shift(phi: Floats) -> Floats:
            mean = evidence.conditional(phi).mean
            by_prior = evidence.quadratic(phi).shift - evidence.quadratic(phi).times(mean)
            return by_prior[: len(own)] + own @ mean[: len(own)]

        priors = [b.precision(center) for b in blocks for _ in range(b.penalty.copies)]
        prior = block_diag(*(np.diag(each) if each.ndim == 1 else each for each in priors))
        # L'F⁻ᵀ gives L'θ its covariance, where FF' is θ's whole precision.
        mixing = solve_triangular(fit.factor, np.linalg.cholesky(prior + own), lower=True).T
        return conditionally_white(
            "_theta",
            penalties,
            gram,
            _log_multipliers(blocks, self.near, self._raw_phi),
            linear(self._gradient(shift), shift(center))(self._raw_phi),
            self._part(center.size, mixing),
        )

    def _nested(self, dense: Any) -> Any:
        """The data's precision follows the dispersion here, since an effect for each pool can take
        over nearly all of it."""
        block, data = self.spec.blocks[-1], self.evidence.quadratic(self.near.mean)
        least = 1e-3 * block.precision(self.near.mean).mean()
        rates = self._gradient(lambda phi: np.log(self.evidence.quadratic(phi).diagonal + least))
        gain = pt.exp(linear(rates)(self._raw_phi))
        multipliers = pt.exp(-_log_multipliers([block], self.near, self._raw_phi))
        parts = hstack([block.penalty.parts] * block.penalty.copies).T
        prior = linear(parts)(1 / (multipliers + 1 / MOST_SMOOTHING))
        both, first = prior + gain * given(data.diagonal), len(data.dense)
        raw = self._part(self.near.mean.size + first, eye_array(data.diagonal.size))
        values = gain * linear(-data.cross, data.shift[first:])(dense) / both + raw / pt.sqrt(both)
        density = 0.5 * pt.sum(pt.log(prior / both) - prior * values**2)
        pm.Potential("_nested_prior", density)
        return values
