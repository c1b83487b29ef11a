"""Coverage of the 95% bands under each feature of the posterior.

python -m benchmarks.curves.biomarkers [--replications 100] [--only censored]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.curves.biomarker_truths import FEATURES, GRID
from benchmarks.curves.fitting import covered, fitted


def replicate(feature, family, seed):
    rng = np.random.default_rng([list(FEATURES).index(feature), family == "normal", seed])
    case = FEATURES[feature](rng, family)
    fit = fitted(case.data, rng, **case.options)
    row = {"mean": covered(fit.predict(GRID), case.mean)}
    if case.median is not None and "effects" not in case.others:
        row["median"] = covered(fit.median(GRID, discrepancy=False), case.median)
    if effects := case.others.get("effects"):
        row["effects"] = covered(fit.coefficients().isel(term=[-2, -1]), list(effects.values()))
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--only", choices=FEATURES, action="append")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    for feature in arguments.only or FEATURES:
        for family in ("normal", "lognormal"):
            rows = pd.DataFrame(
                replicate(feature, family, k) for k in range(arguments.replications)
            )
            figures = [f"{name} {v.mean():.4f} ± {v.sem():.4f}" for name, v in rows.items()]
            print(f"{feature}, {family}: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
