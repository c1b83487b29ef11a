"""Options that several subcommands share.

One option is an annotated type. A set of options is a dataclass: a subcommand takes it as one
parameter, and `expand_groups` shows its fields to typer one by one.
"""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.errors import InputError

if TYPE_CHECKING:
    from pooled_bayes.data.pooled import PooledData


def column(meaning: str, *flags: str) -> Any:
    """An option that names a column."""
    return typer.Option(*flags, metavar="COL", help=meaning)


File = Annotated[str, typer.Argument(metavar="FILE", help="The table, with one row a person.")]
X = Annotated[str, column("The covariate, such as age.", "--x")]
Missing = Annotated[
    str,
    typer.Option(metavar="raise|drop", help="On a person's missing value: stop, or drop the pool."),
]
Level = Annotated[float, typer.Option(metavar="P", help="Probability of the bands.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Seed, to repeat a run.")]
Grid = Annotated[
    str | None,
    typer.Option(metavar="POINTS", help="Where to estimate: 20,40,60 or FROM:TO:COUNT."),
]
Bandwidth = Annotated[str, typer.Option(metavar="H", help="In the units of x, or auto.")]
Kernel = Annotated[str, typer.Option(metavar="NAME", help="Such as epanechnikov or gaussian.")]
Degree = Annotated[int | None, typer.Option(metavar="0..3", help="Of the local polynomials.")]
Method = Annotated[
    str, typer.Option(metavar="NAME", help="latent, average, product, marginal or two-stage.")
]
Inference = Annotated[str, typer.Option(metavar="NAME", help="nuts, or the faster closed-form.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]


@dataclass(frozen=True)
class Destination:
    """Where results go."""

    out: Out
    overwrite: Overwrite = False


@dataclass(frozen=True)
class Sampling:
    """How long the sampler runs."""

    draws: Annotated[int, typer.Option(metavar="N", help="Draws kept from each chain.")] = 1000
    tune: Annotated[int, typer.Option(metavar="N", help="Warm-up steps of each chain.")] = 1000
    chains: Annotated[int, typer.Option(metavar="N", help="Number of chains.")] = 4
    seed: Seed = None


@dataclass(frozen=True)
class Pools:
    """A file of pooled measurements and the meaning of its columns."""

    source: File
    x: X
    response: Annotated[str, column("The pool's measured value.")]
    pool: Annotated[str, column("The label of the person's pool.")]
    share: Annotated[str | None, column("The person's share of the pool, or volume.")] = None
    missing: Missing = "raise"
    design: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="random, homogeneous or mixed. Detected by default."),
    ] = None

    def read(self, **more: Any) -> "PooledData":
        """Read the file. `more` are further arguments of `read_pools`."""
        return pb.read_pools(**vars(self), **more)


def parse_grid(text: str | None, flag: str = "--grid") -> list[float] | None:
    """Read a list of points, or FROM:TO:COUNT.

    >>> parse_grid("20, 40"), parse_grid("0:1:3")
    ([20.0, 40.0], [0.0, 0.5, 1.0])
    """
    if text is None:
        return None
    import numpy as np

    try:
        if ":" not in text:
            return [float(point) for point in text.split(",")]
        start, stop, count = text.split(":")
        if math.isfinite(float(start) - float(stop)) and int(count) > 0:
            return np.linspace(float(start), float(stop), int(count)).tolist()
    except ValueError:
        pass
    raise InputError(f"{flag} must be points such as 20,40,60, or FROM:TO:COUNT; got {text!r}.")


def parse_bandwidth(text: str) -> Any:
    """Read a number, and leave a word such as "auto" for the estimator to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Present each dataclass parameter of `command` as the options that are its fields."""

    def flatten(target: Any) -> list[inspect.Parameter]:
        return [
            option.replace(kind=option.KEYWORD_ONLY)
            for given in inspect.signature(target).parameters.values()
            for option in (flatten(given.annotation) if is_dataclass(given.annotation) else [given])
        ]

    def call(target: Any, values: dict[str, Any]) -> Any:
        return target(
            **{
                name: call(p.annotation, values) if is_dataclass(p.annotation) else values[name]
                for name, p in inspect.signature(target).parameters.items()
            }
        )

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        call(command, values)

    options = flatten(command)
    expanded.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    expanded.__annotations__ = {option.name: option.annotation for option in options}
    return expanded
