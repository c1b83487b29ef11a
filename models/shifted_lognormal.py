"""A family with a learnt parameter: everyone has a background level, and a lognormal excess.

Setting `shape_range` is all that the parameter needs. A fit reports it as "shape".
"""

import numpy as np
import pandas as pd

import pooled_bayes as pb


class ShiftedLogNormal(pb.PositiveFamily):
    """The shape is the background's share of the mean, and σ is the coefficient of variation."""

    name = "shifted_lognormal"
    law = "a lognormal distribution above a background, whose share of the mean was learnt"
    shape_range = (0.0, 0.7)

    def log_quantile(self, score, scale, shape):
        """The logarithm of Y over its mean, at the probability Φ(`score`)."""
        variance = np.log1p((scale / (1 - shape)) ** 2)
        return np.log(shape + (1 - shape) * np.exp(np.sqrt(variance) * score - variance / 2))


pb.register_family(ShiftedLogNormal())


def fit(table, formula="y ~ s(x)", pool="pool", **options):
    """The posterior under the new family. `options` are those of `Model.fit`."""
    return pb.Model(formula, table, pool=pool, family="shifted_lognormal").fit(**options)


def simulate(seed, n_people=1200):
    """The arguments of `fit` for pools of 2 whose background is 40%, and the true curves."""
    rng = np.random.default_rng(seed)

    def curve(x):
        return 5 * np.exp(0.7 * np.sin(np.pi * x))

    def median(x):
        return curve(x) * (0.4 + 0.6 * np.exp(-0.32))

    table = pd.DataFrame({"x": np.sort(rng.uniform(0, 1, n_people))})
    table["pool"] = np.arange(n_people) // 2
    table["y"] = curve(table["x"]) * (0.4 + 0.6 * rng.lognormal(-0.32, 0.8, n_people))
    table["y"] = table.groupby("pool")["y"].transform("mean")
    return {"table": table}, {"curve": curve, "median": median}


if __name__ == "__main__":
    study, truth = simulate(seed=1)
    result = fit(**study, seed=1)
    print(result, result.check(), result.table(), sep="\n\n")
    result.plot(truth=truth["curve"], save="shifted_lognormal.png")
