"""Whether pools of each size are positive as often as a model expects."""

import numpy as np
from scipy.special import chdtrc

from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.size_classes import DILUTION, size_classes
from pooled_bayes.model.observation.base import Misfit


def misfit_by_size(size: Ints, result: Floats, chance: Floats, powers: Floats) -> Misfit:
    """Score tests of a trend in log size, and of any difference between classes of size.

    `chance` has a row for each posterior draw. Taking the median over them is conservative.
    """
    chance = np.clip(chance, 1e-12, 1 - 1e-12)
    label, names = size_classes(size, chance.mean(axis=0))
    if len(names) == 1:
        return Misfit(np.nan, "A test by pool size needs several sizes, with positives at each.")
    # On the complementary log-log scale, where log size has the coefficient 1.
    weight = -powers * np.log1p(-chance) / chance
    score, variance = weight * (result - chance), weight**2 * chance * (1 - chance)

    def statistic(features: Floats) -> Floats:
        mean = variance @ features / variance.sum(axis=1, keepdims=True)
        total = score @ features - score.sum(axis=1, keepdims=True) * mean
        pairs = (features[:, :, None] * features[:, None]).reshape(size.size, -1)
        covariance = (variance @ pairs).reshape(len(chance), *2 * features.shape[1:])
        covariance -= variance.sum(axis=1)[:, None, None] * mean[:, :, None] * mean[:, None]
        return np.linalg.solve(np.linalg.cholesky(covariance), total[..., None])[..., 0]

    trend = float(np.median(statistic(np.log(size)[:, None])))
    classes = np.median(np.sum(statistic(np.eye(len(names))[label, 1:]) ** 2, axis=1))
    p_value = min(2 * chdtrc(1, trend**2), 2 * chdtrc(len(names) - 1, classes), 1.0)
    seen, due = np.bincount(label, result), np.bincount(label, chance.mean(axis=0))
    worst = int(np.argmax(np.abs(seen - due) / np.sqrt(due * (1 - due / np.bincount(label)))))
    return Misfit(
        float(p_value),
        f"By pool size, the largest gap is for pools of {names[worst]}: {seen[worst]:,.0f} "
        f"positive against {due[worst]:,.1f} expected. The test is of all sizes together",
        f"Large pools are positive too seldom. {DILUTION}"
        if trend < -2
        else "Positives do not follow pool size as the model expects. Add a term for whatever "
        "sets the size, such as the season or the trap, and check the accuracy that was given.",
    )
