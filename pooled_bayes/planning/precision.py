"""The posterior sd of the curve that a design will give, before anything is measured."""

import numpy as np

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.pooled import PooledData, with_values
from pooled_bayes.inference.laplace.expected import Truth, expected_posterior, mixture
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.planning.guess import Guess

# The importance sample's effective size. A finer mixture would add nothing.
_SHARES = 300


class CurvePrecision:
    """The sd on `grid` from the same people in any pools. `alone` is that without pooling.

    A fit states its priors in units of its values' spread, which pooling shrinks. That would make
    large pools look more precise through their priors alone, so every design has the units of the
    unpooled people here.
    """

    def __init__(self, x: Floats, guess: Guess, grid: Floats) -> None:
        self.x, self.guess, self.grid, everyone = x, guess, grid, np.arange(x.size)
        self.truth = Truth(guess.curve(x), 2 * np.log(guess.sd(x)))
        values = self.truth.simulate(self._spec(everyone, self.truth.predictor))
        self.units = self._spec(everyone, values).units
        self.alone = self.own_sd(everyone)

    def _spec(self, pool: Ints, values: Floats) -> CurveSpecification:
        # The values come afterwards, since a guess must not draw the warnings that data would.
        data, guess = PooledData(self.x, pool, np.zeros(pool.size)), self.guess
        data = with_values(data, values[np.unique(data.pool_index, return_index=True)[1]])
        return CurveSpecification(data, assay_sd=guess.assay_sd, assay_cv=guess.assay_cv)

    def sd(self, pool: Ints) -> Floats:
        """Never below `alone`: those people's values could always be averaged into these pools.

        Only Monte Carlo error, or pools that smooth over a bend, would put it there.
        """
        if pool.max() + 1 == pool.size:
            return self.alone
        return np.maximum(self.own_sd(pool), self.alone)

    def own_sd(self, pool: Ints) -> Floats:
        spec = self._spec(pool, np.zeros(pool.size))
        spec.set_units(self.units)
        rows = np.c_[np.ones(self.grid.size), spec.basis(self.grid)] @ spec.mean.transform
        parts = [
            (count / _SHARES, rows @ fit.mean, fit.variance(rows))
            for count, _, fit in mixture(expected_posterior(spec, self.truth), _SHARES)
        ]
        shares, means, variances = map(np.array, zip(*parts, strict=True))
        return np.sqrt(shares @ (variances + (means - shares @ means) ** 2))
