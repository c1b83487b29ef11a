"""Censoring against filling in limit/√2, with 30% of the pools below a detection limit.

python -m benchmarks.curves.censoring [--replications 30]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.curves import biomarker_truths as truths
from benchmarks.curves.fitting import covered, fitted

STUDIES = (truths.censored_gentle, truths.censored_at_random, truths.censored)
FAMILIES = ("normal", "lognormal")
# A small study, and one of the size of an NHANES cycle.
SIZES = (480, 2000)


def scores(versions, rng, family, truth):
    """Each version's squared relative error and coverage."""
    fits = {name: fitted(data, rng, family=family) for name, data in versions.items()}
    bands = {name: fit.predict(truths.GRID) for name, fit in fits.items()}
    return {
        **{name: float(np.mean((b["estimate"] / truth - 1) ** 2)) for name, b in bands.items()},
        **{f"{name} covers": covered(b, truth) for name, b in bands.items()},
        "below": versions["censored"].pool_below_limit.mean(),
    }


def simulated(replications):
    for size in SIZES:
        for number, study in enumerate(STUDIES):
            for family in FAMILIES:
                for seed in range(replications):
                    rng = np.random.default_rng([size, number, family == "normal", seed])
                    case = study(rng, family, size)
                    found = scores(case.others["versions"], rng, family, case.mean)
                    yield {"study": f"{study.__name__}, {size}", "family": family, **found}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    rows = pd.DataFrame(simulated(parser.parse_args().replications))
    table = rows.groupby(["study", "family"], sort=False).mean()
    errors = ["complete", "censored", "filled"]
    table[errors] = np.sqrt(table[errors])
    print("Root mean squared relative error, coverage and the share below the limit, in %")
    print((100 * table).round(1).to_string(), flush=True)


if __name__ == "__main__":
    main()
