"""Draws of what describes whole groups of people. A cell's people are a sample of its
population."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.special import expit, logit

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers import withholding, zeros
from pooled_bayes.answers.kinds import Kinds
from pooled_bayes.answers.mixture import Mixture, components, totals
from pooled_bayes.answers.statistics import Statistic, continuous_family
from pooled_bayes.errors import InputError
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.survey_design import resampled_weights, t_factors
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

    The groups of a random effect are a sample too, so each has a weight of its own. Resampling a
    survey's PSUs covers the people within them.
    """
    rng, step = posterior.rng("population"), max(_AT_ONCE // kinds.cell.size, 1)
    by_psu = any(group.strata is not None for group in kinds.groups)
    for which in np.split(wanted, range(step, wanted.size, step)):
        weight = np.tile(kinds.weight, (which.size, 1))
        if not by_psu:
            drawn = rng.gamma(kinds.size, size=(which.size, kinds.size.size)) / kinds.size
            weight *= drawn[:, kinds.sampled]
        for shares, strata in kinds.groups:
            if strata is None:
                weight *= rng.exponential(size=(which.size, shares.shape[1])) @ shares.T
            else:
                weight *= resampled_weights(strata, rng, which.size) @ shares.T
        yield which, kinds.law(which), weight


def means(posterior: Posterior, kinds: Kinds, which: Ints) -> Floats:
    """Each cell's mean, as the model has it."""
    link, cell, rng, slices = posterior.spec.family.link, kinds.cell, posterior.rng("design"), []
    strata = next((group.strata for group in kinds.groups if group.strata is not None), None)
    for some, law, weight in _bootstrapped(posterior, kinds, which):
        each = link.inverse(law.location)
        drawn = totals(weight * each, cell) / totals(weight, cell)
        if strata is not None:
            plain = link(totals(kinds.weight * each, cell) / totals(kinds.weight, cell))
            drawn = link.inverse(plain + t_factors(strata, rng, some.size) * (link(drawn) - plain))
        slices.append(drawn)
    return np.concatenate(slices)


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
        yield Mixture.of(family, ops, posterior.values(some), law, weight, kinds.cell, component)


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
    posterior: Posterior,
    cells: Iterable[Mixture],
    statistics: Sequence[Statistic],
    which: Ints,
    errors: Floats,
) -> dict[Statistic, Floats]:
    """Statistics other than the mean, at the draws `which`. One that pools cannot show is NaN."""
    pool_size = typical_pool_size(posterior) if posterior.describes_everyone else 1
    slices, start, impossible = [], 0, np.zeros(errors.shape[1], bool)
    for mixture in cells:
        if not start:
            impossible |= withholding.has_impossible_people(posterior, mixture)
        own, start = errors[start : start + len(mixture)], start + len(mixture)
        slices.append([statistic.draws(mixture, pool_size, own) for statistic in statistics])
    drawn = {}
    for statistic, parts in zip(statistics, zip(*slices, strict=True), strict=True):
        values, hidden_scale = np.concatenate(parts, axis=1)
        if mixture.family.has_zeros and statistic.at == 0 and errors.any():
            values = expit(logit(values) + zeros.departures(posterior, which))
        withheld = impossible | withholding.is_hidden(posterior, hidden_scale)
        drawn[statistic] = np.where(withheld, np.nan, values)
    return drawn
