"""Rerun Table 3.1 of Mou (2019), Estimation Problems for Pooled Data, with the default settings.

Run as ``python -m benchmarks.densities.accuracy``. ``--dissertation`` uses its settings instead.
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.common import output_path
from benchmarks.densities.models import MODELS, draw_pools, squared_error, true_density

SAMPLES = (1800, 3600)
# MISE × 100 by pool size and design, for each model at each of the sample sizes.
PUBLISHED = {
    (2, "random"): (2.067, 1.635, 1.032, 0.810, 1.020, 0.723),
    (2, "homogeneous"): (1.749, 1.322, 0.992, 0.754, 1.002, 0.774),
    (3, "random"): (3.947, 3.193, 2.282, 1.853, 2.435, 1.746),
    (3, "homogeneous"): (2.890, 2.424, 1.641, 1.323, 1.829, 1.549),
    (4, "random"): (5.749, 4.814, 3.612, 2.949, 3.988, 2.983),
    (4, "homogeneous"): (3.777, 3.106, 2.105, 1.802, 2.451, 2.149),
    (5, "random"): (7.727, 6.517, 5.070, 4.237, 5.606, 4.490),
    (5, "homogeneous"): (4.668, 3.908, 2.620, 2.279, 3.150, 2.751),
}
DISSERTATION = {"bandwidth": "reference", "y_bandwidth": "empirical", "raw": True}


def cells(replications, options):
    rng = np.random.default_rng(31)
    for (size, design), row in PUBLISHED.items():
        for (model, n_people), published in zip(product(MODELS, SAMPLES), row, strict=True):
            truth = true_density(model)
            studies = (draw_pools(model, n_people, size, design, rng) for _ in range(replications))
            errors = [100 * squared_error(data, model, truth, **options) for data in studies]
            yield {
                "size": size,
                "design": design,
                "model": model,
                "n_people": n_people,
                "mise": np.mean(errors),
                "standard_error": np.std(errors, ddof=1) / np.sqrt(replications),
                "ratio": np.mean(errors) / published,
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--dissertation", action="store_true")
    arguments = parser.parse_args()
    options = DISSERTATION if arguments.dissertation else {}
    table = pd.DataFrame(cells(arguments.replications, options))
    name = "density_accuracy_dissertation.csv" if options else "density_accuracy.csv"
    table.to_csv(output_path(name), index=False)
    for values, title in (("mise", "MISE × 100"), ("ratio", "Ratio to Table 3.1")):
        wide = table.pivot_table(values, ["size", "design"], ["model", "n_people"], sort=False)
        print(f"{title}\n{wide.round(3)}\n")
    worst, typical = (
        table["ratio"].max(skipna=False),
        np.exp(np.log(table["ratio"]).mean(skipna=False)),
    )
    print(f"Largest ratio {worst:.3f} (target 1.1), geometric mean {typical:.3f} (target 0.8)")
    if not options and not (worst <= 1.1 and typical <= 0.8):
        raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main()
