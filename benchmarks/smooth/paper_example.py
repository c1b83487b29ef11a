"""Example 7.1 of Wang, Mou, Li and Huang (2020): serum PFHxS by age, pooled in twos.

Run as ``python -m benchmarks.smooth.paper_example FILE``, where FILE is a CSV with the columns
`age` and `pfhxs` for the 1,904 people measured in NHANES 2011-2012 (National Center for Health
Statistics). It draws the paper's Figure 6, with the latent method added, into benchmarks/output.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pooled_bayes as pb
from benchmarks.common import output_path
from benchmarks.smooth.paper_study import COLOURS, DESIGNS

GRID = np.arange(12, 81)


def summarise(data, method, n_resamples):
    """The mean and the 5% and 95% quantiles of the resampled estimates, or of the posterior."""
    if method == "latent":
        bands = pb.smooth(data, method, grid=GRID, level=0.9)
        return bands.assign(mean=bands["estimate"])
    with warnings.catch_warnings():
        # The example is meant to show the estimators that do not suit a design.
        warnings.filterwarnings("ignore", "The .* estimator (is|assumes)")
        options = {"level": 0.9, "interval": "plain", "n_resamples": n_resamples, "seed": 1}
        bands = pb.bootstrap(data, method=method, grid=GRID, **options)
    return bands.assign(mean=bands["resampled"].mean("resample"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--resamples", type=int, default=500)
    options = parser.parse_args()
    people = pd.read_csv(options.file)
    age, level = people["age"], people["pfhxs"]
    individual = summarise(pb.form_pools(age, level, size=1, seed=1), "auto", options.resamples)

    figure, rows = Figure(figsize=(10, 7), layout="constrained"), {}
    for design, (top, bottom) in zip(
        DESIGNS, figure.subplots(2, 2, sharex=True, sharey=True).T, strict=True
    ):
        data = pb.form_pools(age, level, size=2, design=design, seed=1)
        top.plot(age, level, ".", color="0.8", markersize=2)
        for method, shade in COLOURS.items():
            bands = (
                individual if method == "individual" else summarise(data, method, options.resamples)
            )
            style = {"color": shade, "linewidth": 3 if method == "individual" else 1.4}
            top.plot(GRID, bands["mean"], label=method, **style)
            bottom.plot(GRID, bands["lower"], GRID, bands["upper"], linestyle="--", **style)
            rows[design, method] = {
                "bandwidth": bands.attrs["bandwidth"],
                "rms gap": np.sqrt(np.mean((bands["mean"] - individual["mean"]) ** 2)).item(),
                "mean width": np.mean(bands["upper"] - bands["lower"]).item(),
            }
        top.set(title=f"{design} pools of 2: mean", ylim=(0, 4))
        bottom.set(title="5% and 95% quantiles")
    for ax in figure.axes:
        ax.set(xlabel="age", ylabel="PFHxS (ng/mL)")
        ax.spines[["top", "right"]].set_visible(False)
        ax.label_outer()
    figure.legend(
        *top.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(output_path("paper_figure6.png"), dpi=100)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
