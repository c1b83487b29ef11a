"""The likelihood of a pool whose members have any densities, by convolving them on a grid.

Each member has quadrature nodes for their exposure. Cubic interpolation shares each node's mass
among four points of the pool's grid, and the members' masses are multiplied as polynomials. The
nodes are fixed, so the outcome's design at them is a constant.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csr_array
from scipy.special import expit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.splines import cubic_interpolation
from pooled_bayes.smoothing.compiled import compiled

# A member's nodes start at this normal score, and lie at most so many of its sds apart.
_LOWEST, _SPACING = -5.0, 0.85
# One step of the grid is at most a member's sd. These are the fewest steps for each member of the
# largest pool, and in all. Beyond the reading it has a few more points, for the interpolation.
_STEPS_EACH, _FEWEST_STEPS, _SPARE = 3, 16, 3
# A pool above a limit is followed up to this normal score, which takes so many times the steps.
_HIGHEST, _IF_ABOVE = 3.5, 3
_NOISE_NODES, _NOISE_WEIGHTS = hermegauss(5)
_LEAST = 1e-200
_inner = compiled(fastmath={"reassoc", "contract"}, _nrt=False)


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes come person after person.

    Attributes
    ----------
    person, pool, links, log_widths : ndarray
        Each node's person and pool, its link value, and its log width on the link scale.
    spread : csr_array
        Turns the nodes' masses into those at the grid's points, over (member, point), with the
        members in the order of their pools.
    readouts : ndarray
        Over (pool, point): what turns the masses of a pool's sum into its likelihood.
    """

    person: Ints
    pool: Ints
    links: Floats
    log_widths: Floats
    spread: csr_array
    starts: Ints
    readouts: Floats

    @classmethod
    def around(cls, spec: Specification, rows: Summary, values: Values, fineness: float) -> Self:
        """One that suits the exposure's law at these `rows`, with `fineness` times the nodes."""
        observation: Any = spec.observation
        family, pools, link = observation.family, spec.pools, spec.family.link
        pool, share = pools.pool_index, pools.share
        of_pools = observation.summarise(spec.members, *rows[:2], values)
        low, high, weights = _true_values(observation, of_pools, values)
        scores = np.array([_LOWEST, -1.0, 1.0])[:, None, None]
        lowest, below, above = family.quantile(scores, rows, values)[:, 0, spec.row]
        # In a low pool everyone is low.
        least = np.minimum(link(high.min(axis=0)) - of_pools.location[0], 0)
        first = share * link.inverse(lowest + least[pool])
        # The grid must reach the highest true value, and still resolve the likeliest.
        reach = np.median(high.max(axis=0) / np.median(high, axis=0)) if link.lowest == 0 else 1
        finer = fineness * (_IF_ABOVE if pools.pool_above_limit.any() else reach)
        ends = link.inverse(np.array([lowest, below, above]))
        each = max(np.max((ends[1] + ends[2] - 2 * ends[0]) / (ends[2] - ends[1])), _STEPS_EACH)
        n_steps = round(finer * max(each * int(pools.pool_size.max()), _FEWEST_STEPS))
        origin = np.bincount(pool, first)
        step = (high.max(axis=0) - origin) / n_steps
        spacing = _SPACING * (above - below) / 2 / fineness
        place = _on_log_scale if link.lowest == 0 else _evenly
        person, parts, widths = place(first, step[pool], spacing, share, n_steps + _SPARE)

        n_points, order = n_steps + _SPARE + 1, np.argsort(pool, kind="stable")
        within = cubic_interpolation((parts - first[person]) / step[pool[person]], n_points + 3)
        cells = within[:, :n_points].tocoo()
        row = n_points * np.argsort(order)[person[cells.row]] + cells.col
        spread = csr_array((cells.data, (row, cells.row)), (n_points * pool.size, person.size))
        readouts = _readouts((low - origin) / step, (high - origin) / step, weights, step, n_points)
        starts = np.r_[0, np.cumsum(pools.pool_size)]
        links = link(parts / share[person])
        return cls(person, pool[person], links, np.log(widths), spread, starts, readouts)

    def __call__(self, log_masses: Floats, *, gradient: bool = False) -> tuple[Floats, Floats]:
        """Each pool's log-likelihood, in the form of `Convolving`."""
        masses = np.exp(log_masses)
        likelihood, derivatives = self.likelihood(masses, gradient=gradient)
        # Far in a tail, interpolation can leave a likelihood below zero.
        possible, likelihood = likelihood > _LEAST, np.maximum(likelihood, _LEAST)
        if gradient:
            derivatives *= masses * (possible / likelihood)[:, self.pool]
        return np.log(likelihood), derivatives[:, None]

    def likelihood(self, masses: Floats, *, gradient: bool = False) -> tuple[Floats, Floats]:
        """Each pool's, for rows of the nodes' masses, and perhaps its derivative in each mass."""
        n_pools, n_points = self.readouts.shape
        likelihood, derivatives = np.empty((len(masses), n_pools)), np.empty(masses.shape)
        work = np.empty((np.diff(self.starts).max() + 2, n_points))
        for k, row in enumerate(masses):
            at_points = (self.spread @ row).reshape(-1, n_points)
            _convolve(at_points, self.starts, self.readouts, likelihood[k], work, gradient)
            if gradient:
                derivatives[k] = at_points.ravel() @ self.spread
        return likelihood, derivatives


def _true_values(observation: Any, pool: Summary, values: Values) -> tuple[Floats, Floats, Floats]:
    """Over (node of the assay's error, pool): the ends of the true values that give each reading.
    The third is each node's weight."""
    family, side = observation.family, observation.side
    link, noise = family.link, observation.noise(observation.members, pool, values)
    if observation.assay.exact:
        errors, weights = np.zeros((1, side.size)), np.ones((1, 1))
    else:
        errors = link.error_mean(noise) + np.sqrt(noise) * _NOISE_NODES[:, None]
        weights = _NOISE_WEIGHTS[:, None] / _NOISE_WEIGHTS.sum()
    reading = observation.observed - errors
    score = family.score(observation.members, observation.observed, pool, values)[0]
    far = family.quantile(np.maximum(score + 2, _HIGHEST), pool, values)
    top = np.minimum(reading, family.quantile(_HIGHEST + 1, pool, values))
    low = np.where(side < 0, -np.inf, link.inverse(reading))
    high = link.inverse(np.select([side > 0, side < 0], [np.maximum(far, reading), top], reading))
    # An exact reading has a density, which is in the response's units.
    stretch = np.exp(link.log_derivative(observation.pools.pool_value) - link.log_derivative(high))
    return low, high, weights * np.where(side == 0, stretch, 1)


def _counted(lengths: Floats) -> tuple[Ints, Ints]:
    """Each node's person, and its number among that person's, for ranges of so many steps."""
    counts = np.ceil(lengths).astype(np.intp) + 1
    person = np.repeat(np.arange(counts.size), counts)
    return person, np.arange(person.size) - (np.cumsum(counts) - counts)[person]


def _on_log_scale(
    first: Floats, step: Floats, spacing: Floats, share: Floats, n_steps: int
) -> tuple[Ints, Floats, Floats]:
    """Each node's person, part of the pool's value, and width. They lie `spacing` apart in their
    logarithm, until that is one `step`."""
    bend = step / spacing
    start, end = (
        v + np.log(-np.expm1(-v)) for v in (first / bend, (first + n_steps * step) / bend)
    )
    person, number = _counted((end - start) / spacing - 1)
    along = start[person] + number * spacing[person]
    parts = bend[person] * np.logaddexp(0, along)
    return person, parts, step[person] * expit(along) / parts


def _evenly(
    first: Floats, step: Floats, spacing: Floats, share: Floats, n_steps: int
) -> tuple[Ints, Floats, Floats]:
    """The same for an exposure of either sign. A small member's stop at about twenty of its sds."""
    apart = step / np.ceil(step / (share * spacing))
    person, number = _counted(np.minimum(n_steps * step, 24 * share * spacing) / apart - 1)
    return person, first[person] + number * apart[person], (apart / share)[person]


def _readouts(low: Floats, high: Floats, weights: Floats, step: Floats, n_points: int) -> Floats:
    """The density where the ends agree, and else the probability between them."""

    def cumulative(place: Floats) -> Floats:
        """The integral of the kernel of cubic interpolation."""
        gap = np.clip(place[..., None] - np.arange(n_points), -2, 2)
        d = np.abs(gap)
        near = d - d**2 / 4 - d**3 / 3 + d**4 / 8
        far = d - 11 * d**2 / 12 + d**3 / 3 - d**4 / 24 + 1 / 6
        return 0.5 + np.sign(gap) * np.where(d < 1, near, far)

    at = cubic_interpolation(np.maximum(high, 0).ravel(), n_points).toarray()
    density = at.reshape(*high.shape, n_points) / step[:, None]
    each = np.where((low == high)[..., None], density, cumulative(high) - cumulative(low))
    return np.sum(weights[..., None] * each, axis=0)


@_inner
def _convolve(
    masses: Floats, starts: Ints, readouts: Floats, out: Floats, work: Floats, gradient: bool
) -> None:
    """With `gradient`, each mass is overwritten with its pool's derivative in it. `work` takes what
    reads out the sum of the first so many members, and then two sums of members."""
    n = masses.shape[1]
    for j in range(out.size):
        start, size = starts[j], starts[j + 1] - starts[j]
        for t in range(n):
            work[size - 1, t] = readouts[j, t]
        for i in range(size - 1, 0, -1):
            _correlate(work[i - 1], work[i], masses[start + i])
        out[j] = 0.0
        for t in range(n):
            out[j] += work[0, t] * masses[start, t]
        if not gradient:
            continue
        before, after = work[-2], work[-1]
        for t in range(n):
            before[t], masses[start, t] = masses[start, t], work[0, t]
        for i in range(1, size):
            own = masses[start + i]
            for t in range(n):
                after[t] = 0.0
            for s in range(n if i < size - 1 else 0):
                factor, rest = before[s], after[s:]
                for t in range(n - s):
                    rest[t] += factor * own[t]
            _correlate(own, work[i], before)
            before, after = after, before


@_inner
def _correlate(out: Floats, readout: Floats, masses: Floats) -> None:
    """What reads out the other members, once these masses are added to them."""
    for t in range(out.size):
        out[t] = 0.0
    for s in range(out.size):
        factor, rest = masses[s], readout[s:]
        for t in range(rest.size):
            out[t] += factor * rest[t]
