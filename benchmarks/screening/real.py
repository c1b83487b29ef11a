"""Real data: the report on SARS-CoV-2 pools, and HIV by age from pools against individual results.

Run as ``POOLED_BAYES_DATA=FOLDER python -m benchmarks.screening.real``, where FOLDER/data holds
kenya_sarscov2_dorfman.csv and hivsurv.csv.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import pooled_bayes as pb

AGES = np.arange(15, 41)


def sars(folder):
    tests = pb.screening.read_tests(
        folder / "kenya_sarscov2_dorfman.csv",
        pool="pool",
        pool_result="pool_positive",
        retest="retest_positive",
    )
    print(pb.screening.report(tests), end="\n\n")


def hiv(folder):
    women = pd.read_csv(folder / "hivsurv.csv")
    pooled = pb.Model("groupres ~ s(AGE)", women, pool="gnum", family="binary").fit(seed=1)
    single = pb.Model("HIV ~ s(AGE)", women, size=1, family="binary").fit(seed=1)
    print(pooled, pooled.check(), single.check(), sep="\n")
    bands, own = pooled.predict(AGES), single.predict(AGES)
    reference = own["estimate"]
    inside = (bands["lower"] <= reference) & (reference <= bands["upper"])
    print(
        f"\nThe individual curve is in the pooled band at {inside.sum().item()} of {AGES.size} "
        f"ages, at most {abs(bands['estimate'] - reference).max().item():.3f} from its estimate; "
        f"the pooled sd is {(bands['sd'] / own['sd']).median().item():.2f} times as large."
    )
    women["from pools"] = pooled.predict(women[["AGE"]])["estimate"]
    women["probability"] = pooled.probabilities()["probability"]
    groups = women.groupby(pd.cut(women["AGE"], [9, 19, 24, 29, 46]), observed=True)
    print(groups[["HIV", "from pools"]].mean().assign(women=groups.size()).round(3))
    print(f"Expected positives {women['probability'].sum():.1f}, actual {women['HIV'].sum()}.")


if __name__ == "__main__":
    data = Path(os.environ["POOLED_BAYES_DATA"]) / "data"
    sars(data)
    hiv(data)
