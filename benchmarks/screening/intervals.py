"""Coverage of the default intervals, the rate of warnings of misfit, and the time of a fit.

Run as ``python -m benchmarks.screening.intervals``.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import pooled_bayes as pb
from pooled_bayes.screening.characteristics import quantities
from pooled_bayes.screening.goodness import ALARM


def coverage(theta, replications):
    rng, rows = np.random.default_rng(7), []
    for _ in range(replications):
        tests = pb.screening.simulate(*theta, size=5, n_pools=1000, seed=rng)
        bands = pb.screening.estimate(tests)
        truth = quantities(np.array(theta), *tests._tally.sizes)
        covered = (bands["lower"] <= truth) & (truth <= bands["upper"])
        alarms = {name: bands.attrs[f"{name}_p_value"] < ALARM for name in ("fit", "clustering")}
        rows.append({**covered.to_series(), **alarms, "boundary": bool(bands.attrs["boundary"])})
    return pd.DataFrame(rows).mean()


def seconds(n_people):
    """The median CPU time of `estimate` over five studies."""
    times = []
    for seed in range(5):
        tests = pb.screening.simulate(0.05, 0.95, 0.95, size=5, n_pools=n_people // 5, seed=seed)
        start = time.process_time()
        pb.screening.estimate(tests)
        times.append(time.process_time() - start)
    return np.median(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    replications = parser.parse_args().replications
    warnings.simplefilter("ignore", pb.PooledBayesWarning)
    settings = {f"Se {se}": coverage((0.05, se, 0.95), replications) for se in (0.95, 1.0)}
    print(pd.DataFrame(settings).round(3))
    small, large = seconds(1000), seconds(1_000_000)
    print(f"\n1,000 specimens {small:.2f} s, 1,000,000 {large:.2f} s: ratio {large / small:.2f}")


if __name__ == "__main__":
    main()
