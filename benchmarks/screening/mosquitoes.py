"""Simulated mosquito surveillance: a season's curve, species and traps."""

import numpy as np
import pandas as pd
from scipy.special import expit

SPECIES = {"pipiens": (0.5, 0.0), "restuans": (0.35, -0.6), "salinarius": (0.15, -1.2)}
SHAPES = {
    "peak": lambda day: 4 * np.exp(-0.5 * ((day - 225) / 25) ** 2),
    "rise": lambda day: 3 * expit((day - 210) / 12),
    "two waves": lambda day: np.exp(-(((day[:, None] - [190, 245]) / 18) ** 2)) @ [2, 3],
    "flat": lambda day: 0.0 * day,
}
DAYS = np.arange(150, 281)


def inverse(predictor):
    """The complementary log-log link is the one that mgcv can fit to pools."""
    return -np.expm1(-np.exp(predictor))


def season(prevalence, shape="peak", *, n_pools=10_000, n_traps=130, trap_sd=0.5, seed=0):
    """One row a pool, of 13.5 insects on average, and the curve of pipiens in a typical trap.

    `prevalence` is the average over the insects.
    """
    rng = np.random.default_rng(seed)
    shares, effects = np.array(list(SPECIES.values())).T
    day, trap = rng.choice(DAYS, n_pools), rng.integers(n_traps, size=n_pools)
    species = rng.choice(len(SPECIES), n_pools, p=shares)
    size = np.minimum(np.ceil(rng.lognormal(1.97, 1.35, n_pools)), 50).astype(int)
    predictor = SHAPES[shape](day) + effects[species] + rng.normal(0, trap_sd, n_traps)[trap]
    level = 0.0
    for _ in range(30):
        level += np.log(prevalence / np.average(inverse(level + predictor), weights=size))
    positive = rng.binomial(size, inverse(level + predictor)) > 0
    pools = pd.DataFrame({"day": day, "species": np.array(list(SPECIES))[species], "trap": trap})
    return pools.assign(n=size, positive=1 * positive), lambda day: inverse(
        level + SHAPES[shape](day)
    )
