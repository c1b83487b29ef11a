"""``pooled-bayes fit``: a checked posterior curve from a file."""

from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say, say_check

FILES = ("posterior.nc", "bands.csv", "curve.png")


def fit(
    pools: options.Pools,
    destination: options.Destination,
    *,
    method: options.Method = "latent",
    inference: options.Inference = "nuts",
    latent: Annotated[
        str, typer.Option(metavar="NAME", help="Individual responses: auto, sampled or integrated.")
    ] = "auto",
    grid: options.Grid = None,
    level: options.Level = 0.95,
    sampling: options.Sampling,
) -> None:
    """Fit the posterior curve, and check it.

    Writes posterior.nc, bands.csv and curve.png. A failed check is reported, the results are
    still written, and the exit code is 0.

    \b
    Examples:
      pooled-bayes fit study.csv --x age --response pcb153 --pool pool --out out
      pooled-bayes fit study.csv --x age --response pcb153 --pool pool --share volume \\
          --inference closed-form --grid 20,40,60 --seed 1 --out quick
    """
    output = Output(destination, *FILES)
    points, data = options.parse_grid(grid), pools.read()
    result = pb.fit(
        data,
        method=method,
        inference=inference,
        latent=latent,
        grid=points,
        level=level,
        **vars(sampling),
    )
    deliver(result, output)


def deliver(result: Any, output: Output, **plot_options: Any) -> None:
    """Write a posterior's `FILES`, the draws first, and print its summary and its check."""
    output.save("posterior.nc", result)
    output.table("bands.csv", result.bands)
    output.plot("curve.png", lambda: result.plot(**plot_options))
    say(result)
    say_check(result.check())
    output.report()
