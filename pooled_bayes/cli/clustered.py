"""``pooled-bayes clustered``: a curve from individual responses that are dependent in clusters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import fit, options
from pooled_bayes.cli.options import column, named
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say, say_bands
from pooled_bayes.errors import InputError, format_number

if TYPE_CHECKING:
    import xarray as xr

    from pooled_bayes.clustered.data import ClusteredData

_HISTOSPLINES = ("two-stage", "interpolant", "shifted", "histogram")
# The options that each kind of method takes, besides --grid, --level and --bandwidth.
_TAKEN = {
    "latent": ("inference", "draws", "tune", "chains", "target_accept", "seed"),
    "kernel": ("degree", "kernel", "interval", "window", "undersmooth"),
    "histospline": ("kernel", "interval", "covariance", "correlation", "bins", "model"),
}


@dataclass(frozen=True, kw_only=True)
class Clusters:
    """A file of individual responses and the meaning of its columns."""

    source: options.File
    x: Annotated[list[str], column("The regressor. Repeat for several.", "--x")]
    response: Annotated[str, column("The row's response.")]
    cluster: Annotated[list[str], column("The label of the row's cluster. Repeat for several.")]
    covariates: Annotated[
        list[str] | None, column("A linear term. Repeat for several.", "--covariate")
    ] = None
    visit: Annotated[str | None, column("The row's time or number in its cluster.")] = None
    missing: Annotated[str, named("On a missing x: stop, or drop the row.", "raise|drop")] = "raise"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of the methods. None leaves one at the method's default."""

    inference: Annotated[str | None, named("For latent: nuts, or the faster laplace.")] = None
    degree: options.Degree = None
    kernel: Annotated[str | None, named("Such as epanechnikov or gaussian.")] = None
    interval: Annotated[str | None, named("Such as bias-aware or plain.")] = None
    window: Annotated[
        str | None, named("Where errors count in choosing the bandwidth.", "LOW,HIGH")
    ] = None
    undersmooth: Annotated[
        bool | None, typer.Option("--undersmooth", help="Narrow the bandwidth, to shed bias.")
    ] = None
    covariance: Annotated[
        str | None, named("exchangeable, autoregressive, unstructured or independent.")
    ] = None
    correlation: Annotated[float | None, named("Estimated by default.", "R")] = None
    bins: Annotated[int | None, named("Cross-validated by default.", "N")] = None
    model: Annotated[str | None, named("clustered, or geometric for a weighted sum.")] = None


def clustered(
    clusters: Clusters,
    destination: options.Destination,
    *,
    method: Annotated[
        str, named("kernel, latent, or a histospline: two-stage, interpolant, shifted, histogram.")
    ] = "kernel",
    bandwidth: Annotated[
        str, named("In the units of x, one for each --x; or auto or rule-of-thumb.", "H")
    ] = "auto",
    grid: options.Grid = None,
    level: options.Level = 0.95,
    settings: Settings,
    sampling: options.Sampling,
    workers: options.Workers,
    reading: options.Reading,
) -> None:
    """Estimate a curve from responses that are dependent within clusters.

    Writes bands.csv, and curve.png if there is one regressor. A histospline adds coefficients.csv
    if its model has any, and the latent method adds posterior.nc.

    \b
    Examples:
      pooled-bayes clustered pupils.csv --x baseline --response score --cluster school --out out
      pooled-bayes clustered visits.csv --x time --response cd4 --cluster person --visit time \\
          --method two-stage --covariance autoregressive --covariate packs --out spline
      pooled-bayes clustered visits.csv --x time --response cd4 --cluster person \\
          --method latent --seed 1 --out posterior
    """
    from pooled_bayes.validation import check_choice

    check_choice("--method", method, ("kernel", "latent", *_HISTOSPLINES))
    kind = "histospline" if method in _HISTOSPLINES else method
    chosen = _chosen(kind, settings, sampling)
    if grid is not None and len(clusters.x) > 1:
        raise InputError("--grid is for one regressor. Leave it out, or use `pb.clustered.smooth`.")
    widths = [options.number_or_word(width) for width in bandwidth.split(",")]
    chosen |= {"grid": options.parse_grid(grid), "level": level}
    chosen["bandwidth"] = widths if len(widths) > 1 else widths[0]
    names = ["bands.csv", *(["curve.png"] if len(clusters.x) == 1 else [])]
    if kind == "histospline" and (clusters.covariates or settings.model == "geometric"):
        names.append("coefficients.csv")
    output = Output(destination, *(fit.FILES if kind == "latent" else names))
    data = pb.clustered.read_clusters(**vars(clusters), **reading.arguments())
    with workers.only_for("a histospline", kind == "histospline").executor() as executor:
        if kind == "latent":
            fit.deliver(pb.clustered.fit(data, **chosen), output)
        elif kind == "kernel":
            _deliver(pb.clustered.smooth(data, **chosen), data, output)
        else:
            bands = pb.clustered.histospline(data, method=method, executor=executor, **chosen)
            _deliver(bands, data, output)


def _chosen(kind: str, settings: Settings, sampling: options.Sampling) -> dict[str, Any]:
    """The options that were set. One that the method would ignore is refused."""
    defaults = vars(Settings()) | vars(options.Sampling())
    given = vars(settings) | vars(sampling)
    chosen = {name: value for name, value in given.items() if value != defaults[name]}
    if stray := [f"--{name.replace('_', '-')}" for name in chosen if name not in _TAKEN[kind]]:
        raise InputError(
            f"The {kind} method takes no {' or '.join(stray)}. Leave that out, or change --method."
        )
    if "window" in chosen:
        chosen["window"] = options.parse_grid(settings.window, "--window")
    return chosen


def _deliver(bands: "xr.Dataset", data: "ClusteredData", output: Output) -> None:
    import numpy as np

    from pooled_bayes.clustered.data import describe_clusters

    attrs, curve = bands.attrs, bands.drop_dims("term", errors="ignore")
    output.table("bands.csv", curve)
    widths = ", ".join(format_number(width) for width in np.ravel(attrs["bandwidth"]))
    found = [f"{name} {attrs[name]:.3g}" for name in ("bins", "correlation") if name in attrs]
    say(f"{data.names['response']} by {data.names['x']}: {describe_clusters(data)}")
    say(
        ", ".join([f"Method {attrs['method']}", f"bandwidth {widths}", *found])
        + f", {100 * attrs['level']:g}% pointwise limits ({attrs['interval']})\n"
    )
    if "curve.png" in output.names:
        # A geometric sum's responses do not lie about the curve.
        rows = None if attrs.get("model") == "geometric" else data
        output.plot("curve.png", lambda: pb.clustered.plot_curve(bands, data=rows))
        say_bands(curve)
    else:
        say_bands(curve.thin({dim: max(size // 4, 1) for dim, size in curve.sizes.items()}))
    if "coefficient" in bands:
        columns = {f"coefficient_{name}": name for name in ("sd", "lower", "upper")}
        table = bands.drop_dims("x").rename(columns | {"coefficient": "estimate"})
        output.table("coefficients.csv", table)
        say()
        say_bands(table)
    output.report()
