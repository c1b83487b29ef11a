"""Rerun Figure 2.1 of Mou (2019): Linton and Whang's, the local constant and the local linear.

Run as ``python -m benchmarks.densities.comparator``.
"""

import argparse
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import output_path
from benchmarks.densities.models import draw_pools, squared_error, true_density
from pooled_bayes.results.style import colour, finish

ESTIMATORS = {
    "Linton and Whang": {"method": "linton-whang"},
    "Local constant": {"degree": 0},
    "Local linear": {"degree": 1},
}
BANDWIDTHS, Y_BANDWIDTHS = (0.1, 0.15, 0.2, 0.25, 0.3), (0.2, 0.25, 0.3, 0.4)


def errors(replications):
    rng, truth = np.random.default_rng(21), true_density("normal")
    for _ in range(replications):
        data = draw_pools("normal", 10_000, 2, "random", rng)
        for name, h, y_h in product(ESTIMATORS, BANDWIDTHS, Y_BANDWIDTHS):
            options = {"bandwidth": h, "y_bandwidth": y_h, "y_kernel": "gaussian", "raw": True}
            error = squared_error(data, "normal", truth, **options, **ESTIMATORS[name])
            yield {"estimator": name, "bandwidth": h, "y_bandwidth": y_h, "mise": 100 * error}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    table = pd.DataFrame(errors(parser.parse_args().replications))
    mise = table.pivot_table("mise", ["bandwidth", "y_bandwidth"], "estimator")
    mise.to_csv(output_path("density_comparator.csv"))
    print(f"MISE × 100\n{mise.round(3)}\n\nAt the best y_bandwidth")
    print(mise.groupby("bandwidth").min().round(3))
    print(f"\nMean of all settings\n{mise.mean().round(3).to_string()}")
    ordered = (np.diff(mise[list(ESTIMATORS)]) < 0).sum(axis=0)
    print(f"\nOf {len(mise)} settings, the local constant beats Linton and Whang in {ordered[0]},")
    print(f"and the local linear beats the local constant in {ordered[1]}.")

    figure, axes = plt.subplots(1, 5, figsize=(14, 3.4), sharey=True, layout="constrained")
    for ax, h in zip(axes, BANDWIDTHS, strict=True):
        for k, name in enumerate(ESTIMATORS):
            ax.plot(mise.loc[h, name], marker="o", color=colour(k), label=name)
        finish(ax, "y_bandwidth", "MISE × 100", {}).set_title(f"bandwidth {h}")
    axes[0].legend(frameon=False)
    figure.savefig(output_path("density_comparator.png"), dpi=120)


if __name__ == "__main__":
    main()
