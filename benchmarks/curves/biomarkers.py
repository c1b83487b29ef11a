"""Coverage of the 95% bands under each feature of the posterior.

python -m benchmarks.curves.biomarkers [--replications 150] [--only censored]
"""

import argparse

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.curves.biomarker_truths import FEATURES, GRID
from pooled_bayes.model.curve import CurveSpecification

# One short chain a fit. Its Monte Carlo error, if anything, lowers the coverage.
SAMPLER = {"chains": 1, "draws": 300, "tune": 150, "progress": False}


def covered(bands, truth):
    return float(np.mean((bands["lower"] <= truth) & (truth <= bands["upper"])))


def fitted(data, rng, **options):
    """The closed form where there is one, since it is ten times as fast."""
    closed = CurveSpecification(data, **options).observation.not_gaussian is None
    inference = "closed-form" if closed else "nuts"
    return pb.fit(data, inference=inference, grid=GRID, seed=rng, **options, **SAMPLER)


def replicate(feature, family, seed):
    rng = np.random.default_rng([list(FEATURES).index(feature), family == "normal", seed])
    case = FEATURES[feature](rng, family)
    result = fitted(case.data, rng, **case.options)
    row = {"mean": covered(result.bands, case.mean)}
    if case.median is not None:
        row["median"] = covered(result.median(), case.median)
    if "effects" in case.others:
        row["effects"] = covered(result.summarize("effect"), list(case.others["effects"].values()))
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=150)
    parser.add_argument("--only", choices=FEATURES, action="append")
    arguments = parser.parse_args()
    for feature in arguments.only or FEATURES:
        for family in ("normal", "lognormal"):
            rows = pd.DataFrame(
                replicate(feature, family, k) for k in range(arguments.replications)
            )
            figures = [f"{name} {v.mean():.4f} ± {v.sem():.4f}" for name, v in rows.items()]
            print(f"{feature}, {family}: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
