"""``pooled-bayes demo``: a fit to a simulated study, next to its true curve."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.fit import FILES, deliver
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say


def demo(
    *,
    out: options.Out = Path("demo"),
    overwrite: options.Overwrite = False,
    study: Annotated[
        str, typer.Option(metavar="NAME", help="Such as puberty, peak, spreading, or D1 to D4.")
    ] = "puberty",
    people: Annotated[int, typer.Option(metavar="N", help="People in the study.")] = 800,
    size: Annotated[int, typer.Option(metavar="N", help="People in a pool.")] = 4,
    design: Annotated[str, typer.Option(metavar="NAME", help="random or homogeneous.")] = "random",
    inference: options.Inference = "nuts",
    sampling: options.Sampling,
) -> None:
    """Fit a simulated study, and plot the true curve too.

    Needs no file and no network. Writes report.html and the other files of `fit`, and the
    simulated table as study.csv. The seed is 1 unless you give another.

    \b
    Examples:
      pooled-bayes demo
      pooled-bayes demo --study peak --design homogeneous --size 8 --seed 2 --out peak
    """
    import pandas as pd

    output = Output(options.Destination(out, overwrite), "study.csv", *FILES)
    if sampling.seed is None:
        sampling = replace(sampling, seed=1)
    simulated = pb.simulate(study, n_people=people, size=size, design=design, seed=sampling.seed)
    data = simulated.data
    say(f"Simulated the study {study!r}. The fit sees only each pool's mean.\n")
    result = pb.fit(data, inference=inference, **vars(sampling))
    columns = {"pool": data.pool, data.names["x"]: data.x, data.names["response"]: data.response}
    output.table("study.csv", pd.DataFrame(columns))
    deliver(result, output, truth=simulated.truth)
