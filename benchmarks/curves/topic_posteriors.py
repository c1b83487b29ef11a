"""Coverage of the 95% bands of `clustered.fit`.

python -m benchmarks.curves.topic_posteriors [--parts clustered]
"""

import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import run_parts
from benchmarks.curves.biomarkers import SAMPLER, covered

GRID = np.linspace(0.05, 0.95, 19)
STUDIES = 100
CURVES = {
    "wave": lambda x: np.sin(4 * x - 2),
    "peak": lambda x: 2 * np.exp(-0.5 * ((x - 0.3) / 0.07) ** 2),
}


def report(title, fits, truth):
    rows = pd.DataFrame(
        {
            "pointwise": covered(bands, truth),
            "simultaneous": float(
                ((bands.simultaneous_lower <= truth) & (truth <= bands.simultaneous_upper)).all()
            ),
        }
        for bands in (fit.bands for fit in fits)
    )
    figures = [f"{name} {100 * v.mean():.1f} ± {100 * v.sem():.1f}" for name, v in rows.items()]
    print(f"{title}: {'; '.join(figures)}", flush=True)


def clustered():
    """50 clusters of 2 to 18, with half of the variance between clusters."""

    def fit(curve, seed):
        rng = np.random.default_rng([8, seed])
        cluster = np.repeat(np.arange(50), rng.integers(2, 19, 50))
        x = rng.random(cluster.size)
        y = curve(x) + rng.normal(0, 0.5, 50)[cluster] + rng.normal(0, 0.5, x.size)
        return pb.clustered.fit(
            pb.clustered.ClusteredData(x, y, cluster), rng, grid=GRID, **SAMPLER
        )

    for name, curve in CURVES.items():
        report(f"Clustered, {name}", (fit(curve, k) for k in range(STUDIES)), curve(GRID))


if __name__ == "__main__":
    run_parts(__doc__, clustered=clustered)
