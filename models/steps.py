"""A new term in one file: a random walk over bands of a number, for any formula.

A term only has to give its basis and its penalty. The Laplace approximation, NUTS, tables, plots,
saving and the report all follow from them.
"""

import numpy as np
import pandas as pd

import pooled_bayes as pb


class Steps(pb.Term):
    """steps(x, width=10) has one height for each band, and neighbouring heights are alike."""

    name = "steps"
    description = "a random walk over bands of equal width"

    def __init__(self, x, width=10):
        self.edges = width * np.arange(x.min() // width + 1, x.max() // width + 1)

    def basis(self, x):
        return np.eye(self.edges.size + 1)[np.searchsorted(self.edges, x, side="right")]

    def penalties(self):
        differences = np.diff(np.eye(self.edges.size + 1), axis=0)
        return [differences.T @ differences]


pb.register_term(Steps)


def fit(table, formula="y ~ steps(age, width=10)", pool="pool", **options):
    """The posterior with the new term. `options` are those of `Model.fit`."""
    return pb.Model(formula, table, pool=pool, family="lognormal").fit(**options)


def simulate(seed, n_people=900):
    """The arguments of `fit` for pools of 3 formed by age, and the true curve."""
    rng = np.random.default_rng(seed)

    def curve(age):
        return np.array([4, 4, 9, 10, 10, 6])[(np.asarray(age) // 10).astype(int) - 2]

    age = np.sort(rng.uniform(20, 80, n_people))
    table = pd.DataFrame({"age": age, "pool": np.arange(n_people) // 3})
    table["y"] = curve(age) * rng.lognormal(-0.125, 0.5, n_people)
    table["y"] = table.groupby("pool")["y"].transform("mean")
    return {"table": table}, {"curve": curve}


if __name__ == "__main__":
    study, truth = simulate(seed=1)
    result = fit(**study, seed=1)
    print(result, result.check(), result.table(bins={"age": [40, 70]}), sep="\n\n")
    result.plot(truth=truth["curve"], save="steps.png")
