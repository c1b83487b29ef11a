"""``--formula``: state a model from the command's options, and write what it answers."""

from collections.abc import Iterable
from typing import Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.cli.options import named
from pooled_bayes.cli.output import REPORT, Output
from pooled_bayes.cli.terminal import say, say_check
from pooled_bayes.errors import InputError

CURVE_FILES = ("bands.csv", "curve.png")
ESTIMATES = ("coefficients.csv", *CURVE_FILES)
Formula = Annotated[
    str | None, named('In place of --x and --response: "y ~ s(age, by=sex) + race".', "TEXT")
]


def typed(context: typer.Context, names: Iterable[str]) -> list[str]:
    """Those of these options that were given, and are not merely at their defaults."""
    sources = {name: context.get_parameter_source(name) for name in names}
    return [name for name, source in sources.items() if source and source.name != "DEFAULT"]


def refuse(context: typer.Context, names: Iterable[str], reason: str) -> None:
    """Refuse any of these options that was given."""
    if given := typed(context, names):
        raise InputError(f"`{given[0]}` {reason}")


def deliver(model: Any, destination: Any, **settings: Any) -> None:
    """Fit `model`, write its files, the draws first, and print its summary and its check."""
    output = Output(destination, "posterior.nc", *ESTIMATES, REPORT)
    result = model.fit(**settings)
    output.save("posterior.nc", result)
    write_estimates(result, output)
    conclude(result, output)


def has_curve(result: Any) -> bool:
    return not isinstance(result, pb.Result) or result._posterior.curve.column is not None


def write_estimates(result: Any, output: Output, **plot_options: Any) -> None:
    """Write those of `ESTIMATES` that `output` names. A model without terms has no curve."""
    if "coefficients.csv" in output.names:
        output.table("coefficients.csv", result.coefficients())
    if (curved := has_curve(result)) or result.terms:
        output.table("bands.csv", result.bands if curved else result.summarize(result.terms[0]))
        output.plot("curve.png", lambda: result.plot(**plot_options))
    else:
        output.names = tuple(name for name in output.names if name not in CURVE_FILES)


def conclude(result: Any, output: Output) -> None:
    """Print the summary and the check, and write the report."""
    say(result)
    say_check(result.check())
    result.report(output.staged(REPORT))
    output.report()


def state(formula: str, arguments: dict[str, Any], **more: Any) -> Any:
    """The model of `formula`, for a file and its columns as `read_pools` takes them."""
    given = {
        name: value for name, value in arguments.items() if name not in ("x", "response", "design")
    }
    return pb.Model(formula, given.pop("source"), size=given.pop("pool_size"), **given, **more)
