"""``pooled-bayes density``: the distribution of individual responses, from a file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import few_points, say

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Estimator:
    """The options that go to `density` as they are."""

    assay_sd: Annotated[
        float, typer.Option(metavar="SD", help="The known error of one measurement of a pool.")
    ] = 0.0
    assay_error: Annotated[
        str, typer.Option(metavar="normal|laplace", help="The distribution of that error.")
    ] = "normal"
    method: Annotated[
        str, typer.Option(metavar="NAME", help="mou, or the comparator linton-whang.")
    ] = "mou"
    degree: options.Degree = None
    derivative: Annotated[
        int, typer.Option(metavar="N", help="Estimate this derivative of the density in x.")
    ] = 0
    kernel: options.Kernel = "gaussian"
    y_kernel: Annotated[
        str, typer.Option(metavar="sinc|gaussian", help="The kernel in the response.")
    ] = "sinc"
    raw: Annotated[bool, typer.Option("--raw", help="Keep the negative parts.")] = False
    n_resamples: options.Resamples = 0
    level: options.Level = 0.95
    seed: options.Seed = None


def density(
    pools: options.Pools,
    destination: options.Destination,
    estimator: Estimator,
    workers: options.Workers,
    covariates: Annotated[
        list[str] | None,
        options.column("Pools were formed within its levels. Repeat for several.", "--covariate"),
    ] = None,
    grid: options.Grid = None,
    y_grid: Annotated[
        str | None, typer.Option(metavar="POINTS", help="The same, in the response.")
    ] = None,
    quantiles: Annotated[
        str, typer.Option(metavar="P,P,...", help="Probabilities of the quantile curves.")
    ] = "0.05,0.25,0.5,0.75,0.95",
    bandwidth: Annotated[
        str, typer.Option(metavar="H", help="In the units of x, or auto, or reference.")
    ] = "auto",
    y_bandwidth: Annotated[
        str, typer.Option(metavar="H", help="In the units of the response, or auto, or empirical.")
    ] = "auto",
    least: Annotated[
        float | None, typer.Option("--min", metavar="Y", help="No response is below this.")
    ] = None,
    most: Annotated[
        float | None, typer.Option("--max", metavar="Y", help="No response is above this.")
    ] = None,
    posterior: Annotated[
        str | None, typer.Option(metavar="FILE", help="A posterior.nc to lay over the plots.")
    ] = None,
) -> None:
    """Estimate the distribution of individual responses at each x, assuming no family.

    Writes density.csv, density.png, quantiles.csv and quantiles.png. For stratified pools, name the
    traits within which they were formed with --covariate.

    \b
    Examples:
      pooled-bayes density study.csv --x age --response pfos --pool pool --out out
      pooled-bayes density study.csv --x age --response pfos --pool pool \\
          --assay-sd 0.5 --min 0 --resamples 200 --seed 1 --out banded
    """
    from pooled_bayes.data.pooled import describe_pools

    stems = ["density"] if estimator.derivative else ["density", "quantiles"]
    output = Output(destination, *(f"{stem}.{end}" for stem in stems for end in ("csv", "png")))
    points, y_points = options.parse_grid(grid), options.parse_grid(y_grid, "--y-grid")
    probabilities = options.parse_grid(quantiles, "--quantiles")
    data = pools.read(covariates=covariates or [])
    overlay = None if posterior is None else pb.load(posterior)
    with workers.only_for("--resamples", estimator.n_resamples != 0).executor() as executor:
        estimate = pb.density(
            data,
            points,
            y_points,
            probabilities=probabilities or [],
            bandwidth=options.number_or_word(bandwidth),
            y_bandwidth=options.number_or_word(y_bandwidth),
            support=None if least is None and most is None else (least, most),
            executor=executor,
            **vars(estimator),
        )
    output.plot("density.png", lambda: pb.plot_densities(estimate, posterior=overlay))
    output.table("density.csv", estimate.drop_dims("quantile", errors="ignore"))
    say(f"Distribution of {data.names['response']} by {data.names['x']}: {describe_pools(data)}")
    say(f"Method {estimate.attrs['method']}, bandwidth {estimate.attrs['bandwidth']:.4g}")
    for note in ("approximation", "withheld"):
        if estimate.attrs.get(note):
            say(estimate.attrs[note])
    if "quantiles" in stems:
        output.plot("quantiles.png", lambda: pb.plot_quantiles(estimate, posterior=overlay))
        output.table(
            "quantiles.csv", estimate.drop_dims("y").drop_vars(["y_bandwidth", "unresolved"])
        )
        _say_quantiles(estimate)
    output.report()


def _say_quantiles(estimate: "xr.Dataset") -> None:
    import pandas as pd

    from pooled_bayes.data.dates import IN_DAYS
    from pooled_bayes.densities.plots import x_labels

    estimate = few_points(estimate)
    table = pd.DataFrame(estimate["quantiles"].to_pandas()).rename(
        columns=lambda p: f"{100 * p:g}%"
    )
    table.insert(0, estimate.attrs["x_name"].removesuffix(IN_DAYS), x_labels(estimate), True)
    say("\n" + table.to_string(index=False, float_format="{:.4g}".format))
