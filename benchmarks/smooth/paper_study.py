"""The simulation study of Wang, Mou, Li and Huang (2020, Section 6), with the latent method added.

Run as ``python -m benchmarks.smooth.paper_study``. For each design and sample size it draws the
paper's Figures 3 to 5 into benchmarks/output, and it tabulates the integrated squared errors. The
paper shows D2 with 600 people, from 500 replications.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import pooled_bayes as pb
from benchmarks.common import output_path
from pooled_bayes.data.studies import POPULATIONS
from pooled_bayes.parallel import repeat
from pooled_bayes.results.style import DATA_COLOUR, TRUTH_STYLE, colour
from pooled_bayes.workers import dask_client

NAMES = ["D1", "D2", "D3", "D4"]
DESIGNS = ["random", "homogeneous"]
SIZES = [2, 3, 4, 5, 6]
COLOURS = {
    "individual": DATA_COLOUR,
    "average": colour(1),
    "product": colour(3),
    "marginal": colour(2),
    "latent": colour(0),
}
METHODS = list(COLOURS)
CONSISTENT = {
    "random": ["product", "marginal", "latent"],
    "homogeneous": ["average", "product", "latent"],
}
GRID = np.linspace(-2, 2, 41)


def replicate(name, n_people, latent_sizes, _, rng):
    """Every estimator on every pooling of one set of people: ISE, share undefined, and curve.

    The latent method takes five times as long as the paper's three together, so it is left as NaN
    outside `latent_sizes`.
    """
    study = pb.simulate(name, n_people=n_people, size=1, seed=rng)
    x, y = study.data.x, study.y
    points = np.r_[x, GRID]

    def summary(bands):
        at_people, curve = np.split(bands["estimate"].to_numpy(), [n_people])
        return np.r_[
            np.nanmean((at_people - study.truth(x)) ** 2), np.isnan(at_people).mean(), curve
        ]

    with warnings.catch_warnings():
        # The study is meant to show the estimators that do not suit a design.
        warnings.simplefilter("ignore", pb.PooledBayesWarning)
        individual, rows = summary(pb.smooth_individuals(x, y, grid=points)), []
        for design, size in product(DESIGNS, SIZES):
            data = pb.form_pools(x, y, size, design, rng)
            rows.append(individual)
            for method in METHODS[1:]:
                if method == "latent" and size not in latent_sizes:
                    rows.append(np.full_like(individual, np.nan))
                else:
                    rows.append(summary(pb.smooth(data, method, grid=points)))
    return np.reshape(rows, (len(DESIGNS), len(SIZES), len(METHODS), -1))


def run(name, n_people, latent_sizes, replications, executor):
    task, label = partial(replicate, name, n_people, latent_sizes), f"{name}, {n_people} people"
    values = np.array(
        repeat(task, range(replications), seed=1, executor=executor, description=label)
    )
    dims = ("replication", "design", "size", "estimator")
    return xr.Dataset(
        {
            "ise": (dims, values[..., 0]),
            "undefined": (dims, values[..., 1]),
            "curve": ((*dims, "x"), values[..., 2:]),
            "truth": ("x", POPULATIONS[name].mean(GRID)),
        },
        {"design": DESIGNS, "size": SIZES, "estimator": METHODS, "x": GRID},
        {"title": f"{label}, {replications} replications"},
    )


def draw_errors(results):
    """Figure 3: the integrated squared errors of the consistent estimators."""
    figure = Figure(figsize=(9, 7), layout="constrained")
    for ax, design in zip(figure.subplots(2, sharey=True), DESIGNS, strict=True):
        boxes = [("individual", SIZES[0], 1)]
        for shift, method in zip((-0.25, 0, 0.25), CONSISTENT[design], strict=True):
            boxes += [(method, size, size + shift) for size in SIZES]
        for method, size, position in boxes:
            errors = results["ise"].sel(design=design, size=size, estimator=method)
            if errors.isnull().all():
                continue
            ax.boxplot(
                errors,
                positions=[position],
                widths=0.2,
                patch_artist=True,
                boxprops={"facecolor": COLOURS[method]},
                medianprops={"color": "white"},
                flierprops={"markersize": 2},
            )
        ax.set_xticks([1, *SIZES], ["unpooled", *SIZES])
        ax.set(yscale="log", xlabel="pool size", ylabel="integrated squared error")
        ax.set_title(f"{design} pools")
        ax.spines[["top", "right"]].set_visible(False)
    key = [Patch(facecolor=shade, label=method) for method, shade in COLOURS.items()]
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
    figure.suptitle(results.attrs["title"])
    return figure


def draw_curves(results, size):
    """Figures 4 and 5: each estimator's mean, spread and mean squared error along x."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    methods = [m for m in METHODS if results["ise"].sel(size=size, estimator=m).notnull().any()]
    axes = figure.subplots(2, len(methods), sharex=True, sharey=True)
    truth, first = results["truth"], None
    for ax, (design, method) in zip(axes.flat, product(DESIGNS, methods), strict=True):
        curves = results["curve"].sel(design=design, size=size, estimator=method)
        mean, half = curves.mean("replication"), 1.96 * curves.std("replication")
        right = ax.twinx()
        key = {
            "true curve": ax.plot(GRID, truth, **TRUTH_STYLE)[0],
            "mean estimate": ax.plot(GRID, mean, color=colour(0))[0],
            "± 1.96 sd": ax.fill_between(GRID, mean - half, mean + half, color="0.82"),
            "mean squared error (right axis)": right.semilogy(
                GRID, ((curves - truth) ** 2).mean("replication"), color=colour(1), linewidth=0.9
            )[0],
        }
        first = first or right
        if right is not first:
            right.sharey(first)
        right.tick_params(which="both", colors=colour(1), labelright=method == methods[-1])
        ax.set_title(method if design == DESIGNS[0] else "")
        ax.set(xlabel="x", ylabel=f"{design} pools")
        ax.label_outer()
    margin = 0.5 * np.ptp(truth.to_numpy())
    axes[0, 0].set_ylim(truth.min() - margin, truth.max() + margin)
    first.autoscale(axis="y")
    figure.legend(key.values(), key, loc="outside lower center", ncols=len(key), frameon=False)
    figure.suptitle(f"{results.attrs['title']}; pools of {size}")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--populations", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--n-people", nargs="+", type=int, default=[600, 1200])
    parser.add_argument("--latent-sizes", nargs="*", type=int, choices=SIZES, default=SIZES)
    parser.add_argument("--workers", type=int, help="Dask processes to start")
    parser.add_argument("--scheduler", help="the address of a running Dask cluster")
    options = parser.parse_args()
    with dask_client(options.workers, options.scheduler) as executor:
        for name, n_people in product(options.populations, options.n_people):
            results = run(name, n_people, options.latent_sizes, options.replications, executor)
            stem = f"{name}_{n_people}_{options.replications}"
            results.to_netcdf(output_path(f"paper_{stem}.nc"), engine="h5netcdf")
            figures = draw_errors(results), draw_curves(results, 2), draw_curves(results, 5)
            for number, figure in enumerate(figures, start=3):
                figure.savefig(output_path(f"paper_{stem}_figure{number}.png"), dpi=100)
            table = results["ise"].median("replication").to_series().unstack()[METHODS]
            print(f"\nMedian integrated squared error: {results.attrs['title']}")
            print(table.to_string(float_format="{:.3g}".format))
            undefined = results["undefined"].mean("replication").max().item()
            print(f"No estimator left out more than {undefined:.2%} of the people.", flush=True)


if __name__ == "__main__":
    main()
