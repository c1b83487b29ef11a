"""The likelihood of a pool whose members have any densities, by convolving them on a grid.

Cubic interpolation shares the mass at each of a member's quadrature nodes among four points of the
pool's grid, and the members' masses are multiplied as polynomials. The nodes are fixed, so the
outcome's design at them is a constant.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.inference.exposure.nodes import Nodes, Ranges
from pooled_bayes.inference.exposure.polynomials import read_products
from pooled_bayes.inference.exposure.spreading import spread
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.specification import Specification
from pooled_bayes.model.splines import cubic_interpolation

# A member's nodes start at this normal score, lie at most so many of its sds apart, and span at
# most so many.
_LOWEST, _SPACING, _SPAN = -5.0, 0.85, 20
# In a member's sds. With a whole one, interpolation would move an effect by a tenth of its sd.
_LONGEST_STEP = 0.75
# The fewest steps for each member of the largest pool, and in all. Beyond the reading the grid has
# a few more points, for the interpolation.
_STEPS_EACH, _FEWEST_STEPS, _SPARE = 3, 16, 3
# A pool above a limit is followed up to this normal score, which takes so many times the steps.
_HIGHEST, _IF_ABOVE = 3.5, 3
# Nodes that several people share are out of step with a pool's grid, which costs accuracy unless
# other members smooth the error away. That takes pools of this size, by whether x is positive.
_SHARING_SIZE = {True: 2, False: 4}
_NOISE_NODES, _NOISE_WEIGHTS = hermegauss(5)
# Interpolation lowers the fourth cumulant, which leaves the density right at this normal score.
_TAIL = 2.33
# The logarithm of the factor by which a pool's tilt may change its density, far from overflow.
_MOST_TILT = 200.0
LEAST_LIKELIHOOD = 1e-200


class _OfOneSize(NamedTuple):
    """Some `pools`, and the grid's `entries` for them, which are flat over (member, point, pool).
    `readouts`, over (point, pool), turns the masses of a pool's sum into its likelihood."""

    pools: Ints
    entries: slice
    readouts: Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """It has an entry for each member at each point of their pool's grid.

    Attributes
    ----------
    person, links : ndarray
        For each node: one of the people who share it, and its link value.
    spread : csr_array
        Turns the densities at the nodes, on the link scale, into the masses of the entries.
    pool : ndarray
        That of each entry.
    """

    person: Ints
    links: Floats
    spread: csr_array
    pool: Ints
    by_size: list[_OfOneSize]

    @classmethod
    def around(
        cls, spec: Specification, rows: Summary, values: Values, kind: Ints, fineness: float
    ) -> Self:
        """One that suits the exposure's law at these `rows`, with `fineness` times the nodes.
        People of one `kind` must have the same density."""
        observation: Any = spec.observation
        family, pools, link = observation.family, spec.pools, spec.family.link
        pool, share = pools.pool_index, pools.share
        of_pools = observation.summarise(spec.members, *rows[:2], values)
        low, high, weights = _true_values(observation, of_pools, values)
        scores = np.array([_LOWEST, -1.0, 1.0])[:, None, None]
        lowest, below, above = family.quantile(scores, rows, values)[:, 0, spec.row]
        # In a low pool everyone is low.
        least = np.minimum(link(high.min(axis=0)) - of_pools.location[0], 0)
        first = link.inverse(lowest + least[pool])
        n_steps = _n_steps(spec, link.inverse(np.array([lowest, below, above])), high, fineness)
        origin, n_points = np.bincount(pool, share * first), n_steps + _SPARE + 1
        step = (high.max(axis=0) - origin) / n_steps

        sd, own_step = (above - below) / 2, step[pool] / share
        last = np.minimum(first + (n_points - 1) * own_step, link.inverse(lowest + _SPAN * sd))
        ranges, spacing = Ranges(first, last, own_step), _SPACING * sd / fineness
        shares_nodes = pools.pool_size[pool] >= _SHARING_SIZE[link.lowest == 0]
        kind = np.where(shares_nodes, kind, -1 - np.arange(pool.size))
        nodes = Nodes.shared(ranges, spacing, kind, positive=link.lowest == 0)
        readouts = _readouts((low - origin) / step, (high - origin) / step, weights, step, n_points)
        most = _MOST_TILT / n_steps
        tilt = np.clip(_tilts(observation, of_pools, values) * step, -most, most)
        by_size, entry = _laid_out(
            pools.pool_size, pool, readouts / np.exp(tilt * n_steps)[:, None]
        )
        of_entries = np.empty(entry.size, np.intp)
        of_entries[entry] = pool[:, None]
        to_entries = spread(nodes, ranges, entry, tilt[pool])
        return cls(nodes.person, link(nodes.x), to_entries, of_entries, by_size)

    def __call__(self, masses: Floats, *, gradient: bool = False) -> tuple[Floats, Floats]:
        """Each pool's log-likelihood from the entries' masses, in the form of `Convolving`."""
        n_draws, masses = len(masses), np.ascontiguousarray(masses.T)
        likelihood = np.empty((sum(some.pools.size for some in self.by_size), n_draws))
        derivatives = np.empty((len(masses) * gradient, n_draws))
        for pools, entries, readouts in self.by_size:
            shape = -1, len(readouts), pools.size * n_draws
            own, by_mass = masses[entries].reshape(shape), derivatives[entries].reshape(shape)
            found = read_products(own, np.repeat(readouts, n_draws, axis=1), by_mass)
            # Far in a tail, interpolation can leave a likelihood below zero.
            possible, found = found > LEAST_LIKELIHOOD, np.maximum(found, LEAST_LIKELIHOOD)
            by_mass *= possible / found
            likelihood[pools] = found.reshape(-1, n_draws)
        return np.log(likelihood.T), derivatives.T[:, None]


def _n_steps(spec: Specification, ends: Floats, high: Floats, fineness: float) -> int:
    """Those up to each pool's reading. `ends` has each member's value at the scores `_LOWEST`, −1
    and 1, and `high` the pools' true values for each error of the assay."""
    pools, is_positive = spec.pools, spec.family.link.lowest == 0
    # The grid must reach the highest true value, and still resolve the likeliest.
    reach = np.median(high.max(axis=0) / np.median(high, axis=0)) if is_positive else 1
    finer = fineness * (_IF_ABOVE if pools.pool_above_limit.any() else reach)
    sds_to_mean = np.max((ends[1] + ends[2] - 2 * ends[0]) / (ends[2] - ends[1]))
    each = max(sds_to_mean / _LONGEST_STEP, _STEPS_EACH)
    return round(finer * max(each * int(pools.pool_size.max()), _FEWEST_STEPS))


def _laid_out(size: Ints, pool: Ints, readouts: Floats) -> tuple[list[_OfOneSize], Ints]:
    """The pools by their size, and the number of each entry over (person, point)."""
    n_points, order = readouts.shape[1], np.argsort(pool, kind="stable")
    by_size, entry, start = [], np.empty((pool.size, n_points), np.intp), 0
    for n_members in np.unique(size):
        pools, members = np.flatnonzero(size == n_members), order[size[pool[order]] == n_members]
        stop = start + members.size * n_points
        numbers = np.arange(start, stop).reshape(n_members, n_points, pools.size)
        entry[members] = np.moveaxis(numbers, 2, 0).reshape(-1, n_points)
        by_size.append(_OfOneSize(pools, slice(start, stop), readouts[pools].T))
        start = stop
    return by_size, entry


def _tilts(observation: Any, pool: Summary, values: Values) -> Floats:
    """Those of the pools whose exact reading lies in a tail, where interpolation errs most.

    Multiplying each member's density by exp(tilt × their part) moves the sum's bulk towards the
    reading, and changes its density there by a known factor.
    """
    family, value = observation.family, observation.pools.pool_value
    score, log_slope = family.score(observation.members, observation.observed, pool, values)
    excess = score - np.clip(score, -_TAIL, _TAIL)
    tilts = np.ravel(excess * np.exp(log_slope + family.link.log_derivative(value)))
    return np.where((observation.side == 0) & observation.assay.exact, tilts, 0.0)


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
