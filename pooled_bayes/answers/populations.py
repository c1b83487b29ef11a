"""Draws of what describes whole groups of people. A cell's people are a sample of its
population."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.kinds import Kinds
from pooled_bayes.answers.mixture import Mixture, components, totals
from pooled_bayes.answers.statistics import Statistic, continuous_family, is_undetermined
from pooled_bayes.errors import InputError
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.posterior.core import Posterior

# Kinds of people times draws: in all, and in one array. Beyond the first, draws are thinned, but
# never below the number that fixes a 95% limit to about an eighth of a posterior sd.
_BUDGET, _AT_ONCE, FEWEST_DRAWS = 10_000_000, 500_000, 500
# The correlation of two cells' model-discrepancy errors. By maximum likelihood on the analytes that
# set their size, it is this for both the median and the 95th percentile.
SHARED_DISCREPANCY = 0.4


def affordable_draws(posterior: Posterior, kinds: Kinds) -> Ints:
    """All draws, unless there are very many kinds of people."""
    return posterior.thinned(max(_BUDGET // kinds.cell.size, FEWEST_DRAWS))


def _bootstrapped(
    posterior: Posterior, kinds: Kinds, wanted: Ints
) -> Iterator[tuple[Ints, Summary, Floats]]:
    """Slices of the draws, with each kind's law and its weight by the Bayesian bootstrap.

    The groups of a random effect are a sample too, so each has a weight of its own.
    """
    rng, step = posterior.rng("population"), max(_AT_ONCE // kinds.cell.size, 1)
    for which in np.split(wanted, range(step, wanted.size, step)):
        drawn = rng.gamma(kinds.size, size=(which.size, kinds.size.size)) / kinds.size
        weight = kinds.weight * drawn[:, kinds.sampled]
        for group in kinds.groups:
            weight *= rng.exponential(size=(which.size, group.shape[1])) @ group.T
        yield which, kinds.law(which), weight


def means(posterior: Posterior, kinds: Kinds, which: Ints) -> Floats:
    """Each cell's mean, as the model has it."""
    inverse, cell = posterior.spec.family.link.inverse, kinds.cell
    return np.concatenate(
        [
            totals(weight * inverse(law.location), cell) / totals(weight, cell)
            for _, law, weight in _bootstrapped(posterior, kinds, which)
        ]
    )


def mixtures(posterior: Posterior, kinds: Kinds, which: Ints) -> Iterator[Mixture]:
    """The cells' distributions, a slice of the draws at a time."""
    family = continuous_family(posterior.spec.family)
    if np.isnan(kinds.typical.log_dispersion).any():
        raise InputError(
            "This model does not follow a built-in family, so it has no distribution of "
            'individuals. Ask for statistics=["mean"], or work from the draws in `idata`.'
        )
    component, ops = components(kinds.cell, kinds.typical, kinds.weight), posterior.spec.members
    for some, law, weight in _bootstrapped(posterior, kinds, which):
        yield Mixture.merged(
            family, ops, posterior.values(some), law, weight, kinds.cell, component
        )


def typical_pool_size(posterior: Posterior) -> float:
    """The geometric mean of the pools' sizes."""
    return float(np.exp(np.log(posterior.spec.pools.pool_size).mean()))


def discrepancy_errors(posterior: Posterior, which: Ints, group: Ints) -> Floats:
    """Standard normal numbers over (draw, cell). Cells of one `group` have the same."""
    rng = posterior.rng("discrepancy")
    common, own = rng.normal(size=(which.size, 1)), rng.normal(size=(which.size, group.max() + 1))
    errors = np.sqrt(SHARED_DISCREPANCY) * common + np.sqrt(1 - SHARED_DISCREPANCY) * own
    return ((errors - errors.mean(axis=0)) / errors.std(axis=0))[:, group]


def statistics_of(
    cells: Iterable[Mixture], statistics: Sequence[Statistic], pool_size: float, errors: Floats
) -> dict[Statistic, Floats]:
    """Draws of statistics other than the mean. One that pools cannot show is NaN."""
    slices, start = [], 0
    for mixture in cells:
        own, start = errors[start : start + len(mixture.weight)], start + len(mixture.weight)
        slices.append([statistic.draws(mixture, pool_size, own) for statistic in statistics])
    drawn = {}
    for statistic, parts in zip(statistics, zip(*slices, strict=True), strict=True):
        values, hidden_scale = np.concatenate(parts, axis=1)
        drawn[statistic] = np.where(is_undetermined(mixture.family, hidden_scale), np.nan, values)
    return drawn
