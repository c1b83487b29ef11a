"""Rerun Section 3.5 of Mou (2019): PFOS by age in NHANES 2011-2012, pooled artificially.

Run as ``python -m benchmarks.densities.pfos``, with POOLED_BAYES_DATA naming the outside data.
"""

import argparse
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.densities.accuracy import DISSERTATION
from benchmarks.densities.models import heights

ASSAY_SD = 0.5
AGES, LEVELS = np.linspace(16, 75, 15), np.linspace(-20, 80, 401)
DESIGNS = ("random", "homogeneous")
NAMES = {"x": "Age", "response": "PFOS, ng/mL"}


def measured_pools(people, size, design, rng):
    exact = pb.form_pools(people["age"], people["pfos"], size, design, rng)
    value = exact.response + rng.normal(0, ASSAY_SD, exact.n_pools)[exact.pool_index]
    return pb.PooledData(exact.x, exact.pool, value, design=design, names=NAMES)


def distances(people, reference, size, design, options, replications, rng):
    """Squared distances to the reference, integrated over PFOS and averaged over age."""
    studies = (measured_pools(people, size, design, rng) for _ in range(replications))
    curves = [heights(data, AGES, LEVELS, ASSAY_SD, **options) for data in studies]
    gaps = np.array(curves) - reference["density"].to_numpy()
    each = np.trapezoid(gaps**2, LEVELS).mean(axis=1)
    return {
        "mise": each.mean(),
        "standard_error": each.std(ddof=1) / np.sqrt(replications),
        "of_mean_curve": np.trapezoid(gaps.mean(axis=0) ** 2, LEVELS).mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    replications, rng = parser.parse_args().replications, np.random.default_rng(35)
    people = pd.read_csv(Path(os.environ["POOLED_BAYES_DATA"], "data", "nhanes_pfas_2011_2012.csv"))
    individuals = pb.form_pools(people["age"], people["pfos"], 1, seed=rng, names=NAMES)
    reference = pb.density(individuals, AGES, LEVELS)
    rows = {
        (name, size, design): distances(people, reference, size, design, options, replications, rng)
        for name, options in (("default", {}), ("dissertation", DISSERTATION))
        for size in (2, 4)
        for design in DESIGNS
    }
    table = 1000 * pd.DataFrame(rows).T.rename_axis(["settings", "size", "design"])
    table.to_csv(output_path("density_pfos.csv"))
    print(f"Squared distance to the individuals' density × 1,000\n{table.round(2)}")

    figure, axes = plt.subplots(2, 2, figsize=(11, 8.5), sharey="row", layout="constrained")
    for (top, bottom), design in zip(axes.T, DESIGNS, strict=True):
        estimate = pb.density(measured_pools(people, 2, design, rng), AGES, LEVELS, ASSAY_SD)
        pb.plot_densities(estimate, reference=reference, ax=top)
        pb.plot_quantiles(estimate, reference=reference, ax=bottom)
        top.set_title(f"{design.capitalize()} pools of 2", pad=22)
    figure.savefig(output_path("density_pfos.png"), dpi=110)


if __name__ == "__main__":
    main()
