"""Censoring against filling in limit/√2, with 30% of the pools below a detection limit.

python -m benchmarks.curves.censoring [--replications 50] [--only simulated|nhanes]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.curves import biomarker_truths as truths
from benchmarks.curves.biomarkers import covered, fitted

STUDIES = (truths.censored_gentle, truths.censored_at_random, truths.censored)
FAMILIES = ("normal", "lognormal")
# A small study, and one of the size of an NHANES cycle.
SIZES = (480, 2000)


def scores(versions, rng, family, truth=None):
    """Each version's squared relative error and coverage, by default against the complete fit."""
    bands = {name: fitted(data, rng, family=family).bands for name, data in versions.items()}
    truth = bands["complete"]["estimate"] if truth is None else truth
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


def nhanes(_):
    """Real pools under a limit at their 30th percentile. Each cycle is a replication."""
    for analyte in ("pcb153", "pbde47", "dde"):
        for family in FAMILIES:
            for cycle in range(2005, 2016, 2):
                table = pb.datasets.nhanes_pooled(cycle, analyte).dropna(subset=analyte)
                data = pb.read_pools(
                    table, x="age", response=analyte, pool="pool", share="volume_share"
                )
                versions = truths.limited(data, np.quantile(data.pool_value, 0.3))
                found = scores(versions, np.random.default_rng(cycle), family)
                yield {"study": analyte, "family": family, **found}


def main():
    parts = {"simulated": simulated, "nhanes": nhanes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    for name in [arguments.only] if arguments.only else parts:
        rows = pd.DataFrame(parts[name](arguments.replications))
        rows.to_csv(output_path(f"censoring_{name}.csv"), index=False)
        table = rows.groupby(["study", "family"], sort=False).mean()
        errors = ["complete", "censored", "filled"]
        table[errors] = np.sqrt(table[errors])
        print("Root mean squared relative error, coverage and the share below the limit, in %")
        print((100 * table).round(1).to_string(), flush=True)


if __name__ == "__main__":
    main()
