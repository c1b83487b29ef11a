"""``pooled-bayes smooth``: a closed-form curve from a file."""

from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say, say_bands
from pooled_bayes.errors import format_number


def smooth(
    pools: options.Pools,
    destination: options.Destination,
    workers: options.Workers,
    method: options.Method = "auto",
    degree: options.Degree = None,
    kernel: options.Kernel = "epanechnikov",
    bandwidth: options.Bandwidth = "auto",
    grid: options.Grid = None,
    derivative: Annotated[
        int, typer.Option(metavar="N", help="Estimate this derivative of the curve.")
    ] = 0,
    level: options.Level = 0.95,
    interval: Annotated[str, options.named("bias-aware or plain.")] = "bias-aware",
    n_resamples: options.Resamples = 0,
    seed: options.Seed = None,
) -> None:
    """Estimate the curve in closed form, without sampling.

    Writes bands.csv and curve.png. By default the method is the one that suits the pools' design.
    With --resamples the bands come from the pool bootstrap, and simultaneous ones are added.

    \b
    Examples:
      pooled-bayes smooth study.csv --x age --response pcb153 --pool pool --out out
      pooled-bayes smooth study.csv --x age --response pcb153 --pool pool \\
          --method average --bandwidth 8 --grid 20:70:51 --out average
    """
    from pooled_bayes.data.pooled import describe_pools

    output = Output(destination, "bands.csv", "curve.png")
    points, data = options.parse_grid(grid), pools.read()
    settings: dict[str, Any] = {
        "method": method,
        "degree": degree,
        "kernel": kernel,
        "bandwidth": options.number_or_word(bandwidth),
        "grid": points,
        "derivative": derivative,
        "level": level,
        "interval": interval,
    }
    with workers.only_for("--resamples", n_resamples != 0).executor() as executor:
        if n_resamples:
            settings |= {"n_resamples": n_resamples, "seed": seed, "executor": executor}
            bands = pb.bootstrap(data, **settings).drop_vars("resampled")
        else:
            bands = pb.smooth(data, **settings)
    output.table("bands.csv", bands)
    output.plot("curve.png", lambda: pb.plot_curve(bands, data=None if derivative else data))
    subject = f"Derivative {derivative} of " if derivative else ""
    say(f"{subject}{data.names['response']} by {data.names['x']}: {describe_pools(data)}")
    say(
        f"Method {bands.attrs['method']}, bandwidth {format_number(bands.attrs['bandwidth'])}, "
        f"{100 * level:g}% pointwise limits\n"
    )
    say_bands(bands)
    output.report()
