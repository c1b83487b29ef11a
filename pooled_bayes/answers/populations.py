"""Draws of what describes whole groups of people. A cell's people are a sample of its
population."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.cells import People
from pooled_bayes.answers.mixture import Mixture, components, totals
from pooled_bayes.answers.statistics import Statistic, continuous_family, is_undetermined
from pooled_bayes.errors import InputError
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.posterior.core import Posterior

# Kinds of people times draws: in all, and in one array. Beyond the first, draws are thinned, but
# never below the number that fixes a 95% limit to about an eighth of a posterior sd.
_BUDGET, _AT_ONCE, FEWEST_DRAWS = 10_000_000, 500_000, 500
_TYPICAL_DRAWS = 16
# The correlation of two cells' model-discrepancy errors. By maximum likelihood on the analytes that
# set their size, it is this for both the median and the 95th percentile.
SHARED_DISCREPANCY = 0.4


def affordable_draws(posterior: Posterior, people: People) -> Ints:
    """All draws, unless there are very many kinds of people."""
    return posterior.thinned(max(_BUDGET // people.cell.size, FEWEST_DRAWS))


def law_of(posterior: Posterior, people: People, which: Ints) -> Summary:
    if people.row is None:
        law = posterior.spec.people(posterior.parameters[which], people.rows, people.without)
    else:
        law = posterior.people(which)
    both = np.broadcast_arrays(law.location, law.log_dispersion)
    return Summary(*(part if people.row is None else part[:, people.row] for part in both))


def typical_law(posterior: Posterior, people: People) -> Summary:
    """At a few draws."""
    return law_of(posterior, people, posterior.thinned(_TYPICAL_DRAWS))


def _bootstrapped(
    posterior: Posterior, people: People, wanted: Ints
) -> Iterator[tuple[Ints, Summary, Floats]]:
    """Slices of the draws, with each kind's law and its weight by the Bayesian bootstrap.

    The groups of a random effect are a sample too, so each has a weight of its own.
    """
    terms = [term for term in posterior.spec.random_terms if term not in people.without]
    groups = [factor(people.rows) for factor in {t.group.name: t.group for t in terms}.values()]
    rng, step = posterior.rng("population"), max(_AT_ONCE // people.cell.size, 1)
    for which in np.split(wanted, range(step, wanted.size, step)):
        drawn = rng.gamma(people.size, size=(which.size, people.size.size)) / people.size
        weight = people.weight * drawn[:, people.sampled]
        for group in groups:
            weight *= rng.exponential(size=(which.size, group.max() + 1))[:, group]
        yield which, law_of(posterior, people, which), weight


def means(posterior: Posterior, people: People, which: Ints) -> Floats:
    """Each cell's mean, as the model has it."""
    inverse, cell = posterior.spec.family.link.inverse, people.cell
    return np.concatenate(
        [
            totals(weight * inverse(law.location), cell) / totals(weight, cell)
            for _, law, weight in _bootstrapped(posterior, people, which)
        ]
    )


def mixtures(posterior: Posterior, people: People, which: Ints) -> Iterator[Mixture]:
    """The cells' distributions, a slice of the draws at a time."""
    family, typical = continuous_family(posterior.spec.family), typical_law(posterior, people)
    if np.isnan(typical.log_dispersion).any():
        raise InputError(
            "This model does not follow a built-in family, so it has no distribution of "
            'individuals. Ask for statistics=["mean"], or work from the draws in `idata`.'
        )
    component, ops = components(people.cell, typical, people.weight), posterior.spec.members
    for some, law, weight in _bootstrapped(posterior, people, which):
        yield Mixture.merged(
            family, ops, posterior.values(some), law, weight, people.cell, component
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
