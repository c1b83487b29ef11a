"""Exact limits for a level whose pools are all negative, all positive or all beyond a limit.

The likelihood bounds such a level's mean on one side only, and most of the posterior lies where the
prior alone put it. With no positive pool among n individuals, for one, the posterior's upper limit
is about 1.7 / n, a prevalence that would leave all of them uninfected in one study of six. So the
open side of the interval reaches the end of the scale, and the other side reaches about as far as
the exact one-sided limit, which at 95% is 3 / n.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.answer import Limits
from pooled_bayes.errors import listing, warn
from pooled_bayes.model.observation.any_positive import NO_POSITIVE_POOL
from pooled_bayes.model.observation.base import Summary
from pooled_bayes.model.specification import Parameters, Specification
from pooled_bayes.model.terms.base import columns_of
from pooled_bayes.model.terms.linear import INTERCEPT
from pooled_bayes.model.terms.products import Product
from pooled_bayes.posterior.core import Posterior, remembered

# In standard units, a shift of the linear predictor that takes any mean to the end of its scale.
_FAR = 30.0
# From each chain, for a limit within about a twentieth.
_LIMIT_DRAWS = 500


@dataclass(frozen=True, eq=False)
class OneSided:
    """The `cells` of a product of factors whose data all lie on one `side`: −1 if they bound the
    mean from above only, and 1 if from below only. With no factor, it is the study as a whole."""

    product: Product
    cells: Ints
    side: int
    finding: str

    @classmethod
    def found_in(cls, spec: Specification) -> list["OneSided"]:
        linear, sides, found = spec.linear, spec.observation.sides, []
        if not sides.any():
            return []
        terms = zip(linear.classes, linear.products, strict=True)
        discrete = [own for own, part in terms if len(own.variables) == len(part.variables)]
        for product in (INTERCEPT, *discrete):
            cell = product.cells(spec.pools.table)
            for side, finding in spec.observation.one_sided_findings.items():
                if (cells := np.setdiff1d(cell, cell[sides != side])).size:
                    found.append(cls(product, cells, side, finding))
            if found and product is INTERCEPT:
                break
        return found

    def describe(self) -> str:
        """Its line in a summary."""
        line = f"{self.finding}, so report {'upper' if self.side < 0 else 'lower'} limits only"
        factors = self.product.variables
        if not factors:
            return line.replace(NO_POSITIVE_POOL, "No pool was positive")
        positions = self.product.positions[:, self.cells]
        levels = [np.array(v.levels)[own] for v, own in zip(factors, positions, strict=True)]
        line += f": {self.product.name} {listing(':'.join(c) for c in zip(*levels, strict=True))}"
        if len(factors) == 1 and self.cells[0] == 0:
            line += f". For useful ratios, choose another reference: C({factors[0].name}, ref=...)"
        return line

    def warn(self) -> None:
        """A level with no positive pool is routine in surveillance, and its estimate is near zero
        whatever the prior. Any other one-sided estimate could be almost anything."""
        if self.finding != NO_POSITIVE_POOL:
            warn(f"{self.describe()}. The estimate itself comes mostly from the prior.")

    def shifts(self, spec: Specification, draws: Parameters, level: float) -> Floats:
        """For each of `cells`, how far the exact limit of its mean lies beyond the posterior's, on
        the link scale, or zero if it does not."""
        link, cell_of_row = spec.family.link, self.product.cells(spec.rows)
        count, found = np.bincount(spec.row, spec.pools.count), []
        typical = Parameters(*(part.mean(axis=0)[None] for part in vars(draws).values()))
        for inside in (cell_of_row == cell for cell in self.cells):
            share = count[inside] / count[inside].sum()
            means = link.inverse(spec.mean(draws.mean, spec.rows[inside])) @ share
            posterior = np.quantile(means, 0.5 - self.side * level / 2)
            exact = (
                link.inverse(self._exact_predictor(spec, typical, inside, level)[inside]) @ share
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                found.append(np.nan_to_num(self.side * (link(posterior) - link(exact))))
        return -self.side * np.clip(found, 0, 2 * _FAR * spec.units.scale)

    def _exact_predictor(
        self, spec: Specification, typical: Parameters, inside: np.ndarray, level: float
    ) -> Floats:
        """Each row's, with those `inside` moved until such data have the chance 1 − `level`."""
        observation, rows, values = spec.observation, spec.people(typical), spec.values(typical.phi)
        powers, unit = np.ones(spec.powers.size), self.side * spec.units.scale * inside

        def log_likelihood(shift: float) -> float:
            moved = Summary(rows.location + shift * unit, rows.log_dispersion)
            return float(
                observation.total_log_likelihood(observation.members, moved, values, powers)[0]
            )

        least = log_likelihood(_FAR) + np.log1p(-level)
        shift = -_FAR
        if log_likelihood(-_FAR) < least:
            shift = brentq(lambda trial: log_likelihood(trial) - least, -_FAR, _FAR, xtol=1e-4)
        return rows.location[0] + shift * unit


@dataclass(frozen=True, eq=False)
class Widening:
    """What to add on the link scale to the lower and to the upper limit of some means."""

    lower: Floats
    upper: Floats

    @property
    def one_sided(self) -> np.ndarray:
        return np.isinf(self.lower) | np.isinf(self.upper)

    def __getitem__(self, which: Ints) -> "Widening":
        return Widening(self.lower[which], self.upper[which])

    def by_cell(self, cell: Ints) -> "Widening":
        """For cells of these rows. One that has any other row is left as it is."""
        groups = pd.DataFrame({"lower": self.lower, "upper": self.upper}).groupby(cell)
        return Widening(groups["lower"].max().to_numpy(), groups["upper"].min().to_numpy())


@dataclass(frozen=True, eq=False)
class ExactLimits:
    """All of a fit's one-sided cells, each with its shifts, for intervals of this `level`."""

    spec: Specification
    level: float
    shifts: dict[OneSided, Floats]

    def widening(self, rows: pd.DataFrame) -> Widening:
        """For the mean at each row. A factor that `rows` lacks has no part."""
        lower, upper = np.zeros((2, len(rows)))
        for found, shifts in self.shifts.items():
            if set(columns_of(found.product.variables)) <= set(rows):
                place = pd.Index(found.cells).get_indexer(pd.Index(_cells(found.product, rows)))
                shift, open_end = np.append(shifts, 0)[place], np.where(place < 0, 0, np.inf)
                lower = np.minimum(lower, -open_end if found.side < 0 else shift)
                upper = np.maximum(upper, shift if found.side < 0 else open_end)
        return Widening(lower, upper)

    def _moved(self, values: Floats, shift: Floats, share: bool) -> Floats:
        """Means or percentiles with `shift` added on the link scale. An infinite one leads to the
        scale's end, and that is all that moves a share."""
        if share:
            return np.where(np.isinf(shift), 1.0 * (shift > 0), values)
        link = self.spec.family.link
        with np.errstate(divide="ignore", invalid="ignore"):
            shifted = link.inverse(np.where(np.isinf(shift), shift, link(values) + shift))
        return np.where(shift == 0, values, shifted)

    def of_means(self, draws: Floats, rows: pd.DataFrame) -> Limits | None:
        """For draws of the mean at each of `rows`."""
        return self.of_statistic(draws, self.widening(rows)) if self.shifts else None

    def of_statistic(self, draws: Floats, widening: Widening, *, share: bool = False) -> Limits:
        lower, upper = np.quantile(draws, [0.5 - self.level / 2, 0.5 + self.level / 2], axis=0)
        withheld = np.where(np.isnan(lower), np.nan, 0)
        return Limits(
            widening.one_sided,
            self._moved(lower, widening.lower, share) + withheld,
            self._moved(upper, widening.upper, share) + withheld,
        )

    def of_comparison(
        self, kind: str, draws: Floats, widening: Widening, *, share: bool = False
    ) -> Limits:
        """For the "difference" or "ratio" of the first half of the columns and the second."""
        combine, tail = np.subtract if kind == "difference" else np.divide, (1 - self.level) / 2
        low = np.split(self._moved(draws, widening.lower, share), 2, axis=1)
        high = np.split(self._moved(draws, widening.upper, share), 2, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            lower = np.quantile(combine(low[0], high[1]), tail, axis=0, method="lower")
            upper = np.quantile(combine(high[0], low[1]), 1 - tail, axis=0, method="higher")
        return Limits(widening.one_sided.reshape(2, -1).any(axis=0), lower, upper)

    def of_coefficients(self, draws: Floats) -> Limits | None:
        """Infinite on each side on which a coefficient can grow without making the data less
        likely. On the other side it moves with its cell's exact limit."""
        if not self.shifts:
            return None
        linear, rows = self.spec.linear, self.spec.rows
        design, moves = linear.design(rows) @ linear.transform, [np.zeros((linear.width, 1))]
        for cells, shifts in self.shifts.items():
            inside = cells.product.cells(rows)[:, None] == cells.cells
            free = np.linalg.lstsq(design, 1.0 * inside, rcond=None)[0]
            spanned = np.abs(design @ free - inside).max(axis=0) < 1e-6
            rate = (linear.transform @ free)[:, spanned]
            open_end = np.where(np.abs(rate) > 1e-8, np.copysign(np.inf, cells.side * rate), 0)
            moves += [open_end, rate * shifts[spanned]]
        lower, upper = np.quantile(draws, [0.5 - self.level / 2, 0.5 + self.level / 2], axis=0)
        lower, upper = lower + np.hstack(moves).min(axis=1), upper + np.hstack(moves).max(axis=1)
        return Limits(np.isinf(lower) | np.isinf(upper), lower, upper)


def bounds(bands: Any) -> np.ndarray:
    """For each entry of a table or of bands, the one limit that the data give: "upper" or "lower",
    or "none" if they give neither. It is "" where they give both."""
    lower, upper = np.asarray(bands["lower"]), np.asarray(bands["upper"])
    marked = np.asarray(bands.get("one_sided", False)) == 1
    open_below = np.isneginf(lower) | (lower == 0)
    side = np.where(open_below, np.where(np.isposinf(upper), "none", "upper"), "lower")
    return np.where(marked, side, "")


@remembered
def exact_limits(posterior: Posterior) -> ExactLimits:
    spec, level = posterior.spec, posterior.level
    # A plan's expected fit never saw the values of its pools.
    if posterior.options.get("expected") or not (one_sided := OneSided.found_in(spec)):
        return ExactLimits(spec, level, {})
    draws = posterior.parameters[posterior.first(_LIMIT_DRAWS)]
    return ExactLimits(spec, level, {each: each.shifts(spec, draws, level) for each in one_sided})


def _cells(product: Product, rows: pd.DataFrame) -> Ints:
    """Each row's cell, or −1 if a number with two values in the study has a third one there."""
    places: Sequence[Ints] = [variable.locate(rows)[0] for variable in product.variables]
    cell, known = np.zeros(len(rows), np.intp), np.ones(len(rows), bool)
    for place, levels in zip(places, product.levels, strict=True):
        cell, known = cell * len(levels or ()) + place, known & (place < len(levels or ()))
    return np.where(known, cell, -1)
