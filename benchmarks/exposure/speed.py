"""The default fit's time, beside that of a pooled response of the same size.

python -m benchmarks.exposure.speed

Times are CPU seconds on one thread, each the median of five studies.
"""

import warnings

import numpy as np

import pooled_bayes as pb
from benchmarks.exposure.accuracy import LOG, MATCHED, Design, model_of, source, study
from benchmarks.model.speed import fitting, seconds_of

WITHIN_4 = Design("both", "within", 4)
# Each design with the exposure's term, and whether everyone has an age of their own.
CASES = [
    (Design("both", "within", 4, 600), LOG, False),
    (Design("both", "random", 4, 600), LOG, False),
    (WITHIN_4, LOG, False),
    (Design("both", "random", 4), LOG, False),
    (Design("both", "within", 8), LOG, False),
    (WITHIN_4, LOG, True),
    (WITHIN_4, "s(log(x))", False),
    (MATCHED, "x", False),
]


def both_times(design, term, exact_ages, number):
    """The pooled response has a smooth or a random effect wherever the odds ratio's model has."""
    rng = np.random.default_rng(number)
    table = study(rng, design, source(design, number), "x" if design == MATCHED else LOG)[0]
    table["age"] = table["age"] + exact_ages * rng.random(len(table))
    own = seconds_of(lambda: model_of(table, term).fit(1, progress=False))
    formula = "x ~ y + male + " + ("s(age)" if term.startswith("s(") else "age")
    if design == MATCHED:
        table["group"], formula = table["pool"] // 2, f"{formula} + (1 | group)"
    return own, seconds_of(fitting(formula, table, pool="pool"), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    both_times(*CASES[0], 9)
    for design, *others in CASES:
        own, peer = np.median([both_times(design, *others, n) for n in range(5)], axis=0)
        name = design[1:4], *others
        print(f"{name}: {own:.2f} s against {peer:.2f} s, {own / peer:.1f} times", flush=True)
