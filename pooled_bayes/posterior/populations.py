"""Draws of what describes whole groups of people: their means and their mixtures."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.errors import InputError, format_number, warn
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.posterior.cells import People
from pooled_bayes.posterior.check import Part
from pooled_bayes.posterior.fitted import Fitted
from pooled_bayes.posterior.mixture import Mixture, components, totals
from pooled_bayes.posterior.random_effects import random_terms
from pooled_bayes.posterior.statistics import Draws, Statistic, stretched

# Kinds of people times draws: in all, and in one array. Beyond the first, draws are thinned, but
# never below the number that fixes a 95% limit to about an eighth of a posterior sd.
_BUDGET, _AT_ONCE, _FEWEST_DRAWS = 10_000_000, 500_000, 500
# A quantile of a mixture costs some fifty times as much as its mean.
_MIXTURE_BUDGET = 150_000
_CLUSTERING_DRAWS, _RESIDUAL_DRAWS = 16, 100
# A cell's residual counts in full while the variance of its pools' plain mean is at most this many
# times the fit's. Cells of some 30 pools stay under it, and those of a few pools are mostly noise.
_TRUSTED_VARIANCE = 2.0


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

    @property
    def _columns(self) -> list[str]:
        """The columns that the mean or the dispersion reads."""
        predictors = filter(None, (self._spec.mean, self._spec.dispersion))
        return list(dict.fromkeys(name for predictor in predictors for name in predictor.columns))

    def _evenly(self, count: int) -> Ints:
        """The positions of at most so many draws, from all chains."""
        return np.linspace(0, self._n_draws - 1, min(count, self._n_draws)).astype(np.intp)

    def _law_of(self, people: People, which: Ints) -> Summary:
        if people.row is None:
            law = self._spec.people(self._parameters[which], people.rows, people.without)
        else:
            law = self._law_of_people(which)
        both = np.broadcast_arrays(law.location, law.log_dispersion)
        return Summary(*(part if people.row is None else part[:, people.row] for part in both))

    def _sampled(self, people: People, n_draws: int) -> Iterator[tuple[Ints, Summary, Floats]]:
        """Slices of the draws, with each kind's law and its weight by the Bayesian bootstrap.

        The groups of a random effect are a sample too, so each has a weight of its own.
        """
        rng, wanted = self._rng("population"), self._evenly(n_draws)
        factors = {
            t.group.name: t.group for t in random_terms(self._spec) if t not in people.without
        }
        groups = [factor(people.rows) for factor in factors.values()]
        step = max(_AT_ONCE // people.cell.size, 1)
        for which in np.split(wanted, range(step, wanted.size, step)):
            drawn = rng.gamma(people.size, size=(which.size, people.size.size)) / people.size
            weight = people.weight * drawn[:, people.sampled]
            for group in groups:
                weight *= rng.exponential(size=(which.size, group.max() + 1))[:, group]
            yield which, self._law_of(people, which), weight

    def _means(self, people: People) -> Floats:
        """Draws of each cell's mean."""
        inverse, cell = self._spec.family.link.inverse, people.cell
        n_draws = max(_BUDGET // cell.size, _FEWEST_DRAWS)
        return np.concatenate(
            [
                totals(weight * inverse(law.location), cell) / totals(weight, cell)
                for _, law, weight in self._sampled(people, n_draws)
            ]
        )

    def _lack_of_fit(self, cell: Ints) -> tuple[Floats, Floats]:
        """How far the pools of each cell's people lie above the fit, on the link scale, and the
        variance that the model gives this. `cell` numbers the study's rows."""
        spec, rng, found = self._spec, self._rng("lack of fit"), []
        link, weights = spec.family.link, csr_array((self._weight, (cell, spec.pools.pool_index)))
        total = np.bincount(cell, self._weight)[:, None]
        for pool, values in self._pools(-(-_RESIDUAL_DRAWS // self._draws.sizes["chain"])):
            fitted = link.inverse(pool.location)
            gaps = (0, *spec.observation.residuals(rng, pool, values))
            found.append([link(weights @ (fitted + gap).T / total) for gap in gaps])
        fitted, measured, replicated = np.concatenate(found, axis=-1)
        return (measured - fitted).mean(axis=1), np.mean((replicated - fitted) ** 2, axis=1)

    def _widened_means(self, means: Floats, own: Ints, wanted: Ints) -> Floats:
        """Move the limit of each cell's mean that faces its pools, by as much as the fit misses
        them. An inexact family or too smooth a curve leaves an error that the posterior omits.

        `own` and `wanted` number the study's rows and the cells alike.
        """
        # A plan's expected fit never saw the values of its pools.
        if not self._spec.observation.reads_mean or self.options.get("expected"):
            return means
        link, (present, cell) = self._spec.family.link, np.unique(own, return_inverse=True)
        both = np.zeros((2, max(own.max(), wanted.max()) + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            both[:, present] = self._lack_of_fit(cell)
            (gap, variance), draws = both[:, wanted], link(means)
            gap = gap * np.minimum(_TRUSTED_VARIANCE * draws.var(axis=0) / variance, 1)
        return link.inverse(stretched(draws, np.nan_to_num(gap, posinf=0, neginf=0)))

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
        afforded = min(_BUDGET // cell.size, _MIXTURE_BUDGET // int(component.max() + 1))
        for which, law, weight in self._sampled(people, n_draws or max(afforded, _FEWEST_DRAWS)):
            yield Mixture.merged(
                family, self._spec.members, self._values(which), law, weight, cell, component
            )

    @property
    def _pool_size(self) -> float:
        """The geometric mean of the pools' sizes."""
        return float(np.exp(np.log(self._spec.pools.pool_size).mean()))

    def _statistics(
        self, mixtures: Iterable[Mixture], statistics: Sequence[Statistic], pool_size: float
    ) -> dict[Statistic, Draws]:
        """Draws of statistics other than the mean. All cells and statistics share one error."""
        rng, parts = self._rng("allowance"), []
        for mixture in mixtures if statistics else ():
            error = rng.normal(size=(len(mixture.weight), 1))
            parts.append([statistic.draws(mixture, pool_size, error) for statistic in statistics])
        return {
            statistic: Draws(*np.concatenate([part[k] for part in parts], axis=1))
            for k, statistic in enumerate(statistics)
        }

    @cached_property
    def _family_part(self) -> Part:
        return self._family_fit()

    @abstractmethod
    def _family_fit(self) -> Part:
        """Whether the family fits the pools."""

    def _caution(self, what: str, lowest: float, withheld: Mapping[str, int]) -> None:
        """Warn of what undermines an answer about the distribution of individuals."""
        family, reasons = self._spec.family, []
        if self._is_impossible(lowest):
            reasons.append(f"Every pool is positive, but the limits reach {format_number(lowest)}.")
        if self._family_part.passed is False:
            reasons.append(self._family_part.finding)
        if reasons:
            positive = self._spec.pools.pool_value.min() > 0 and not family.parameters
            remedy = 'Fit with family="gengamma".' if positive else "See `check()` for what to try."
            warn(
                f"These {what} rest on the {family.name} family, which may not suit the data. "
                f"{' '.join(reasons)} {remedy}"
            )
        if counts := [f"{name} in {n:,}" for name, n in withheld.items() if n]:
            warn(
                f"Some values are withheld as NaN ({', '.join(counts)}). People differ so widely "
                "that a pool's value comes from its highest members and does not show the others. "
                "Use the mean or a higher percentile, or measure some people singly."
            )

    def _is_impossible(self, lowest: float) -> bool:
        """Whether a limit is negative though the values seem to be concentrations."""
        return bool(lowest < 0 < self._spec.pools.pool_value.min())

    def _warn_of_negative_means(self, lowest: float) -> None:
        if self._is_impossible(lowest):
            warn(
                "Every pool is positive, but the mean's lower limit reaches "
                f"{format_number(lowest)}. If the response cannot be negative, fit with "
                'family="gengamma".'
            )
