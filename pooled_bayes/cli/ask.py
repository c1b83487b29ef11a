"""``pooled-bayes ask`` and ``compare``: questions to saved fits, without sampling again."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli import options
from pooled_bayes.cli.formula import has_curve
from pooled_bayes.cli.options import named, switch
from pooled_bayes.cli.output import Output
from pooled_bayes.cli.terminal import say, say_bands, say_check
from pooled_bayes.errors import InputError, format_number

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
    coefficients: Annotated[bool, switch("--coefficients", "The linear terms.")] = False
    predict: Annotated[str | None, named("The mean at each row of a table.", "FILE")] = None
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
            by_formula = result.model is not None
            return result.coefficients() if by_formula else result.summarize("effect")
        if name == "predict":
            return result.predict(Path(value))
        if name in ("coefficients", "population_mean", "predictive_check"):
            return getattr(result, name)()
        if name == "quantiles":
            value = options.parse_grid(value, "--quantiles")
        return getattr(result, name)(*([] if value is True else [value]), grid=grid)


@dataclass(frozen=True)
class Cells:
    """The arguments of `Result.table`. Any of them asks for the table."""

    table: Annotated[bool, switch("--table", "Means and percentiles, overall or by cell.")] = False
    by: Annotated[list[str] | None, named("A variable of the cells; repeat for several.")] = None
    bins: Annotated[list[str] | None, named("Cuts of a number, or date=week.", "NAME=A,B")] = None
    statistics: Annotated[str | None, named("Such as mean,p95,share_above_20.", "S,S")] = None
    per: Annotated[float | None, named("State shares per so many people.", "N")] = None
    population: Annotated[str | None, named("A table of people to standardise to.", "FILE")] = None
    population_weight: Annotated[str | None, named("Its column that counts them.")] = None
    no_discrepancy: Annotated[
        bool, switch("--no-discrepancy", "Take the model for exact in the table.")
    ] = False

    def arguments(self) -> dict[str, Any]:
        bins: dict[str, Any] = {}
        for text in self.bins or []:
            name, _, points = text.rpartition("=")
            if not name:
                raise InputError(f"--bins takes a name and cuts, as in age=20,40; got {text!r}.")
            if points.isidentifier():  # a period, such as week
                bins[name] = points
            elif re.match(r"\d{4}-\d\d", points):
                bins[name] = _words(points)
            else:
                bins[name] = options.parse_grid(points, "--bins")
        return {
            "by": [*(self.by or []), *bins],
            "bins": bins,
            "statistics": self.statistics and _words(self.statistics),
            "per": self.per,
            "population": self.population and Path(self.population),
            "population_weight": self.population_weight,
            "discrepancy": not self.no_discrepancy,
        }


@dataclass(frozen=True)
class Contrast:
    """The arguments of `Result.average_contrast`, which takes those of the table too."""

    average_contrast: Annotated[
        str | None, named("Compare this variable's levels, standardised to everyone.", "NAME")
    ] = None
    reference: Annotated[str | None, named("The level to compare the others with.", "LEVEL")] = None
    kind: Annotated[str | None, named("ratio, which is the default, or difference.")] = None
    step: Annotated[float | None, named("For a number, how much to raise it by.", "N")] = None

    def answer(self, result: Any, table: dict[str, Any]) -> Any:
        if table.pop("per") is not None:
            raise InputError("--average-contrast takes no --per. Leave it out.")
        return result.average_contrast(
            self.average_contrast,
            self.reference,
            table.pop("statistics") or "mean",
            self.kind or "ratio",
            step=self.step,
            **table,
        )


@dataclass(frozen=True)
class Forecast:
    """The arguments of `Result.forecast`, which takes --by and --per too."""

    forecast: Annotated[
        str | None, named('The mean at these dates, or with "next" a week ahead.', "DATE,DATE")
    ] = None
    threshold: Annotated[float | None, named("Adds the probability of passing this.", "N")] = None

    def answer(self, result: Any, cells: Cells) -> Any:
        dates = None if self.forecast == "next" else _words(self.forecast or "")
        return result.forecast(dates, cells.by, per=cells.per, threshold=self.threshold)


def ask(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A saved posterior.nc.")],
    questions: Questions,
    cells: Cells,
    contrast: Contrast,
    ahead: Forecast,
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
      pooled-bayes ask out/posterior.nc --by sex --bins age=20,40,60 --statistics mean,p95
      pooled-bayes ask out/posterior.nc --average-contrast sex --reference female --by race
      pooled-bayes ask out/posterior.nc --bins date=week --per 1000 --forecast next --threshold 5
    """
    asked, points = questions.asked(), options.parse_grid(grid)
    contrasted = contrast.average_contrast is not None
    if contrast != Contrast() and not contrasted:
        raise InputError(
            "--reference, --kind and --step belong to --average-contrast. Give that too."
        )
    forecast = ahead.forecast is not None
    if ahead != Forecast() and not forecast:
        raise InputError("--threshold belongs to --forecast. Give that too.")
    own = replace(cells, by=None, per=None) if forecast else cells
    tabulated = cells.table if contrasted else own != Cells()
    asked += ["table"] * tabulated + ["average_contrast"] * contrasted + ["forecast"] * forecast
    unasked = ["bands"] if points is not None else ["bands", "coefficients"]
    files = [f"{name}.csv" for name in asked or unasked]
    plots = ["predictive_check.png"] * questions.predictive_check
    output = None if out is None else Output(options.Destination(out, overwrite), *files, *plots)
    result: Any = pb.load(file)
    if (asked or priors) and not isinstance(result, pb.Result):
        raise InputError(f"{file!r} is not a latent fit of pools. Only those answer questions.")
    if points is not None and not hasattr(result, "predict"):
        raise InputError(f"{file!r} holds no curve. Leave out --grid.")
    answers = [questions.answer(name, result, points) for name in questions.asked()]
    answers += [result.table(**cells.arguments())] if tabulated else []
    answers += [contrast.answer(result, cells.arguments())] if contrasted else []
    answers += [ahead.answer(result, cells)] if forecast else []
    if not asked and points is not None:
        answers = [result.predict(points)]
    elif not asked and output is not None:
        name, answer = _default_answer(result)
        files, answers, output.names = [name], [answer], (name,)
    if asked or points is not None:
        for name, bands in zip(asked or ["curve"], answers, strict=True):
            about = [bands.attrs.get(key) for key in ("response_name", "compared")]
            say(f"{name.replace('_', ' ').capitalize()}: {', '.join(filter(None, about))}")
            if name in ("table", "average_contrast", "forecast"):
                say(bands.to_string(index=False, float_format=format_number))
            else:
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


def _default_answer(result: Any) -> tuple[str, Any]:
    """Its file, and its bands."""
    if has_curve(result):
        return "bands.csv", result.bands
    return "coefficients.csv", result.coefficients()


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _pair(name: str, text: str, result: Any, grid: list[float] | None) -> dict[str, Any]:
    """Two groups if the words are the fit's groups or are no numbers, and else two values of x."""
    pair = _words(text)
    if len(pair) != 2:
        raise InputError(
            f"--{name} takes two groups or two values of x, as in 60,20; got {text!r}."
        )
    groups = set(map(str, result._posterior.curve.labels))
    if set(pair) <= groups or any(word[:1].isalpha() for word in pair):
        return {"group": pair, "grid": grid}
    return {"x": options.parse_grid(text, f"--{name}")}
