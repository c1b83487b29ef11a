"""The default fit's time, beside that of a pooled response of the same size.

python -m benchmarks.exposure.speed

Times are CPU seconds on one thread, each the median of five studies.
"""

import warnings

import numpy as np

import pooled_bayes as pb
from benchmarks.exposure.accuracy import Design, model_of, source, study
from benchmarks.model.speed import fitting, seconds_of

DESIGNS = [
    Design("both", "within", 4, 600),
    Design("both", "random", 4, 600),
    Design("both", "within", 4),
    Design("both", "random", 4),
    Design("both", "within", 8),
]


def both_times(design, number):
    table = study(np.random.default_rng(number), design, source(design, number))[0]
    own = seconds_of(lambda: model_of(table).fit(1, progress=False))
    return own, seconds_of(fitting("x ~ y + age + male", table, pool="pool"), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    both_times(DESIGNS[0], 9)
    for design in DESIGNS:
        own, peer = np.median([both_times(design, number) for number in range(5)], axis=0)
        print(
            f"{design[1:4]}: {own:.1f} s against {peer:.2f} s, {own / peer:.1f} times", flush=True
        )
