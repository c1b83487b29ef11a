"""Draws of what describes whole groups of people: their means and their mixtures."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.posterior.cells import People
from pooled_bayes.posterior.fitted import Fitted
from pooled_bayes.posterior.mixture import Mixture, components, totals
from pooled_bayes.posterior.statistics import Statistic

# Kinds of people times draws: in all, and in one array. Beyond the first, draws are thinned, but
# never below the number that fixes a 95% limit to about an eighth of a posterior sd.
_BUDGET, _AT_ONCE, _FEWEST_DRAWS = 10_000_000, 500_000, 500
# A quantile of a mixture costs some fifty times as much as its mean.
_MIXTURE_BUDGET = 150_000
_CLUSTERING_DRAWS = 16


class Populations(Fitted):
    """A cell stands for a population, of which its people are a sample."""

    @property
    def _continuous(self) -> Continuous:
        family = self._spec.family
        if not isinstance(family, Continuous):
            raise InputError(
                f"A response of the {family.name} family has no quantiles or density. Ask for its "
                "mean, with `predict` or `table`."
            )
        return family

    def _evenly(self, count: int) -> Ints:
        """The positions of at most so many draws, from all chains."""
        return np.linspace(0, self._n_draws - 1, min(count, self._n_draws)).astype(np.intp)

    def _law_of(self, people: People, which: Ints) -> Summary:
        if people.row is None:
            law = self._spec.people(self._parameters[which], people.rows)
        else:
            law = self._law_of_people(which)
        both = np.broadcast_arrays(law.location, law.log_dispersion)
        return Summary(*(part if people.row is None else part[:, people.row] for part in both))

    def _sampled(self, people: People, n_draws: int) -> Iterator[tuple[Ints, Summary, Floats]]:
        """Slices of the draws, with each kind's law and its weight by the Bayesian bootstrap.

        The groups of a random effect are a sample too, so each has a weight of its own.
        """
        rng, wanted = self._rng("population"), self._evenly(max(n_draws, _FEWEST_DRAWS))
        factors = {t.grouping.name: t.grouping for t in self._spec.mean.terms if t.grouping}
        groups = [factor(people.rows) for factor in factors.values()]
        step = max(_AT_ONCE // people.cell.size, 1)
        for which in np.split(wanted, range(step, wanted.size, step)):
            drawn = rng.gamma(people.size, size=(which.size, people.size.size)) / people.size
            weight = people.weight * drawn[:, people.sampled]
            for group in groups:
                weight *= rng.exponential(size=(which.size, group.max() + 1))[:, group]
            yield which, self._law_of(people, which), weight

    def _means(self, people: People, n_draws: int | None = None) -> Floats:
        """Draws of each cell's mean."""
        inverse, cell = self._spec.family.link.inverse, people.cell
        return np.concatenate(
            [
                totals(weight * inverse(law.location), cell) / totals(weight, cell)
                for _, law, weight in self._sampled(people, n_draws or _BUDGET // cell.size)
            ]
        )

    def _mixtures(self, people: People, n_draws: int | None = None) -> Iterator[Mixture]:
        """The cells' distributions, a slice of the draws at a time."""
        family, cell = self._continuous, people.cell
        some = self._law_of(people, self._evenly(_CLUSTERING_DRAWS))
        if np.isnan(some.log_dispersion).any():
            raise InputError(
                "This model does not follow a built-in family, so it has no distribution of "
                'individuals. Ask for statistics=["mean"], or work from the draws in `idata`.'
            )
        component = components(cell, some, people.weight)
        n_draws = n_draws or min(_BUDGET // cell.size, _MIXTURE_BUDGET // (component.max() + 1))
        for which, law, weight in self._sampled(people, n_draws):
            yield Mixture.merged(
                family, self._spec.members, self._values(which), law, weight, cell, component
            )

    def _statistics(
        self, people: People, statistics: Sequence[Statistic], pool_size: Any
    ) -> dict[Statistic, tuple[Floats, Floats]]:
        """Draws over the cells as the family has them, and with the allowance for its error."""
        found = {s: (means := self._means(people), means) for s in statistics if s.kind == "mean"}
        parts: dict[Statistic, list[Any]] = {s: [] for s in statistics if s.kind != "mean"}
        rng = self._rng("allowance")
        for mixture in self._mixtures(people) if parts else ():
            error = rng.normal(size=(len(mixture.weight), 1))
            for statistic, draws in parts.items():
                draws.append(statistic.draws(mixture, pool_size, error))
        found |= {s: tuple(np.concatenate(draws, axis=1)) for s, draws in parts.items()}
        return {statistic: found[statistic] for statistic in statistics}
