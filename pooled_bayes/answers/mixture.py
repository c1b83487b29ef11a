"""The distribution of a group of people: a weighted mixture of their individual laws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from pooled_bayes._types import Floats, Ints
from pooled_bayes.model.families.base import Measured
from pooled_bayes.model.members import selection
from pooled_bayes.model.observation.base import Summary, Values
from pooled_bayes.model.observation.law import ContinuousLaw, Part

# A cell's people are halved so often, into at most 16 components. Quantiles are then within about
# a hundredth of an individual's sd of those of the whole mixture.
_HALVINGS = 4
# Newton's method stops at this error in the normal score, and then takes one more step.
_TOLERANCE, _MOST_STEPS = 0.01, 60
_NODES, _NODE_WEIGHTS = hermegauss(7)


def totals(values: Floats, label: Ints) -> Floats:
    """Sums along the last axis within each label, which run from 0 without a gap."""
    return values @ selection(label)


def components(cell: Ints, people: Summary, weight: Floats, halvings: int = _HALVINGS) -> Ints:
    """Number the sets of people in a cell whose laws are nearly the same, over these draws."""
    location, log_sd = people.location.mean(axis=0), people.log_dispersion.mean(axis=0) / 2
    unit = np.exp(totals(weight * log_sd, cell) / totals(weight, cell))[cell]
    features, label = np.array([location / unit, log_sd]), cell
    for _ in range(halvings):
        gap = features - (totals(weight * features, label) / totals(weight, label))[:, label]
        widest = totals(weight * gap**2, label).argmax(axis=0)[label]
        above = gap[widest, np.arange(cell.size)] > 1e-9
        halves = 2 * label + above
        label = (np.cumsum(np.bincount(halves) > 0) - 1)[halves]
    return label


@dataclass(frozen=True, eq=False)
class Components:
    """Draws of the people of one family in each cell. Results are (draws, cells).

    `law` and `weight` are (draws, components), and `cell`, which is sorted, is each component's.
    A cell's weights add up to one, and `share` is these people's part of the cell.
    """

    family: ContinuousLaw
    ops: Any
    values: Values
    law: Summary
    weight: Floats
    cell: Ints
    share: Floats

    @classmethod
    def merged(
        cls, part: Part, ops: Any, values: Values, weight: Floats, cell: Ints, component: Ints
    ) -> Self:
        """A component keeps its people's mean, and their differences add to its dispersion."""
        link, people, everyone = part.family.link, part.law, totals(weight, cell)
        own = cell[np.unique(component, return_index=True)[1]]
        weight = weight if part.log_share is None else weight * np.exp(part.log_share)
        mass = totals(weight, component)

        def average(each: Floats) -> Floats:
            return totals(weight * each, component) / mass

        location = link(average(link.inverse(people.location)))
        gap = people.location - average(people.location)[:, component]
        law = Summary(location, np.log(average(np.exp(people.log_dispersion) + gap**2)))
        in_cell = totals(mass, own)
        return cls(part.family, ops, values, law, mass / in_cell[:, own], own, in_cell / everyone)

    def average(self, each: Floats) -> Floats:
        return np.add.reduceat(self.weight * each, self.starts, axis=-1)

    @cached_property
    def starts(self) -> Ints:
        return np.unique(self.cell, return_index=True)[1]

    def quantiles(self, scores: Any) -> Floats:
        """Those of each component, at normal scores on a new first axis."""
        return self.family.quantile(np.array(scores)[:, None, None], self.law, self.values)

    def distribution(self, at: Any) -> tuple[Floats, Floats]:
        """The distribution function and the density, at link values that broadcast to the cells."""
        at = at[..., self.cell] if np.shape(at)[-1:] > (1,) else at
        score, log_derivative = self.family.score(self.ops, at, self.law, self.values)
        height = np.exp(log_derivative - score**2 / 2) / np.sqrt(2 * np.pi)
        return self.average(ndtr(score)), self.average(height)

    def slope(self, score: Any) -> Floats:
        """How fast the link value rises with the normal score, among people who are alike."""
        score = np.broadcast_to(score, self.starts.shape)[self.cell]
        low, high = self.family.quantile(
            score + np.array([-0.5, 0.5])[:, None, None], self.law, self.values
        )
        return self.average(high - low)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Draws of each cell's distribution, on the link scale. Results are (draws, cells).

    Those who are in none of its `parts` are zero.
    """

    family: Measured
    parts: list[Components]

    @classmethod
    def of(
        cls,
        family: Measured,
        ops: Any,
        values: Values,
        people: Summary,
        weight: Floats,
        cell: Ints,
        component: Ints,
    ) -> Self:
        """That of `people` with these weights, who are merged within each `component`."""
        parts = family.parts(np, people, values)
        return cls(
            family, [Components.merged(p, ops, values, weight, cell, component) for p in parts]
        )

    def __len__(self) -> int:
        return len(self.parts[0].weight)

    @cached_property
    def zero(self) -> Any:
        """The share of people who are zero."""
        return 1 - sum(part.share for part in self.parts) if self.family.has_zeros else 0.0

    def distribution(self, at: Any) -> tuple[Floats, Floats]:
        """The distribution function and the density, at link values that broadcast to the cells."""
        each = [part.share * np.array(part.distribution(at)) for part in self.parts]
        below, height = np.sum(each, axis=0)
        return self.zero + below, height

    def quantile(self, score: float) -> Floats:
        """The link value at a normal score. It lies between those of the components."""
        first, among_rest = self.parts[0], score
        if self.family.has_zeros:
            rank = np.clip((ndtr(score) - self.zero) / (1 - self.zero), 1e-9, 1)
            among_rest = ndtri(rank)[:, first.cell]
        each = [part.family.quantile(among_rest, part.law, part.values) for part in self.parts]
        low = np.minimum.reduceat(np.min(each, axis=0), first.starts, axis=-1)
        high = np.maximum.reduceat(np.max(each, axis=0), first.starts, axis=-1)
        at = first.average(each[0])
        if first.cell.size * len(self.parts) > first.starts.size:
            at = self._solve(score, at, low, high)
        return np.where(ndtr(score) <= self.zero, -np.inf, at)

    def _solve(self, score: float, at: Floats, low: Floats, high: Floats) -> Floats:
        """Newton's method in the normal score, with bisection where that leaves the bounds."""
        for _ in range(_MOST_STEPS):
            below, height = self.distribution(at)
            found = ndtri(np.clip(below, 1e-15, 1 - 1e-15))
            low, high = np.where(found < score, at, low), np.where(found < score, high, at)
            slope = np.maximum(height, 1e-200) * np.sqrt(2 * np.pi) * np.exp(found**2 / 2)
            moved, close = at + (score - found) / slope, np.abs(score - found) < _TOLERANCE
            fallback = np.where(close, at, (low + high) / 2)
            at = np.where((low <= moved) & (moved <= high), moved, fallback)
            if np.all(close | (ndtr(score) <= self.zero)):
                break
        return at

    def link_mean(self) -> Floats:
        """The mean link value: under a log link, the logarithm of the geometric mean."""
        weights = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
        each = [
            p.share * p.average(np.tensordot(weights, p.quantiles(_NODES), 1)) for p in self.parts
        ]
        return np.sum(each, axis=0)
