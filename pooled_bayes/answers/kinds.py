"""The kinds of people that a table is worked out for. Very many are merged into sets of alike
ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.cells import People
from pooled_bayes.answers.exposure import predictor_with_own_exposures
from pooled_bayes.answers.mixture import components, totals
from pooled_bayes.model.members import selection
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.predictor import Predictor
from pooled_bayes.model.variables import Variable
from pooled_bayes.posterior.core import Posterior

# More kinds than the first are merged, into about the second.
MOST_KINDS, _MERGED = 10_000, 256
_TYPICAL_DRAWS = 8


class Groups(NamedTuple):
    """The share of each kind that is in each group. A survey's PSUs have `strata`."""

    shares: csr_array
    strata: Ints | None


@dataclass(frozen=True, eq=False)
class Kinds:
    """`cell`, `weight`, `sampled` and `size` are as in `People`.

    Attributes
    ----------
    law : callable
        That of a person of each kind, at some of the draws.
    typical : Summary
        The same at a few.
    groups : list of Groups
        Those of each factor with random effects, but for a survey's strata.
    """

    cell: Ints
    weight: Floats
    sampled: Ints
    size: Floats
    law: Callable[[Ints], Summary]
    typical: Summary
    groups: list[Groups]

    @classmethod
    def of(cls, posterior: Posterior, people: People) -> Self:
        terms = [term for term in posterior.spec.random_terms if term not in people.without]
        factors = {term.group.name: term.group for term in terms}.values()
        design = posterior.spec.design
        groups = [_groups(posterior, f, people) for f in factors if not design.is_stratum(f)]
        law = partial(_law_of, posterior, people)
        typical = typical_law(posterior, people)
        each = cls(people.cell, people.weight, people.sampled, people.size, law, typical, groups)
        # A pooled exposure's people differ from draw to draw.
        mergeable = not posterior.joint and np.isfinite(typical.log_dispersion).all()
        return (
            each._merged(posterior, people) if mergeable and each.cell.size > MOST_KINDS else each
        )

    def _merged(self, posterior: Posterior, people: People) -> Self:
        """A set has its people's mean and dispersion at the typical draws. From there it moves with
        their average design, which is exact to first order."""
        entry, size = self._merged_entries()
        keys = components(self.cell, self.typical, self.weight) * size.size + entry[self.sampled]
        _, first, label = np.unique(keys, return_index=True, return_inverse=True)
        spec, link = posterior.spec, posterior.spec.family.link
        location, log_dispersion = self.typical[:2]

        def averaging(weight: Floats) -> csr_array:
            return csr_array(selection(label).T.multiply(weight / totals(weight, label)[label]))

        by_weight, center = averaging(self.weight), location.mean(axis=0)
        gap = location - (location @ by_weight.T)[:, label]
        typical = Summary(
            link(link.inverse(location) @ by_weight.T),
            np.log(spec.family.dispersion.widened(log_dispersion, gap) @ by_weight.T),
        )
        gradient = np.abs(link.inverse(center + 1e-3) - link.inverse(center)) + 1e-300
        mean = averaging(self.weight * gradient) @ _design(spec.mean, people)
        dispersion = csr_array((first.size, 0))
        if spec.dispersion:
            dispersion = by_weight @ _design(spec.dispersion, people)
        draws = posterior.parameters
        origin = draws[posterior.thinned(_TYPICAL_DRAWS)]

        def law(which: Ints) -> Summary:
            moves = draws.mean[which] - origin.mean.mean(axis=0)
            widenings = draws.dispersion[which] - origin.dispersion.mean(axis=0)
            return Summary(
                typical.location.mean(axis=0) + moves @ mean.T,
                typical.log_dispersion.mean(axis=0) + widenings @ dispersion.T,
            )

        weight = totals(self.weight, label)
        groups = [each._replace(shares=by_weight @ each.shares) for each in self.groups]
        sampled = entry[self.sampled[first]]
        return type(self)(self.cell[first], weight, sampled, size, law, typical, groups)

    def _merged_entries(self) -> tuple[Ints, Floats]:
        """Each entry's set in the sample, by the law of its first kind, and the sets' sizes."""
        used, first = np.unique(self.sampled, return_index=True)
        cell, weight = np.unique(self.cell[first], return_inverse=True)[1], self.weight[first]
        law = Summary(*(part[:, first] for part in self.typical[:2]))
        halvings = max(int(np.log2(_MERGED / (self.cell.max() + 1))), 4)
        label, entry = components(cell, law, weight, halvings), np.zeros(self.size.size, np.intp)
        entry[used] = label
        return entry, totals(weight, label) ** 2 / totals(weight**2 / self.size[used], label)


def _groups(posterior: Posterior, factor: Variable, people: People) -> Groups:
    spec = posterior.spec
    if not spec.design.is_psu(factor):
        return Groups(selection(factor(people.rows)), None)
    strata = spec.design.strata_of(factor, spec.pools.table)
    return Groups(selection(factor(people.rows), strata.size), strata)


def _design(predictor: Predictor, people: People) -> csr_array:
    if people.row is None:
        return predictor.design(people.rows, people.without)
    return predictor.row_design[people.row]


def _law_of(posterior: Posterior, people: People, which: Ints) -> Summary:
    if people.row is None:
        law = posterior.spec.people(posterior.parameters[which], people.rows, people.without)
        if posterior.joint and people.person is not None:
            law = law._replace(location=predictor_with_own_exposures(posterior, people, which))
    else:
        law = posterior.people(which)
    both = np.broadcast_arrays(law.location, law.log_dispersion)
    return Summary(*(part if people.row is None else part[:, people.row] for part in both))


def typical_law(posterior: Posterior, people: People) -> Summary:
    """That of each of the `people`, at a few draws."""
    return _law_of(posterior, people, posterior.thinned(_TYPICAL_DRAWS))
