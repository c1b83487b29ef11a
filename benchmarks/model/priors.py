"""What bounding the priors of positive values costs: each study is fitted with and without it.

python -m benchmarks.model.priors
"""

from itertools import product

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.curves.biomarker_truths import FEATURES, GRID
from benchmarks.curves.fitting import fitted

PRIORS = {
    "bounded": None,
    "unbounded": pb.Priors(
        polynomial_sd=5.0, stiffness_mean=2.0, least_slope_penalty=0.0, largest_unit=0.0
    ),
}
SIMULATED = ("plain", "censored", "censored, random pools", "groups", "survey weights")
N_SIMULATED = 30


def scores(bands, truth):
    covered = (bands["lower"] <= truth) & (truth <= bands["upper"])
    error = (bands["estimate"] / truth - 1) ** 2
    return {"error": float(error.mean()), "covers": float(covered.mean())}


def show(rows):
    """The ratio of mean squared errors in each setting, with its standard error over the pairs."""
    pairs = pd.DataFrame(rows).pivot(index=["setting", "number"], columns="priors")

    def summary(own):
        bounded, unbounded = own["error", "bounded"], own["error", "unbounded"]
        ratio = bounded.mean() / unbounded.mean()
        se = (bounded - ratio * unbounded).sem() / unbounded.mean()
        return pd.Series({"ratio": ratio, "se": se, **(100 * own["covers"].mean())})

    table = pairs.groupby("setting").apply(summary)
    se = np.linalg.norm(table["se"] / table["ratio"]) / len(table)
    print(table.round(3).to_string())
    print(f"Geometric mean {np.exp(np.log(table['ratio']).mean()):.3f} ± {se:.3f}; coverage")
    print(table[list(PRIORS)].mean().round(1).to_string(), flush=True)


def main():
    rows = []
    for feature, number in product(SIMULATED, range(N_SIMULATED)):
        case = FEATURES[feature](np.random.default_rng([*feature.encode(), number]), "lognormal")
        for name, priors in PRIORS.items():
            fit = fitted(case.data, 1, priors=priors, **case.options)
            labels = {"setting": feature, "number": number, "priors": name}
            rows.append(labels | scores(fit.predict(GRID), case.mean))
    show(rows)


if __name__ == "__main__":
    main()
