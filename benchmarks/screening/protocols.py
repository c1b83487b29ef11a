"""Specimens that are in several tests: coverage, false alarms of the check, and time.

python -m benchmarks.screening.protocols [--parts coverage speed]
"""

import numpy as np
import pandas as pd
from scipy.special import logit

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.model.speed import seconds_of
from tests.screening.protocols import PROTOCOLS, study

N_STUDIES, N_SPECIMENS, SLOPE = 200, 2000, 0.3
KNOWN = {"sensitivity": 0.95, "specificity": 0.98}
LEARNT = dict.fromkeys(KNOWN, "estimate")
DESIGNS = [
    ("three stages", KNOWN),
    ("halving", KNOWN),
    ("5 by 5", KNOWN),
    ("three stages", LEARNT),
]


def fitted(table, formula, accuracy, **options):
    model = pb.Model(formula, table, pool="test", specimen="id", family="binary", **accuracy)
    return model.fit(1, progress=False, **options)


def coverage():
    """Of the log odds at 50 and of their slope. Every tenth fit is checked."""
    truth = np.array([logit(0.05), SLOPE / 10])
    for protocol, accuracy in DESIGNS:
        rows, failed = [], 0
        for seed in range(N_STUDIES):
            table = study(protocol, N_SPECIMENS // PROTOCOLS[protocol][0], 100 + seed, slope=SLOPE)
            fit = fitted(table, "result ~ I(age - 50)", accuracy, draws=250)
            found = fit.coefficients().to_dataframe()
            rows.append(
                np.r_[(found["lower"] <= truth) & (truth <= found["upper"]), found["estimate"]]
            )
            failed += seed % 10 == 0 and not fit.check().passed
        means = pd.DataFrame(rows).mean()
        print(
            f"{protocol}, {accuracy}: cover {means[0]:.1%} and {means[1]:.1%}; log odds off by "
            f"{means[2] - truth[0]:.3f}; {failed} of {N_STUDIES // 10} checks failed",
            flush=True,
        )


def as_retests(table):
    people = table.drop_duplicates("id").set_index("id")
    people["own"] = table[table["kind"] == "single"].set_index("id")["result"]
    model = pb.Model("result ~ s(age)", people, pool="test", retest="own", family="binary", **KNOWN)
    return model.fit(1, progress=False)


def speed():
    """100,000 specimens, at a prevalence of 2%."""
    fitted(study("5 by 5", 20), "result ~ s(age)", KNOWN)
    for protocol in ("two stages", "three stages", "8 by 12"):
        table = study(protocol, 100_000 // PROTOCOLS[protocol][0], prevalence=0.02, slope=SLOPE)
        print(
            f"{protocol}: {seconds_of(fitted, table, 'result ~ s(age)', KNOWN):.1f} s", flush=True
        )
        if protocol == "two stages":
            print(f"the same with `retest`: {seconds_of(as_retests, table):.1f} s", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, coverage=coverage, speed=speed)
