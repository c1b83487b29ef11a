"""The bandwidth in x: cross-validation, or a normal reference rule."""

from functools import cached_property
from math import log, pi, sqrt

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.densities.study import Study, spread
from pooled_bayes.densities.weights import Cells
from pooled_bayes.errors import InputError
from pooled_bayes.smoothing.kernels import Kernel
from pooled_bayes.smoothing.search import TRIM, central

# Cross-validation takes a square matrix of cells for each candidate. This many are cheap, and about
# as fine as the narrowest candidate.
_CELLS = 96
# The kernel's standard deviations that are tried, as shares of the range of x: from a few pools to
# one polynomial, in steps of √2, between which the averaging interpolates.
_CANDIDATES = np.geomspace(1 / 128, 1, 15)
# In units of 1 / sd of a pool's total: over these its characteristic function falls to the noise.
_FREQUENCIES = np.linspace(0.4, 2.0, 5)


class Validation:
    """Leave-one-row-out cross-validation on cells, for any responses of one study's rows."""

    def __init__(self, study: Study, kernel: Kernel, degree: int) -> None:
        self.cells, self.kernel, self.degree = Cells.of(study.rows, _CELLS), kernel, degree
        self.candidates = self.cells.sample.span * _CANDIDATES / sqrt(kernel.moment(2))

    @cached_property
    def _hats(self) -> Floats:
        x = self.cells.sample.x
        return np.array(
            [self.cells.influence(x, h, self.kernel, self.degree) for h in self.candidates]
        )

    def means(self, response: Floats) -> Floats:
        """Each cell's mean of a response of the rows."""
        return np.bincount(self.cells.index, self.cells.share * response).astype(float)

    def choose(self, responses: Floats) -> float | None:
        """The bandwidth for `responses`, of shape (n_responses, n_rows); None if none will do.

        Candidates are averaged, in logs, with Akaike's weights. That is steadier than taking the
        least error, and needs no special case where the error levels off towards one polynomial.
        """
        cells, hats = self.cells, self._hats
        counted = np.bincount(cells.index, central(cells.rows.x, TRIM) * cells.rows.weight)
        used = counted > 0
        means = np.array([self.means(response) for response in responses]).T
        within = self.means(np.sum((responses - means[cells.index].T) ** 2, axis=0))
        squares = within + np.sum((means - hats @ means) ** 2, axis=2)
        leverage = np.einsum("kii->ki", hats) * self.means(cells.share)
        with np.errstate(divide="ignore", invalid="ignore"):
            error = (squares / (1 - leverage) ** 2)[:, used] @ counted[used]
        usable = np.all(leverage[:, used] < 0.99, axis=1)
        if not usable.any():
            return None
        error = error[usable] + 1e-20 * counted.sum() * np.mean(responses**2) + 1e-300
        n_rows = cells.rows.weight.sum() ** 2 / np.sum(cells.rows.weight**2)
        weight = np.exp(-0.5 * n_rows * np.log(error / error.min()))
        return float(np.exp(np.average(np.log(self.candidates[usable]), weights=weight)))


def cross_validated_bandwidth(study: Study, validation: Validation) -> float:
    """The bandwidth that best predicts exp(it × a pool's total), summed over low frequencies.

    By Parseval's identity that is least-squares cross-validation of the totals' density.
    """
    angle = np.outer(_FREQUENCIES / spread(study.totals), study.totals)
    waves, kind = np.concatenate([np.cos(angle), np.sin(angle)]), study.kinds[2]
    for wave in waves:
        wave -= (np.bincount(kind, wave) / np.bincount(kind))[kind]
    bandwidth = validation.choose(waves[:, study.rows.pool])
    if bandwidth is None:
        raise InputError(
            "No bandwidth can be cross-validated: with one pool left out, the rest do not "
            f"determine a polynomial of degree={validation.degree}. Lower `degree`, or give "
            "`bandwidth` as a number."
        )
    return bandwidth


def reference_bandwidth(study: Study, kernel: Kernel) -> float:
    """The bandwidth that would be best for a local linear fit if totals were normal about a line.

    For slope b, spread σ and n rows over a range r, the integrated squared bias is
    h⁴ μ₂² b⁴ 3 / (32 √π σ⁵), and the variance R(K) r T / (π n h) at the cut-off T = √(log n) / σ.
    The kernel's standard deviation is held to a quarter of the range, since a line may miss a bend.
    """
    x, response = study.rows.x - study.rows.x.mean(), study.totals[study.rows.pool]
    slope = x @ response / (x @ x)
    span, second = float(np.ptp(x)), kernel.moment(2)
    variance = kernel.moment(0, 2) * sqrt(log(x.size)) / (pi * x.size)
    bias = second**2 * 3 / (8 * sqrt(pi)) * (slope * span) ** 4
    ratio = variance * np.std(response - slope * x) ** 4 / bias if bias else np.inf
    return span * float(np.clip(ratio**0.2, *np.array([1 / 128, 1 / 4]) / sqrt(second)))
