"""Whether the positive retests, and the positive pools by size, are as the model expects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaincc, kl_div, ndtr

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.size_classes import DILUTION, size_classes
from pooled_bayes.errors import counted, warn
from pooled_bayes.screening.cells import Cells, pool_positive
from pooled_bayes.screening.data import PoolTests
from pooled_bayes.screening.likelihood import Asked, Likelihood
from pooled_bayes.screening.maximum import Maximum

ALARM = 0.01
# Outcomes are merged until so many pools are expected, or the deviance is not chi-squared.
_LEAST_EXPECTED = 2
# With fewer degrees of freedom than this left by the estimates, a test would judge rounding.
_LEAST_FREEDOM = 0.2
# Negative pools, and positive ones that were not retested, come before the counts of retests.
_FIRST_COUNT = 2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GoodnessOfFit:
    """Observed and expected pools by outcome, and tests of their difference.

    Attributes
    ----------
    counts : DataFrame
        `outcome`, `observed` and `expected`.
    deviance, dof, p_value : float
        The test of the counts of positive retests, or without retests, of `by_size`. The p-value
        is NaN if the estimates leave nothing to test.
    by_size : DataFrame
        `size`, `pools`, and those `positive` and `expected` to be.
    size_p_value : float
        The test of that table.
    pairs, expected_pairs, clustering_p_value : float
        The pairs of positive retests that share a pool, and the one-sided test of too many.
    """

    counts: pd.DataFrame
    by_size: pd.DataFrame
    size_p_value: float
    deviance: float
    dof: float
    p_value: float
    pairs: float
    expected_pairs: float
    clustering_p_value: float

    @property
    def clustered(self) -> bool:
        return self.clustering_p_value < ALARM

    @property
    def passed(self) -> bool:
        return not (self.clustered or self.p_value < ALARM or self.size_p_value < ALARM)

    @property
    def caution(self) -> str | None:
        """What a failed test means, in a sentence or two."""
        if self.clustered:
            return (
                f"Positives cluster in pools more than the model allows: {self._pairs}. Specimens "
                "from one household or place, or contamination, do this. The estimates may be "
                "biased, and their limits are too narrow."
            )
        if self.passed:
            return None
        if self.size_p_value < ALARM:
            largest = self.by_size.iloc[-1]
            cause = (
                DILUTION
                if largest["positive"] < largest["expected"]
                else "Check the accuracy, and whether size goes with place or season."
            )
            return (
                f"The positives do not fit the model by pool size (p = {self.size_p_value:.2g}): "
                f"{largest['positive']:,} pools of {largest['size']} are positive, against "
                f"{largest['expected']:,.1f} expected. {cause}"
            )
        return (
            f"The counts of positive retests do not fit the model: {self._deviance}. Check the "
            "accuracy that was assumed, and whether pools and retests share one cut-off."
        )

    @property
    def _pairs(self) -> str:
        return (
            f"{self.pairs:,.0f} pairs of positive retests share a pool, against "
            f"{self.expected_pairs:,.1f} expected (p = {self.clustering_p_value:.2g})"
        )

    @property
    def _deviance(self) -> str:
        dof = f"{round(self.dof, 1):g} degree{'' if round(self.dof, 1) == 1 else 's'} of freedom"
        return f"deviance {self.deviance:,.1f} on {dof} (p = {self.p_value:.2g})"

    @property
    def _findings(self) -> list[str]:
        if np.isnan(self.p_value):
            return ["Test of fit: these counts leave nothing to test."]
        clustering = [] if np.isnan(self.clustering_p_value) else [f"Clustering: {self._pairs}."]
        if self.p_value == self.size_p_value:
            return [f"Test of positives by pool size: {self._deviance}."]
        sizes = (
            [] if np.isnan(self.size_p_value) else [f"By pool size: p = {self.size_p_value:.2g}."]
        )
        return [f"Test of fit: {self._deviance}.", *clustering, *sizes]

    def __repr__(self) -> str:
        tables = [self.counts, *[self.by_size] * (len(self.by_size) > 1)]
        shown = [table.to_string(index=False, float_format="{:,.1f}".format) for table in tables]
        return "\n".join(["\n\n".join(shown), *self._findings])


def goodness_of_fit(
    tests: PoolTests, *, sensitivity: Asked = None, specificity: Asked = None
) -> GoodnessOfFit:
    """Compare the positive retests, and the positive pools by size, with those expected.

    It warns if any test has a p-value below 0.01. The arguments are those of `estimate`.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> tests = pb.screening.simulate(0.05, 0.95, 0.98, size=5, n_pools=400, seed=1)
    >>> counts = pb.screening.goodness_of_fit(tests)
    """
    found = assess(Maximum(Likelihood.as_asked(tests, sensitivity, specificity)))
    if found.caution:
        warn(found.caution)
    return found


def assess(maximum: Maximum) -> GoodnessOfFit:
    """The tests, allowing for the parameters that were estimated."""
    spread, tally = _Spread(maximum), maximum.likelihood.tally
    cells, expected = spread.cells, spread.expected
    observed, by_outcome = _by_outcome(maximum)

    # The highest counts are merged for the test until they are expected often enough.
    last = max(_last_common(by_outcome, _LEAST_EXPECTED), _FIRST_COUNT + 1)
    merged = _merged(observed, last), _merged(by_outcome, last)
    retests = spread.deviance(*merged, np.minimum(_outcome(cells), last))
    by_size, sizes = _by_size(maximum, spread)
    deviance, dof, p_value = retests if cells.retested.any() else sizes

    pairs, expected_pairs = (
        float(tally.count @ _pairs(tally.cells)),
        float(expected @ _pairs(cells)),
    )
    variance, third = (float(m.item()) for m in spread.moments(_pairs(cells)[:, None]))
    clustering = np.nan
    if retests[1] and variance > 1e-3 * expected_pairs > 0:
        clustering = _upper_tail(pairs - 0.5 - expected_pairs, variance, third)
    return GoodnessOfFit(
        counts=count_table({"expected": maximum}),
        by_size=by_size,
        size_p_value=sizes[2],
        deviance=deviance,
        dof=dof,
        p_value=p_value,
        pairs=pairs,
        expected_pairs=expected_pairs,
        clustering_p_value=clustering,
    )


def _by_size(
    maximum: Maximum, spread: "_Spread"
) -> tuple[pd.DataFrame, tuple[float, float, float]]:
    """The positive pools in classes of size, and their deviance test."""
    tests, tally = maximum.likelihood.tests, maximum.likelihood.tally
    chance = pool_positive(maximum.theta, tests.size)
    label, names = size_classes(tests.size, chance)
    table = pd.DataFrame({"size": names, "pools": np.bincount(label)})
    table["positive"], table["expected"] = (
        np.bincount(label[tests.positive], minlength=len(names)),
        np.bincount(label, chance),
    )
    seen, due = (
        np.c_[table["pools"] - table[k], table[k]].ravel() for k in ("positive", "expected")
    )
    of_size = label[np.unique(tests.size, return_index=True)[1]]
    outcome = (
        2 * of_size[np.searchsorted(tally.sizes[0], spread.cells.size)] + spread.cells.positive
    )
    return table, spread.deviance(seen, due, outcome) if len(names) > 1 else (0.0, 0.0, np.nan)


class _Spread:
    """How sums over pools vary around their fitted values."""

    def __init__(self, maximum: Maximum) -> None:
        likelihood, theta = maximum.likelihood, maximum.theta
        self.cells, self.expected = likelihood.layout.cells, likelihood.layout.expected(theta)
        # An estimate on the boundary did not move to fit the counts.
        moved = [k for k in likelihood.free if k not in maximum.boundary]
        among = [likelihood.free.index(k) for k in moved]
        self._score = self.cells.at(theta).score[:, moved]
        self._information = likelihood.information(theta)[np.ix_(among, among)]

    def _mean(self, values: Floats, *keys: np.ndarray) -> Floats:
        """The expected values among the cells that are alike in `keys`."""
        group = np.unique(np.transpose(keys), axis=0, return_inverse=True)[1].ravel()
        sums = np.array([np.bincount(group, self.expected * column) for column in values.T]).T
        return (sums / np.maximum(np.bincount(group, self.expected), 1e-300)[:, None])[group]

    def deviance(self, seen: Floats, due: Floats, outcome: Ints) -> tuple[float, float, float]:
        """The deviance of the pools by each cell's `outcome`, its dof and its p-value."""
        deviance = float(2 * kl_div(seen, np.maximum(due, 1e-300)).sum())
        used = np.flatnonzero(due > 1e-6)
        # It is a weighted sum of chi-squares, matched here in its mean and variance.
        weights = np.linalg.eigvalsh(
            self.moments((outcome[:, None] == used) / np.sqrt(due[used]))[0]
        )
        if weights.sum() <= _LEAST_FREEDOM:
            return deviance, 0.0, np.nan
        scale = weights @ weights / weights.sum()
        dof = float(weights.sum() / scale)
        return deviance, dof, float(chdtrc(dof, deviance / scale))

    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        """The covariance and third cumulants of observed less expected sums of cells' `values`."""
        size, positive, retested = self.cells.size, self.cells.positive, self.cells.retested
        # The pool sizes and the numbers retested were chosen, so they add no variance.
        within = values - self._mean(values, size, positive, retested)
        centred = within + self._mean(values, size, positive) - self._mean(values, size)
        weighted = self.expected[:, None] * centred
        shared = self._score.T @ weighted
        slopes = np.linalg.pinv(self._information, hermitian=True) @ shared
        third = self.expected @ (centred - self._score @ slopes) ** 3
        return centred.T @ weighted - shared.T @ slopes, third


def _outcome(cells: Cells) -> Ints:
    return np.where(cells.retested > 0, _FIRST_COUNT + cells.hits, cells.positive)


def _pairs(cells: Cells) -> Floats:
    return cells.hits * (cells.hits - 1) / 2


def _merged(counts: Floats, last: int) -> Floats:
    return np.r_[counts[:last], counts[last:].sum()]


def _upper_tail(excess: float, variance: float, third: float) -> float:
    """P(X ≥ excess) for the gamma distribution with mean zero and these moments."""
    skew, standard = third / variance**1.5, excess / np.sqrt(variance)
    if skew < 0.01:
        return float(ndtr(-standard))
    shape = 4 / skew**2
    return float(gammaincc(shape, max(shape + standard * np.sqrt(shape), 0)))


def _by_outcome(maximum: Maximum) -> tuple[Floats, Floats]:
    """The observed and the expected number of pools."""
    layout, tally = maximum.likelihood.layout, maximum.likelihood.tally
    expected = np.bincount(_outcome(layout.cells), layout.expected(maximum.theta), _FIRST_COUNT + 1)
    observed = np.bincount(_outcome(tally.cells), tally.count, expected.size)
    return observed.astype(float), expected.astype(float)


def _last_common(expected: Floats, least: float) -> int:
    """The highest outcome that is expected `least` times, together with those above it."""
    return int(np.sum(np.cumsum(expected[::-1]) >= least)) - 1


def count_table(fits: dict[str, Maximum]) -> pd.DataFrame:
    """The pools observed, and expected under each fit. The last row takes in all higher counts."""
    columns = {}
    for name, maximum in fits.items():
        columns["observed"], columns[name] = _by_outcome(maximum)
    most: Any = np.max(list(columns.values()), axis=0)
    last = max(_last_common(most, 0.5), _FIRST_COUNT)
    hits = [counted(n, "positive retest") for n in range(last - _FIRST_COUNT + 1)]
    if last < most.size - 1:
        hits[-1] = f"{last - _FIRST_COUNT} or more positive retests"
    table = pd.DataFrame({name: _merged(values, last) for name, values in columns.items()})
    table.insert(0, "outcome", ["negative pool", "positive, not retested", *hits])
    return table[_merged(most, last) > 0].astype({"observed": int}).reset_index(drop=True)
