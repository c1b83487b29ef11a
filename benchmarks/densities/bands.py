"""How often the 95% bootstrap bands of `density` hold the true quantiles and density.

Run as ``python -m benchmarks.densities.bands``.
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.densities.models import ASSAY_SD, MODELS, draw_pools

POINT, PROBABILITIES = 0.2, (0.05, 0.25, 0.5, 0.75, 0.95)


def coverage(model, design, replications, rng):
    """At one x, for the quantiles and for the density's height at them."""
    truth = {"quantiles": MODELS[model](POINT).ppf(PROBABILITIES)}
    truth["density"] = MODELS[model](POINT).pdf(truth["quantiles"])
    for _ in range(replications):
        data = draw_pools(model, 1800, 2, design, rng)
        options = {"probabilities": PROBABILITIES, "n_resamples": 100, "seed": rng}
        found = pb.density(data, [POINT], truth["quantiles"], ASSAY_SD, **options).isel(x=0)
        for name, true in truth.items():
            held = (found[f"{name}_lower"] <= true) & (true <= found[f"{name}_upper"])
            labels = {"of": name, "model": model, "design": design}
            yield labels | dict(zip(PROBABILITIES, held.to_numpy(), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    replications, rng = parser.parse_args().replications, np.random.default_rng(95)
    settings = product(("normal", "lognormal"), ("random", "homogeneous"))
    rows = [row for setting in settings for row in coverage(*setting, replications, rng)]
    table = pd.DataFrame(rows).groupby(["of", "model", "design"]).mean()
    table.to_csv(output_path("density_bands.csv"))
    print(table.round(2))


if __name__ == "__main__":
    main()
