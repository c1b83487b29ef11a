"""A new family in one file: Weibull individuals, for any formula.

A family of positive values only has to give an individual's quantiles. The law of a pool, the
Laplace approximation, NUTS, limits, assay error, tables and saving all follow from them.
"""

import numpy as np
import pandas as pd
from scipy.special import gammaln, log_ndtr

import pooled_bayes as pb


class Weibull(pb.PositiveFamily):
    """σ is the sd of log Y, so the Weibull shape is π / (σ √6)."""

    name = "weibull"
    law = "a Weibull distribution"

    def log_quantile(self, score, scale, shape):
        """The logarithm of Y over its mean, at the probability Φ(`score`)."""
        power = scale * np.sqrt(6) / np.pi
        return power * np.log(-log_ndtr(-score)) - gammaln(1 + power)


pb.register_family(Weibull())


def fit(table, formula="y ~ s(x)", pool="pool", **options):
    """The posterior under the new family. `options` are those of `Model.fit`."""
    return pb.Model(formula, table, pool=pool, family="weibull").fit(**options)


def simulate(seed, n_people=900):
    """The arguments of `fit` for pools of 3 with the Weibull shape 1.5, and the true curves."""
    rng = np.random.default_rng(seed)
    unit = np.exp(gammaln(1 + 1 / 1.5))

    def curve(x):
        return 5 * np.exp(0.7 * np.sin(2 * np.pi * x))

    def median(x):
        return curve(x) * np.log(2) ** (1 / 1.5) / unit

    table = pd.DataFrame({"x": rng.uniform(0, 1, n_people), "pool": np.arange(n_people) // 3})
    table["y"] = curve(table["x"]) * rng.weibull(1.5, n_people) / unit
    table["y"] = table.groupby("pool")["y"].transform("mean")
    return {"table": table}, {"curve": curve, "median": median}


if __name__ == "__main__":
    study, truth = simulate(seed=1)
    result = fit(**study, seed=1)
    lognormal = pb.Model("y ~ s(x)", study["table"], pool="pool", family="lognormal").fit(seed=1)
    ranking = pb.compare({"weibull": result, "lognormal": lognormal}).round(1)
    print(result, result.check(), ranking, sep="\n\n")
    result.plot(truth=truth["curve"]).figure.savefig("weibull.png")
