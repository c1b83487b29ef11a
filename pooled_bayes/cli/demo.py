"""``pooled-bayes demo``: a fit to a simulated study, or to the pools of NHANES."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import pooled_bayes as pb
from pooled_bayes.cli import demo_nhanes, options
from pooled_bayes.cli.fit import FILES, deliver
from pooled_bayes.cli.formula import refuse, typed
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say

# Keeps a simulated concentration above zero. The paper's designs, D1 to D4, take either sign.
_BACKGROUND = 15.0


def demo(
    *,
    context: typer.Context,
    out: options.Out = Path("demo"),
    overwrite: options.Overwrite = False,
    nhanes: Annotated[
        bool, options.switch("--nhanes", "Analyse the CDC's real pools, and simulate nothing.")
    ] = False,
    study: Annotated[
        str, typer.Option(metavar="NAME", help="Such as puberty, peak, spreading, or D1 to D4.")
    ] = "puberty",
    people: Annotated[int, typer.Option(metavar="N", help="People in the study.")] = 800,
    size: Annotated[int, typer.Option(metavar="N", help="People in a pool.")] = 4,
    design: Annotated[str, typer.Option(metavar="NAME", help="random or homogeneous.")] = "random",
    inference: options.Inference = "nuts",
    sampling: options.Sampling,
) -> None:
    """Fit a simulated study and plot the true curve too, or fit real pools.

    Needs no file and no network. Writes report.html and the other files of `fit`, and the
    simulated table as study.csv. The seed is 1 unless you give another.

    With --nhanes it tabulates PCB-153 in the United States, and then samples the people in some of
    those pools through PyMC.

    \b
    Examples:
      pooled-bayes demo
      pooled-bayes demo --nhanes
      pooled-bayes demo --study peak --design homogeneous --size 8 --seed 2 --out peak
    """
    import pandas as pd

    destination = options.Destination(out, overwrite)
    if sampling.seed is None:
        sampling = replace(sampling, seed=1)
    if nhanes:
        simulating = ("study", "people", "size", "design", "inference")
        refuse(context, simulating, "is for a simulated study. Leave it out, or --nhanes.")
        given = {name: getattr(sampling, name) for name in typed(context, vars(sampling))}
        demo_nhanes.run(destination, {**given, "seed": sampling.seed})
        return
    output = Output(destination, "study.csv", *FILES)
    background = 0 if study.startswith("D") else _BACKGROUND
    simulated = pb.simulate(
        study, n_people=people, size=size, design=design, seed=sampling.seed, background=background
    )
    data = simulated.data
    say(f"Simulated the study {study!r}. The fit sees only each pool's mean.\n")
    result = pb.fit(data, inference=inference, **vars(sampling))
    columns = {"pool": data.pool, data.names["x"]: data.x, data.names["response"]: data.response}
    output.table("study.csv", pd.DataFrame(columns))
    deliver(result, output, truth=simulated.truth)
