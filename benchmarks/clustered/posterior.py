"""Coverage of the 95% bands of `clustered.fit`.

Run as ``python -m benchmarks.clustered.posterior [--inference nuts]``. A study has 50 clusters of
2 to 18, with half of the variance between clusters.
"""

import argparse

import numpy as np
import pandas as pd

import pooled_bayes as pb

GRID = np.linspace(0.05, 0.95, 19)
STUDIES = 100
CURVES = {
    "wave": lambda x: np.sin(4 * x - 2),
    "peak": lambda x: 2 * np.exp(-0.5 * ((x - 0.3) / 0.07) ** 2),
}


def coverage(curve, seed, inference):
    rng, truth = np.random.default_rng([8, seed]), curve(GRID)
    cluster = np.repeat(np.arange(50), rng.integers(2, 19, 50))
    x = rng.random(cluster.size)
    y = curve(x) + rng.normal(0, 0.5, 50)[cluster] + rng.normal(0, 0.5, x.size)
    data = pb.clustered.ClusteredData(x, y, cluster)
    bands = pb.clustered.fit(data, rng, inference=inference, grid=GRID, draws=500).bands
    inside = (bands.simultaneous_lower <= truth) & (truth <= bands.simultaneous_upper)
    return {
        "pointwise": float(((bands.lower <= truth) & (truth <= bands.upper)).mean()),
        "simultaneous": float(inside.all()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inference", default="laplace")
    inference = parser.parse_args().inference
    for name, curve in CURVES.items():
        rows = pd.DataFrame(coverage(curve, seed, inference) for seed in range(STUDIES))
        figures = [f"{k} {100 * v.mean():.1f} ± {100 * v.sem():.1f}" for k, v in rows.items()]
        print(f"{name}: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
