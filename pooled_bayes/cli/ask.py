"""``pooled-bayes ask`` and ``compare``: questions to saved fits, without sampling again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.options import named, switch
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say, say_bands, say_check
from pooled_bayes.errors import InputError

_Out = Annotated[Path | None, named("A folder for the answers as CSV files.", "DIR")]


@dataclass(frozen=True)
class Questions:
    """Each is named after the method of `Result` that answers it."""

    slope: Annotated[bool, switch("--slope", "The mean curve's slope.")] = False
    median: Annotated[bool, switch("--median", "The individuals' median.")] = False
    quantiles: Annotated[str | None, named("Quantiles of individuals.", "P,P")] = None
    share_above: Annotated[
        float | None,
        typer.Option("--above", metavar="VALUE", help="The share of people above this value."),
    ] = None
    difference: Annotated[str | None, named("Between two groups or values of x.", "A,B")] = None
    ratio: Annotated[str | None, named("Likewise, A over B.", "A,B")] = None
    effects: Annotated[bool, switch("--effects", "The covariates' effects.")] = False
    population_mean: Annotated[bool, switch("--population-mean", "Over all people.")] = False
    predictive_check: Annotated[
        bool, switch("--predictive-check", "The measured pools against replicated ones.")
    ] = False

    def asked(self) -> list[str]:
        """The names of the questions that were given."""
        return [name for name, v in vars(self).items() if v is not None and v is not False]

    def answer(self, name: str, result: Any, grid: list[float] | None) -> Any:
        """The bands that answer the question `name`."""
        value = getattr(self, name)
        if name in ("difference", "ratio"):
            return getattr(result, name)(**_pair(name, value, result, grid))
        if name == "effects":
            return result.summarize("effect")
        if name in ("population_mean", "predictive_check"):
            return getattr(result, name)()
        if name == "quantiles":
            value = options.parse_grid(value, "--quantiles")
        return getattr(result, name)(*([] if value is True else [value]), grid=grid)


def ask(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A saved posterior.nc.")],
    questions: Questions,
    grid: options.Grid = None,
    check: Annotated[bool, switch("--check", "Run the check again.")] = False,
    priors: Annotated[bool, switch("--priors", "Print the priors that --prior changes.")] = False,
    out: _Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Ask questions of a saved fit.

    With no question, it prints the fit's summary, or the curve at the points of --grid.

    \b
    Examples:
      pooled-bayes ask out/posterior.nc --grid 25,50,75
      pooled-bayes ask out/posterior.nc --quantiles 0.5,0.95 --above 200 --out answers
      pooled-bayes ask out/posterior.nc --difference 60,20 --ratio male,female
    """
    asked, points = questions.asked(), options.parse_grid(grid)
    files = [f"{name}.csv" for name in asked or ["bands"]]
    plots = ["predictive_check.png"] * questions.predictive_check
    output = None if out is None else Output(options.Destination(out, overwrite), *files, *plots)
    result: Any = pb.load(file)
    if (asked or priors) and not isinstance(result, pb.Result):
        raise InputError(f"{file!r} is not a latent fit of pools. Only those answer questions.")
    if points is not None and not hasattr(result, "predict"):
        raise InputError(f"{file!r} holds no curve. Leave out --grid.")
    answers = [questions.answer(name, result, points) for name in asked]
    answers = answers or [result.bands if points is None else result.predict(points)]
    if asked or points is not None:
        for name, bands in zip(asked or ["curve"], answers, strict=True):
            about = [bands.attrs.get(key) for key in ("response_name", "compared")]
            say(f"{name.replace('_', ' ').capitalize()}: {', '.join(filter(None, about))}")
            say_bands(bands)
            say()
    else:
        say(result)
    if priors:
        say(f"\n{result.priors}")
    if check:
        say_check(result.check())
    if output is not None:
        for name, bands in zip(files, answers, strict=True):
            output.table(name, bands)
        for name in plots:
            output.plot(name, result.plot_predictive)
        output.report()


def compare(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Saved fits.")],
    out: _Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Rank saved fits of the same pools by how well they predict.

    Uses leave-one-pool-out cross-validation. The best fit, with the highest elpd, comes first.

    \b
    Examples:
      pooled-bayes compare normal/posterior.nc lognormal/posterior.nc
    """
    if len(set(files)) < 2:
        raise InputError("Name two or more different saved fits.")
    output = None if out is None else Output(options.Destination(out, overwrite), "comparison.csv")
    fits: dict[str, Any] = {file: pb.load(file) for file in files}
    table = pb.compare(fits).rename_axis("fit").reset_index()
    say(table.to_string(index=False, float_format="{:.1f}".format))
    if output is not None:
        output.table("comparison.csv", table)
        output.report()


def _pair(name: str, text: str, result: Any, grid: list[float] | None) -> dict[str, Any]:
    """Two groups if the words are the fit's groups or are no numbers, and else two values of x."""
    pair = [word.strip() for word in text.split(",")]
    if len(pair) != 2:
        raise InputError(
            f"--{name} takes two groups or two values of x, as in 60,20; got {text!r}."
        )
    groups = set() if result.data.group is None else set(result.data.group.astype(str))
    if set(pair) <= groups or any(word[:1].isalpha() for word in pair):
        return {"group": pair, "grid": grid}
    return {"x": options.parse_grid(text, f"--{name}")}
