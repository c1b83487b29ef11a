"""How often the 95% bands of `density` hold the true quantiles and density, and how wide they are.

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


def scores(data, points, quantiles, density, rng, n_resamples=60, **options):
    """One study's bands against true quantiles and the density at them, by point and probability.

    Widths and errors are parts of the true interquartile range, or of the true density.
    """
    options |= {"probabilities": PROBABILITIES, "n_resamples": n_resamples, "progress": False}
    found = pb.density(data, points, quantiles.ravel(), seed=rng, **options)
    for at, k in np.ndindex(quantiles.shape):
        here = found.isel(x=at, quantile=k, y=at * len(PROBABILITIES) + k)
        cases = {
            "quantiles": (quantiles[at, k], quantiles[at, 3] - quantiles[at, 1]),
            "cdf": (PROBABILITIES[k], 1),
            "density": (density[at, k], density[at, k]),
        }
        for name, (true, unit) in cases.items():
            value, lower, upper = (float(here[name + end]) for end in ("", "_lower", "_upper"))
            yield {
                "of": name,
                "probability": PROBABILITIES[k],
                "withheld": np.isnan(lower),
                "coverage": np.nan if np.isnan(lower) else float(lower <= true <= upper),
                "width": (upper - lower) / unit,
                "error": abs(value - true) / unit,
            }


def summarise(rows, labels):
    """In per cent. `needed` is the width of the narrowest fixed band about the estimate that
    would have covered 95% of the time, which only someone who knows the truth can draw."""
    table = pd.DataFrame(rows).groupby(["of", *labels, "probability"])
    table = table.agg(
        coverage=("coverage", "mean"),
        width=("width", "median"),
        needed=("error", lambda error: 2 * error.quantile(0.95)),
        withheld=("withheld", "mean"),
    )
    return 100 * table.pivot_table(index=["of", *labels], columns="probability", dropna=False)


def simulated(settings, size, replications, rng, n_resamples=100):
    for model, design in settings:
        law = MODELS[model](POINT)
        quantiles = law.ppf([PROBABILITIES])
        for _ in range(replications):
            data = draw_pools(model, 1800, size, design, rng)
            true = quantiles, law.pdf(quantiles)
            rows = scores(data, [POINT], *true, rng, n_resamples, assay_sd=ASSAY_SD)
            yield from ({"model": model, "design": design} | row for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--size", type=int, default=2)
    arguments, rng = parser.parse_args(), np.random.default_rng(95)
    settings = product(("normal", "lognormal"), ("random", "homogeneous"))
    rows = simulated(settings, arguments.size, arguments.replications, rng)
    table = summarise(rows, ["model", "design"])
    table.to_csv(output_path("density_bands.csv"))
    print(table.round().to_string())
    if not table["coverage"].to_numpy().min() >= 85:
        raise SystemExit("A band covers less than 85% of the time.")


if __name__ == "__main__":
    main()
