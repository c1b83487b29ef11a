"""Options that several subcommands share.

One option is an annotated type. A set of options is a dataclass: a subcommand takes it as one
parameter, and `expand_groups` shows its fields to typer one by one.
"""

import functools
import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pooled_bayes as pb
from pooled_bayes.errors import InputError, warn
from pooled_bayes.limits import check_grid_size

if TYPE_CHECKING:
    from pooled_bayes.data.pooled import PooledData


def column(meaning: str, *flags: str) -> Any:
    """An option that names a column."""
    return typer.Option(*flags, metavar="COL", help=meaning)


def named(meaning: str, metavar: str = "NAME") -> Any:
    """An option whose value is shown in the help as `metavar`."""
    return typer.Option(metavar=metavar, help=meaning)


def switch(flag: str, meaning: str) -> Any:
    """An option that takes no value."""
    return typer.Option(flag, help=meaning)


File = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="CSV, Excel, SAS, SPSS, Stata, R or Parquet; - for a pipe."
    ),
]
X = Annotated[str, column("The covariate, such as age.", "--x")]
Missing = Annotated[
    str,
    named("On a person's missing value: stop, or drop the pool.", "raise|drop"),
]
Level = Annotated[float, named("Probability of the bands.", "P")]
Seed = Annotated[int | None, named("Seed, to repeat a run.", "N")]
Grid = Annotated[
    str | None,
    named("Where to estimate: 20,40,60 or FROM:TO:COUNT.", "POINTS"),
]
Bandwidth = Annotated[str, named("In the units of x, or auto.", "H")]
Kernel = Annotated[str, named("Such as epanechnikov or gaussian.")]
Degree = Annotated[int | None, named("Of the local polynomials.", "0..3")]
Method = Annotated[str, named("latent, average, product, marginal or two-stage.")]
Inference = Annotated[str, named("nuts, or the faster laplace or closed-form.")]
Resamples = Annotated[
    int,
    typer.Option(
        "--resamples", metavar="N", help="Resample the pools for bands, such as 200 times."
    ),
]
Overwrite = Annotated[bool, switch("--overwrite", "Replace earlier results.")]
Out = Annotated[Path, named("The folder for the results.", "DIR")]


@dataclass(frozen=True)
class Destination:
    """Where results go."""

    out: Out
    overwrite: Overwrite = False


@dataclass(frozen=True)
class Sampling:
    """How long the sampler runs."""

    draws: Annotated[int, named("Draws kept from each chain.", "N")] = 1000
    tune: Annotated[int, named("Warm-up steps of each chain.", "N")] = 1000
    chains: Annotated[int, named("Number of chains.", "N")] = 4
    target_accept: Annotated[float, named("Raise it against divergences.", "P")] = 0.9
    seed: Seed = None


@dataclass(frozen=True)
class Workers:
    """Where repeated work runs."""

    workers: Annotated[int | None, named("Share repeated work among N processes.", "N")] = None
    scheduler: Annotated[str | None, named("Or send it to a Dask cluster.", "ADDRESS")] = None

    def executor(self) -> AbstractContextManager[Any]:
        """A block with a Dask client, or with None if neither option is given."""
        from pooled_bayes.workers import dask_client

        return dask_client(self.workers, self.scheduler)

    def only_for(self, work: str, wanted: bool) -> "Workers":
        """These workers if `work` is `wanted`, and otherwise none."""
        if not wanted and self != Workers():
            warn(f"No workers are used: they serve {work} only.")
        return self if wanted else Workers()


@dataclass(frozen=True)
class Reading:
    """How a file was saved. Each is found from the file unless it is given."""

    sheet: Annotated[str | None, named("The sheet of a workbook.")] = None
    encoding: Annotated[str | None, named("Such as utf-8 or cp1252.")] = None
    separator: Annotated[str | None, named("Between cells: a character, or tab.", "CHAR")] = None
    decimal: Annotated[str | None, named("The decimal mark, to settle 1,250.", ".|,")] = None
    date_order: Annotated[
        str | None, named("dmy, mdy or ymd for 01/02/2024; yw for weeks such as 202151.", "ORDER")
    ] = None
    header_row: Annotated[int | None, named("The row of the column names.", "N")] = None
    na_values: Annotated[
        list[str] | None, named("A code for a missing value. Repeat for several.", "TEXT")
    ] = None
    codes: Annotated[
        list[str] | None,
        typer.Option(
            "--code",
            metavar="WORD=MEANING",
            help="A word means below, above, measured, positive, negative or missing. Repeat it.",
        ),
    ] = None
    exact_labels: Annotated[
        bool, switch("--exact-labels", "Keep labels apart that differ only in case.")
    ] = False
    negative_limits: Annotated[
        bool, switch("--negative-limits", "Read a measurement of -0.004 as below 0.004.")
    ] = False

    def arguments(self) -> dict[str, Any]:
        """These options as the readers take them."""
        pairs = [code.rpartition("=") for code in self.codes or []]
        if bad := [meaning for _, equals, meaning in pairs if not equals]:
            raise InputError(f"--code takes WORD=MEANING, as in D=below; got {bad[0]!r}.")
        return vars(self) | {"codes": {word: meaning.strip() for word, _, meaning in pairs}}


@dataclass(frozen=True, kw_only=True)
class Pools:
    """A file of pooled measurements and the meaning of its columns."""

    source: File
    x: Annotated[str | None, column("The covariate, such as age.", "--x")] = None
    response: Annotated[
        list[str] | None, column("The pool's measured value. fit takes several.")
    ] = None
    pool: Annotated[
        list[str] | None, column("The pool's label. Repeat if several columns tell it.")
    ] = None
    share: Annotated[str | None, column("The person's share of the pool, or volume.")] = None
    weight: Annotated[str | None, column("Survey weights.")] = None
    replicates: Annotated[
        list[str] | None, column("A further measurement. Repeat for several.", "--replicate")
    ] = None
    pool_size: Annotated[
        str | None,
        typer.Option(
            "--pool-size",
            "--size",
            metavar="COL|N",
            help="For one row a pool: its members. Otherwise checked against the pool's rows.",
        ),
    ] = None
    totals: Annotated[bool, switch("--totals", "The values are sums over members, not means.")] = (
        False
    )
    below_limit: Annotated[str | None, column("Whether the value is a detection limit.")] = None
    above_limit: Annotated[str | None, column("Whether the value is an upper limit.")] = None
    detection_limit: Annotated[
        str | None, named("The limit for values such as ND.", "NUMBER|COL")
    ] = None
    assays: Annotated[str | None, named("A second table, with one row a pool.", "FILE")] = None
    assay_pool: Annotated[list[str] | None, column("Its pool labels, if not named as --pool.")] = (
        None
    )
    assay_sheet: Annotated[str | None, named("Its sheet.")] = None
    missing: Missing = "raise"
    design: Annotated[str | None, named("random, homogeneous or mixed. Detected by default.")] = (
        None
    )
    reading: Reading

    def read(self, **more: Any) -> "PooledData":
        """Read the file. `more` are further arguments of `read_pools`."""
        if self.x is None or not self.response:
            lacking = "--x" if self.x is None else "--response"
            raise InputError(f"Missing option '{lacking}'. Name that column of the file.")
        if len(self.response) > 1:
            raise InputError("Only fit takes several --response. Run this once for each.")
        return pb.read_pools(**self.arguments(), **more)

    def arguments(self) -> dict[str, Any]:
        """These options as `read_pools` takes them, for the first response."""
        given: dict[str, Any] = vars(self) | {
            "response": self.response and self.response[0],
            "detection_limit": number_or_word(self.detection_limit),
            "pool_size": count_or_word(self.pool_size),
        }
        return given.pop("reading").arguments() | given


def parse_grid(text: str | None, flag: str = "--grid") -> list[float] | None:
    """Read a list of points, or FROM:TO:COUNT. A date counts as its days since 1970-01-01.

    >>> parse_grid("20, 40"), parse_grid("0:1:3"), parse_grid("1970-02-01")
    ([20.0, 40.0], [0.0, 0.5, 1.0], [31.0])
    """
    if text is None:
        return None
    import numpy as np

    from pooled_bayes.data.dates import as_numbers

    def point(word: str) -> float:
        number: float = as_numbers(word.strip()).item()
        if not math.isfinite(number):
            raise ValueError(word)
        return number

    try:
        if ":" not in text:
            return [point(word) for word in text.split(",")]
        start, stop, count = text.split(":")
        ends, size = (point(start), point(stop)), int(count)
    except ValueError:
        size = 0
    if size < 1:
        raise InputError(f"{flag} must be points such as 20,40,60, or FROM:TO:COUNT; got {text!r}.")
    check_grid_size(size, flag)
    return np.linspace(*ends, size).tolist()


def number_or_word(text: str | None) -> Any:
    """Read a number, and leave a word, such as "auto" or a column's name, as it is."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def count_or_word(text: str | None) -> int | str | None:
    """Read a whole number, and leave a column's name as it is."""
    return int(text) if text and text.isdecimal() else text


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
